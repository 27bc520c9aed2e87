"""Where the map leaves the conditions that were sampled: MESS (Elith et al. 2010)."""

import uuid
from collections.abc import Collection
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.frame import Frame
from habitatrf.insight.mess_kernel import SQUARE, Sampled, bound_scores, lower_to_scores
from habitatrf.io.raster.legend import Legend
from habitatrf.models.prediction import covariate_layers, domain_of
from habitatrf.models.protocol import HabitatModel, encoded_rows
from habitatrf.tasks import share
from habitatrf.uniform import any_cell

NEVER_SAMPLED = -100.0
# Paul Tol's muted colours, and Okabe and Ito's after them.
_COLOURS = (
    *("#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77", "#cc6677", "#882255"),
    *("#aa4499", "#e69f00", "#0072b2", "#d55e00", "#f0e442", "#555555"),
)


def extrapolation_map(
    model: HabitatModel, X: Any, stack: xr.Dataset, *, conditions: Collection[str] = ()
) -> xr.Dataset:
    """Map how like the samples each cell is, lazily.

    A covariate scores 100 at the samples' median and 0 at the ends of their range. Beyond them it
    is negative: -50 lies half the range outside. A category never sampled scores -100.

    Parameters
    ----------
    model : HabitatModel
        The fitted model, which names the covariates.
    X : DataFrame
        The samples' covariates.
    stack : Dataset
        The layers.
    conditions : list of str, optional
        Columns that are no layers, which are left out.

    Returns
    -------
    Dataset
        `mess`, the lowest score, and `mess_covariate`, which numbers the covariate that has it,
        from 1. Cells that `predict_map` leaves empty are NaN and 0.
    """
    layers, values = covariate_layers(model, stack, conditions), encoded_rows(model, X)
    frame, names = Frame.of(layers[0]), [str(layer.name) for layer in layers]
    references = [
        _reference(values[:, model.covariates.index(name)], model.categories.get(name))
        for name in names
    ]
    chunks = layers[0].chunks or da.core.normalize_chunks(frame.chunks, frame.shape)
    domain = domain_of(stack, layers, None)
    arrays = [da.asarray(data).rechunk(chunks) for data in (domain, *(x.data for x in layers))]
    pairs = da.map_blocks(
        _compare_chunk,
        share(references),
        *arrays,
        meta=np.empty((0, 0), object),
        name=f"mess-{uuid.uuid4().hex}",
    )
    similarity, responsible = (
        pairs.map_blocks(_part, part, dtype, meta=np.empty((0, 0), dtype))
        for part, dtype in enumerate((np.dtype(np.float32), np.min_scalar_type(len(names))))
    )
    return xr.Dataset(
        {
            "mess": frame.wrap(similarity, units="%"),
            "mess_covariate": frame.wrap(responsible, **covariate_legend(names).attrs()),
        }
    )


def covariate_legend(names: list[str]) -> Legend:
    colours = {number + 1: _COLOURS[number % len(_COLOURS)] for number in range(len(names))}
    return Legend(dict(enumerate(names, 1)), colours)


def _reference(column: np.ndarray, levels: list[float] | None) -> Sampled | np.ndarray:
    """A range; or the values seen, if they are categories or all the same."""
    distinct, counts = np.unique(column.astype(float), return_counts=True)
    if levels is not None:
        return np.array([levels[int(number)] for number in distinct if number < len(levels)])
    return Sampled.of(distinct, counts) if len(distinct) > 1 else distinct


def _compare_chunk(
    references: list[Sampled | np.ndarray], domain: np.ndarray, *layers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not any_cell(domain):
        empty = np.float32(np.nan), np.uint8(0)
        return np.broadcast_to(empty[0], domain.shape), np.broadcast_to(empty[1], domain.shape)
    similarity = np.full(domain.shape, np.nan, np.float32)
    similarity[domain > 0] = 101  # above any score, so that the first covariate takes the cell
    responsible = np.ones(domain.shape, np.uint16)
    values = [np.require(layer, np.float32, ["C", "W"]) for layer in layers]
    squares = [-(-side // SQUARE) for side in domain.shape]
    bounds = np.full((len(layers), 3, *squares), 100, np.float32)
    for reference, own, bound in zip(references, values, bounds, strict=True):
        if isinstance(reference, Sampled):
            bound_scores(own, reference, similarity, bound)
    may_be_lowest = bounds.min(axis=1) <= bounds.max(axis=1).min(axis=0)
    for number, (reference, own) in enumerate(zip(references, values, strict=True), 1):
        if isinstance(reference, Sampled):
            lower_to_scores(
                own, reference, may_be_lowest[number - 1], number, similarity, responsible
            )
        else:
            lower = ~np.isin(own, reference.astype(np.float32)) & (similarity > NEVER_SAMPLED)
            similarity[lower], responsible[lower] = NEVER_SAMPLED, number
            similarity[~np.isfinite(own)] = np.nan
    responsible *= ~np.isnan(similarity)
    return np.minimum(similarity, 100, out=similarity), responsible


def _part(pair: tuple[np.ndarray, np.ndarray], part: int, kind: np.dtype) -> np.ndarray:
    return pair[part].astype(kind, copy=False)
