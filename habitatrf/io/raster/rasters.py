"""Rasters in: opened lazily, and read a window at a time."""

import atexit
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from xarray.backends.file_manager import FILE_CACHE

from habitatrf.errors import InputError
from habitatrf.frame import metres_per_unit
from habitatrf.geodesy import Ellipsoid
from habitatrf.io.files import PathLike, existing
from habitatrf.io.raster.axes import Axis, with_y_and_x_last
from habitatrf.io.raster.georeference import crs_of, in_units_of
from habitatrf.io.raster.nodata import NoData
from habitatrf.io.raster.raster_files import ALPHA, open_variable, unpacked
from habitatrf.io.raster.time_steps import is_time


@dataclass(frozen=True)
class Raster:
    """Lazy values whose last two dimensions are y and x, in the file's own order along each."""

    data: xr.DataArray
    x: Axis
    y: Axis
    crs: CRS
    source: str
    nodata: NoData = field(default_factory=NoData)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.x.edges.min(), self.y.edges.min(), self.x.edges.max(), self.y.edges.max()

    def cell_metres(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Height and width of the cells in the given rows."""
        x, y, crs = self.x, self.y, self.crs
        index = np.clip(np.round(rows).astype(int), 0, y.size - 1)
        heights = np.abs(y.edges[index + 1] - y.edges[index])
        if not crs.is_geographic:
            return heights * metres_per_unit(crs), np.full(
                len(index), abs(x.step) * metres_per_unit(crs)
            )
        along, across = Ellipsoid.of(crs).radii(y.centres[index])
        shrink = np.maximum(np.cos(np.radians(y.centres[index])), 1e-3)
        return np.radians(heights) * along, np.radians(abs(x.step)) * across * shrink

    def read(self, rows: range, columns: range) -> np.ndarray:
        """A window as float32, NaN where it has no data or lies beyond the raster."""
        window = np.full((*self.data.shape[:-2], len(rows), len(columns)), np.nan, np.float32)
        for row_target, row_source in self.y.pieces(rows):
            for column_target, column_source in self.x.pieces(columns):
                window[..., row_target, column_target] = self._load(row_source, column_source)
        return window

    def _load(self, rows: slice, columns: slice) -> np.ndarray:
        with _reading(self.source):
            # This already runs inside a task, so a dask-backed source is computed in place.
            values = self.data.variable[..., rows, columns].compute(scheduler="synchronous").values
            if ALPHA in self.data.coords:
                alpha = self.data.coords.variables[ALPHA][rows, columns]
                hidden = (alpha.values == 0) | (np.isnan(alpha.values) & alpha.attrs["nan_hides"])
                values = np.where(hidden, np.nan, values)
        return self.nodata.mask(values)


@atexit.register
def _close_files() -> None:
    """A GDAL file that is still open as the interpreter ends prints an error without a cause."""
    while FILE_CACHE:
        FILE_CACHE.popitem()[1].close()


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, ValueError, CPLE_BaseError) as error:
        raise InputError(f"{source} is damaged ({error}). Fetch it again.") from None


def open_raster(
    source: PathLike | xr.DataArray,
    *,
    variable: str | int | None = None,
    crs: Any = None,
    nodata: float | None = None,
) -> Raster:
    """Open one two-dimensional layer: a named variable, or a band by its name or number."""
    raster = without_depth(open_grid(source, variable=variable, crs=crs, nodata=nodata))
    if (steps := math.prod(raster.data.shape[:-2])) > 1:
        raise InputError(f"{raster.source} has {steps:,} time steps. Give one layer.")
    return replace(raster, data=raster.data[(0,) * (raster.data.ndim - 2)])


def without_depth(raster: Raster) -> Raster:
    """The raster with no dimensions but time, y and x."""
    data = raster.data
    others = {name: data.sizes[name] for name in data.dims[:-2] if not is_time(data, str(name))}
    if any(size > 1 for size in others.values()):
        raise InputError(
            f"{raster.source} has more dimensions than time, y and x: {others}. Give one layer or, "
            "for an ocean model, use the key 'ocean' (sea_floor in Python)."
        )
    return replace(raster, data=data.isel(dict.fromkeys(others, 0)))


def open_grid(
    source: PathLike | xr.DataArray,
    *,
    variable: str | int | None = None,
    crs: Any = None,
    nodata: float | None = None,
) -> Raster:
    """Open a variable with any number of dimensions besides y and x."""
    if isinstance(source, xr.DataArray):
        is_packed = source.attrs.get("scale_factor", 1) != 1 or source.attrs.get("add_offset", 0)
        data = unpacked(source) if is_packed else source
        name = f"the array {source.name or ''}".strip()
    else:
        data, name = open_variable(existing(source), variable), str(source)
    data = with_y_and_x_last(data, name)
    y_name, x_name = data.dims[-2:]
    crs = crs_of(data, crs, name)
    cell = data.rio.transform() if 1 in data.shape[-2:] else None
    if crs.is_geographic and abs(np.ptp(data[x_name].values) - 360) < 1e-4:
        data = data.isel({x_name: slice(-1)})  # the first meridian, written again
    with _reading(name):
        missing = NoData.of(data, nodata, name)
    x, y = (
        data[axis].values.astype(float) * in_units_of(crs, data[axis], name)
        for axis in (x_name, y_name)
    )
    return Raster(
        data,
        Axis.from_centres(x, name, cell.a if cell else None, longitude=crs.is_geographic),
        Axis.from_centres(y, name, cell.e if cell else None),
        crs,
        name,
        missing,
    )
