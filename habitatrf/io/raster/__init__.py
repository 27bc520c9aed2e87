"""Rasters and ocean models in, and GeoTIFFs out."""
