"""The maps of a results folder, to explore: in QGIS, in the page and from a local server."""
