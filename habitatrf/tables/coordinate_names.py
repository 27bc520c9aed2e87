"""Which of a table's columns hold its coordinates, by their names."""

import re
from typing import NamedTuple

import pandas as pd

from habitatrf.errors import InputError, listing, note, setting
from habitatrf.tables.columns import find_column, has_column, plain_label, source_of

_ANGLES = {"x": "longitude|longitud|long|lon|lng", "y": "latitude|latitud|lat"}
_PLANAR = {"x": "x|eastings?|east", "y": "y|northings?|north"}
_DECIMAL = r"decimal|dec|dd|degrees|deg|wgs|wgs84|nad83|nad27|84|point|coord|coordinate|utm"
_START = "start|begin|beg|shoot|shot|set|from|first|initial|ini|1"
_END = "end|hauled|haul|stop|finish|final|fin|to|last|2"
_PARTS = {
    "minutes": "minutes?|mins?|mm|m",
    "seconds": "seconds?|secs?|ss|s",
    "hemisphere": "hemisphere|hemi?|h|direction|dir|ns|sn|ew|we",
}


class _Name(NamedTuple):
    is_end: bool | None  # of a tow; None if it says neither start nor end
    part: str | None  # None for degrees


def coordinate_columns(
    table: pd.DataFrame, axis: str, given: str | None, *, projected: bool
) -> list[str]:
    """The column of "x" or "y"; or two, if the position is midway between them."""
    if given is not None:
        several = isinstance(given, str) and "," in given and not has_column(table, given)
        return [find_column(table, name) for name in (given.split(",", 1) if several else [given])]
    names = _names(table, axis)
    if position := table.attrs.get("position"):
        return _ends_of_tow(table, axis, names, position, projected)
    parts = _parts_among(names)
    columns = [column for column in table.columns if column not in parts]
    found = _likeliest(columns, axis, projected) or _degrees_among(names, axis, projected)
    if len(found) > 1:
        is_tow = len({names[column].is_end for column in found if column in names}) > 1
        raise InputError(
            f"{source_of(table)}: {listing(map(repr, found))} could each be {axis}. Set `{axis}` "
            "to one" + f", or {setting('position', 'midpoint')} for a tow's middle" * is_tow + "."
        )
    if not found:
        raise InputError(
            f"{source_of(table)} has no column named like {_ANGLES[axis].partition('|')[0]}. "
            f"Set `{axis}` to one of: {listing(map(repr, table.columns), most=30)}."
        )
    if not re.fullmatch(f"{_ANGLES[axis]}|{_PLANAR[axis]}", words_of(found[0])):
        note(f"{source_of(table)}: {axis} is taken from the column {found[0]}.")
    return found


def has_coordinates(table: pd.DataFrame) -> bool:
    """Whether any column looks like a latitude or a northing."""
    pattern = rf"(.* )?({_ANGLES['y']})( .*)?|{_PLANAR['y']}"
    named = any(re.fullmatch(pattern, words_of(column)) for column in table.columns)
    return named or bool(table.attrs.get("position"))


def parts_of(table: pd.DataFrame, column: str, axis: str) -> dict[str, str]:
    """The columns that hold the minutes, seconds and hemisphere of a column of degrees."""
    names = _names(table, axis)
    own = names.get(column, _Name(None, None))
    parts = {
        name.part: other
        for other, name in names.items()
        if name.part and other != column and name.is_end == own.is_end
    }
    letters = "ew|we|eastwest" if axis == "x" else "ns|sn|northsouth"
    for other in table.columns:
        if re.fullmatch(
            f"(hemisphere|hemi?)?({letters})?", words_of(other).replace(" ", "") or "-"
        ):
            parts.setdefault("hemisphere", other)
    # Beside a lat_max, lat_min is no minutes.
    has_most = any(re.search(f"({_ANGLES[axis]}) ?max", words_of(other)) for other in table.columns)
    if has_most or "minutes" not in parts:
        return {part: other for part, other in parts.items() if part == "hemisphere"}
    return parts


def words_of(column: object) -> str:
    """ "decimalLatitude" becomes "decimal latitude", and "Long. (DD)" becomes "long dd"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(column))
    return " ".join(re.findall(r"\w+", plain_label(spaced)))


def _likeliest(columns: list[str], axis: str, projected: bool) -> list[str]:
    names = [_PLANAR[axis], _ANGLES[axis]] if projected else [_ANGLES[axis], _PLANAR[axis]]
    patterns = [
        pattern
        for name in names
        for pattern in (name, f"(({_DECIMAL}) ?)*({name})( ?({_DECIMAL}|m|e|n))*")
    ]
    for pattern in (*patterns, rf"(.* )?({_ANGLES[axis]})( .*)?"):
        if found := [column for column in columns if re.fullmatch(pattern, words_of(column))]:
            return found
    return []


def _names(table: pd.DataFrame, axis: str) -> dict[str, _Name]:
    """Names such as DECSLAT, S_LATM, ShootLong and "Latitude end (deg)", taken apart."""
    filler = "(?:decimal|decdeg|dec|degrees?|deg|dd|d|tow|wgs84|utm)*"
    pattern = re.compile(
        rf"{filler}(?:(?P<start>{_START}|s)|(?P<end>{_END}|e))?{filler}"
        rf"(?:{_ANGLES[axis]}|{_PLANAR[axis]}){filler}(?:(?P<start2>{_START})|(?P<end2>{_END}))?"
        rf"{filler}(?:{'|'.join(f'(?P<{part}>{text})' for part, text in _PARTS.items())})?"
        rf"(?:(?P<start3>{_START})|(?P<end3>{_END}))?(?:[nwe]|north|west|east|south)?"
    )
    names = {}
    for column in table.columns:
        if match := pattern.fullmatch(words_of(column).replace(" ", "")):
            said = {key.rstrip("23") for key, text in match.groupdict().items() if text}
            is_end = "end" in said if said & {"start", "end"} else None
            names[column] = _Name(is_end, next(iter(said & _PARTS.keys()), None))
    return names


def _parts_among(names: dict[str, _Name]) -> set[str]:
    """A lone "lat_m" or "lat_s" is no part of another column."""
    wholes = {name.is_end for name in names.values() if not name.part}
    return {column for column, name in names.items() if name.part and name.is_end in wholes}


def _degrees_among(names: dict[str, _Name], axis: str, projected: bool) -> list[str]:
    """Those of the CRS's own kind, angles or lengths, if there are both."""
    whole = [column for column, name in names.items() if not name.part]
    own = [
        column for column in whole if bool(re.search(_ANGLES[axis], words_of(column))) != projected
    ]
    return own or whole * projected


def _ends_of_tow(
    table: pd.DataFrame, axis: str, names: dict[str, _Name], position: str, projected: bool
) -> list[str]:
    whole = _degrees_among(names, axis, projected)
    starts, ends, plain = (
        [column for column in whole if names[column].is_end is side] for side in (False, True, None)
    )
    starts = starts or plain
    sides = {"start": [starts], "end": [ends], "midpoint": [starts, ends]}[position]
    if any(len(side) != 1 for side in sides):
        raise InputError(
            f"{source_of(table)}: for a tow's {position}, the columns of {axis} are unclear. Name "
            f"them, as in {setting(axis, 'START,END')}, from {listing(table.columns, 30)}."
        )
    found = [side[0] for side in sides]
    note(f"{source_of(table)}: {axis} is the tow's {position}, from {' and '.join(found)}.")
    return found
