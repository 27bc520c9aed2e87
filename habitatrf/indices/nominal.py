"""The nominal index: each year's mean catch rate, before any model."""

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, note
from habitatrf.indices.index_data import Observations, filled_above_zero
from habitatrf.tables.columns import find_column, labels, name_rows, plain_label, source_of


def nominal_table(observations: Observations, weights: np.ndarray) -> pd.DataFrame:
    """year, n, positives, proportion_positive, censored, nominal, nominal_se"""
    years, year = np.unique(observations.years, return_inverse=True)
    n = np.bincount(year)
    positives = np.bincount(year, observations.catch > 0).astype(int)
    rate = observations.catch / observations.effort
    shares = weights / np.bincount(year, weights)[year]
    nominal = np.bincount(year, shares * rate)
    scatter = np.bincount(year, (shares * (rate - nominal[year])) ** 2)
    return pd.DataFrame(
        {
            "year": years,
            "n": n,
            "positives": positives,
            "proportion_positive": positives / n,
            "censored": np.bincount(year, observations.censored).astype(int),
            "nominal": nominal,
            "nominal_se": np.sqrt(scatter * n / np.where(n > 1, n - 1, np.nan)),
        }
    )


def stratum_weights(
    table: pd.DataFrame, years: np.ndarray, strata: pd.DataFrame, size: str
) -> np.ndarray:
    """Each stratum's size, shared among its samples of a year.

    The columns that the two tables have in common identify a stratum.
    """
    size = find_column(strata, size)
    shared = set(map(plain_label, table.columns)) - {plain_label(size)}
    keys = [name for name in strata.columns if plain_label(name) in shared]
    if not keys:
        raise InputError(
            f"{source_of(strata)} shares no column with {source_of(table)}. "
            "Give the stratum's column the same name in both."
        )
    known = pd.DataFrame({key: labels(strata, key) for key in keys})
    if (repeated := known.duplicated(keep=False)).any():
        raise InputError(
            f"{name_rows(strata, repeated)}: the same {listing(keys)}. Give each stratum one row."
        )
    sampled = pd.DataFrame({key: labels(table, key, like=known[key].unique()) for key in keys})
    stratum = pd.MultiIndex.from_frame(known).get_indexer(pd.MultiIndex.from_frame(sampled))
    if (unknown := stratum < 0).any():
        raise InputError(
            f"{name_rows(table, unknown)}: {source_of(strata)} has no row for "
            f"{sampled[unknown].iloc[0].to_dict()}. Add it, or filter these rows out."
        )
    used, stratum = np.unique(stratum, return_inverse=True)
    note(f"The nominal index weighs each sampled stratum ({listing(keys)}) by its {size}.")
    samples = pd.Series(stratum).groupby([years, stratum]).transform("size").to_numpy()
    return filled_above_zero(strata.iloc[used], size)[stratum] / samples
