"""A stack's values at points."""

from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.projection import projection_onto
from habitatrf.tables.columns import source_of
from habitatrf.tables.misplaced import require_right_way_round
from habitatrf.tasks import Job, run_jobs


def sample_stack(stack: xr.Dataset, points: gpd.GeoDataFrame | gpd.GeoSeries) -> pd.DataFrame:
    """Each layer's value in the cell under each point. Only chunks that hold points are computed.

    Parameters
    ----------
    stack : Dataset
        Layers on one frame.
    points : GeoDataFrame or GeoSeries
        In any CRS.

    Returns
    -------
    DataFrame
        A row a point, a column a layer, and the cell's number in `cell`: pass that as `groups` when
        fitting. A point outside the frame, or without coordinates, gets NaN and cell -1.
    """
    frame = Frame.of(stack)
    rows, columns = locate_points(frame, points)
    table = pd.DataFrame(values_at(stack, rows, columns), index=points.index)
    table["cell"] = np.where(rows < 0, -1, rows * frame.shape[1] + columns)
    return table


def locate_points(
    frame: Frame, points: gpd.GeoDataFrame | gpd.GeoSeries
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of points in any CRS; -1 outside the frame."""
    if points.crs is None:
        raise InputError("The points have no CRS. Set it with .set_crs().")
    projection = projection_onto(frame, points.crs, source_of(points))
    require_right_way_round(frame, points, projection)
    geometry = points.geometry
    return frame.locate(*projection.to_frame(geometry.x.to_numpy(), geometry.y.to_numpy()))


def values_at(stack: xr.Dataset, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    """Each layer's values in the given cells; NaN where the row is -1."""
    layers = {
        str(name): layer.transpose("y", "x").chunk().data
        for name, layer in stack.data_vars.items()
        if set(layer.dims) == {"y", "x"}
    }
    values = {name: np.full(len(rows), np.nan) for name in layers}
    inside = np.flatnonzero(rows >= 0)
    jobs, targets = [], []
    # One job for all of a chunk's layers: else what they share would wait in memory for the last.
    for chunks in {layer.chunks for layer in layers.values()}:
        names = [name for name, layer in layers.items() if layer.chunks == chunks]
        tops, lefts = (np.cumsum((0, *sizes)) for sizes in chunks)
        blocks = pd.DataFrame(
            {
                "down": np.searchsorted(tops, rows[inside], side="right") - 1,
                "across": np.searchsorted(lefts, columns[inside], side="right") - 1,
            }
        )
        for (down, across), members in blocks.groupby(["down", "across"]).indices.items():
            chosen = inside[members]
            pick = partial(_pick, rows[chosen] - tops[down], columns[chosen] - lefts[across])
            keys = [(layers[name].name, int(down), int(across)) for name in names]
            jobs.append(Job(pick, keys))
            targets.append((names, chosen))

    def receive(number: int, picked: Any) -> None:
        names, chosen = targets[number]
        for name, own in zip(names, picked, strict=True):
            values[name][chosen] = own

    run_jobs(jobs, layers.values(), receive, description="Sampling the layers")
    return values


def _pick(rows: np.ndarray, columns: np.ndarray, *blocks: np.ndarray) -> list[np.ndarray]:
    return [block[rows, columns] for block in blocks]
