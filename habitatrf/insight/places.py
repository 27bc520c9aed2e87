"""What the samples' places say: how far residuals reach, and what is confounded."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform
from scipy.stats import rankdata
from sklearn.linear_model import Ridge
from sklearn.preprocessing import SplineTransformer

from habitatrf.errors import InputError, listing, warn
from habitatrf.insight.probing import at_most
from habitatrf.insight.validation import condition_groups, quantile_groups
from habitatrf.models.encoding import as_table, encode, find_levels
from habitatrf.models.folds import degrees_of
from habitatrf.units import METRES_PER_DEGREE

LEAST_OVERLAP = 0.25
_MOST_ROWS, _DISTANCES, _LEAST_PAIRS, _NEGLIGIBLE = 2500, 20, 500, 0.05


def suggest_block_km(
    X: Any,
    y: ArrayLike,
    points: gpd.GeoDataFrame | gpd.GeoSeries,
    *,
    categorical: Sequence[str] = (),
) -> float:
    """The distance up to which samples are alike, beyond what their covariates explain.

    Blocks smaller than this flatter a model. The residuals are those of a smooth additive model
    of the ranks of `y`; trees would hide the likeness, by learning each neighbourhood.

    Parameters
    ----------
    X : DataFrame or array
        A row for each sample, and a column for each covariate.
    y : array-like
        Presences as 1 and 0, or densities.
    points : GeoDataFrame or GeoSeries
        The samples' places.
    categorical : list of str, optional
        Columns whose numbers are categories.

    Returns
    -------
    float
        Kilometres at which the residuals' correlation first falls to 0.05, or to what chance
        explains, among up to 2,500 samples. 0 if even the nearest are unrelated.
    """
    table, seen = as_table(X), np.asarray(y, float)
    if seen.shape != (len(table),) or not np.isfinite(seen).all():
        raise InputError(f"y must give a number for each of the {len(table):,} rows of X.")
    rows = at_most(_MOST_ROWS, np.arange(len(table)), np.random.default_rng(0))
    distances = pdist(_in_space(points, len(table))[rows])
    levels = find_levels(table, categorical)
    terms = [
        pd.get_dummies(column, dtype=float).to_numpy()
        if place in levels
        else SplineTransformer(4, 2).fit_transform(rankdata(column)[:, None])
        for place, column in enumerate(encode(table, levels)[rows].T)
    ]
    design, ranks = np.hstack(terms), rankdata(seen[rows])
    fitted = Ridge().fit(design, ranks).predict(design)
    # Among like predictions, so that the curve between them and the ranks is no residual.
    alike = quantile_groups(fitted, int(np.clip(len(rows) // 50, 1, 20)))
    errors = ranks - pd.Series(ranks).groupby(alike).transform("mean").to_numpy()
    apart = distances[distances > 0]
    if len(apart) <= _LEAST_PAIRS or not errors.any():
        return 0.0
    products = squareform(np.outer(errors, errors), checks=False)
    edges = np.geomspace(np.partition(apart, _LEAST_PAIRS)[_LEAST_PAIRS], apart.max(), _DISTANCES)
    reach, ring = 0.0, np.searchsorted(edges, distances)
    sums = np.bincount(ring, products / errors.var())
    pairs = total = 0
    for edge, more_pairs, more in zip(edges, np.bincount(ring), sums, strict=False):
        pairs, total = pairs + more_pairs, total + more
        if pairs >= _LEAST_PAIRS:
            if total / pairs <= max(_NEGLIGIBLE, 2 / np.sqrt(pairs)):
                break
            reach, pairs, total = float(edge), 0, 0
    return float(f"{reach:.2g}")


def condition_overlap(
    conditions: pd.DataFrame, points: gpd.GeoDataFrame | gpd.GeoSeries
) -> pd.DataFrame:
    """How far each gear, year or other condition shares its places with the others.

    Where one was used alone, the model cannot tell its effect from that of the place. An overlap
    below 0.25 gets a warning.

    Parameters
    ----------
    conditions : DataFrame
        A row for each sample, and a column for each condition. One with over 50 different numbers
        is cut into quarters.
    points : GeoDataFrame or GeoSeries
        The samples' places.

    Returns
    -------
    DataFrame
        For each `condition` and `level`, its `n` samples and their `overlap`: the share of their
        neighbours that have another level, over the share if levels were dealt at random.
    """
    places, random, rows = _in_space(points, len(conditions)), np.random.default_rng(0), []
    tree, size = KDTree(places), min(int(np.clip(len(places) // 100, 10, 200)), len(places) - 1)
    for name, column in conditions.items():
        numbers, levels = pd.factorize(condition_groups(column), sort=True)
        apart = []
        for number, level in enumerate(levels):
            own = np.flatnonzero(numbers == number)
            near = tree.query(places[at_most(1000, own, random)], size + 1)[1]
            by_chance = (len(places) - len(own)) / (len(places) - 1) * size / (size + 1)
            overlap = min(np.mean(numbers[near] != number) / by_chance, 1) if by_chance else np.nan
            rows.append((name, level, len(own), overlap))
            apart += [level] * int(overlap < LEAST_OVERLAP)
        if apart:
            warn(
                f"Samples with {name} = {listing(apart, 5)} seldom lie near any with another "
                f"{name}, so {name} and place are confounded: the map may take one's effect for "
                "the other's. Samples side by side would part them."
            )
    return pd.DataFrame(rows, columns=["condition", "level", "n", "overlap"])


def _in_space(points: gpd.GeoDataFrame | gpd.GeoSeries, count: int) -> np.ndarray:
    """Kilometres from the earth's centre, so that no meridian parts neighbours."""
    if len(points) != count:
        raise InputError(f"`points` must give a place for each of the {count:,} samples.")
    east, north = np.radians(degrees_of(points))
    directions = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return np.column_stack(directions) * np.degrees(METRES_PER_DEGREE) / 1000
