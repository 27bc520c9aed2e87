"""The columns that identify a haul, and which rows they tie together."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from habitatrf.tables import column_roles as roles
from habitatrf.tables.column_roles import columns_for, has_role
from habitatrf.tables.columns import find_column, has_column, labels, source_of

_CENSUS_STATION = ("YEAR", "PRIMARY_SAMPLE_UNIT", "STATION_NR")  # NOAA's Reef Visual Census


def coded_labels(table: pd.DataFrame, name: str, like: Iterable[object] = ()) -> pd.Categorical:
    """As `labels`, but each distinct value is looked at once: catch tables are long."""
    codes, distinct = pd.factorize(table[find_column(table, name)])
    commonest = np.argsort(-np.bincount(codes + 1, minlength=len(distinct) + 1)[1:], kind="stable")
    few = pd.DataFrame({name: np.asarray(distinct, object)[commonest]}, commonest, dtype=object)
    few.attrs["source"] = source_of(table)
    merged, names = pd.factorize(labels(few, name, like=like).sort_index())
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], names.astype(object))


def codes_like(table: pd.DataFrame, name: str, known: pd.Categorical) -> np.ndarray:
    """A column in the codes of another table's; -1 for what that lacks."""
    return coded_labels(table, name, known.categories).set_categories(known.categories).codes


def number_rows(columns: Iterable[np.ndarray]) -> np.ndarray:
    """Rows that agree in every column of codes (-1 and up) get one number, from 0 in order."""
    numbers: np.ndarray = np.zeros(1, int)
    for codes in columns:
        numbers = pd.factorize(numbers * (int(codes.max(initial=0)) + 2) + codes)[0]
    return numbers


def group_rows(table: pd.DataFrame, names: Iterable[str]) -> np.ndarray:
    """`number_rows` by the columns' values as they stand, blanks included."""
    return number_rows(value_codes(table[name]) for name in names)


def value_codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # lists, as GeoJSON and Parquet may hold
        return pd.factorize(column.astype(str))[0]


def first_rows(numbers: np.ndarray) -> np.ndarray:
    """The place of the first row with each of `number_rows`' numbers."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def varying(table: pd.DataFrame, names: Iterable[str], numbers: np.ndarray) -> list[str]:
    """Those of the columns in which rows of one number differ."""
    leaders = first_rows(numbers)[numbers]
    return [name for name in names if ((codes := value_codes(table[name]))[leaders] != codes).any()]


def id_columns(table: pd.DataFrame) -> list[str]:
    vague = [] if columns_for(table, roles.HAUL) else [roles.SAMPLE]
    found = columns_for(table, roles.HAUL, roles.PLACE, *vague) or columns_for(table, "id")
    return [name for name in found if table[name].notna().any()]


def census_key(table: pd.DataFrame) -> list[str]:
    if not all(has_column(table, name) for name in _CENSUS_STATION):
        return []
    names = [*_CENSUS_STATION, *["REGION"] * has_column(table, "REGION")]
    return [find_column(table, name) for name in names]


def usual_key(table: pd.DataFrame, ids: Sequence[str]) -> list[str]:
    """The ids, or else the position, with whatever tells cruises and visits apart."""
    if key := census_key(table):
        return key

    def filled(names: Iterable[str]) -> list[str]:
        return [name for name in names if table[name].notna().all()]

    key = filled(ids) or list(ids) or filled(columns_for(table, roles.POSITION))
    if not key:
        return []
    key += filled(columns_for(table, roles.CRUISE))
    visits = columns_for(table, roles.VISIT, *[] if ids else [roles.MEASURED])
    return key + varying(table, filled(visits), group_rows(table, key))


def long_key(table: pd.DataFrame) -> list[str]:
    """The columns that seem to identify a long table's hauls; none if no haul has two rows."""
    ids = [
        name
        for name in id_columns(table)
        if has_role(name, roles.HAUL, roles.PLACE) or not table[name].is_unique  # else a row's own
    ]
    key = usual_key(table, ids)
    return key if key and group_rows(table, key).max() + 1 < len(table) else []
