"""A raster's axes: which dimension is which, and where a coordinate falls along one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from habitatrf.errors import InputError, listing
from habitatrf.geodesy import wrap_longitude
from habitatrf.units import split_quantity

# For each axis: the usual names of its dimension or its CF standard_name, and its units.
_SIGNS = {
    "x": (
        "x|lon|long|longitude|easting|projection_x_coordinate|rlon|grid_longitude",
        "degrees?_?e",
    ),
    "y": ("y|lat|latitude|northing|projection_y_coordinate|rlat|grid_latitude", "degrees?_?n"),
    "z": ("z|depth|lev|level|deptht|zlev", None),
}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"ft|f(oo|ee)t": 0.3048,
    r"us.survey.f(oo|ee)t": 1200 / 3937,
}


def dimension_of(data: xr.DataArray, axis: str) -> str | None:
    """The dimension that is the "x", "y" or "z" axis, by its name or its CF attributes."""
    names, units = _SIGNS[axis]
    for dimension in data.dims:
        if dimension not in data.coords:
            continue
        attrs = {key: str(value).lower() for key, value in data[dimension].attrs.items()}
        by_name = {str(dimension).lower(), attrs.get("standard_name")} & set(names.split("|"))
        by_units = re.match(units, attrs.get("units", "")) if units else "positive" in attrs
        if by_name or by_units or attrs.get("axis") == axis:
            return str(dimension)
    return None


def with_y_and_x_last(data: xr.DataArray, source: str) -> xr.DataArray:
    y, x = dimension_of(data, "y"), dimension_of(data, "x")
    if y is None or x is None:
        raise InputError(
            f"{source}: none of its dimensions ({listing(data.dims)}) is a {'y' if x else 'x'} "
            "axis with coordinates. Name them lon and lat; a curvilinear grid must be regridded."
        )
    return data if data.dims[-2:] == (y, x) else data.transpose(..., y, x)


def says_degrees(x: xr.DataArray) -> bool:
    named = str(x.name).lower().startswith("lon")
    return named or str(x.attrs.get("units", "")).lower().startswith("degree")


def is_rotated(axis: xr.DataArray) -> bool:
    """Whether the degrees count from a pole that was moved."""
    words = " ".join(str(axis.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    return bool(
        re.search(r"\brl(on|at)\b|grid_l(ong|at)itude|rotated", f"{axis.name} {words}".lower())
    )


def metres_in(axis: xr.DataArray) -> float | None:
    """The length of an axis's unit, such as "km" or "100 km", if it is one."""
    units = str(axis.attrs.get("units", "")).lower().strip()
    times, unit = split_quantity(units if units[:1].isdigit() else f"1 {units}")
    return next((times * size for name, size in _METRES.items() if re.fullmatch(name, unit)), None)


@dataclass(frozen=True)
class Axis:
    """Cell centres in the file's order, rising or falling, evenly spaced or not."""

    centres: np.ndarray
    edges: np.ndarray
    longitude: bool = False
    periodic: bool = False

    @classmethod
    def from_centres(
        cls, centres: np.ndarray, source: str, step: float | None = None, *, longitude: bool = False
    ) -> "Axis":
        """`step` gives the cell size of an axis with a single cell."""
        centres = np.asarray(centres, dtype=float)
        if longitude:
            centres = np.unwrap(centres, period=360)
        steps = np.diff(centres) if len(centres) > 1 else np.array([step or np.nan])
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"{source}: its coordinates are out of order. Sort them.")
        inner = (centres[:-1] + centres[1:]) / 2
        edges = np.r_[centres[0] - steps[0] / 2, inner, centres[-1] + steps[-1] / 2]
        periodic = longitude and abs(abs(edges[-1] - edges[0]) - 360) < abs(steps[0]) / 10
        return cls(centres, edges, longitude, bool(periodic))

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def step(self) -> float:
        """The mean cell size; negative on a falling axis."""
        return float(self.edges[-1] - self.edges[0]) / self.size

    def position(self, coordinates: np.ndarray, near: float = 0.0) -> np.ndarray:
        """Fractional cell numbers, whole at the centres, and running on past both ends.

        Longitudes are counted from the turn nearest to `near`, so that positions on a global
        raster do not jump at its seam.
        """
        if self.longitude:
            middle = (self.edges[0] + self.edges[-1]) / 2
            centre = float(wrap_longitude(near, middle)) if self.periodic else middle
            coordinates = wrap_longitude(coordinates, centre)
        far = 1e7  # knots this many cells beyond each end make np.interp extrapolate
        first, last = 2 * (self.edges[[0, -1]] - self.centres[[0, -1]])
        knots = np.r_[self.centres[0] + far * first, self.centres, self.centres[-1] + far * last]
        numbers = np.r_[-far, np.arange(self.size), self.size - 1 + far]
        sign = np.sign(self.step)
        return np.interp(sign * coordinates, sign * knots, numbers)

    def part(self, cells: range) -> "Axis":
        """The axis of a window, which may run past the ends."""
        index = np.array(cells)
        inside = np.clip(index, 0, self.size - 1)
        ends = np.diff(self.edges)[np.where(index < 0, 0, -1)]
        part = Axis.from_centres(self.centres[inside] + (index - inside) * ends, "", self.step)
        return replace(part, longitude=self.longitude)

    def pieces(self, wanted: range) -> Iterator[tuple[slice, slice]]:
        """The parts of `wanted` that exist, each as a slice of the window and one of the file."""
        for shift in (-self.size, 0, self.size) if self.periodic else (0,):
            start, stop = max(wanted.start, shift), min(wanted.stop, shift + self.size)
            if start < stop:
                window = slice(start - wanted.start, stop - wanted.start)
                yield window, slice(start - shift, stop - shift)
