"""Distance to points on a plane, which is several times cheaper than to any segments."""

from functools import partial

import numpy as np
import shapely
import xarray as xr

from habitatrf.covariates.distance_kernel import LEAF, whole_leaves
from habitatrf.covariates.points.point_kernel import fill_distances
from habitatrf.frame import Frame


def point_distance(frame: Frame, points: np.ndarray) -> xr.DataArray:
    places = np.ascontiguousarray(shapely.get_coordinates(points).T * frame.metres_per_unit)
    data = frame.map_chunks(partial(_distance, frame), places, dtype=np.float32)
    return frame.wrap(data, "distance", units="m")


def _distance(frame: Frame, rows: range, columns: range, places: np.ndarray) -> np.ndarray:
    y = frame.y_at(whole_leaves(rows.start, rows.stop, frame.shape[0]))
    x = frame.x_at(whole_leaves(columns.start, columns.stop, frame.shape[1]))
    out, metres = np.empty((len(y), len(x)), np.float32), frame.metres_per_unit
    fill_distances(places, x * metres, y * metres, out)
    window = out[rows.start % LEAF :, columns.start % LEAF :][: len(rows), : len(columns)]
    return np.ascontiguousarray(window)
