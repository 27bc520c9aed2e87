"""The positions that a table's coordinate columns spell."""

import re

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note, warn
from habitatrf.tables.columns import name_rows, numbers, refuse_rows, source_of, written_numbers
from habitatrf.tables.coordinate_names import coordinate_columns, parts_of, words_of
from habitatrf.tables.packed_angles import unpacked
from habitatrf.tables.parsing.angles import Angle, parse_angle
from habitatrf.tables.parsing.missing import NO_VALUE

_LETTERS = {"x": "EW", "y": "NS"}
_TOO_LONG = 25  # times the median tow


def positions(table: pd.DataFrame, x: str | None, y: str | None, *, projected: bool) -> np.ndarray:
    """Each row's x and y: decimal degrees, or the numbers as they are if `projected`."""
    xs, ys = (
        coordinate_columns(table, axis, given, projected=projected)
        for axis, given in (("x", x), ("y", y))
    )
    if set(xs) & set(ys) or len(xs) != len(ys):
        raise InputError(
            f"{source_of(table)}: x is {' and '.join(xs)}, and y is {' and '.join(ys)}. Give each "
            "a column of its own, or two for a tow's start and end."
        )
    ends = [
        np.column_stack([numbers(table, east), numbers(table, north)])
        if projected
        else unpacked(
            table,
            f"{east} and {north}",
            np.column_stack([_degrees(table, east, "x"), _degrees(table, north, "y")]),
        )
        for east, north in zip(xs, ys, strict=True)
    ]
    return ends[0] if len(ends) == 1 else _midpoints(table, ends[0], ends[1], projected)


def _midpoints(
    table: pd.DataFrame, start: np.ndarray, end: np.ndarray, projected: bool
) -> np.ndarray:
    track = end - start
    if not projected:
        track[:, 0] = (track[:, 0] + 180) % 360 - 180  # a tow may cross the antimeridian
    lengths = np.hypot(*track.T)
    if (lengths > 0).any() and (far := lengths > _TOO_LONG * np.median(lengths[lengths > 0])).any():
        warn(
            f"{name_rows(table, far)}: the tow is over {_TOO_LONG} times as long as most, so its "
            "midpoint may be far out. Check both ends."
        )
    either = np.where(np.isnan(start).any(axis=1, keepdims=True), end, start)
    if (lone := np.isnan(lengths) & ~np.isnan(either).any(axis=1)).any():
        warn(f"{name_rows(table, lone)}: only one end of the tow is known, and is used as it is.")
    return np.where(lone[:, None], either, start + track / 2)


def _degrees(table: pd.DataFrame, name: str, axis: str) -> pd.Series:
    """A column of angles, joined to those that hold its minutes, seconds and hemisphere."""
    parts, hemispheres = parts_of(table, name, axis), _LETTERS[axis]
    is_number = pd.api.types.is_numeric_dtype(table[name])
    values = numbers(table, name) if is_number else _spelt(table, name, hemispheres)
    letters = _letters(table, parts.pop("hemisphere", None), hemispheres)
    if parts and not (values % 1).any():
        values = _with_minutes(table, name, values, parts, signed=letters is None)
    if letters is not None:
        return _in_hemisphere(table, name, values, letters, hemispheres)
    west = axis == "x" and re.search(r"\b(w|west)\b", words_of(name))
    south = re.search(r"\b(s|south)$", words_of(name))
    if is_number and (west or south) and not (values < 0).any():
        warn(f"{source_of(table)}: by its name, {name} counts west or south, so it is negated.")
        return -values
    return values


def _with_minutes(
    table: pd.DataFrame, name: str, whole: pd.Series, parts: dict[str, str], *, signed: bool
) -> pd.Series:
    size, minus = whole.abs(), np.signbit(whole)
    for part, column in parts.items():
        amounts = written_numbers(table, column)
        refuse_rows(table, amounts.abs() > 60, f"{column} is over 60 {part}. Correct it.")
        size += amounts.abs() / (60 if part == "minutes" else 3600)
        minus |= amounts < 0
    if signed and minus.any() and (unclear := (whole == 0) & ~minus).any():
        warn(
            f"{name_rows(table, unclear)}: {name} is 0, which has no sign, and is taken as east "
            "or north. If wrong, make the minutes negative, or add a column of hemispheres."
        )
    note(f"{source_of(table)}: {name} is joined to {' and '.join(parts.values())}.")
    return size.mask(minus, -size)


def _letters(table: pd.DataFrame, column: str | None, hemispheres: str) -> pd.Series | None:
    """None if there is no such column, or it is not of this axis."""
    if column is None:
        return None
    words = table[column].astype(object).map(words_of, na_action="ignore")
    spelt = {word: word[0].upper() for word in ("north", "south", "east", "west", *"nsew")}
    letters = words.map(spelt).where(lambda own: own.isin([*hemispheres]))
    if letters.isna().all():
        return None
    wrong = letters.isna() & words.notna() & ~words.isin(NO_VALUE)
    refuse_rows(table, wrong, f"{column} should be {' or '.join(hemispheres)}. Correct it.")
    return letters


def _in_hemisphere(
    table: pd.DataFrame, name: str, values: pd.Series, letters: pd.Series, hemispheres: str
) -> pd.Series:
    plus, minus = tuple(hemispheres)
    refuse_rows(
        table,
        (values < 0) & (letters == plus),
        f"{name} is negative, but {letters.name} says {plus}. Correct one of them.",
    )
    if (bare := letters.isna() & (values > 0)).any() and (letters == minus).any():
        refuse_rows(table, bare & (letters == plus).any(), f"{letters.name} is blank. Fill it in.")
        warn(f"{name_rows(table, bare)}: {letters.name} is blank, and is taken as {minus}.")
        letters = letters.fillna(minus)
    return values.mask(letters == minus, -values.abs())


def _spelt(table: pd.DataFrame, name: str, hemispheres: str) -> pd.Series:
    column = table[name]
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
        "Exchange them, or set `x` and `y`.",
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
