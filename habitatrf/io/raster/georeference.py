"""Where a raster says that it lies: its CRS, and the unit of its axes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from habitatrf.errors import InputError, note, setting
from habitatrf.frame import metres_per_unit, parse_crs
from habitatrf.io.raster.axes import is_rotated, metres_in, says_degrees
from habitatrf.io.raster.nodata import as_numbers

_WKT_KEYS = ("spatial_ref", "crs_wkt")
_CODE_KEYS = ("epsg_code", "epsg")
_PROJ_KEYS = ("proj4", "proj4text", "proj4string", "proj4_string", "proj4_params")
_KEYS = {"grid_mapping_name", *_WKT_KEYS, *_CODE_KEYS, *_PROJ_KEYS}
_LONLAT = ("latitude_longitude", "rotated_latitude_longitude")
_WGS84_SHAPE = {
    "semi_major_axis": 6378137,
    "semi_minor_axis": 6356752.3,
    "inverse_flattening": 298.25722,
    "longitude_of_prime_meridian": 0,
}


def with_grid_mapping(data: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Many files describe one CRS, and leave out the attribute that links their grids to it."""
    mappings = [name for name, item in dataset.variables.items() if _KEYS & set(_lower(item.attrs))]
    mappings = [name for name in mappings if dataset[name].size == 1]
    if data.rio.grid_mapping in data.coords or len(mappings) != 1:
        return data
    attrs = dataset[mappings[0]].attrs
    if attrs.get("grid_mapping_name") != _LONLAT[0] and any(
        says_degrees(data[name]) and not is_rotated(data[name]) for name in data.dims
    ):
        return data  # left from before the file was regridded
    return data.assign_coords({data.rio.grid_mapping: ((), 0, attrs)})


def crs_of(data: xr.DataArray, given: Any, source: str) -> CRS:
    """The CRS of an array whose last dimensions are y and x, unless its axes belie it."""
    y, x = (data[name] for name in data.dims[-2:])
    crs = parse_crs(given) if given else _stated_crs(data, metres_in(x) or 1, source)
    if crs is None or (crs.is_geographic and not crs.is_derived):
        if is_rotated(x) or _is_curvilinear(data, y):
            raise InputError(
                f"{source}: {x.name} and {y.name} are not true longitude and latitude. If the grid "
                "is projected or has a rotated pole, set `crs` to that; else regrid it."
            )
        if crs is not None and metres_in(x):
            raise InputError(
                f"{source}: {x.name} is in {x.attrs['units']}, but {crs.name} is in degrees. Set "
                "`crs` to its projection."
            )
    if crs is not None:
        return crs
    if not says_degrees(x):
        example = "EPSG:32616" if metres_in(x) else "EPSG:4326"
        raise InputError(f"{source} does not say its CRS. Set it, as in {setting('crs', example)}.")
    note(f"{source}: its axes are degrees, taken as WGS 84.")
    return CRS("EPSG:4326")


def in_units_of(crs: CRS, axis: xr.DataArray, source: str) -> float:
    """The factor that turns an axis into the CRS's unit."""
    if crs.is_geographic:
        return 1
    if str(axis.attrs.get("units")).startswith("rad"):
        raise InputError(f"{source}: its axes are a satellite's scan angles. Warp it first.")
    factor = (metres_in(axis) or metres_per_unit(crs)) / metres_per_unit(crs)
    if math.isclose(factor, 1, rel_tol=1e-5):  # files seldom say which foot they mean
        return 1
    note(
        f"{source}: its axes are in {axis.attrs['units']}, and are converted to {crs.name}'s unit."
    )
    return factor


def _lower(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in attrs.items()}


def _stated_crs(data: xr.DataArray, axis_metres: float, source: str) -> CRS | None:
    mapping = data.coords.get(data.rio.grid_mapping)
    attrs = {} if mapping is None else _lower(mapping.attrs)
    kind = attrs.get("grid_mapping_name")
    try:
        if set(_WKT_KEYS) & set(attrs) or not _KEYS & set(attrs):
            return parse_crs(data.rio.crs) if data.rio.crs else None
        for key in (*_CODE_KEYS, *(() if kind else _PROJ_KEYS)):
            crs = _named(attrs[key]) if key in attrs else None
            # Beside a projection, the code may name only its datum.
            if crs and (kind is None or crs.is_geographic == (kind == _LONLAT[0])):
                return crs
        return CRS.from_cf(_parameters(attrs, 1 if kind in _LONLAT else axis_metres))
    except (CRSError, KeyError, ValueError):
        note(f"{source}: the CRS that it describes cannot be read.")
        return None


def _named(name: Any) -> CRS | None:
    try:
        return parse_crs(str(name))
    except InputError:
        return None


def _parameters(attrs: Mapping[str, Any], axis_metres: float) -> dict[str, Any]:
    """A CF grid mapping as pyproj needs it."""
    parameters = {}
    for key, value in attrs.items():
        numbers = as_numbers(value).tolist()
        parameters[key] = numbers[0] if len(numbers) == 1 else numbers or value
    # An unnamed datum on this ellipsoid is WGS 84, or within two metres of it.
    shape = {key: parameters[key] for key in _WGS84_SHAPE if key in parameters}
    if all(np.isclose(value, _WGS84_SHAPE[key], rtol=2e-7) for key, value in shape.items()):
        parameters = {key: value for key, value in parameters.items() if key not in shape}
    for key in ("false_easting", "false_northing"):
        # CF gives them in the axes' unit; one that would pass round the Earth is in metres.
        if abs(metres := parameters.get(key, math.inf) * axis_metres) < 4e7:
            parameters[key] = metres
    return parameters


def _is_curvilinear(data: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether a map of latitudes, beside the axes, says something else than y."""
    for name, values in data.coords.items():
        named = "lat" in str(name).lower() or values.attrs.get("standard_name") == "latitude"
        if named and set(values.dims) == set(data.dims[-2:]):
            sides = values.transpose(*data.dims[-2:])[:, [0, -1]].values
            return bool((abs(sides - y.values[:, None]) > 0.01).any())
    return False
