"""Reading what a survey's tables and options say about each row."""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, suggest
from habitatrf.tables.columns import counts, has_column, labels, plain_label

Arrays = dict[str, np.ndarray]


def optional_amounts(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of numbers that are not negative; all NaN if the table lacks it."""
    return counts(table, name) if has_column(table, name) else pd.Series(np.nan, table.index)


def optional_labels(table: pd.DataFrame, name: str) -> pd.Series:
    if has_column(table, name):
        return labels(table, name)
    return pd.Series(np.nan, table.index, dtype=object)


def join_labels(parts: Iterable[pd.Series]) -> pd.Series:
    first, *others = parts
    for other in others:
        first = first + " / " + other
    return first


def matching(names: pd.Series, pattern: object, option: str) -> np.ndarray:
    """Which strata have this name, or else fit it as a pattern.

    >>> matching(pd.Series(["Texas / low", "Florida / low"]), "texas*", "leave_out").tolist()
    [True, False]
    """
    plain, wanted = names.map(plain_label), plain_label(pattern)
    chosen = plain == wanted
    if not chosen.any():
        chosen = plain.map(lambda name: fnmatchcase(name, wanted))
    if not chosen.any():
        raise InputError(f"{option}: there is no stratum {pattern!r}. {suggest(pattern, names)}")
    return chosen.to_numpy(dtype=bool)


def overridden(
    values: pd.Series, names: pd.Series, chosen: Mapping[str, Any], option: str
) -> pd.Series:
    """`values`, but for the strata that `chosen` names. Of two patterns that fit, the last wins."""
    for pattern, value in chosen.items():
        values = values.mask(matching(names, pattern, option), value)
    return values


def arrays_of(table: pd.DataFrame) -> Arrays:
    """For loops over hundreds of strata, in which pandas would take ten times as long."""
    return {str(name): column.to_numpy() for name, column in table.items()}


def take(arrays: Arrays, at: np.ndarray) -> Arrays:
    return {name: values[at] for name, values in arrays.items()}
