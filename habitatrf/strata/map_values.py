"""What values a map holds, and on how much area, from one pass over it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.errors import InputError, listing
from habitatrf.frame import Frame
from habitatrf.tasks import Job, run_jobs

_LOST_BITS = 11  # of a float32, which leaves bins 0.02% wide at most
_MOST_CELLS = 2**20


def value_areas(population: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising bins: each one's lowest value, its middle and its relative area.

    Plain values are each a bin, and stand for equal areas.
    """
    if not _is_map(population):
        values = np.asarray(population, dtype=float)
        values, repeats = np.unique(values[np.isfinite(values)], return_counts=True)
        return values, values, repeats.astype(float)
    frame, totals = Frame.of(population), np.zeros(1 << 32 - _LOST_BITS)
    layer = da.asarray(population.transpose("y", "x").data)
    # Sums of whole numbers are exact, so they do not depend on the chunks.
    unit = frame.window_area(*(range(n // 2, n // 2 + 1) for n in frame.shape)).item() / 2**18
    starts = [np.cumsum([0, *sizes]) for sizes in layer.chunks]
    jobs = [
        Job(
            partial(_bin, frame, unit, starts[0][down], starts[1][across]),
            [(layer.name, down, across)],
        )
        for down, across in np.ndindex(layer.numblocks)
    ]
    run_jobs(
        jobs, [layer], lambda _, found: np.add.at(totals, *found), description="Measuring the map"
    )
    keys = np.flatnonzero(totals)
    ends = ((keys[:, None] << _LOST_BITS) + [0, 2**_LOST_BITS - 1]).astype(np.uint32)
    limits = ends.view(np.float32).astype(float)
    order = np.argsort(limits[:, 0])
    return limits.min(axis=1)[order], limits.mean(axis=1)[order], totals[keys][order]


def _bin(
    frame: Frame, unit: float, top: int, left: int, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    valid = np.isfinite(values)
    rows, columns = range(top, top + len(values)), range(left, left + values.shape[1])
    keys = (values[valid].astype(np.float32) + np.float32(0)).view(np.uint32) >> _LOST_BITS
    keys, bins = np.unique(keys, return_inverse=True)
    return keys, np.bincount(bins, np.rint(frame.window_area(rows, columns)[valid] / unit))


def joint_values(population: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Rows of several layers' values, and their areas. Of a large map, a regular lattice."""
    layers = layers_of(population, names)
    areas: Any = 1.0
    if _is_map(layers[0]):
        frame = Frame.of(layers[0])
        step = slice(None, None, int(np.ceil(np.sqrt(frame.size / _MOST_CELLS))))
        lattice = [layer.transpose("y", "x").data[step, step] for layer in layers]
        areas, *layers = da.compute(frame.cell_area().data[step, step], *lattice)
    values = np.column_stack([np.asarray(layer, dtype=float).ravel() for layer in layers])
    valid = np.isfinite(values).all(axis=1)
    return values[valid], np.broadcast_to(np.ravel(areas), len(values))[valid]


def layers_of(maps: Mapping[str, Any], names: list[str]) -> list[Any]:
    if not hasattr(maps, "keys") or (lacking := [name for name in names if name not in maps]):
        which = listing(lacking if hasattr(maps, "keys") else names)
        raise InputError(f"There is no map of {which}. Give each species' map by its name.")
    layers = [maps[name] for name in names]
    if _is_map(layers[0]) and not all(map(Frame.of(layers[0]).holds, layers)):
        raise InputError(f"The maps of {listing(names)} must be on one frame.")
    return layers


def _is_map(values: Any) -> bool:
    if isinstance(values, xr.Dataset):
        raise InputError(
            f"Give one layer of the map, such as maps.{next(iter(values), 'density')}."
        )
    return isinstance(values, xr.DataArray) and set(values.dims) == {"y", "x"}
