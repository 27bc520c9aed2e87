"""An ocean model's depths."""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.io.raster.axes import dimension_of, metres_in
from habitatrf.io.raster.rasters import Raster
from habitatrf.io.raster.time_steps import is_time

_ADVICE = "Interpolate the model to fixed depths, or give its bottom variable."


def by_depth(raster: Raster) -> tuple[Raster, np.ndarray]:
    """The raster as (..., depth, y, x), shallowest first. A bottom variable has no depths."""
    data = raster.data
    name = dimension_of(data.isel(dict.fromkeys(data.dims[-2:], 0)), "z")
    if name is None:
        _require_bottom_variable(data, raster.source)
        return raster, np.zeros(0)
    depths = _depths(data[name], raster.source)
    order = np.argsort(depths)
    data = data.transpose(..., name, *data.dims[-2:])
    if (np.diff(order) != 1).any():
        data = data.isel({name: order})
    return replace(raster, data=data), depths[order]


def fill_water_columns(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Interpolate across missing levels, and keep the last valid value beyond them."""
    columns = values.reshape(len(depths), -1)
    valid = ~np.isnan(columns)
    has_hole = (valid[1:] & ~valid[:-1]).any(axis=0)
    for column in np.flatnonzero(has_hole):
        known = valid[:, column]
        columns[:, column] = np.interp(depths, depths[known], columns[known, column])
    for level in range(1, len(depths)):
        np.copyto(columns[level], columns[level - 1], where=~valid[level] & ~has_hole)
    return columns.reshape(values.shape)


def _require_bottom_variable(data: xr.DataArray, source: str) -> None:
    for name in data.dims[:-2]:
        if data.sizes[name] > 1 and not is_time(data, str(name)):
            raise InputError(f"{source}: {name} is neither time nor depths in metres. {_ADVICE}")
    words = " ".join(str(data.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    is_bottom = re.search(r"bot|sea.?(floor|bed)|benth|\b[ts]ob\b", f"{data.name} {words}".lower())
    (note if is_bottom else warn)(
        f"{source}: {data.name} has no depths, and is taken as the value at the sea floor."
    )


def _depths(levels: xr.DataArray, source: str) -> np.ndarray:
    values, attrs = np.abs(levels.values.astype(float)), levels.attrs | levels.encoding
    unit, kind = str(attrs.get("units", "")).strip(), str(attrs.get("standard_name", ""))
    if unit and not metres_in(levels):
        raise InputError(f"{source}: {levels.name} is in {unit!r}, and not in metres. {_ADVICE}")
    numbered = len(values) > 1 and values.min() <= 1 and (np.diff(np.sort(values)) == 1).all()
    shares = len(values) > 1 and values.max() <= 1
    stretched = "formula_terms" in attrs or re.search("level_number|_coordinate", kind)
    if stretched or (not unit and (numbered or shares)):
        raise InputError(
            f"{source}: {levels.name} ({listing(levels.values, 4)}) numbers the model's levels, "
            f'and gives no depths. {_ADVICE} If they are metres, give them units = "m".'
        )
    if not unit:
        say = note if "depth" in f"{levels.name} {kind}".lower() else warn
        say(f"{source}: {levels.name} has no units, and is taken as metres.")
    return values * (metres_in(levels) or 1)
