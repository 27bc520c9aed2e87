"""An ocean model's values at the sea floor."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.covariates.resample_kernel import fractional_levels
from habitatrf.covariates.resampler import Resampler
from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.io.raster.series import SeriesSource, open_series
from habitatrf.io.raster.time_steps import Period
from habitatrf.units import to_metres


def sea_floor(
    frame: Frame,
    source: SeriesSource,
    depth: xr.DataArray,
    *,
    variable: str | None = None,
    fill_gaps: float | str = 0,
    crs: Any = None,
    nodata: float | None = None,
    period: Period | None = None,
) -> xr.DataArray:
    """The mean over time of an ocean variable, at each cell's own depth.

    Values are interpolated between levels, and below a water column's last valid level keep its
    value. A bottom variable, which has no levels, is taken as it is.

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
    period : str, int or a pair of them, optional
        Of a series, the time to average: 2019, "2019-07", "2019-07-15", or the first and last of
        them. By default, all of it.

    Returns
    -------
    DataArray
        Lazy float32. Land (a negative depth) is NaN.
    """
    require_depth_on(frame, depth)
    ocean = open_series(source, levels=True, variable=variable, crs=crs, nodata=nodata)
    mean = ocean.over(period)
    plan = Resampler.plan(frame, mean, "bilinear", to_metres(fill_gaps, "fill_gaps"))
    data = frame.map_chunks(
        partial(_sea_floor, ocean.depths), da.asarray(depth.data), plan.shared(), dtype=np.float32
    )
    attrs = {key: mean.data.attrs[key] for key in ("units",) if key in mean.data.attrs}
    return frame.wrap(data, str(mean.data.name or "sea_floor"), **attrs)


def require_depth_on(frame: Frame, depth: xr.DataArray) -> None:
    if not frame.holds(depth):
        raise InputError("depth must be a layer on the same frame. Make it with resample.")


def levels_at(depth: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Fractional level numbers; NaN on land."""
    flat = np.require(depth, requirements=["C", "W"]).ravel()
    return fractional_levels(flat, np.array(depths, float)).reshape(depth.shape)


def _sea_floor(
    depths: np.ndarray, rows: range, columns: range, depth: np.ndarray, resampler: Resampler
) -> np.ndarray:
    return resampler.window(rows, columns, levels_at(depth, depths))
