"""The water between the land as triangles, on a plane where shortest lines are straight."""

from dataclasses import dataclass

import numpy as np
import shapely

from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.geodesy import Ellipsoid

_POINTS_A_TILE = 48
_FARTHEST_DEGREES = 75
GRAIN = 1e-3  # metres, to which the mesh's points are rounded


@dataclass(frozen=True)
class Plane:
    """A projected frame's own plane, or the gnomonic view of Gauss's sphere for a lon/lat frame.

    That sphere fits the ellipsoid so that lengths are right to 1 in 10,000 within 20 degrees.
    """

    frame: Frame
    middle: tuple[float, float]

    @property
    def bend(self) -> float:
        """1 over the sphere's radius, or 0."""
        if not self.frame.crs.is_geographic:
            return 0.0
        return float(np.prod(Ellipsoid.of(self.frame.crs).radii(self.middle[1])) ** -0.5)

    def project(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Metres on the plane, of coordinates in the frame's CRS that broadcast together."""
        if not self.frame.crs.is_geographic:
            scale = self.frame.metres_per_unit
            x, y = np.broadcast_arrays((x - self.middle[0]) * scale, (y - self.middle[1]) * scale)
            return x.copy(), y.copy()
        squared = Ellipsoid.of(self.frame.crs).eccentricity_squared
        home = np.radians(self.middle[1])
        stretch = np.sqrt(1 + squared * np.cos(home) ** 4 / (1 - squared))

        def isometric(latitude: np.ndarray) -> np.ndarray:
            sine = np.sin(latitude).clip(-1 + 1e-15, 1 - 1e-15)
            return np.arctanh(sine) - squared**0.5 * np.arctanh(squared**0.5 * sine)

        centre = np.arcsin(np.sin(home) / stretch)
        north = stretch * (isometric(np.radians(y)) - isometric(home)) + np.arctanh(np.sin(centre))
        sine, cosine = np.tanh(north), 1 / np.cosh(north)
        east = stretch * np.radians(x - self.middle[0])
        inward = cosine * np.cos(east)
        height = np.sin(centre) * sine + np.cos(centre) * inward
        if height.min(initial=1) < np.cos(np.radians(_FARTHEST_DEGREES)):
            raise InputError(
                f"Paths through water are found within {_FARTHEST_DEGREES} degrees of the frame's "
                "middle, and the frame or its features reach farther. Use a smaller frame."
            )
        scale = 1 / (height * self.bend)
        return cosine * np.sin(east) * scale, (
            np.cos(centre) * sine - np.sin(centre) * inward
        ) * scale

    def place(self, shapes: np.ndarray) -> np.ndarray:
        return shapely.transform(shapes, self.project, interleaved=False)


@dataclass(frozen=True)
class Mesh:
    """See the kernel for how corners and sides are numbered."""

    points: np.ndarray
    corners: np.ndarray
    twins: np.ndarray

    @classmethod
    def of(cls, water: shapely.Geometry, sources: np.ndarray) -> "Mesh":
        """Tiles keep the triangles small where the shore is intricate or the sources are many."""
        shore = shapely.boundary(water)
        cuts = _tile_cuts(np.vstack([shapely.get_coordinates(shore), sources]), water.bounds)
        lines = shapely.union_all([shore, shapely.multilinestrings(cuts)], grid_size=GRAIN)
        faces = shapely.get_parts(shapely.polygonize([lines]))
        shapely.prepare(water)
        faces = faces[shapely.intersects(water, shapely.point_on_surface(faces))]
        triangles = shapely.get_coordinates(shapely.constrained_delaunay_triangles(faces))
        ends = triangles.view(complex).reshape(-1, 4)[:, :3]
        clockwise = ((ends[:, 1] - ends[:, 0]).conj() * (ends[:, 2] - ends[:, 0])).imag < 0
        ends[clockwise] = ends[clockwise, ::-1]
        points, corners = np.unique(ends.ravel(), return_inverse=True)
        following = np.roll(corners.reshape(-1, 3), -1, axis=1).ravel()
        names, opposite = corners * len(points) + following, following * len(points) + corners
        order = np.argsort(names)
        found = order[np.searchsorted(names[order], opposite).clip(max=len(order) - 1)]
        twins = np.where(names[found] == opposite, found, -1)
        return cls(points.view(float).reshape(-1, 2), corners, twins)

    @property
    def triangles(self) -> np.ndarray:
        """Of each triangle, each corner's x and y."""
        return self.points[self.corners].reshape(-1, 3, 2)


def _tile_cuts(points: np.ndarray, bounds: tuple[float, ...]) -> np.ndarray:
    """The lines that halve the bounds again and again, until each tile has few of the points."""
    low, high = np.array(bounds[:2]) - 1.37, np.array(bounds[2:]) + 2.11  # off any round number
    cuts: list[list[np.ndarray]] = []
    pending = [(low, high, points)]
    while pending:
        low, high, own = pending.pop()
        axis = int(np.argmax(high - low))
        if cuts and (len(own) <= _POINTS_A_TILE or high[axis] - low[axis] < 1):
            continue
        start, end = low.copy(), high.copy()
        start[axis] = end[axis] = (low[axis] + high[axis]) / 2
        cuts.append([start, end])
        before = own[:, axis] < start[axis]
        pending += [(low, end, own[before]), (start, high, own[~before])]
    return np.array(cuts)
