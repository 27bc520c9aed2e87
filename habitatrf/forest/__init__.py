"""Growing and packing trees, and the map kernel. Nothing here knows of species or studies."""
