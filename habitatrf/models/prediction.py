"""A model's predictions on a map."""

import copy
import uuid

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.errors import InputError, suggest
from habitatrf.forest.map_kernel import REGION
from habitatrf.io.store.stack import DOMAIN
from habitatrf.models.protocol import HabitatModel
from habitatrf.tasks import share


def predict_map(
    model: HabitatModel, stack: xr.Dataset, *, domain: xr.DataArray | None = None
) -> xr.Dataset:
    """Map a fitted model, lazily.

    Parameters
    ----------
    model : HabitatModel
        Fitted to a DataFrame whose columns are named as the layers are.
    stack : Dataset
        The layers. A cell is NaN where any that the model needs is missing.
    domain : DataArray, optional
        Cells where it is false are NaN. By default, the stack's layer "domain", if it has one.

    Returns
    -------
    Dataset
        `probability`, the mean over forests, and `probability_sd`, their sample standard
        deviation. That spread shows stability, and is no confidence interval.
    """
    layers = covariate_layers(model, stack)
    if domain is None and DOMAIN in stack and DOMAIN not in model.covariates:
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
        share(copy.copy(model)),  # fitting it again must not change a lazy map
        *(da.asarray(data).rechunk(chunks) for data in (mask, *(layer.data for layer in layers))),
        new_axis=0,
        chunks=((2,), *chunks),
        meta=np.empty((0, 0, 0), np.float32),
        name=f"predict-{uuid.uuid4().hex}",
    )
    attrs = {"units": "1"}
    if template.rio.grid_mapping in stack.coords:
        attrs["grid_mapping"] = template.rio.grid_mapping
    maps = {model.quantity: both[0], f"{model.quantity}_sd": both[1]}
    return xr.Dataset(
        {name: (template.dims, data, attrs) for name, data in maps.items()}, template.coords
    )


def covariate_layers(model: HabitatModel, stack: xr.Dataset) -> list[xr.DataArray]:
    """The stack's layers in the model's order, each as (y, x)."""
    if not isinstance(model.covariates[0], str):
        raise InputError(
            "The model's covariates have no names. Fit it to a DataFrame with the layers' names."
        )
    layers = []
    for name in model.covariates:
        if name not in stack.data_vars:
            raise InputError(
                f"The stack has no layer {name!r}, which the model needs. "
                f"{suggest(name, stack.data_vars)}"
            )
        if stack[name].ndim != 2:
            raise InputError(
                f"The layer {name} has dimensions {stack[name].dims}. Give y and x only."
            )
        if name in model.categories and isinstance(model.categories[name][0], str):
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


def _predict_chunk(model: HabitatModel, domain: np.ndarray, *layers: np.ndarray) -> np.ndarray:
    out = np.full((2, *domain.shape), np.nan, np.float32)
    for top in range(0, domain.shape[0], REGION):
        for left in range(0, domain.shape[1], REGION):
            window = np.s_[top : top + REGION, left : left + REGION]
            valid = np.ascontiguousarray(domain[window] > 0)
            for layer in layers:
                valid &= np.isfinite(layer[window])
            if valid.any():
                model._predict_block([layer[window] for layer in layers], valid, out[:, *window])
    return out
