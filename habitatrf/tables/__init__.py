"""Tables in memory: their columns, filters, bins and positions. Nothing here opens a file."""
