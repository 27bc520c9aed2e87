"""Rasters on a frame."""

from typing import Any

import numpy as np
import xarray as xr

from habitatrf.covariates.resampler import Resampler
from habitatrf.errors import InputError, require_choice
from habitatrf.frame import Frame
from habitatrf.io.raster.rasters import Raster
from habitatrf.io.raster.series import Mean, SeriesSource, open_series
from habitatrf.io.raster.time_steps import Period
from habitatrf.units import to_metres

METHODS = ("bilinear", "nearest", "average", "mode")
SOURCE_CELLS = "source_cell_size"  # in cells of the frame, where the source is the coarser


def resample(
    frame: Frame,
    source: SeriesSource,
    *,
    variable: str | int | None = None,
    method: str | None = None,
    categorical: bool = False,
    fill_gaps: float | str = 0,
    crs: Any = None,
    nodata: float | None = None,
    period: Period | None = None,
) -> xr.DataArray:
    """Put a raster on the frame. Missing cells are never blended in.

    Parameters
    ----------
    frame : Frame
        The grid to fill.
    source : path, list of paths or DataArray
        A raster in any CRS, at any resolution. A series over time is averaged.
    variable : str or int, optional
        Its variable, or its band by name or number.
    method : str, optional
        "bilinear" (the default), "nearest" (the default if `categorical`), or, for a source finer
        than the frame, "average" or "mode".
    categorical : bool, default False
        The values are codes.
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
        Lazy float32, with NaN where there is no data.

    Examples
    --------
    >>> coarse = Frame.from_bounds((0, 0, 2, 1), 1).wrap([[10.0, 20.0]])
    >>> resample(Frame.from_bounds((0, 0, 2.5, 0.5), 0.5), coarse).values.tolist()
    [[10.0, 12.5, 17.5, 20.0, nan]]
    """
    series = open_series(source, levels=False, variable=variable, crs=crs, nodata=nodata)
    return resampled(plan_resampling(frame, series.over(period), method, categorical, fill_gaps))


def plan_resampling(
    frame: Frame, raster: Raster, method: str | None, categorical: bool, fill_gaps: float | str
) -> Resampler:
    method = method or ("nearest" if categorical else "bilinear")
    require_choice("method", method, METHODS)
    if categorical and method not in ("nearest", "mode"):
        raise InputError(f'method = "{method}" would blend categories. Use "nearest" or "mode".')
    raster = require_one_step(raster, categorical)
    return Resampler.plan(frame, raster, method, to_metres(fill_gaps, "fill_gaps"))


def require_one_step(raster: Raster, categorical: bool) -> Raster:
    if categorical and isinstance(raster, Mean):
        raise InputError(
            f"{raster.source}: a mean over time would blend categories. Take a single step."
        )
    return raster


def resampled(plan: Resampler) -> xr.DataArray:
    source = plan.raster.data
    data = plan.frame.map_chunks(_resample, plan.shared(), dtype=np.float32)
    attrs = {key: source.attrs[key] for key in ("units",) if key in source.attrs}
    if plan.is_coarse:
        attrs[SOURCE_CELLS] = round(1 / plan.cells_per_side, 1)
    return plan.frame.wrap(data, str(source.name or "resampled"), **attrs)


def _resample(rows: range, columns: range, resampler: Resampler) -> np.ndarray:
    return resampler.window(rows, columns)
