"""Ocean models: a variable by depth, averaged over time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from habitatrf.errors import InputError, note, warn
from habitatrf.io.files import PathLike, expand
from habitatrf.io.raster.axes import Axis, find_dimension
from habitatrf.io.raster.rasters import Raster, open_grid

OceanSource = PathLike | xr.DataArray | Sequence[PathLike]
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "centimeter": 0.01, "km": 1000.0}


@dataclass(frozen=True)
class Ocean:
    """One or more files on the same grid, each (time..., depth, y, x), shallowest level first."""

    parts: tuple[Raster, ...]
    depths: np.ndarray
    moments: tuple[list[tuple[int, ...]], ...]  # for each part, the time steps to use

    @property
    def grid(self) -> Raster:
        return self.parts[0]

    def mean_over_time(self, rows: range, columns: range) -> np.ndarray:
        """The (depth, y, x) mean of a window, holding one time step in memory at once."""
        total = np.zeros((len(self.depths), len(rows), len(columns)))
        steps = np.zeros(total.shape, np.int32)
        for part, moments in zip(self.parts, self.moments, strict=True):
            for moment in moments:
                values = replace(part, data=part.data[moment]).read(rows, columns)
                total += np.nan_to_num(values)
                steps += ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return (total / steps).astype(np.float32)


def open_ocean(
    source: OceanSource,
    *,
    variable: str | None = None,
    crs: Any = None,
    nodata: float | None = None,
) -> Ocean:
    given: Any = source if isinstance(source, list | tuple) else [source]
    sources = [
        found
        for item in given
        for found in ([item] if isinstance(item, xr.DataArray) else expand(Path(item)))
    ]
    if not sources:
        raise InputError("There is no ocean file. Give at least one.")
    opened = [
        _by_depth(open_grid(item, variable=variable, crs=crs, nodata=nodata)) for item in sources
    ]
    first, depths = opened[0]
    for part, levels in opened[1:]:
        if levels.shape != depths.shape or not np.allclose(levels, depths, atol=0.01):
            raise InputError(f"{part.source} has other depths than {first.source}. Use one grid.")
        if _is_kelvin(part) != _is_kelvin(first):
            raise InputError(f"Just one of {part.source} and {first.source} is in kelvin.")
    parts = (first, *(_on_grid_of(first, part) for part, _ in opened[1:]))
    return Ocean(parts, depths, _first_sightings(parts))


def _is_kelvin(raster: Raster) -> bool:
    return str(raster.data.attrs.get("units", "")).lower() in ("k", "degk", "kelvin")


def _on_grid_of(first: Raster, part: Raster) -> Raster:
    """The same cells in the same order, whatever the convention for longitudes."""
    data = part.data
    for name, own, wanted in zip(data.dims[-2:], (part.y, part.x), (first.y, first.x), strict=True):
        cells = _matching_cells(own, wanted)
        if cells is None:
            raise InputError(f"{part.source} is not on the grid of {first.source}. Use one grid.")
        if not np.array_equal(cells, np.arange(own.size)):
            data = data.isel({name: cells})
    return replace(part, data=data, x=first.x, y=first.y)


def _matching_cells(own: Axis, wanted: Axis) -> np.ndarray | None:
    positions = own.position(wanted.centres)
    cells = np.round(positions).astype(int)
    if np.abs(positions - cells).max() > 0.05:
        return None
    cells = cells % own.size if own.periodic else cells
    return cells if 0 <= cells.min() <= cells.max() < own.size else None


def _first_sightings(parts: Sequence[Raster]) -> tuple[list[tuple[int, ...]], ...]:
    """Servers repeat time steps where one experiment or download meets the next."""
    seen, total = set(), 0
    moments: list[list[tuple[int, ...]]] = []
    for number, part in enumerate(parts):
        moments.append([])
        for moment in np.ndindex(part.data.shape[:-3]):
            total += 1
            key = _time_of(part.data, moment) or (number, moment)
            if key not in seen:
                seen.add(key)
                moments[-1].append(moment)
    if total > 1:
        note(f"{parts[0].source}: the mean is over {len(seen):,} time steps.")
    if total > len(seen):
        warn(
            f"{parts[0].source}: {total - len(seen):,} of {total:,} time steps come again, and "
            "count once."
        )
    return tuple(moments)


def _time_of(data: xr.DataArray, moment: tuple[int, ...]) -> tuple[object, ...] | None:
    """The step's time to the minute, with its place along any other dimension."""
    places = dict(zip(data.dims, moment, strict=False))
    clocks = [clock for clock in data.coords.values() if set(clock.dims) <= set(places)]
    for clock in sorted(clocks, key=lambda clock: -clock.ndim):
        if "run" in str(clock.name) or "reference" in clock.attrs.get("standard_name", ""):
            continue  # when the forecast was made, not what it is for
        value = clock.values[tuple(places[name] for name in clock.dims)]
        if (minutes := _as_minutes(value, clock.attrs)) is not None:
            return minutes, *(place for name, place in places.items() if name not in clock.dims)
    return None


def _as_minutes(value: Any, attrs: Mapping[Any, Any]) -> int | None:
    if isinstance(value, np.datetime64):
        return round(value.astype("datetime64[s]").astype(int) / 60)
    calendar = attrs.get("calendar", "standard")
    try:
        time = cftime.num2date(value, str(attrs.get("units")), calendar)
        return round(cftime.date2num(time, "minutes since 1970-01-01", calendar))
    except (ValueError, TypeError, OverflowError):
        return None


def _by_depth(raster: Raster) -> tuple[Raster, np.ndarray]:
    name = find_dimension(
        raster.data.isel(dict.fromkeys(raster.data.dims[-2:], 0)), "z", raster.source
    )
    levels = raster.data[name]
    unit = str(levels.attrs.get("units", "m")).lower().removesuffix("s")
    if unit not in _METRES:
        raise InputError(f"{raster.source}: {name} is in {unit!r}. Give levels in metres.")
    depths = np.abs(levels.values.astype(float)) * _METRES[unit]
    order = np.argsort(depths)
    data = raster.data.transpose(..., name, *raster.data.dims[-2:])
    if (np.diff(order) != 1).any():
        data = data.isel({name: order})
    return replace(raster, data=data), depths[order]
