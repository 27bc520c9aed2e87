"""Features as simple shapes in a frame's CRS, and as the segments that outline them."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from habitatrf.errors import InputError, note
from habitatrf.frame import Frame, metres_per_unit
from habitatrf.geodesy import wrap_longitude
from habitatrf.io.size_limits import require_within_limit
from habitatrf.projection import Projection, projection_onto
from habitatrf.tables.columns import source_of
from habitatrf.tables.misplaced import require_right_way_round

# A line is straight in its own CRS. In pieces this short it is straight in any other too.
LONGEST_SEGMENT = 1000.0
_MARGIN_DEGREES = 15


def shapes_on(frame: Frame, features: gpd.GeoDataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Single points, lines and polygons in the frame's CRS, and the row that each came from."""
    source = source_of(features)
    column = features.geometry.values
    geometries, crs = column.to_numpy(), column.crs
    _require_degrees_if_geographic(geometries, crs, source)
    projection = projection_onto(frame, crs, source)
    require_right_way_round(frame, features, projection)
    if crs.is_geographic and not frame.crs.is_geographic:
        geometries = _near_frame(geometries, frame, source)
    shapes, owners = _single_parts(geometries)
    longest = LONGEST_SEGMENT / metres_per_unit(crs)
    lengths = shapely.length(shapes)
    require_within_limit(source, lengths.sum() / longest, "vertices")
    shapes[lengths > 0] = shapely.segmentize(shapes[lengths > 0], longest)
    before, shape_of = shapely.get_coordinates(shapes, return_index=True)
    after = _project(before, shape_of, projection, frame, crs.is_geographic)
    if not np.isfinite(after).all():
        raise InputError(
            f"{source}: some coordinates cannot be moved from {crs.name} to "
            f"{frame.crs.name}. Check its crs, or clip it to the study's region."
        )
    return shapely.set_coordinates(shapes, after), owners


def is_point(shapes: np.ndarray) -> np.ndarray:
    return shapely.get_type_id(shapes) == shapely.GeometryType.POINT


def is_polygon(shapes: np.ndarray) -> np.ndarray:
    return shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON


def dissolve(shapes: np.ndarray) -> np.ndarray:
    """Merge polygons that touch or overlap, so that only their outer edges remain."""
    polygons = is_polygon(shapes)
    merged = shapely.disjoint_subset_union_all(shapely.make_valid(shapes[polygons]))
    return np.concatenate([shapes[~polygons], _single_parts(np.array([merged]))[0]])


def segment_ends(shapes: np.ndarray) -> np.ndarray:
    """Rows of (x0, y0, x1, y1). A point has length zero; outer rings run anticlockwise."""
    polygons, points = is_polygon(shapes), is_point(shapes)
    rings = shapely.get_rings(shapely.orient_polygons(shapes[polygons]))
    lines = np.concatenate([shapes[~polygons & ~points], rings])
    vertices, line_of = shapely.get_coordinates(lines, return_index=True)
    pairs = np.hstack([vertices[:-1], vertices[1:]])[line_of[:-1] == line_of[1:]]
    return np.vstack([np.tile(shapely.get_coordinates(shapes[points]), 2), pairs])


def _single_parts(geometries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    owners = np.arange(len(geometries))
    while (shapely.get_type_id(geometries) >= shapely.GeometryType.MULTIPOINT).any():
        geometries, parents = shapely.get_parts(geometries, return_index=True)
        owners = owners[parents]
    present = ~shapely.is_empty(geometries)
    return geometries[present], owners[present]


def _project(
    before: np.ndarray, shape_of: np.ndarray, projection: Projection, frame: Frame, degrees: bool
) -> np.ndarray:
    x, y = projection.to_frame(before[:, 0], before[:, 1])
    if frame.crs.is_geographic:
        # Keep each shape in one piece across the antimeridian, on the frame's side of it.
        first = np.searchsorted(shape_of, shape_of)
        x = wrap_longitude(x, before[:, 0] if degrees else x[first])
        west, _, east, _ = frame.bounds
        x = x + (wrap_longitude(x[first], (west + east) / 2) - x[first])
    return np.column_stack([x, y])


def _near_frame(geometries: np.ndarray, frame: Frame, source: str) -> np.ndarray:
    """Clip away the far side of the world, which most projections tear apart or fold over."""
    west, south, east, north = frame.lonlat_bounds()
    south, north = south - _MARGIN_DEGREES, north + _MARGIN_DEGREES
    margin = _MARGIN_DEGREES / np.cos(np.radians(min(max(abs(south), abs(north)), 89)))
    turns = np.array([-360, 0, 360])
    near = shapely.union_all(
        shapely.box(west - margin + turns, south, east + margin + turns, north)
    )
    shapely.prepare(near)
    beyond = ~shapely.covers(near, geometries)
    if not beyond.any():
        return geometries
    note(f"{source}: parts over {_MARGIN_DEGREES} degrees from the projected frame are left out.")
    clipped = geometries.copy()
    clipped[beyond] = shapely.intersection(geometries[beyond], near)
    if shapely.is_empty(clipped).all():
        raise InputError(f"{source} lies nowhere near the frame. Check its crs and its x and y.")
    return clipped


def _require_degrees_if_geographic(geometries: np.ndarray, crs: CRS, source: str) -> None:
    west, south, east, north = shapely.total_bounds(geometries)
    if crs.is_geographic and (max(-south, north) > 91 or max(-west, east) > 540):
        raise InputError(
            f"{source}: its CRS is {crs.name}, but its coordinates are not "
            "degrees. Set crs to the right one."
        )
