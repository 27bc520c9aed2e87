"""Layers that are neither computed nor read where the domain has no cell."""

import uuid
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.tasks import Job, array_of_tasks, run_jobs
from habitatrf.uniform import any_cell


def occupied_chunks(domain: da.Array) -> np.ndarray:
    """Whether each chunk holds a cell of the domain."""
    blocks, occupied = list(np.ndindex(domain.numblocks)), np.zeros(domain.numblocks, bool)
    jobs = [Job(any_cell, [(domain.name, *block)]) for block in blocks]
    run_jobs(jobs, [domain], occupied.ravel().__setitem__, description="Finding the domain")
    return occupied


def only_in(
    occupied: np.ndarray, layer: xr.DataArray, domain: da.Array | None = None
) -> xr.DataArray:
    """Missing in the other chunks; and in every cell outside the `domain`, if that is given."""
    data, name = layer.data, f"confined-{uuid.uuid4().hex}"
    blank = np.array(
        np.nan if data.dtype.kind == "f" else layer.attrs.get("_FillValue", 0), data.dtype
    )
    sources, tasks = [data] if domain is None else [data, domain], {}
    for block in np.ndindex(data.numblocks):
        shape = tuple(sizes[place] for sizes, place in zip(data.chunks, block, strict=True))
        tasks[name, *block] = (
            (partial(_masked, blank), *((own.name, *block) for own in sources))
            if occupied[block]
            else (partial(np.broadcast_to, blank, shape),)
        )
    return layer.copy(data=array_of_tasks(name, tasks, sources, data.chunks, data.dtype))


def _masked(blank: np.ndarray, values: np.ndarray, domain: np.ndarray | None = None) -> np.ndarray:
    if domain is None or not (outside := domain == 0).any():
        return values
    np.copyto(masked := values.copy(), blank, where=outside)  # a third of the time of np.where
    return masked
