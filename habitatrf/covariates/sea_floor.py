"""An ocean model's values at the sea floor."""

import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.covariates.resampler import Resampler
from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.io.raster.axes import Axis
from habitatrf.io.raster.nodata import NoData
from habitatrf.io.raster.ocean import Ocean, OceanSource, open_ocean
from habitatrf.tasks import share
from habitatrf.units import to_metres


def sea_floor(
    frame: Frame,
    source: OceanSource,
    depth: xr.DataArray,
    *,
    variable: str | None = None,
    fill_gaps: float | str = 0,
    crs: Any = None,
    nodata: float | None = None,
) -> xr.DataArray:
    """The mean over time of a 3-D or 4-D ocean variable, at each cell's own depth.

    Values are interpolated between levels, and below a water column's last valid level keep its
    value.

    Parameters
    ----------
    frame : Frame
        The grid to fill.
    source : path, list of paths or DataArray
        The ocean model. A time step that comes again counts once.
    depth : DataArray
        The sea floor on the frame, in metres down.
    variable : str, optional
        In files with several.
    fill_gaps : float or str, default 0
        An empty cell takes the nearest value within this many metres, or a length such as "10km".
    crs : str or CRS, optional
        In place of the file's own.
    nodata : float, optional
        The code for missing values, in place of a guess at it; NaN for none.

    Returns
    -------
    DataArray
        Lazy float32. Land (a negative depth) is NaN.
    """
    if not frame.holds(depth):
        raise InputError("depth must be a layer on the same frame. Make it with resample.")
    ocean = open_ocean(source, variable=variable, crs=crs, nodata=nodata)
    plan = Resampler.plan(frame, ocean.grid, "bilinear", to_metres(fill_gaps, "fill_gaps"))
    averaged = dask.delayed(_averaged)(
        share(plan), share(ocean), dask_key_name=f"ocean-mean-{uuid.uuid4().hex}"
    )
    data = frame.map_chunks(
        partial(_sea_floor, ocean.depths), da.asarray(depth.data), averaged, dtype=np.float32
    )
    attrs = {key: ocean.grid.data.attrs[key] for key in ("units",) if key in ocean.grid.data.attrs}
    return frame.wrap(data, str(ocean.grid.data.name or "sea_floor"), **attrs)


def _averaged(plan: Resampler, ocean: Ocean) -> Resampler:
    """The plan, reading from the mean of just the water columns under the frame."""
    rows, columns = plan.extent
    mean = ocean.mean_over_time(rows, columns)
    _fill_water_columns(mean, ocean.depths)
    x, y = _part_of(plan.raster.x, columns), _part_of(plan.raster.y, rows)
    return replace(
        plan, raster=replace(plan.raster, data=xr.DataArray(mean), x=x, y=y, nodata=NoData())
    )


def _part_of(axis: Axis, cells: range) -> Axis:
    """The axis of a window, which may run past the ends."""
    index = np.array(cells)
    inside = np.clip(index, 0, axis.size - 1)
    ends = np.diff(axis.edges)[np.where(index < 0, 0, -1)]
    part = Axis.from_centres(axis.centres[inside] + (index - inside) * ends, "", axis.step)
    return replace(part, longitude=axis.longitude)


def _fill_water_columns(values: np.ndarray, depths: np.ndarray) -> None:
    """Interpolate across missing levels, and keep the last valid value beyond them."""
    gappy = np.isnan(values).any(axis=0) & ~np.isnan(values).all(axis=0)
    for row, column in np.argwhere(gappy):
        profile = values[:, row, column]
        valid = ~np.isnan(profile)
        profile[:] = np.interp(depths, depths[valid], profile[valid])


def _sea_floor(
    depths: np.ndarray, rows: range, columns: range, depth: np.ndarray, resampler: Resampler
) -> np.ndarray:
    levels = np.where(depth >= 0, np.interp(depth, depths, np.arange(len(depths))), np.nan)
    return resampler.window(rows, columns, levels)
