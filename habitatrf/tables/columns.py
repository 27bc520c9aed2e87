"""Finding and checking a table's columns, with errors that name the rows."""

import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from habitatrf.errors import InputError, listing, setting, suggest, warn
from habitatrf.tables.parsing.dates import read_dates
from habitatrf.tables.parsing.missing import NO_VALUE
from habitatrf.tables.parsing.numbers import MARKS, parse_number, read_numbers, settle

_PRESENCE = {
    **dict.fromkeys(("1", "1.0", "yes", "y", "true", "t", "present", "presence", "p"), 1.0),
    **dict.fromkeys(("0", "0.0", "no", "n", "false", "f", "absent", "absence", "a"), 0.0),
}


def source_of(table: pd.DataFrame) -> str:
    return str(table.attrs.get("source", "the table"))


def row_numbers(table: pd.DataFrame) -> np.ndarray:
    """Each row's number in its file, or its index label if it came from none."""
    if "first_row" in table.attrs and pd.api.types.is_integer_dtype(table.index):
        places, gaps = table.index.to_numpy(), np.array(table.attrs.get("gaps", "").split(), int)
        return places + table.attrs["first_row"] + np.searchsorted(gaps, places, side="right")
    return table.index.to_numpy()


def name_rows(table: pd.DataFrame, chosen: ArrayLike) -> str:
    """Such as "counts.csv, rows 4, 9", for the rows where `chosen` is true."""
    rows = row_numbers(table)[np.asarray(chosen, dtype=bool)]
    return f"{source_of(table)}, row{'s' * (len(rows) > 1)} {listing(rows, most=8)}"


def rejected_rows(table: pd.DataFrame, reasons: ArrayLike) -> pd.DataFrame:
    """`row` and `reason`, for the rows whose reason is not empty."""
    every = pd.DataFrame({"row": row_numbers(table), "reason": reasons})
    return every[every["reason"] != ""]


def refuse_rows(table: pd.DataFrame, wrong: ArrayLike, problem: str) -> None:
    if np.any(wrong):
        raise InputError(f"{name_rows(table, wrong)}: {problem}")


def plain_label(label: object) -> str:
    """A header or label without its case, spacing and final full stop."""
    text = unicodedata.normalize("NFKC", _as_written(label))
    return " ".join(text.replace("_", " ").casefold().split()).rstrip(".")


def _as_written(label: object) -> str:
    """A blank cell turns a column of whole numbers into floats; 2018.0 is still "2018"."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return " ".join(str(label).split())


def has_column(table: pd.DataFrame, name: str) -> bool:
    return plain_label(name) in map(plain_label, table.columns)


def find_column(table: pd.DataFrame, name: str) -> str:
    """The table's own spelling of a column's name."""
    if name in table.columns:
        return name
    matches = [column for column in table.columns if plain_label(column) == plain_label(name)]
    if len(matches) != 1:
        own = table.select_dtypes(exclude="geometry") if hasattr(table, "crs") else table
        raise InputError(f"{source_of(table)} has no column {name!r}. {suggest(name, own.columns)}")
    return matches[0]


def is_blank(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.isna()
    return column.isna() | (column.astype(str).str.strip() == "")


def numbers(table: pd.DataFrame, name: str) -> pd.Series:
    """A column as floats. Blanks become NaN; anything else that is no number is an error."""
    column = table[find_column(table, name)]
    if not pd.api.types.is_numeric_dtype(column):
        return _numbers_from_text(table, name, _texts(column))
    values = column.astype(float)
    refuse_rows(table, np.isinf(values), f"{name} is infinite. Correct it, or leave it blank.")
    return values


def _texts(column: pd.Series) -> pd.Series:
    """Values as they were written; NaN for every spelling of a missing one."""
    texts = column.astype(object).map(_as_written, na_action="ignore").astype(object)
    return texts.mask(texts.map(str.lower, na_action="ignore").isin(NO_VALUE))


def _numbers_from_text(table: pd.DataFrame, name: str, texts: pd.Series) -> pd.Series:
    distinct = pd.Series(texts.dropna().unique(), dtype=object)
    marks = [table.attrs["decimal"]] if table.attrs.get("decimal") else MARKS
    readings = read_numbers(distinct, marks)
    if not readings:
        wrong = min(
            ([text for text in distinct if parse_number(text, mark) is None] for mark in marks),
            key=len,
        )
        raise InputError(
            f"{name_rows(table, texts.isin(wrong))}: {name} is {wrong[0]!r}, not a number like "
            "the others. Correct it, or leave it blank."
        )
    values = settle(readings, table.attrs.get("lone_marks", {".": "."}))
    if values is None:
        unclear = distinct[readings["."] != readings[","]].iloc[0]
        raise InputError(
            f"{name_rows(table, texts == unclear)}: {name} is {unclear!r}, which could be a "
            f'decimal or thousands. Set {setting("decimal", ",")} or ".".'
        )
    parsed = texts.map(dict(zip(distinct, values, strict=True))).astype(float)
    refuse_rows(table, np.isinf(parsed), f"{name} is infinite. Correct it, or leave it blank.")
    return parsed


def counts(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of counts or weights. Blanks become NaN, never zero."""
    values = numbers(table, name)
    if (values < 0).any():
        raise InputError(
            f"{name_rows(table, values < 0)}: {name} is negative. "
            "If that stands for a missing value, leave it blank."
        )
    return values


def presences(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of presences as 1.0 and 0.0. Blanks become NaN."""
    texts = _texts(table[find_column(table, name)])
    values = texts.map(plain_label, na_action="ignore").map(_PRESENCE).astype(float)
    if (wrong := values.isna() & texts.notna()).any():
        raise InputError(
            f"{name_rows(table, wrong)}: {name} is {texts[wrong].iloc[0]!r}. Write 1/0, "
            "yes/no, true/false or present/absent; for counts, use the key 'count'."
        )
    return values


def labels(table: pd.DataFrame, name: str, *, like: Iterable[object] = ()) -> pd.Series:
    """A column as text labels, one spelling for each whatever its case and spacing.

    The spelling is that in `like`, another table's labels, or else the commonest. Blanks are NaN.

    >>> labels(pd.DataFrame({"zone": ["north ", 7.0]}), "Zone", like=["North", "07"]).tolist()
    ['North', '07']
    """
    column = table[find_column(table, name)].astype(object)
    written = column[~is_blank(column)].value_counts(sort=False)
    spellings: dict[str, list[str]] = {}
    for value in written.sort_values(ascending=False, kind="stable").index:
        spellings.setdefault(plain_label(value), []).append(_as_written(value))
    if merged := [" = ".join(map(repr, same)) for same in spellings.values() if len(set(same)) > 1]:
        warn(f"{source_of(table)}: in {name}, these are taken as one label: {listing(merged, 5)}.")
    known = {plain_label(label): _as_written(label) for label in like if pd.notna(label)}
    chosen = {key: same[0] for key, same in spellings.items()}
    chosen |= _padded_alike(chosen, known) | known
    return column.map({value: chosen[plain_label(value)] for value in written.index}).astype(object)


def _padded_alike(own: Iterable[str], known: Mapping[str, str]) -> dict[str, str]:
    """Spreadsheets drop leading zeros: match 7 with "07" where no other label could be meant."""
    sides = [pd.Series([key for key in keys if key.isdigit()], dtype=str) for keys in (own, known)]
    ours, theirs = (
        keys.set_axis(keys.str.lstrip("0"))[lambda keys: ~keys.index.duplicated(keep=False)]
        for keys in sides
    )
    return {key: known[theirs[bare]] for bare, key in ours.items() if bare in theirs.index}


def dates(table: pd.DataFrame, name: str) -> pd.Series:
    """A column as dates and clock times, without time zones. Blanks become NaT.

    Whether 01/02/2024 is in January is decided by the whole column, or by `date_order`.
    """
    column = table[find_column(table, name)]
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None)
    texts = _texts(column)
    best, *others = read_dates(texts.dropna().unique().tolist(), table.attrs.get("date_order"))
    if wrong := [text for text, moment in best.items() if moment is None]:
        raise InputError(
            f"{name_rows(table, texts.isin(wrong))}: {name} is {wrong[0]!r}, not a date like the "
            "others. Write it as 2024-01-31, or leave it blank."
        )
    for other in others:
        unclear = next(text for text in best if best[text] != other[text])
        raise InputError(
            f"{name_rows(table, texts == unclear)}: {name} is {unclear!r}, and no row shows "
            f"whether the day or the month is first. Set {setting('date_order', 'dmy')} "
            'or "mdy".'
        )
    return texts.map(best).astype("datetime64[s]")


def filled_labels(table: pd.DataFrame, name: str, like: Iterable[object] = ()) -> pd.Series:
    values = labels(table, name, like=like)
    refuse_rows(table, values.isna(), f"{name} is blank. Fill it in, or remove the row.")
    return values


def filled_counts(table: pd.DataFrame, name: str) -> pd.Series:
    values = counts(table, name)
    refuse_rows(
        table,
        values.isna(),
        f"{name} is blank. Write 0 if nothing was seen; remove the row if it was not sampled.",
    )
    return values
