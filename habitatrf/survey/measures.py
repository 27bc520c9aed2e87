"""Areas, lengths and numbers of structures, with the units that their columns name."""

import math
import re
from dataclasses import dataclass

import pandas as pd

from habitatrf.errors import InputError, suggest
from habitatrf.tables.columns import find_column, numbers, plain_label, source_of
from habitatrf.units import split_quantity

# Every amount is held in one of these, and each is also the name of a column of results.
AREA, LENGTH, STRUCTURES = "area_km2", "length_km", "structures"
BARE_AREA = "area"  # in no stated unit, so both tables must use the same one
KINDS = (AREA, BARE_AREA, LENGTH, STRUCTURES)

_UNITS = {
    "m2": (AREA, 1e-6),
    "ha": (AREA, 1e-2),
    "km2": (AREA, 1.0),
    "ft2": (AREA, 0.3048**2 / 1e6),
    "nmi2": (AREA, 1.852**2),
    "m": (LENGTH, 1e-3),
    "km": (LENGTH, 1.0),
    "ft": (LENGTH, 0.3048e-3),
    "nmi": (LENGTH, 1.852),
    "structures": (STRUCTURES, 1.0),
}


@dataclass(frozen=True)
class Measure:
    """A column of amounts, and the factor that turns them into the unit of their kind."""

    column: str
    kind: str
    factor: float = 1.0

    def read(self, table: pd.DataFrame) -> pd.Series:
        return numbers(table, self.column) * self.factor


def parse_unit(unit: str, option: str) -> tuple[str, float]:
    """A unit's kind and factor.

    >>> parse_unit("ha", "size_unit")
    ('area_km2', 0.01)
    """
    if _plain(unit) not in _UNITS:
        raise InputError(f"{option} has the unknown unit {unit!r}. {suggest(unit, _UNITS)}")
    return _UNITS[_plain(unit)]


def parse_amount(text: str, option: str) -> tuple[str, float]:
    """The kind and amount of a text such as "100m2", or of a unit alone."""
    number, unit = split_quantity(text)
    if math.isnan(number):
        number, unit = 1.0, text
    if not unit or not number:
        raise InputError(f'{option} = {text!r} must be a size with its unit, such as "100m2".')
    kind, factor = parse_unit(unit, option)
    return kind, number * factor


def find_measures(
    table: pd.DataFrame, column: str | None, unit: str | None, option: str
) -> dict[str, Measure]:
    """The table's measures by kind: the one in `column`, or else all that have a usual name.

    `unit` is that of `column`, or of the column named plainly "area" or "length".
    """
    if column is None and unit is not None:
        plain = parse_unit(unit, f"{option}_unit")[0].partition("_")[0]
        column = find_column(table, plain)
    if column is not None:
        measure = _chosen_measure(find_column(table, column), unit, f"{option}_unit")
        return {measure.kind: measure}
    found: dict[str, Measure] = {}
    for measure in filter(None, map(_usual_measure, table.columns)):
        if found.setdefault(measure.kind, measure) is not measure:
            raise InputError(
                f"{source_of(table)} has both {found[measure.kind].column} and {measure.column}. "
                f"Set {option} to the one to use."
            )
    return found


def _chosen_measure(column: str, unit: str | None, option: str) -> Measure:
    named = _UNITS.get(_plain(column).rpartition(" ")[2])
    given = parse_unit(unit, option) if unit else None
    if named and given and named != given:
        raise InputError(f"{option} is {unit!r}, but the column is named {column}. Correct one.")
    return Measure(column, *(given or named or (BARE_AREA, 1.0)))


def _usual_measure(column: str) -> Measure | None:
    name = _plain(column)
    if name in (BARE_AREA, STRUCTURES):
        return Measure(column, name)
    word, _, unit = name.partition(" ")
    if unit in _UNITS and _UNITS[unit][0].startswith(f"{word}_"):
        return Measure(column, *_UNITS[unit])
    return None


def _plain(text: str) -> str:
    """ "Area (km²)" becomes "area km2"."""
    return plain_label(re.sub(r"[()\[\].]", " ", str(text).replace("²", "2").replace("^", "")))
