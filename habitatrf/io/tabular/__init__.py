"""From the bytes of a table to typed columns: text, cells, layout, then values."""
