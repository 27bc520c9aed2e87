"""Keeping sites apart."""

from collections.abc import Iterator

import numpy as np
from pyproj import Transformer
from scipy.spatial import KDTree

from habitatrf.frame import Frame
from habitatrf.geodesy import Ellipsoid

_SAME_CELL_METRES = 1e-3


class Sieve:
    """Takes candidate cells in turn, passing over any that is taken or too near a taken one."""

    def __init__(self, frame: Frame, rows: np.ndarray, columns: np.ndarray, metres: float) -> None:
        to_degrees = Transformer.from_crs(frame.crs, frame.crs.geodetic_crs, always_xy=True)
        degrees = to_degrees.transform(frame.x_at(columns), frame.y_at(rows))
        self._points = Ellipsoid.of(frame.crs).earth_centred(*degrees)
        self._tree, self._radius = KDTree(self._points), max(metres, _SAME_CELL_METRES)
        self._barred = np.zeros(len(rows), bool)
        self.passed_over = 0

    def take(self, candidates: Iterator[int], count: int) -> list[int]:
        """The next `count` that fit, or fewer if the candidates run out."""
        taken: list[int] = []
        while len(taken) < count and (candidate := next(candidates, None)) is not None:
            if self._barred[candidate]:
                self.passed_over += 1
                continue
            taken.append(candidate)
            self._barred[self._tree.query_ball_point(self._points[candidate], self._radius)] = True
        return taken
