"""Which cell centres lie inside polygons."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import geopandas as gpd
import numpy as np

from habitatrf.covariates.shapes import is_polygon, segment_ends, shapes_on
from habitatrf.errors import InputError, warn
from habitatrf.frame import Frame
from habitatrf.jit import kernel
from habitatrf.tables.columns import source_of
from habitatrf.tasks import share


@dataclass(frozen=True)
class Interior:
    """The union of polygons. A centre on an edge that two polygons share is in just one."""

    edges: np.ndarray
    west: float
    east: float

    @classmethod
    def of(cls, shapes: np.ndarray) -> "Interior":
        edges = segment_ends(shapes[is_polygon(shapes)])
        return cls(edges, edges[:, 0].min(initial=np.inf), edges[:, 0].max(initial=-np.inf))

    def covers(self, frame: Frame, rows: range, columns: range) -> np.ndarray:
        inside = np.zeros((len(rows), len(columns)), dtype=bool)
        x = frame.x_at(np.arange(columns.start, columns.stop, columns.step))
        y = frame.y_at(np.arange(rows.start, rows.stop, rows.step))
        for turn in (-360, 0, 360) if frame.crs.is_geographic else (0,):
            if x[0] + turn <= self.east and x[-1] + turn >= self.west:
                _mark_inside(self.edges, x + turn, -y, inside)
        return inside


def polygons_on(frame: Frame, features: gpd.GeoDataFrame) -> tuple[np.ndarray, np.ndarray]:
    """As `shapes_on`, for a use that needs areas."""
    shapes, owners = shapes_on(frame, features)
    polygons = is_polygon(shapes)
    if not polygons.any():
        raise InputError(
            f"{source_of(features)} holds no polygons. Give areas, not points or lines."
        )
    if lost := len(set(owners) - set(owners[polygons])):
        warn(f"{source_of(features)}: {lost:,} points or lines enclose nothing, and are left out.")
    return shapes[polygons], owners[polygons]


def inside_polygons(frame: Frame, features: gpd.GeoDataFrame) -> da.Array:
    """Lazily, whether each cell's centre is inside any of the polygons."""
    interior = Interior.of(polygons_on(frame, features)[0])
    return frame.map_chunks(partial(_inside_chunk, frame), share(interior), dtype=bool)


def _inside_chunk(frame: Frame, rows: range, columns: range, interior: Interior) -> np.ndarray:
    return interior.covers(frame, rows, columns)


@kernel
def _mark_inside(
    edges: np.ndarray, x: np.ndarray, southing: np.ndarray, inside: np.ndarray
) -> None:
    """Count the edges that cross each row west of each cell, signed by their direction."""
    crossings = np.zeros(inside.shape, np.int16)
    from_west = np.zeros(len(southing), np.int64)
    crossed = np.zeros(len(southing), np.bool_)
    for edge in range(len(edges)):
        x0, y0, x1, y1 = edges[edge, 0], -edges[edge, 1], edges[edge, 2], -edges[edge, 3]
        direction = 1
        if y0 > y1:
            x0, y0, x1, y1, direction = x1, y1, x0, y0, -1
        if y1 <= southing[0] or y0 > southing[-1] or min(x0, x1) > x[-1]:
            continue
        for row in range(np.searchsorted(southing, y0), np.searchsorted(southing, y1)):
            crossing = x0 + (x1 - x0) * (southing[row] - y0) / (y1 - y0)
            if crossing <= x[0]:
                from_west[row] += direction
            elif crossing <= x[-1]:
                crossings[row, np.searchsorted(x, crossing)] += direction
                crossed[row] = True
    for row in range(len(southing)):
        winding = from_west[row]
        if crossed[row]:
            for column in range(len(x)):
                winding += crossings[row, column]
                inside[row, column] |= winding != 0
        elif winding != 0:
            inside[row] = True
