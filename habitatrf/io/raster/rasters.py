"""Rasters in: opened lazily, and read a window at a time."""

import atexit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rioxarray
import xarray as xr
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from scipy.io import netcdf_file
from xarray.backends.file_manager import FILE_CACHE

from habitatrf.errors import InputError, note, suggest
from habitatrf.frame import parse_crs
from habitatrf.io.files import PathLike, existing
from habitatrf.io.formats import XARRAY_SUFFIXES
from habitatrf.io.raster.axes import Axis, find_dimension, says_degrees
from habitatrf.io.raster.nodata import NoData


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
    raster = open_grid(source, variable=variable, crs=crs, nodata=nodata)
    extra = {name: raster.data.sizes[name] for name in raster.data.dims[:-2]}
    if any(size > 1 for size in extra.values()):
        raise InputError(
            f"{raster.source} has more dimensions than y and x: {extra}. Give one layer or, "
            "for an ocean model, use the key 'ocean' (sea_floor in Python)."
        )
    flat = raster.data.isel(dict.fromkeys(extra, 0))
    return Raster(flat, raster.x, raster.y, raster.crs, raster.source, raster.nodata)


def open_grid(
    source: PathLike | xr.DataArray,
    *,
    variable: str | int | None = None,
    crs: Any = None,
    nodata: float | None = None,
) -> Raster:
    """Open a variable with any number of dimensions besides y and x."""
    if isinstance(source, xr.DataArray):
        data, name = _unpacked(source), f"the array {source.name or ''}".strip()
    else:
        data, name = _open_variable(existing(source), variable), str(source)
    x_name, y_name = find_dimension(data, "x", name), find_dimension(data, "y", name)
    crs = crs or data.rio.crs
    if crs is None:
        if not says_degrees(data[x_name]):
            raise InputError(f'{name} does not say its CRS. Set crs, such as crs = "EPSG:4326".')
        note(f"{name}: its axes are degrees, taken as WGS 84.")
    crs = parse_crs(crs or "EPSG:4326")
    cell = data.rio.transform() if 1 in (data.sizes[x_name], data.sizes[y_name]) else None
    data = data.transpose(..., y_name, x_name)
    if crs.is_geographic and abs(np.ptp(data[x_name].values) - 360) < 1e-4:
        data = data.isel({x_name: slice(-1)})  # the first meridian, written again
    with _reading(name):
        missing = NoData.of(data, nodata, name)
    return Raster(
        data,
        Axis.from_centres(
            data[x_name].values, name, cell.a if cell else None, longitude=crs.is_geographic
        ),
        Axis.from_centres(data[y_name].values, name, cell.e if cell else None),
        crs,
        name,
        missing,
    )


def _unpacked(data: xr.DataArray) -> xr.DataArray:
    """Apply a scale and offset that the array's own reader left in its attributes."""
    if data.attrs.get("scale_factor", 1) == 1 and data.attrs.get("add_offset", 0) == 0:
        return data
    return xr.decode_cf(data.to_dataset(name="packed"), decode_times=False)["packed"].rename(
        data.name
    )


def _open_variable(path: Path, variable: str | int | None) -> xr.DataArray:
    try:
        if path.suffix.lower() not in XARRAY_SUFFIXES:
            return _open_band(path, variable)
        _require_whole_netcdf3(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(consolidated metadata|multiple fill)")
            dataset = xr.open_dataset(
                path.absolute(),
                engine="zarr" if path.is_dir() else "netcdf4",
                decode_times=False,
                decode_timedelta=False,
                decode_coords="all",
                cache=False,
            )
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a raster ({error}). Check that it is whole."
        ) from None
    dataset = _with_axes(dataset)
    grids = [str(name) for name, values in dataset.data_vars.items() if values.ndim >= 2]
    if variable not in grids and (variable is not None or len(grids) != 1):
        raise InputError(f"{path}: set variable to the one to read. {suggest(variable, grids)}")
    return dataset[variable or grids[0]]


def _require_whole_netcdf3(path: Path) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros; SciPy's reader fails."""
    if path.is_dir():
        return
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError, IndexError, KeyError):
            raise InputError(f"{path} is cut short or damaged. Fetch it again.") from None


def _with_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Some files number their dimensions, and keep longitude and latitude as plain variables."""
    for name, values in dataset.variables.items():
        is_angle = str(name).lower() in ("lon", "long", "longitude", "lat", "latitude")
        if is_angle and values.ndim == 1 and values.dims[0] not in dataset.coords:
            dataset = dataset.swap_dims({values.dims[0]: name})
    return dataset


def _open_band(path: Path, band: str | int | None) -> xr.DataArray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Dataset has no geotransform")
        bands = rioxarray.open_rasterio(path.absolute(), mask_and_scale=True, cache=False)
    assert isinstance(bands, xr.DataArray)
    if "x" not in bands.dims or "x" not in bands.coords:
        raise InputError(f"{path} is rotated. Warp it to a north-up grid first.")
    numbers = bands["band"].values.tolist()
    names = np.atleast_1d(bands.attrs.pop("long_name", [])).tolist()
    if band in names:
        return bands.isel(band=names.index(band))
    if band in numbers or (band is None and len(numbers) == 1):
        return bands.sel(band=band or 1)
    raise InputError(f"{path}: set variable to the band to read. {suggest(band, names or numbers)}")
