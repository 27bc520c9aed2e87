"""Catch tables, long or wide, as trips and the species that each caught."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
from scipy import sparse

from habitatrf.errors import InputError, listing, note, suggest, warn
from habitatrf.tables.columns import (
    counts,
    filled_counts,
    filled_labels,
    find_column,
    has_column,
    labels,
    plain_label,
    refuse_rows,
    source_of,
)

_NOT_SPECIES = (
    "trip id year month day date wave season area region state zone mode anglers hours effort "
    "depth limit lat latitude lon long longitude target"
)


@dataclass(frozen=True)
class Catches:
    trips: pd.DataFrame  # a row for each, with the columns that describe it
    species: pd.Index
    amounts: sparse.csc_array  # (trip, species)


def from_long(table: pd.DataFrame, trip: Sequence[str], species: str, catch: str) -> Catches:
    """A row is one species of one trip. A trip that caught nothing has a blank species."""
    numbers = table.groupby([filled_labels(table, name) for name in trip], sort=False).ngroup()
    codes, names = pd.factorize(labels(table, species), sort=True)
    caught, per_row = codes >= 0, [find_column(table, species)]
    if has_column(table, catch) or catch != "catch":
        amounts = filled_counts(table[caught], catch).to_numpy()
        per_row.append(find_column(table, catch))
    else:
        amounts = np.ones(caught.sum())
        note(f"{source_of(table)} has no column of catches, so each row counts as one fish.")
    others = table.drop(columns=per_row)
    steady = (others.groupby(numbers).nunique(dropna=False) == 1).all()
    if not steady.all():
        warn(
            f"{source_of(table)}: {listing(steady.index[~steady])} vary within a trip, and are "
            "left out of the trips' table. If trip numbers are used again, name more columns in "
            "trip."
        )
    trips = others.loc[~numbers.duplicated(), steady]
    places = (numbers.to_numpy()[caught], codes[caught])
    return Catches(trips, names, sparse.csc_array((amounts, places), (len(trips), len(names))))


def from_wide(table: pd.DataFrame, columns: Sequence[str], blank_is_zero: bool) -> Catches:
    """A row is one trip, and `columns` are the species, by name or pattern."""
    names = _named_columns(table, columns) if columns else _guessed_columns(table)
    amounts = np.column_stack([counts(table, name) for name in names])
    if not blank_is_zero:
        refuse_rows(
            table,
            np.isnan(amounts).any(axis=1),
            "a catch is blank. If blanks mean none caught, set `blank_is_zero`.",
        )
    return Catches(
        table.drop(columns=names), pd.Index(names), sparse.csc_array(np.nan_to_num(amounts))
    )


def _named_columns(table: pd.DataFrame, patterns: Sequence[str]) -> list[str]:
    names = []
    for pattern in patterns:
        first, colon, last = pattern.partition(":")
        if colon and not has_column(table, pattern):
            found = list(table.loc[:0, find_column(table, first) : find_column(table, last)])
        else:
            found = [name for name in table if fnmatchcase(plain_label(name), plain_label(pattern))]
        names += found or [find_column(table, pattern)]
    return list(dict.fromkeys(names))


def _guessed_columns(table: pd.DataFrame) -> list[str]:
    numeric = table.select_dtypes(["number", "bool"])
    names = [
        name
        for name in numeric
        if not set(plain_label(name).split()) & set(_NOT_SPECIES.split())
        and ((numeric[name] == 0) | numeric[name].isna()).any()
    ]
    if len(names) < 2:
        raise InputError(
            f"{source_of(table)} has neither a column of species nor a column for each. Set "
            f"species or species_columns. {suggest('species', table.columns)}"
        )
    warn(
        f"{source_of(table)}: these columns are taken as species: {listing(names, 200)}. If that "
        'is wrong, name them, as in `species_columns = "FIRST:LAST"`.'
    )
    return names
