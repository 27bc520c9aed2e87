"""Noticing coordinates that are swapped, or have lost their minus."""

import geopandas as gpd
import numpy as np
import shapely

from habitatrf.errors import InputError
from habitatrf.frame import Frame, format_bounds
from habitatrf.geodesy import wrap_longitude
from habitatrf.projection import Projection
from habitatrf.tables.columns import name_rows

_NEAR_METRES, _FAR_METRES = 200e3, 600e3


def require_right_way_round(
    frame: Frame, features: gpd.GeoDataFrame | gpd.GeoSeries, projection: Projection
) -> None:
    """Stop if one slip explains most of a file's features that lie far from the frame."""
    if "source" not in features.attrs:
        return
    x, y = shapely.bounds(features.geometry.values).T[:2]

    def beyond(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Roughly the metres to the frame; infinite for a point that is nowhere."""
        x, y = projection.to_frame(x, y)
        west, south, east, north = frame.bounds
        x = wrap_longitude(x, (west + east) / 2) if frame.crs.is_geographic else x
        gaps = np.max([west - x, x - east, south - y, y - north], axis=0)
        return np.where(np.isnan(gaps), np.inf, gaps) * frame.metres_per_unit

    if not (placed := np.isfinite(x + y)).any():
        return
    lattice = np.meshgrid(*(np.linspace(own[placed].min(), own[placed].max(), 5) for own in (x, y)))
    if (beyond(*map(np.ravel, lattice)) < _NEAR_METRES).all():
        return  # as is usual, which spares projecting every feature twice
    far = placed & (beyond(x, y) > _FAR_METRES)
    if not far.any():
        return
    slips = {"x and y look swapped. Exchange them, or set x and y": (y, x)}
    if features.crs.is_geographic:
        slips |= {
            "the minus of west longitudes seems to be missing. Add it, or a W": (-abs(x), y),
            "the minus of south latitudes seems to be missing. Add it, or an S": (x, -abs(y)),
            "the minus of west and south seems to be missing. Add both": (-abs(x), -abs(y)),
            "x and y look swapped, and the minus of west longitudes is missing": (-abs(y), x),
        }
    for diagnosis, mended in slips.items():
        explained = far & (beyond(*mended) < _NEAR_METRES)
        if explained.sum() > far.sum() / 2:
            first = explained.argmax()
            raise InputError(
                f"{name_rows(features, explained)}: {diagnosis}. As it is, x {x[first]:g}, "
                f"y {y[first]:g} lies far from the study area ({format_bounds(frame.bounds)})."
            )
