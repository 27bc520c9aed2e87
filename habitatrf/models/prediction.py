"""The ensemble's probability on a map."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from habitatrf.errors import InputError, suggest
from habitatrf.forest import map_kernel
from habitatrf.forest.categories import level_numbers
from habitatrf.forest.map_kernel import REGION
from habitatrf.forest.member import Forest
from habitatrf.io.store.stack import DOMAIN
from habitatrf.models.presence import EnsembleForest
from habitatrf.tasks import share


@dataclass(frozen=True)
class _Ensemble:
    forests: Sequence[Forest]
    n_trees: int
    levels: Mapping[int, Sequence[Any]]


def predict_map(
    model: EnsembleForest, stack: xr.Dataset, *, domain: xr.DataArray | None = None
) -> xr.Dataset:
    """Lazy maps of `probability` (the mean over forests) and `probability_sd` (their spread).

    Layers are matched to the model's covariates by name. A cell is NaN where any of them is
    missing, or where `domain` is false; by default that is the stack's layer "domain", if it has
    one. The spread is a sample standard deviation. It shows stability, not a confidence interval.
    """
    layers = covariate_layers(model, stack)
    if domain is None and DOMAIN in stack and DOMAIN not in model.feature_names_in_:
        domain = stack[DOMAIN]
    template = layers[0]
    chunks = template.chunks or da.core.normalize_chunks(REGION, template.shape)
    mask = (
        da.ones(template.shape, dtype=bool, chunks=chunks)
        if domain is None
        else _aligned(domain, template).data
    )
    both = da.map_blocks(
        _predict_chunk,
        share(_Ensemble(model.forests_, model.n_trees_, model.levels_)),
        *(da.asarray(data).rechunk(chunks) for data in (mask, *(layer.data for layer in layers))),
        new_axis=0,
        chunks=((2,), *chunks),
        meta=np.empty((0, 0, 0), np.float32),
        name=f"predict-{uuid.uuid4().hex}",
    )
    attrs = {"units": "1"}
    if template.rio.grid_mapping in stack.coords:
        attrs["grid_mapping"] = template.rio.grid_mapping
    maps = {"probability": both[0], "probability_sd": both[1]}
    return xr.Dataset(
        {name: (template.dims, data, attrs) for name, data in maps.items()}, template.coords
    )


def covariate_layers(model: EnsembleForest, stack: xr.Dataset) -> list[xr.DataArray]:
    """The stack's layers in the model's order, each as (y, x)."""
    check_is_fitted(model)
    if not hasattr(model, "feature_names_in_"):
        raise InputError(
            "The model's covariates have no names. Fit it to a DataFrame with the layers' names."
        )
    layers = []
    for place, name in enumerate(model.feature_names_in_):
        if name not in stack.data_vars:
            raise InputError(
                f"The stack has no layer {name!r}, which the model needs. "
                f"{suggest(name, stack.data_vars)}"
            )
        if stack[name].ndim != 2:
            raise InputError(
                f"The layer {name} has dimensions {stack[name].dims}. Give y and x only."
            )
        if place in model.levels_ and isinstance(model.levels_[place][0], str):
            raise InputError(
                f"The model knows {name} by text labels. Fit it to the layer's numeric codes."
            )
        layers.append(stack[name])
    first = layers[0].transpose("y", "x") if set(layers[0].dims) == {"x", "y"} else layers[0]
    return [_aligned(layer, first) for layer in layers]


def _aligned(layer: xr.DataArray, template: xr.DataArray) -> xr.DataArray:
    try:
        return xr.align(layer.transpose(*template.dims), template, join="exact", copy=False)[0]
    except ValueError:
        raise InputError(
            f"The layer {layer.name} is not on the stack's frame. Resample it."
        ) from None


def _predict_chunk(ensemble: _Ensemble, domain: np.ndarray, *layers: np.ndarray) -> np.ndarray:
    out = np.full((2, *domain.shape), np.nan, np.float32)
    for top in range(0, domain.shape[0], REGION):
        for left in range(0, domain.shape[1], REGION):
            window = np.s_[top : top + REGION, left : left + REGION]
            valid = np.ascontiguousarray(domain[window] > 0)
            for layer in layers:
                valid &= np.isfinite(layer[window])
            if valid.any():
                _predict_region(
                    ensemble, [layer[window] for layer in layers], valid, out[:, *window]
                )
    return out


def _predict_region(
    ensemble: _Ensemble, layers: list[np.ndarray], valid: np.ndarray, out: np.ndarray
) -> None:
    region = map_kernel.empty_region(len(layers))
    space = map_kernel.workspace(
        len(layers), max(forest.largest_tree for forest in ensemble.forests)
    )
    for place, layer in enumerate(layers):
        if place in ensemble.levels:
            layers[place] = level_numbers(layer.ravel(), ensemble.levels[place]).reshape(
                layer.shape
            )
        else:
            map_kernel.place_layer(np.require(layer, np.float32, ["C", "W"]), valid, place, region)
    votes = np.empty((64, 64, 256), np.int32)
    sums = np.zeros((2, *votes.shape), np.int64)
    for forest in ensemble.forests:
        for place, rates in forest.rates.items():
            map_kernel.place_layer(rates[layers[place]], valid, place, region)
        map_kernel.count_votes(forest.trees.thresholds, forest.trees.codes, region, space, votes)
        map_kernel.accumulate(votes, region.leaves, sums)
    map_kernel.write_mean_and_spread(sums, len(ensemble.forests), ensemble.n_trees, valid, out)
