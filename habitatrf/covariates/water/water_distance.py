"""Distance through water: the shortest path around land, to the nearest feature."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from habitatrf.covariates.interior import Interior
from habitatrf.covariates.shapes import LONGEST_SEGMENT, is_polygon, shapes_on
from habitatrf.covariates.water.water_kernel import lengths_at, spread
from habitatrf.covariates.water.water_mesh import GRAIN, Mesh, Plane
from habitatrf.errors import InputError, note, warn
from habitatrf.frame import Frame
from habitatrf.tables.columns import source_of
from habitatrf.tasks import share

_SKIN = 0.05  # metres added around the land, so that lines and pieces that touch let nothing pass
_MOST_SOURCES = 200_000
_LEAST_MARGIN = 500e3  # metres beyond the frame in which paths may run
_SMOOTHING, _FEW_VERTICES = 1.0, 2000  # metres, by which a shore with more is smoothed


@dataclass(frozen=True)
class _Paths:
    plane: Plane
    mesh: Mesh
    boxes: np.ndarray  # of each triangle, its least and greatest x and y
    beams: np.ndarray
    sides: np.ndarray
    interior: Interior


def water_distance(
    frame: Frame,
    shapes: np.ndarray,
    land: Sequence[gpd.GeoDataFrame],
    interior: Interior,
    inside: str,
) -> xr.DataArray:
    """`shapes` are the features on the frame. Paths are found now, and measured chunk by chunk."""
    west, south, east, north = frame.bounds
    plane = Plane(frame, ((west + east) / 2, (south + north) / 2))
    water, shapes = _water(plane, shapes, land)
    places, owners = _sources(plane, shapes)
    mesh = Mesh.of(water, places)
    sources, homes = _afloat(mesh, places, owners, ", ".join(map(source_of, land)))
    distances, beams, sides = spread(
        plane.bend, mesh.points, mesh.corners, mesh.twins, sources, homes
    )
    # Sources and corners light the whole of the triangles that they lie in.
    reached = np.flatnonzero(np.isfinite(distances[mesh.corners]))
    lights = np.vstack([sources, np.c_[mesh.points, distances][mesh.corners[reached]]])
    beams = np.vstack([beams[:, :5], np.c_[np.full((len(lights), 2), np.nan), lights]])
    boxes = np.hstack([mesh.triangles.min(axis=1), mesh.triangles.max(axis=1)])
    paths = _Paths(plane, mesh, boxes, beams, np.r_[sides, 3 * homes, reached], interior)
    data = frame.map_chunks(partial(_through_water, inside), share(paths), dtype=np.float32)
    return frame.wrap(data, "distance", units="m")


def _through_water(inside: str, rows: range, columns: range, paths: _Paths) -> np.ndarray:
    frame, mesh = paths.plane.frame, paths.mesh
    x, y = paths.plane.project(frame.x_at(np.array(columns)), frame.y_at(np.array(rows))[:, None])
    low, high = np.array([x.min(), y.min()]) - 1, np.array([x.max(), y.max()]) + 1
    overlaps = ((paths.boxes[:, :2] <= high) & (paths.boxes[:, 2:] >= low)).all(axis=1)
    near = overlaps[paths.sides // 3]
    out = lengths_at(
        paths.plane.bend, mesh.points, mesh.corners, paths.beams[near], paths.sides[near], x, y
    )
    out[np.isinf(out)] = np.nan
    return np.where(
        paths.interior.covers(frame, rows, columns), -out if inside == "signed" else 0, out
    )


def _water(
    plane: Plane, shapes: np.ndarray, land: Sequence[gpd.GeoDataFrame]
) -> tuple[shapely.Geometry, np.ndarray]:
    """The water in which paths may run, on the plane, and the features that lie that near."""
    frame = plane.frame
    metre, own = 1 / frame.metres_per_unit, np.array(frame.bounds)
    pieces = np.concatenate([shapes_on(frame, item)[0] for item in land])
    pieces = pieces[shapely.get_dimensions(pieces) > 0]
    if not len(pieces):
        raise InputError(f"{source_of(land[0])} has only points. Give the land's polygons.")
    if frame.crs.is_geographic:  # a continent may be written a turn away from the frame
        turned = [
            shapely.transform(pieces, lambda at, by=by: np.add(at, (by, 0))) for by in (-360, 360)
        ]
        pieces = np.concatenate([pieces, *turned])
    nearest = shapely.distance(shapely.box(*own), shapes).min()
    margin = max(_LEAST_MARGIN * metre, (own[2:] - own[:2]).max() / 4, 1.5 * nearest)
    limits = own + np.array([-1, -1, 1, 1]) * margin
    if frame.crs.is_geographic:
        limits[1::2] = limits[1::2].clip(min(own[1], -89), max(own[3], 89))
    pieces, shapes = _within(limits, pieces), _within(limits, shapes)
    # Beyond the outermost land nothing is known, and its edge may be where the file was cut.
    extents = [own, *(shapely.total_bounds(kind) for kind in (pieces, shapes) if len(kind))]
    box = shapely.box(*np.min(extents, axis=0)[:2], *np.max(extents, axis=0)[2:])
    ashore = shapely.disjoint_subset_union_all(
        shapely.buffer(pieces, _SKIN * metre, join_style="mitre", cap_style="square")
    )
    water = shapely.difference(box, ashore) if len(pieces) else box
    if water.is_empty:
        raise InputError(f"{source_of(land[0])} covers the whole frame. `around` takes the land.")
    water = plane.place(shapely.segmentize(water, 1.01 * LONGEST_SEGMENT * metre))
    water = shapely.make_valid(water, method="structure", keep_collapsed=False)
    if shapely.get_num_coordinates(water) <= _FEW_VERTICES:
        return water, shapes
    # Every bend of the shore starts beams, and on a finely drawn curve they all run far. Smoothing
    # may thin a barrier to nothing, so it gets its skin again.
    return shapely.buffer(shapely.simplify(water, _SMOOTHING), -_SKIN, join_style="mitre"), shapes


def _within(limits: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    box = shapely.box(*limits)
    shapes = shapes[shapely.intersects(box, shapely.envelope(shapes))]
    cut = ~shapely.covers(box, shapely.envelope(shapes))
    parts = shapely.get_parts(shapely.intersection(shapely.make_valid(shapes[cut]), box))
    return np.concatenate([shapes[~cut], parts[~shapely.is_empty(parts)]])


def _sources(plane: Plane, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points along the features' outlines, and the feature that each belongs to."""
    outlines = np.where(is_polygon(shapes), shapely.boundary(shapes), shapes)
    lines, owners = shapely.get_parts(plane.place(outlines), return_index=True)
    frame, lengths = plane.frame, shapely.length(lines)
    cell = max(frame.cell_width, frame.cell_height) * frame.metres_per_unit
    spacing = max(cell / 2, lengths.sum() / _MOST_SOURCES)
    if spacing > cell / 2:
        (warn if spacing > 2 * cell else note)(
            f"The features' outlines are long, and are taken at points {spacing:,.0f} m apart. "
            f"Distances through water may be up to {spacing / 2:,.0f} m too long beside them."
        )
    counts = np.ceil(lengths / spacing).astype(int) + 1
    line_of = np.repeat(np.arange(len(lines)), counts)
    places, long = lines[line_of], lengths[line_of] > 0
    steps = np.arange(len(line_of)) - (np.cumsum(counts) - counts)[line_of]
    shares = steps[long] / (counts[line_of][long] - 1)
    places[long] = shapely.line_interpolate_point(places[long], shares, normalized=True)
    first = np.unique(line_of, return_index=True)[1]
    places[first[lengths == 0]] = shapely.centroid(lines[lengths == 0])
    return shapely.get_coordinates(places), owners[line_of]


def _afloat(
    mesh: Mesh, places: np.ndarray, owners: np.ndarray, land: str
) -> tuple[np.ndarray, np.ndarray]:
    """Sources as x, y and starting distance, with their triangles.

    A feature that lies wholly on land starts from the nearest water.
    """
    corners, points = mesh.triangles, shapely.points(places)
    tree = shapely.STRtree(shapely.polygons(corners))
    (_, homes), gaps = tree.query_nearest(points, return_distance=True, all_matches=False)
    kept = gaps <= _SMOOTHING + 10 * _SKIN
    order = np.lexsort((gaps, owners))
    nearest = order[np.unique(owners[order], return_index=True)[1]]
    if len(stranded := nearest[~kept[nearest]]):
        warn(
            f"{len(stranded):,} of {len(nearest):,} features lie on the land of {land}, up to "
            f"{gaps[stranded].max():,.0f} m from water. Their paths start at the nearest shore."
        )
    kept[nearest] = True
    homes, gaps = homes[kept], gaps[kept]
    shore = shapely.get_coordinates(shapely.shortest_line(points[kept], tree.geometries[homes]))[
        1::2
    ]
    inward = (
        corners[homes].mean(axis=1) - shore
    )  # a source exactly on a side has no beam through it
    inward *= np.minimum(GRAIN / np.hypot(*inward.T), 1)[:, None]
    return np.c_[shore + inward, gaps], homes
