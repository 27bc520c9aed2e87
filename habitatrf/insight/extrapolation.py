"""Where the map leaves the conditions that were sampled: MESS (Elith et al. 2010)."""

import uuid
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.frame import Frame
from habitatrf.insight.mess_kernel import (
    bucket_scores,
    bucket_table,
    lower_inside,
    lower_outside,
    lower_to_bound,
)
from habitatrf.io.raster.legend import Legend
from habitatrf.models.prediction import covariate_layers, domain_of
from habitatrf.models.protocol import HabitatModel, encoded_rows
from habitatrf.tasks import share

NEVER_SAMPLED = -100.0
# Paul Tol's muted colours, and Okabe and Ito's after them.
_COLOURS = (
    *("#332288", "#88ccee", "#44aa99", "#117733", "#999933", "#ddcc77", "#cc6677", "#882255"),
    *("#aa4499", "#e69f00", "#0072b2", "#d55e00", "#f0e442", "#555555"),
)
_CELLS_AT_ONCE = 1 << 15  # their scores stay in the processor's cache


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


@dataclass(frozen=True)
class _Range:
    """A numeric covariate's samples, as the kernels take them."""

    distinct: np.ndarray
    scores: np.ndarray
    table: np.ndarray
    least: np.ndarray
    most: np.ndarray


def _reference(column: np.ndarray, levels: list[float] | None) -> _Range | np.ndarray:
    """A range; or the values seen, if they are categories or all the same."""
    distinct, counts = np.unique(column.astype(float), return_counts=True)
    if levels is not None:
        return np.array([levels[int(number)] for number in distinct if number < len(levels)])
    if len(distinct) == 1:
        return distinct
    smaller = np.r_[0, np.cumsum(counts)]
    scores = 200 * np.minimum(smaller, len(column) - smaller) / len(column)
    scores, table = scores.astype(np.float32), bucket_table(distinct)
    return _Range(distinct, scores, table, *bucket_scores(scores, table))


def _compare_chunk(
    references: list[_Range | np.ndarray], domain: np.ndarray, *layers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not domain.any():
        empty = np.float32(np.nan), np.uint8(0)
        return np.broadcast_to(empty[0], domain.shape), np.broadcast_to(empty[1], domain.shape)
    # Above any score, so that the first covariate always takes a cell.
    similarity = np.where(domain > 0, np.float32(101), np.float32(np.nan)).ravel()
    responsible = np.ones(domain.size, np.uint16)
    columns = [layer.ravel() for layer in layers]
    for start in range(0, domain.size, _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        if not np.isnan(similarity[cells]).all():
            parts = [column[cells] for column in columns]
            _compare(references, parts, similarity[cells], responsible[cells])
    responsible *= ~np.isnan(similarity)
    return np.minimum(similarity, 100).reshape(domain.shape), responsible.reshape(domain.shape)


def _compare(
    references: list[_Range | np.ndarray],
    columns: list[np.ndarray],
    similarity: np.ndarray,
    responsible: np.ndarray,
) -> None:
    """First the cheap test of every range: a cell that fails one needs no search."""
    ranges = []
    for number, (reference, column) in enumerate(zip(references, columns, strict=True), 1):
        if isinstance(reference, _Range):
            values = np.require(column, np.float32, ["C", "W"])
            lowest, highest = reference.distinct[[0, -1]]
            lower_outside(values, lowest, highest, number, similarity, responsible)
            ranges.append((values, reference, number))
        else:
            unseen = ~np.isin(column.astype(np.float32), reference.astype(np.float32))
            lower = unseen & (similarity > NEVER_SAMPLED)
            similarity[lower], responsible[lower] = NEVER_SAMPLED, number
            similarity[~np.isfinite(column)] = np.nan
    if not (similarity > 0).any():
        return
    for values, own, _ in ranges:
        lower_to_bound(values, own.distinct, own.most, similarity)
    for values, own, number in ranges:
        lower_inside(
            values, own.distinct, own.scores, own.table, own.least, number, similarity, responsible
        )


def _part(pair: tuple[np.ndarray, np.ndarray], part: int, kind: np.dtype) -> np.ndarray:
    return pair[part].astype(kind, copy=False)
