"""Layers on a frame: distances, resampled rasters and sea-floor values."""
