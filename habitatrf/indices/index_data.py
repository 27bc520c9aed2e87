"""A user's table as checked arrays, ready to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, setting, warn
from habitatrf.tables.columns import (
    catches,
    labels,
    name_rows,
    numbers,
    rejected_rows,
    row_numbers,
    source_of,
)

_MOST_LEVELS = 2000
_MOST_MEASURED_LEVELS = 40
_YEARS = range(3000)


@dataclass(frozen=True)
class Observations:
    factors: pd.DataFrame  # the model's variables, the year first
    catch: np.ndarray
    effort: np.ndarray
    censored: np.ndarray
    rows: np.ndarray  # numbers in the user's file
    rejected: pd.DataFrame  # the other rows, with their reasons

    @property
    def years(self) -> np.ndarray:
        return self.factors.iloc[:, 0].to_numpy(dtype=int)


def read_observations(
    table: pd.DataFrame,
    response: str,
    year: str,
    factors: Sequence[str],
    effort: Sequence[str],
    others: Mapping[str, bool],
) -> tuple[Observations, pd.DataFrame]:
    """The observations, none of them censored, and the table's rows that they come from.

    The columns `others` are not kept, but a row needs a value in each. True marks a measurement.
    """
    needed = {
        name: (numbers if measured and holds_numbers(table, name) else labels)(table, name)
        for name, measured in others.items()
    }
    levels = {year: whole_years(table, year)} | {name: _factor(table, name) for name in factors}
    efforts = {name: above_zero(table, name) for name in effort}
    catch = catches(table, response)
    reasons = np.full(len(table), "", object)
    for name, column in ({response: catch} | needed | levels | efforts).items():
        blank = column.isna().to_numpy()
        if blank.any():
            warn(f"{name_rows(table, blank)}: {name} is blank. Rows left out: {blank.sum():,}.")
        reasons[blank & (reasons == "")] = f"{name} is blank"
    complete = reasons == ""
    if not complete.any():
        raise InputError(f"{source_of(table)} has no row with a value in every column used.")
    levels[year] = levels[year].fillna(0).astype(int).astype("category")
    factor_table = pd.DataFrame({name: column.array for name, column in levels.items()})
    observations = Observations(
        take_rows(factor_table, complete).reset_index(drop=True),
        catch.to_numpy()[complete],
        np.prod([np.ones(len(table)), *efforts.values()], axis=0)[complete],
        np.zeros(complete.sum(), dtype=bool),
        row_numbers(table)[complete],
        rejected_rows(table, reasons),
    )
    return observations, table[complete]


def take_rows(factors: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The chosen rows, with only the levels that occur in them."""
    chosen = factors[rows]
    levelled = chosen.select_dtypes("category")
    return chosen.assign(**{name: chosen[name].cat.remove_unused_categories() for name in levelled})


def holds_numbers(table: pd.DataFrame, name: str) -> bool:
    """Text counts if it is nearly all numbers, so that a slip in one row makes no factor."""
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return False
    if pd.api.types.is_numeric_dtype(column):
        return True
    texts = pd.Series(column.dropna().unique(), dtype=str).str.replace(",", ".")
    return (
        len(texts) > _MOST_MEASURED_LEVELS
        and pd.to_numeric(texts, errors="coerce").notna().mean() > 0.9
    )


def whole_years(table: pd.DataFrame, name: str) -> pd.Series:
    years = numbers(table, name)
    wrong = years.notna() & ~years.isin(_YEARS)
    if wrong.any():
        raise InputError(
            f"{name_rows(table, wrong)}: {name} is {years[wrong].iloc[0]:g}, not a year. "
            "Write it as 2024, or leave it blank."
        )
    return years


def above_zero(table: pd.DataFrame, name: str) -> pd.Series:
    values = numbers(table, name)
    if (values <= 0).any():
        raise InputError(
            f"{name_rows(table, values <= 0)}: {name} is zero or negative. Correct it, leave it "
            f"blank, or filter such rows out with {setting('where', {name: '>0'})}."
        )
    return values


def filled_above_zero(table: pd.DataFrame, name: str) -> np.ndarray:
    values = above_zero(table, name)
    if values.isna().any():
        raise InputError(f"{name_rows(table, values.isna())}: {name} is blank. Fill it in.")
    return values.to_numpy()


def ordered_levels(table: pd.DataFrame, name: str) -> pd.Series:
    """Levels in the column's own order if it has one, else by number or by alphabet."""
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column
    texts = labels(table, name)
    levels = pd.Series(sorted(texts.dropna().unique()), dtype=object)
    order = levels[pd.to_numeric(levels, errors="coerce").sort_values(kind="stable").index]
    return texts.astype(pd.CategoricalDtype(order, ordered=True))


def _factor(table: pd.DataFrame, name: str) -> pd.Series:
    factor = ordered_levels(table, name)
    if isinstance(table[name].dtype, pd.CategoricalDtype) and table[name].cat.ordered:
        return factor
    levels = pd.Series(factor.cat.categories)
    amounts = pd.to_numeric(levels, errors="coerce")
    measured = amounts.notna().all() and len(levels) > _MOST_MEASURED_LEVELS
    if measured or len(levels) > _MOST_LEVELS:
        message = (
            f"{source_of(table)}: {name} has {len(levels):,} different values, and each would be "
            f"a level. If it is a measurement, bin it: "
            f"{setting('bins', {name: 2.5})}."
        )
        if len(levels) > _MOST_LEVELS or (amounts % 1 != 0).any():
            raise InputError(message)
        warn(message)
    return factor
