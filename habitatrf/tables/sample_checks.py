"""Noticing rows that are not samples: a haul's rows by species, sex or length, and copies."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, setting, warn
from habitatrf.tables import column_roles as roles
from habitatrf.tables.catches import KEY
from habitatrf.tables.column_roles import columns_for, has_role
from habitatrf.tables.columns import find_column, has_column, name_rows, source_of
from habitatrf.tables.haul_keys import coded_labels, group_rows, id_columns, varying

CHECKED = "rows_are_samples"  # in the attrs of a table that a command has checked already
_JOIN = "use habitatrf.join_catch"


def check_samples(
    table: pd.DataFrame, count: str, used: Iterable[object] = (), *, options: bool = False
) -> None:
    """Refuse rows that cannot be samples of one species, and warn of those that may not be.

    Rows that differ in a column that is `used`, as a stratum or a factor, are meant to be apart.
    With `options`, the caller has `species` and `station`; others are sent to `join_catch`.
    """
    if table.attrs.get(CHECKED) or table.empty:
        return
    apart = [find_column(table, name) for name in map(str, used) if has_column(table, name)]
    own = list(table.attrs.get(KEY, ()))
    own = own if set(own) <= set(table.columns) else []
    ids = own or [name for name in id_columns(table) if name not in apart]
    key = list(dict.fromkeys([*ids, *columns_for(table, roles.OF_HAULS), *apart]))
    hauls = group_rows(table, key) if ids or columns_for(table, roles.POSITION) else None
    species = [name for name in columns_for(table, *roles.SPECIES) if table[name].notna().any()]
    if species and not set(species) & set(apart):
        mixed = hauls is not None and bool(varying(table, species[:1], hauls))
        check_one_species(table, species[0], refuse=mixed, options=options)
        if not own and table[species[0]].nunique() == 1:
            _check_zeros(table, count, options)
    if hauls is not None and hauls.max() + 1 < len(table):
        _report_repeats(table, ids, hauls, options)


def check_one_species(
    table: pd.DataFrame, column: str, *, refuse: bool = False, options: bool = True
) -> None:
    names = coded_labels(table, column).categories
    if len(names) < 2:
        return
    problem = f"{source_of(table)}: {column} holds {len(names):,} species ({listing(names, 4)})"
    remedy = (
        f"Choose, as with {setting('species', names[0])}."
        if options
        else "Give each haul one row with habitatrf.join_catch, and use one species' column."
    )
    if refuse:
        raise InputError(f"{problem}, and a haul has a row for each. {remedy}")
    warn(f"{problem}, whose rows are all taken as samples of one. {remedy}")


def _check_zeros(table: pd.DataFrame, count: str, options: bool) -> None:
    column = table[find_column(table, count)]
    if pd.api.types.is_numeric_dtype(column) and (column.dropna() > 0).all():
        remedy = "give them as the samples, and this as `catch`" if options else _JOIN
        warn(
            f"{source_of(table)}: every row is a catch of one species, and {count} is never 0. If "
            f"there were hauls without it, the result is too high: {remedy}."
        )


def _report_repeats(table: pd.DataFrame, ids: list[str], hauls: np.ndarray, options: bool) -> None:
    sizes = np.bincount(hauls)[hauls]
    differing = varying(table, table.columns, hauls)
    of_fish = [name for name in differing if has_role(name, roles.OF_FISH)]
    if not (ids or of_fish or (not differing and sizes.min() > 1)):
        return  # a place may be sampled twice
    rows = name_rows(table, hauls == hauls[(sizes > 1).argmax()])
    extent = f"{len(table):,} rows are {hauls.max() + 1:,} hauls"
    same = f"{rows}: the same {listing(ids) or 'position'}"
    remedy = "set `station` to the columns that identify one" if options else _JOIN
    if not differing:
        warn(
            f"{same}, and alike in every other column; {extent}. Each row is taken as a sample, "
            "so copies make the SE too small. Remove them."
        )
    elif of_fish and ids:
        raise InputError(
            f"{same}, but another {listing(of_fish)}; {extent}. To add up each haul's rows, "
            f"{remedy}."
        )
    else:
        warn(
            f"{same}, but another {listing(differing, 5)}; {extent}. Each row is taken as a "
            f"sample. If they are parts of one haul's catch, {remedy}."
        )
