"""The part of a map that has values."""

import numpy as np
import xarray as xr

from habitatrf.frame import Frame
from habitatrf.io.files import PathLike
from habitatrf.io.raster.geotiff import read_overview


def mapped_bounds(path: PathLike) -> tuple[float, float, float, float] | None:
    return bounds_with_values(read_overview(path, most_cells=800))


def bounds_with_values(layer: xr.DataArray) -> tuple[float, float, float, float] | None:
    """With a margin."""
    filled = layer.notnull().values if layer.dtype.kind == "f" else layer.values > 0
    rows, columns = (np.flatnonzero(filled.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return None
    frame, margin = Frame.of(layer), 2 + 0.04 * max(np.ptp(rows), np.ptp(columns))
    west, east = frame.x_at(np.array([columns.min() - margin, columns.max() + margin]))
    north, south = frame.y_at(np.array([rows.min() - margin, rows.max() + margin]))
    return west, south, east, north
