"""The frame that a file's own cells make."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.errors import InputError, listing
from habitatrf.frame import Frame
from habitatrf.io.files import existing
from habitatrf.io.formats import is_table
from habitatrf.io.raster.axes import Axis
from habitatrf.io.raster.grid_table import stack_from_table
from habitatrf.io.raster.raster_files import ANY_VARIABLE
from habitatrf.io.raster.rasters import open_grid
from habitatrf.part_cells import PART_CELLS


def frame_like(source: Any, crs: Any, chunks: int, options: dict[str, Any]) -> Frame:
    if isinstance(source, xr.Dataset):
        source = max(source.data_vars.values(), key=lambda layer: layer.ndim)
    in_memory = isinstance(source, xr.DataArray)
    if isinstance(source, pd.DataFrame) or (not in_memory and is_table(Path(source))):
        frame = Frame.of(stack_from_table(source, crs=crs, columns=[], **options))
        return replace(frame, chunks=chunks)
    variable = options.pop("variable", None) or ANY_VARIABLE
    if options:
        raise InputError(f"{listing(options)} is for a grid given as a table. Remove it.")
    raster = open_grid(
        source if in_memory else existing(source), variable=variable, crs=crs, nodata=np.nan
    )
    mapping = raster.data.coords.get(raster.data.rio.grid_mapping)
    stated = {} if mapping is None else mapping.attrs
    west, width = _even(raster.x, raster.source)
    south, height = _even(raster.y, raster.source)
    if raster.crs.is_geographic and west >= 180:
        west -= 360
    shape, parts = (raster.y.size, raster.x.size), stated.get(PART_CELLS, "")
    north = south + height * shape[0]
    return Frame(west, north, width, height, shape, raster.crs, chunks, part_cells=parts)


def _even(axis: Axis, source: str) -> tuple[float, float]:
    """The lowest edge and the size of the cells."""
    step, first = axis.step, axis.edges[0]
    if axis.size > 1:
        step = (axis.centres[-1] - axis.centres[0]) / (axis.size - 1)
        first = axis.centres[0] - step / 2
    if abs(first + (np.arange(axis.size) + 0.5) * step - axis.centres).max() > abs(step) / 20:
        raise InputError(
            f"{source}: its cells are not evenly spaced, so they make no frame. Give bounds and a "
            "resolution instead."
        )
    return float(f"{min(first, first + step * axis.size):.14g}"), float(f"{abs(step):.13g}")
