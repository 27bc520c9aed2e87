"""The files and chapters of the commands that lead to an index."""
