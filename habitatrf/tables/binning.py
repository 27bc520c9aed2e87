"""Turning a measurement into a factor."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from habitatrf.errors import InputError
from habitatrf.tables.columns import find_column, numbers

_MOST_BINS = 1000


def bin_column(
    table: pd.DataFrame, name: str, bins: float | Sequence[float], *, top: float | None = None
) -> pd.DataFrame:
    """Cut a column into bins, each of which holds its lower edge.

    Parameters
    ----------
    table : DataFrame
        It is left as it is.
    name : str
        The column.
    bins : float or sequence of float
        A width; or the edges, open at both ends.
    top : float, optional
        With a width, everything from here up is one bin.

    Returns
    -------
    DataFrame
        A copy, in which the column is ordered categories.

    Examples
    --------
    >>> bin_column(pd.DataFrame({"depth": [1, 2.5, 40]}), "depth", 2.5, top=25)["depth"].tolist()
    ['0 to 2.5', '2.5 to 5', '25+']
    """
    name, values = find_column(table, name), numbers(table, name)
    edges = np.array(bins, float) if np.ndim(bins) else _even_edges(name, values, bins, top)
    if not (len(edges) and (np.diff(edges) > 0).all()):
        raise InputError(f"The bins of {name} must have rising edges, such as 10,20,40.")
    inner = [f"{lower:g} to {upper:g}" for lower, upper in pairwise(edges)]
    levels = [f"under {edges[0]:g}", *inner, f"{edges[-1]:g}+"]
    binned = pd.cut(values, [-np.inf, *edges, np.inf], right=False, labels=levels)
    return table.assign(**{name: binned.cat.remove_unused_categories()})


def _even_edges(name: str, values: pd.Series, width: object, top: float | None) -> np.ndarray:
    if not isinstance(width, int | float) or not width > 0 or values.isna().all():
        raise InputError(f"Binning {name} needs values, and a width above zero.")
    highest = values.max() + width if top is None else top
    first, last = np.floor(np.round(np.array([values.min(), highest]) / width, 9))
    if last - first > _MOST_BINS:
        raise InputError(f"A width of {width:g} cuts {name} into too many bins. Widen them.")
    edges = np.round(np.arange(first, last + 1) * width, 9)  # so that 0.3 lies in "0.3 to 0.4"
    return edges if top is None else np.r_[edges[edges < top], top]
