"""Rasters on a frame."""

from typing import Any

import numpy as np
import xarray as xr

from habitatrf.covariates.resampler import Resampler
from habitatrf.errors import InputError, require_choice
from habitatrf.frame import Frame
from habitatrf.io.files import PathLike
from habitatrf.io.raster.rasters import open_raster
from habitatrf.tasks import share
from habitatrf.units import to_metres

METHODS = ("bilinear", "nearest", "average", "mode")


def resample(
    frame: Frame,
    source: PathLike | xr.DataArray,
    *,
    variable: str | int | None = None,
    method: str | None = None,
    categorical: bool = False,
    fill_gaps: float | str = 0,
    crs: Any = None,
    nodata: float | None = None,
) -> xr.DataArray:
    """Put a raster on the frame. Missing cells are never blended in.

    Parameters
    ----------
    frame : Frame
        The grid to fill.
    source : path or DataArray
        A raster in any CRS, at any resolution.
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
    method = method or ("nearest" if categorical else "bilinear")
    require_choice("method", method, METHODS)
    if categorical and method not in ("nearest", "mode"):
        raise InputError(f'method = "{method}" would blend categories. Use "nearest" or "mode".')
    raster = open_raster(source, variable=variable, crs=crs, nodata=nodata)
    resampler = Resampler.plan(frame, raster, method, to_metres(fill_gaps, "fill_gaps"))
    data = frame.map_chunks(_resample, share(resampler), dtype=np.float32)
    attrs = {key: raster.data.attrs[key] for key in ("units",) if key in raster.data.attrs}
    return frame.wrap(data, str(raster.data.name or "resampled"), **attrs)


def _resample(rows: range, columns: range, resampler: Resampler) -> np.ndarray:
    return resampler.window(rows, columns)
