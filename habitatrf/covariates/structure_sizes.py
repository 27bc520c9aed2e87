"""Sizing artificial structures by weight."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, warn
from habitatrf.tables.columns import plain_label

SIZES = ("small", "medium", "large", "extra-large")
BREAKS = (10.0, 100.0, 1000.0)
TONNES = {
    "t": 1.0,
    "kg": 1e-3,
    "lb": 0.45359237e-3,
    "short_ton": 0.90718474,
    "long_ton": 1.0160469088,
}
_FEWEST_TO_IMPUTE = 3


def size_structures(
    entries: pd.DataFrame, breaks: Sequence[float], weight_by_type: Mapping[str, float]
) -> pd.DataFrame:
    """Fill in `weight_t` and `size` by the first way that works, and name it in `sized_by`."""
    if len(breaks) != 3 or not (np.diff([0, *breaks]) > 0).all():
        raise InputError(f"breaks = {list(breaks)} must be three rising weights in tonnes.")
    known, types = entries["weight_t"], entries["type"].map(plain_label, na_action="ignore")
    ways = {
        "its weight": known,
        "weight of its type": _weights_of(types, weight_by_type),
        "size of its register": pd.Series(np.inf, entries.index).where(entries["size"].notna()),
        "imputed from its type": _medians(known, types),
        "imputed from its register": _medians(known, entries["register"]),
        "imputed from all": pd.Series(known.median(), entries.index),
    }
    candidates = pd.DataFrame(ways)
    if (unsized := candidates.isna().all(axis=1)).any():
        raise InputError(
            "No weight is known from which to size "
            f"{listing(entries['register'][unsized].unique())}"
            '. Give each register a weight column, a type with weight_by_type, or size = "large".'
        )
    weights = candidates.bfill(axis=1).iloc[:, 0].replace(np.inf, np.nan)
    by_weight = np.array(SIZES, dtype=object)[np.digitize(weights.fillna(0), breaks)]
    return entries.assign(
        weight_t=weights,
        size=np.where(weights.isna(), entries["size"], by_weight),
        sized_by=candidates.notna().idxmax(axis=1),
    )


def _weights_of(types: pd.Series, table: Mapping[str, float]) -> pd.Series:
    """A type's own name wins, and then the first pattern that fits it."""
    if not all(0 < weight < np.inf for weight in table.values()):
        raise InputError("Every weight in weight_by_type must be above zero, in tonnes.")
    plain = {plain_label(pattern): weight for pattern, weight in table.items()}
    fits = {
        name: [pattern for pattern in plain if pattern == name or fnmatchcase(name, pattern)]
        for name in types.dropna().unique()
    }
    if unused := [pattern for pattern in plain if not any(pattern in own for own in fits.values())]:
        warn(f"weight_by_type: no structure's type is {listing(map(repr, unused))}.")
    weights = {name: plain.get(name, plain[own[0]]) for name, own in fits.items() if own}
    return types.map(weights).astype(float)


def _medians(weights: pd.Series, keys: pd.Series) -> pd.Series:
    groups = weights.groupby(keys).agg(["median", "count"])
    return keys.map(groups["median"][groups["count"] >= _FEWEST_TO_IMPUTE]).astype(float)
