"""Arranging a map's cells, and counting a forest's votes for them."""
