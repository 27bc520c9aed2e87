"""The shorelines that ship with habitatrf; demo/data/CREDITS.md says whose they are."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import shapely

from habitatrf.io.store.arrays import read_arrays

DATA = Path(__file__).parents[2] / "demo" / "data"
_GULF = shapely.box(-100, 21, -76, 33)


def bundled_land(bounds: Sequence[float]) -> np.ndarray:
    """Land polygons clipped to bounds in degrees: to 1 km in the Gulf of Mexico, else to 5 km."""
    land = read_shoreline("gulf" if _GULF.covers(shapely.box(*bounds)) else "world")
    turns = [
        shapely.transform(land, lambda xy, turn=turn: xy + np.array([turn, 0]))
        for turn in (-360, 0, 360)
        if bounds[0] < turn + 180 and bounds[2] > turn - 180
    ]
    parts = shapely.get_parts(shapely.clip_by_rect(np.concatenate(turns), *bounds))
    return parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]


@cache
def read_shoreline(name: str) -> np.ndarray:
    """Polygons, stored as steps between vertices in whole fractions of a degree."""
    stored = read_arrays(DATA / f"{name}_shore.npz", ["steps", "lengths", "per_degree"])
    vertices = np.cumsum(stored["steps"], axis=1).T / stored["per_degree"]
    ring_of = np.repeat(np.arange(len(stored["lengths"])), stored["lengths"])
    return shapely.polygons(shapely.linearrings(vertices, indices=ring_of))
