"""Two columns of coordinates, and the plane on which distances between them are true."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from pyproj import Proj

from habitatrf.errors import InputError, collect_messages, note, warn
from habitatrf.geodesy import wrap_longitude
from habitatrf.tables.columns import find_column, has_column, refuse_rows
from habitatrf.tables.coordinate_names import coordinate_columns, words_of
from habitatrf.tables.coordinates import positions


@dataclass(frozen=True)
class Places:
    x: str
    y: str
    centre: tuple[float, float] | None  # of the projection, if they are longitude and latitude

    @classmethod
    def of(cls, table: pd.DataFrame, x: str, y: str, in_degrees: bool | None) -> Self:
        """Unless told, they are degrees if their names say so."""
        x, y = find_column(table, x), find_column(table, y)
        if (_angle_axis(x), _angle_axis(y)) == ("y", "x"):
            x, y = y, x
        named = (_angle_axis(x), _angle_axis(y)) == ("x", "y")
        if not (named if in_degrees is None else in_degrees):
            plane = cls(x, y, None)
            if in_degrees is None and (abs(plane.read(table)) <= [360, 90]).all():
                warn(
                    f"{x} and {y} are taken as distances on a plane. If they are longitude and "
                    "latitude, add degrees = TRUE to the field; if not, degrees = FALSE."
                )
            return plane
        east, north = cls(x, y, (0, 0)).read(table).T
        middle = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(east)))))
        centre = float(wrap_longitude(middle, np.nanmedian(east))), float(np.nanmean(north))
        note(f"{x} and {y} are projected to km, equidistant from {np.round(centre, 1).tolist()}.")
        return cls(x, y, centre)

    @classmethod
    def usual(cls, table: pd.DataFrame) -> Self:
        """The first columns that are named like longitude and latitude, or else like x and y."""
        east, north = _angles(table)
        if east and north:
            return cls.of(table, east[0], north[0], True)
        return cls(*_usual_columns(table, projected=True), centre=None)

    @property
    def plane(self) -> list[str]:
        """The names of the model's variables that hold them, projected."""
        return [f"{self.x} (east)", f"{self.y} (north)"]

    def columns_in(self, table: pd.DataFrame) -> tuple[str, str]:
        """Another table may call its longitude and latitude by other usual names."""
        if self.centre and not (has_column(table, self.x) and has_column(table, self.y)):
            east, north = _angles(table)
            if east and north:
                return _usual_columns(table[east + north], projected=False)
        return find_column(table, self.x), find_column(table, self.y)

    def read(self, table: pd.DataFrame) -> np.ndarray:
        """In the table's own units. Longitudes run on across 180 degrees."""
        x, y = self.columns_in(table)
        points = positions(table, x, y, projected=not self.centre)
        if not self.centre:
            return points
        refuse_rows(
            table,
            (abs(points) > [360, 90]).any(axis=1),
            f"{x} and {y} are no longitude and latitude. Correct them, or if they are "
            "projected, add degrees = FALSE to the field.",
        )
        return np.c_[wrap_longitude(points[:, 0], self.centre[0]), points[:, 1]]

    def flat(self, points: np.ndarray) -> np.ndarray:
        if not self.centre:
            return points
        plane = Proj(proj="aeqd", lon_0=self.centre[0], lat_0=self.centre[1], units="km")
        return np.column_stack(plane(*points.T.tolist()))


def _angles(table: pd.DataFrame) -> list[list[str]]:
    return [[name for name in table if _angle_axis(name) == axis] for axis in "xy"]


def _angle_axis(name: str) -> str | None:
    for axis, root in (("x", "lo?ng?"), ("y", "lat")):
        with suppress(InputError), collect_messages():
            coordinate_columns(pd.DataFrame(columns=[name]), axis, None, projected=False)
            if re.search(root, words_of(name)):
                return axis
    return None


def _usual_columns(table: pd.DataFrame, *, projected: bool) -> tuple[str, str]:
    x, y = (coordinate_columns(table, axis, None, projected=projected)[0] for axis in "xy")
    return x, y
