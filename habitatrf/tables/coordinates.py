"""A table's coordinates: which columns they are, and the degrees that they spell."""

import re

import pandas as pd

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.tables.columns import (
    find_column,
    name_rows,
    numbers,
    plain_label,
    refuse_rows,
    source_of,
)
from habitatrf.tables.parsing.angles import Angle, parse_angle
from habitatrf.tables.parsing.missing import NO_VALUE

_ANGLES = {"x": "longitude|longitud|long|lon|lng", "y": "latitude|latitud|lat"}
_PLANAR = {"x": "x|easting|east", "y": "y|northing|north"}
_DECIMAL = r"decimal|dec|dd|degrees|deg|wgs|wgs84|nad83|nad27|84|point|coord|coordinate|utm|m|e|n"


def coordinate_columns(
    table: pd.DataFrame, x: str | None, y: str | None, *, projected: bool
) -> tuple[str, str]:
    """The columns named, or else those with the usual names."""
    found = [
        _usual_column(table, axis, projected) if given is None else find_column(table, given)
        for axis, given in (("x", x), ("y", y))
    ]
    if found[0] == found[1]:
        raise InputError(f"{source_of(table)}: x and y are both {found[0]}. Name two columns.")
    return found[0], found[1]


def has_coordinates(table: pd.DataFrame) -> bool:
    """Whether any column looks like a latitude or a northing."""
    pattern = rf"(.* )?({_ANGLES['y']})( .*)?|{_PLANAR['y']}"
    return any(re.fullmatch(pattern, _words(column)) for column in table.columns)


def _usual_column(table: pd.DataFrame, axis: str, projected: bool) -> str:
    words = {column: _words(column) for column in table.columns}
    names = [_PLANAR[axis], _ANGLES[axis]] if projected else [_ANGLES[axis], _PLANAR[axis]]
    bare = [f"({name})" for name in names]
    decimal = [f"(({_DECIMAL}) ?)*({name})( ?({_DECIMAL}))*" for name in names]
    anywhere = rf"(.* )?({_ANGLES[axis]})( .*)?"
    for pattern in (bare[0], decimal[0], bare[1], decimal[1], anywhere):
        found = [column for column in words if re.fullmatch(pattern, words[column])]
        if len(found) == 1:
            _require_no_column_of_minutes(table, found[0], axis, words)
            if pattern not in bare:
                note(f"{source_of(table)}: {axis} is taken from the column {found[0]}.")
            return found[0]
        if found:
            raise InputError(
                f"{source_of(table)}: {listing(map(repr, found))} could each be {axis}. "
                f"Set {axis} to one."
            )
    raise InputError(
        f"{source_of(table)} has no column named like {_ANGLES[axis].partition('|')[0]}. "
        f"Set {axis} to one of: {listing(map(repr, table.columns), most=30)}."
    )


def _words(column: object) -> str:
    """ "decimalLatitude" becomes "decimal latitude", and "Long. (DD)" becomes "long dd"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(column))
    return " ".join(re.findall(r"\w+", plain_label(spaced)))


def _require_no_column_of_minutes(
    table: pd.DataFrame, column: str, axis: str, words: dict[str, str]
) -> None:
    minutes = [
        name for name in words if re.fullmatch(rf"({_ANGLES[axis]}) ?min(ute)?s?", words[name])
    ]
    if minutes and pd.api.types.is_numeric_dtype(table[column]) and not (table[column] % 1).any():
        raise InputError(
            f"{source_of(table)}: {column} has whole degrees, with the minutes in {minutes[0]}. "
            "Join them in one column, as 30 12.282 or as decimal degrees."
        )


def degrees(table: pd.DataFrame, name: str, hemispheres: str) -> pd.Series:
    """A column of longitudes (`hemispheres` is "EW") or latitudes ("NS") as decimal degrees."""
    column = table[name]
    if pd.api.types.is_numeric_dtype(column):
        values = numbers(table, name)
        west = hemispheres == "EW" and re.search(r"\b(w|west)\b", _words(name))
        if (west or re.search(r"\b(s|south)$", _words(name))) and not (values < 0).any():
            warn(f"{source_of(table)}: by its name, {name} counts west or south, so it is negated.")
            return -values
        return values
    texts = column.astype(object).map(lambda value: str(value).strip(), na_action="ignore")
    written = [text for text in texts.dropna().unique() if text.lower() not in NO_VALUE]
    parsed = {text: parse_angle(text) for text in written}
    angles = {text: angle for text, angle in parsed.items() if angle is not None}
    if wrong := [text for text in written if text not in angles]:
        raise InputError(
            f"{name_rows(table, texts.isin(wrong))}: {name} is {wrong[0]!r}, not a coordinate. "
            "Write it as -88.25, 88 15.0W or 88°15'00\"W, or leave it blank."
        )
    others = [text for text, angle in angles.items() if angle.hemisphere not in ("", *hemispheres)]
    refuse_rows(
        table,
        texts.isin(others),
        f"{name} should be {' or '.join(hemispheres)}, so longitude and latitude look swapped. "
        "Exchange them, or set x and y.",
    )
    values = {text: angle.degrees for text, angle in angles.items()}
    return texts.map(values | _unmarked(table, name, texts, angles)).astype(float)


def _unmarked(
    table: pd.DataFrame, name: str, texts: pd.Series, angles: dict[str, Angle]
) -> dict[str, float]:
    """Where some rows say W or S and none says otherwise, the rest only left the letter out."""
    letters = {angle.hemisphere for angle in angles.values()} - {""}
    bare = [text for text, angle in angles.items() if not angle.hemisphere and angle.degrees > 0]
    if not bare or letters not in ({"W"}, {"S"}):
        return {}
    warn(
        f"{name_rows(table, texts.isin(bare))}: {name} has no hemisphere, and is taken as "
        f"{letters.pop()} like the other rows."
    )
    return {text: -angles[text].degrees for text in bare}
