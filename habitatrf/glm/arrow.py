"""Symmetric matrices shaped like an arrow: a dense head, and a shaft of blocks on the diagonal.

Yearly fields and a random effect's levels meet only through the head, so their cost is linear.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from habitatrf.glm.products_kernel import add_products, quadratic_forms


@dataclass(frozen=True)
class Arrow:
    border: np.ndarray  # every column against the head's
    blocks: np.ndarray  # (count, size, size)

    @classmethod
    def of_products(
        cls, matrix: sparse.csr_array, weights: np.ndarray, count: int, size: int
    ) -> "Arrow":
        """X'WX, of which only the lower triangle is filled."""
        width = matrix.shape[1]
        border, blocks = np.zeros((width, width - count * size)), np.zeros((count * size, size))
        add_products(matrix.indptr, matrix.indices, matrix.data, weights, border, blocks)
        return cls(border, blocks.reshape(count, size, size))

    @property
    def head(self) -> int:
        return self.border.shape[1]

    def diagonal(self) -> np.ndarray:
        return np.r_[self.border.diagonal(), self.blocks.diagonal(0, 1, 2).ravel()]

    def scale_diagonal(self, factors: np.ndarray) -> None:
        head, within = np.arange(self.head), np.arange(self.blocks.shape[1])
        self.border[head, head] *= factors[head]
        self.blocks[:, within, within] *= factors[self.head :].reshape(-1, len(within))

    def squares(self, places: np.ndarray) -> tuple[np.ndarray, tuple]:
        """An array, and the index in it of the square on the diagonal for each row of `places`."""
        if places[0, 0] >= self.head:
            return self.blocks, (slice(None),)
        return self.border, (places[:, :, None], places[:, None, :])

    def forms(self, matrix: sparse.csr_array) -> np.ndarray:
        """x'Ax for each row x."""
        matrix.sort_indices()
        blocks = self.blocks.reshape(-1, self.blocks.shape[2])
        return quadratic_forms(matrix.indptr, matrix.indices, matrix.data, self.border, blocks)


class Cholesky:
    """An arrow's factor, from its lower triangle. The blocks are eliminated first."""

    def __init__(self, arrow: Arrow) -> None:
        self._head = head = arrow.head
        self._block_roots = _inverse_roots(arrow.blocks)
        cross = arrow.border[head:].reshape(*arrow.blocks.shape[:2], head)
        self._cross = (self._block_roots @ cross).reshape(len(arrow.border) - head, head)
        self._root = _inverse_roots((arrow.border[:head] - self._cross.T @ self._cross)[None])[0]

    @property
    def log_determinant(self) -> float:
        diagonal = np.r_[self._root.diagonal(), self._block_roots.diagonal(0, 1, 2).ravel()]
        return -2 * float(np.log(diagonal).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(right), -1)
        shaft = _by_block(self._block_roots, columns[self._head :])
        head = self._root.T @ (self._root @ (columns[: self._head] - self._cross.T @ shaft))
        shaft = _by_block(self._block_roots.mT, shaft - self._cross @ head)
        return np.vstack([head, shaft]).reshape(right.shape)

    def inverse(self) -> Arrow:
        """Those entries of the inverse that lie on the arrow."""
        roots = self._block_roots
        spread = _by_block(roots.mT, self._cross) @ self._root.T
        by_block = spread.reshape(*roots.shape[:2], self._head)
        border = np.vstack([self._root.T, -spread]) @ self._root
        return Arrow(border, roots.mT @ roots + by_block @ by_block.mT)


def _by_block(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (blocks @ columns.reshape(*blocks.shape[:2], columns.shape[1])).reshape(columns.shape)


def _inverse_roots(squares: np.ndarray) -> np.ndarray:
    roots = np.linalg.cholesky(squares)
    if not np.isfinite(roots).all():
        raise np.linalg.LinAlgError
    if roots.shape[1] <= 1 or not len(roots):
        return 1 / roots
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])
