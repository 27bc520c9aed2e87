"""Shortest paths through water, around the land."""
