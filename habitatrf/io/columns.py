"""Finding, checking and filtering a table's columns, with errors that name the rows."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from habitatrf.errors import InputError, listing, suggest, warn
from habitatrf.io.date_text import parse_date
from habitatrf.io.table_options import how_to_set

Filter = Mapping[str, Any]
_PRESENCE = {"yes": 1, "true": 1, "present": 1, "no": 0, "false": 0, "absent": 0}


def source_of(table: pd.DataFrame) -> str:
    return str(table.attrs.get("source", "the table"))


def row_numbers(table: pd.DataFrame) -> np.ndarray:
    """Each row's number in its file, or its index label if it came from none."""
    if "first_row" in table.attrs and pd.api.types.is_integer_dtype(table.index):
        return table.index.to_numpy() + table.attrs["first_row"]
    return table.index.to_numpy()


def name_rows(table: pd.DataFrame, chosen: ArrayLike) -> str:
    """Such as "counts.csv, rows 4, 9", for the rows where `chosen` is true."""
    rows = row_numbers(table)[np.asarray(chosen, dtype=bool)]
    return f"{source_of(table)}, row{'s' * (len(rows) > 1)} {listing(rows, most=8)}"


def plain_label(label: object) -> str:
    """A header or label without its case and spacing."""
    text = unicodedata.normalize("NFKC", _as_written(label))
    return " ".join(text.replace("_", " ").casefold().split())


def _as_written(label: object) -> str:
    """A blank cell turns a column of whole numbers into floats; 2018.0 is still "2018"."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return " ".join(str(label).split())


def find_column(table: pd.DataFrame, name: str) -> str:
    """The table's own spelling of a column's name."""
    if name in table.columns:
        return name
    matches = [column for column in table.columns if plain_label(column) == plain_label(name)]
    if len(matches) != 1:
        raise InputError(
            f"{source_of(table)} has no column {name!r}. {suggest(name, table.columns)}"
        )
    return matches[0]


def is_blank(column: pd.Series) -> pd.Series:
    return column.isna() | (column.astype(str).str.strip() == "")


def numbers(table: pd.DataFrame, name: str) -> pd.Series:
    """A column as floats. Blanks become NaN; anything else that is no number is an error."""
    column = table[find_column(table, name)]
    values = pd.to_numeric(column, errors="coerce").astype(float)
    wrong = ~np.isfinite(values) & ~is_blank(column)
    if wrong.any():
        raise InputError(
            f"{name_rows(table, wrong)}: {name} is {column[wrong].iloc[0]!r}, not a number. "
            "Correct it, or leave it blank."
        )
    return values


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
    column = table[find_column(table, name)]
    words = column.map(plain_label).map(_PRESENCE).astype(float)
    values = words.fillna(pd.to_numeric(column, errors="coerce").astype(float))
    wrong = ~values.isin([0, 1]) & ~is_blank(column)
    if wrong.any():
        raise InputError(
            f"{name_rows(table, wrong)}: {name} is {column[wrong].tolist()[0]!r}. Write 1/0, "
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
    texts = column.astype(object).map(_as_written).where(~is_blank(column))
    given = table.attrs.get("date_order")
    readings = [
        {text: parse_date(text, order) for text in texts.dropna().unique()}
        for order in ([given] if given else ["mdy", "dmy"])
    ]
    best, *others = sorted(readings, key=lambda reading: list(reading.values()).count(None))
    if wrong := [text for text, moment in best.items() if moment is None]:
        raise InputError(
            f"{name_rows(table, texts.isin(wrong))}: {name} is {wrong[0]!r}, not a date like the "
            "others. Write it as 2024-01-31, or leave it blank."
        )
    for other in others:
        unclear = [text for text in best if best[text] != other[text]]
        if unclear and None not in other.values():
            raise InputError(
                f"{name_rows(table, texts == unclear[0])}: {name} is {unclear[0]!r}, and no row "
                f"shows whether the day or the month is first. "
                f'Set {how_to_set("date_order", "dmy")} or "mdy".'
            )
    return texts.map(best).astype("datetime64[s]")


def matches_filters(
    table: pd.DataFrame, where: Filter | None = None, where_not: Filter | None = None
) -> np.ndarray:
    """Which rows have one of the values in every `where` column and in no `where_not` column.

    The value "" matches blanks. Filters that leave no row are an error.
    """
    keep = np.ones(len(table), dtype=bool)
    for filters, wanted in ((where, True), (where_not, False)):
        for name, values in (filters or {}).items():
            column = table[find_column(table, name)]
            keep &= _has_value(column, values) == wanted
            if not keep.any():
                present = listing(map(repr, column.dropna().unique().tolist()), most=20)
                raise InputError(
                    f"{source_of(table)}: no row is left by the filter on {name} = {values!r}. "
                    f"The column holds {present or 'only blanks'}."
                )
    return keep


def _has_value(column: pd.Series, values: Any) -> np.ndarray:
    labels, amounts = column.map(plain_label), pd.to_numeric(column, errors="coerce")
    found = np.zeros(len(column), dtype=bool)
    for value in values if isinstance(values, list | tuple | set) else [values]:
        if value == "":
            found |= is_blank(column).to_numpy()
        else:
            same = (labels == plain_label(value)) | (amounts == pd.to_numeric(value, "coerce"))
            found |= (same & column.notna()).to_numpy(dtype=bool)
    return found
