"""Indices that are totals over the cells of a grid."""
