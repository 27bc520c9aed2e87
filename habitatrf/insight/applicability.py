"""The area of applicability (Meyer and Pebesma 2021)."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from habitatrf.errors import InputError, warn
from habitatrf.forest.maps.region_kernel import as_map, empty_region, place_layer
from habitatrf.frame import Frame
from habitatrf.insight.importance import permutation_importance
from habitatrf.insight.nearest_kernel import nearest_distances
from habitatrf.insight.probing import at_most
from habitatrf.models.prediction import covariate_layers, domain_of, map_cells
from habitatrf.models.protocol import HabitatModel, encoded_rows

MOST_DISSIMILAR = 2.0
_ROWS_FOR_LIMIT = 2000  # of each fold
_LEAST_LIMIT = 1e-4  # where most samples have a twin in another fold


def applicability_map(
    model: HabitatModel,
    X: Any,
    stack: xr.Dataset,
    *,
    importance: pd.DataFrame | None = None,
    conditions: Collection[str] = (),
) -> xr.DataArray:
    """Map where the model's held-out scores apply, lazily.

    Covariates are standardised, and weighted by their importance. A cell is outside the area of
    applicability if it is farther from every sample than samples usually are from those in other
    folds. Unlike MESS, this finds unsampled mixtures of sampled values.

    Parameters
    ----------
    model : HabitatModel
        A fitted model.
    X : DataFrame
        The rows that it was fitted to, in the same order.
    stack : Dataset
        The layers.
    importance : DataFrame, optional
        Each `covariate` and its `importance`. By default, from `permutation_importance`.
    conditions : list of str, optional
        Columns that are no layers, which are left out.

    Returns
    -------
    DataArray
        `dissimilarity`: the distance to the nearest sample, over the upper whisker of the samples'
        own. Above 1 is outside the area. It stops at 2.
    """
    layers, values = covariate_layers(model, stack, conditions), encoded_rows(model, X)
    if len(values) != len(model.folds_):
        raise InputError(f"X must be the {len(model.folds_):,} rows that the model was fitted to.")
    if importance is None:
        importance = permutation_importance(model, X)
    names = [str(layer.name) for layer in layers]
    weights = importance.set_index("covariate")["importance"].reindex(names)
    if weights.isna().any():
        raise InputError(f"`importance` has no number for {weights.isna().idxmax()}. Add one.")
    if not (weights > 0).any():
        warn("No covariate has any importance, so all count alike in the area of applicability.")
        weights[:] = 1
    columns = {name: X[name].to_numpy(np.float32) for name in names}
    axes = [
        _Axis(name, level, own.mean(), np.float32(weight / weights.max() / own.std()))
        for name, weight in weights[weights > 0].items()
        for level in model.categories.get(name, [None])
        if np.ptp(own := _Axis(name, level).of(columns))
    ]
    if not axes:
        raise InputError("No covariate varies among the samples, so none is like or unlike them.")
    samples = np.array([axis.of(columns) for axis in axes])
    measure = partial(_measure, axes, np.unique(samples, axis=1), _limit(samples.T, model.folds_))
    mapped = map_cells(measure, 1, layers, domain_of(stack, layers, None), "applicability")
    return Frame.of(layers[0]).wrap(mapped[0], "dissimilarity", units="1")


class _Axis(NamedTuple):
    """A numeric covariate, or one level of a categorical one."""

    name: str
    level: float | None
    centre: float = 0
    scale: Any = 1

    def of(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        own = columns[self.name].astype(np.float32)
        own = own if self.level is None else (own == np.float32(self.level)).astype(np.float32)
        return (own - self.centre) * self.scale


def _limit(samples: np.ndarray, folds: np.ndarray) -> float:
    random, distances = np.random.default_rng(0), []
    for fold in np.unique(folds):
        rows = at_most(_ROWS_FOR_LIMIT, np.flatnonzero(folds == fold), random)
        distances += KDTree(samples[folds != fold]).query(samples[rows])[0].tolist()
    lower, upper = np.quantile(distances, [0.25, 0.75])
    return max(min(upper + 1.5 * (upper - lower), max(distances)), _LEAST_LIMIT)


def _measure(
    axes: list[_Axis],
    samples: np.ndarray,
    limit: float,
    layers: Mapping[str, np.ndarray],
    valid: np.ndarray,
    out: np.ndarray,
) -> None:
    region = empty_region(len(axes), valid)
    for place, axis in enumerate(axes):
        place_layer(axis.of(layers).ravel(), place, region)
    samples, most = np.ascontiguousarray(samples), 1.01 * MOST_DISSIMILAR * limit
    distances = as_map(nearest_distances(samples, most, region), region, *valid.shape)
    out[0] = np.minimum(distances / limit, MOST_DISSIMILAR)
