"""Categorical covariates.

Each forest replaces a category by its rate of presence among the forest's own training rows.
A split can then part any low-rate categories from the high-rate ones, the category's code plays
no part, and nothing is learnt from held-out rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def levels_of(column: pd.Series) -> list[Any]:
    """The sorted categories of a column, as floats or as text."""
    values = column.astype(object).infer_objects()
    plain = values.astype(float if pd.api.types.is_numeric_dtype(values) else str)
    return sorted(pd.unique(plain).tolist())


def level_numbers(column: pd.Series | np.ndarray, levels: Sequence[Any]) -> np.ndarray:
    """Each value's place among `levels`, or len(levels) if it is none of them."""
    column = pd.Series(column, copy=False)
    if column.dtype == "category":
        column = column.astype(object)
    plain = (
        column.astype(str)
        if isinstance(levels[0], str)
        else pd.to_numeric(column, "coerce").astype(float)
    )
    places = pd.Index(levels).get_indexer(plain)
    return np.where(places < 0, len(levels), places)


def presence_rates(numbers: np.ndarray, presence: np.ndarray, n_levels: int) -> np.ndarray:
    """One rate for each level, and a last one for levels never seen, which is the overall rate.

    One extra row at the overall rate keeps a rare level from the ends of the scale.
    """
    present = np.bincount(numbers, presence, minlength=n_levels + 1)
    rows = np.bincount(numbers, minlength=n_levels + 1)
    return ((present + presence.mean()) / (rows + 1)).astype(np.float32)
