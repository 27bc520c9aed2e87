"""A Matérn field: its values at knots, joined by the flat triangles between them."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy import sparse, special
from scipy.cluster.vq import kmeans2
from scipy.linalg import lapack
from scipy.spatial import Delaunay, KDTree
from scipy.spatial.distance import pdist, squareform

from habitatrf.glm.terms import Term

_MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Field(Term):
    """Of smoothness 1. Its range is the distance at which the correlation is 0.14."""

    name: str
    of: tuple[str, str]
    knots: np.ndarray
    typical: np.ndarray  # the mean of its columns over the places sampled

    @classmethod
    def on(cls, name: str, places: pd.DataFrame, count: int) -> "Field":
        """With `count` knots among the places, and a rim around them all."""
        points = np.unique(places.to_numpy(float), axis=0)
        inner = spread_points(points, count)
        outline = shapely.MultiPoint(points).convex_hull.buffer(_spacing(inner))
        rim = shapely.get_coordinates(outline.exterior.simplify(_spacing(inner) / 2))[:-1]
        knots, of = np.vstack([inner, rim]), (places.columns[0], places.columns[1])
        typical = cls(name, of, knots, np.zeros(0)).columns(places).mean(axis=0)
        return cls(name, of, knots, typical)

    @property
    def variables(self) -> tuple[str, ...]:
        return self.of

    @property
    def penalised(self) -> int:
        return len(self.knots)

    @property
    def is_random(self) -> bool:
        return True

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self.knots - self.knots[0])

    @cached_property
    def _distances(self) -> np.ndarray:
        return pdist(self.knots)

    def columns(self, table: pd.DataFrame) -> sparse.csr_array:
        """Beyond the rim, a place takes the nearest knot's value."""
        points = table[list(self.of)].to_numpy(float) - self.knots[0]
        triangle = self._mesh.find_simplex(points)
        corners, transform = self._mesh.simplices[triangle], self._mesh.transform[triangle]
        shares = np.einsum("ijk,ik->ij", transform[:, :2], points - transform[:, 2])
        shares = np.c_[shares, 1 - shares.sum(axis=1)]
        outside = triangle < 0
        corners[outside] = KDTree(self._mesh.points).query(points[outside])[1][:, None]
        shares[outside] = 1 / 3
        places = (np.repeat(np.arange(len(points)), 3), corners.ravel())
        return sparse.csr_array((shares.ravel(), places), (len(points), len(self.knots)))

    def reference(self) -> np.ndarray:
        return self.typical

    def penalty(self, parameters: np.ndarray) -> np.ndarray:
        scaled = np.sqrt(8) * self._distances / parameters[0]
        correlation = squareform(scaled * special.k1(scaled)) + (1 + 1e-6) * np.eye(len(self.knots))
        lower = np.tril(lapack.dpotri(np.linalg.cholesky(correlation), lower=True)[0])
        return lower + np.tril(lower, -1).T

    def parameters(self) -> dict[str, tuple[float, float, float]]:
        spacing, span = _spacing(self.knots), self._distances.max()
        return {"range": (spacing / 2, np.sqrt(spacing * span), 3 * span)}


def spread_points(points: np.ndarray, count: int) -> np.ndarray:
    """The centres of compact groups of the points, by k-means from the farthest apart."""
    if len(points) <= count:
        return points
    points = points[np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]]
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    middle = points.mean(axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a centre that loses its points stays where it is
        return middle + kmeans2(points - middle, points[chosen] - middle, 10, minit="matrix")[0]


def _spacing(knots: np.ndarray) -> float:
    return float(np.median(KDTree(knots).query(knots, 2)[0][:, 1]))
