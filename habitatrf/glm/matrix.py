"""Design matrices with one row for each cell of alike observations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from habitatrf.glm.terms import Term

_ZERO_EIGENVALUE = 1e-11
_ZERO_LOADING = 1e-7
_CELLS_AT_ONCE = 20_000


class Design:
    """`matrix` has a row for each cell, and `cell` gives each observation's.

    Its columns may depend on each other. Coefficients belong to the `free` ones, and the columns
    of `null_space` are the directions in which no data could tell them apart.
    """

    def __init__(self, matrix: sparse.csr_array, cell: np.ndarray) -> None:
        self.cell, self.width = cell, matrix.shape[1]
        transposed = matrix.T.tocsr()
        products = (transposed @ matrix).toarray()
        lengths = np.sqrt(products.diagonal())
        values, vectors = linalg.eigh(products / np.outer(lengths, lengths))
        null = vectors[:, values < _ZERO_EIGENVALUE]
        self.null_space = np.linalg.qr(null / lengths[:, None]).Q
        spare = linalg.qr(null.T, pivoting=True)[2][: null.shape[1]] if null.size else []
        self.free = np.setdiff1d(np.arange(self.width), spare)
        self._matrix, self._transposed = matrix[:, self.free], transposed[self.free]
        self._products = products[np.ix_(self.free, self.free)]

    @property
    def residual_df(self) -> int:
        return len(self.cell) - len(self.free)

    def constant(self, value: float) -> np.ndarray:
        """The coefficients that predict `value` everywhere."""
        return np.linalg.solve(self._products, value * self._transposed.sum(axis=1))

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return (self._matrix @ coefficients)[self.cell]

    def total(self, values: np.ndarray) -> np.ndarray:
        return self._transposed @ np.bincount(self.cell, values)

    def information(self, weights: np.ndarray) -> np.ndarray:
        weighted = self._transposed.copy()
        weighted.data *= np.bincount(self.cell, weights)[weighted.indices]
        return (weighted @ self._matrix).toarray()

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """Of each observation's predictor."""
        starts = range(0, self._matrix.shape[0], _CELLS_AT_ONCE)
        blocks = (self._matrix[start : start + _CELLS_AT_ONCE] for start in starts)
        variances = [block.multiply(block @ covariance).sum(axis=1) for block in blocks]
        return np.concatenate(variances)[self.cell]

    def estimable(self, contrasts: np.ndarray) -> np.ndarray:
        return (np.abs(contrasts @ self.null_space) < _ZERO_LOADING).all(axis=1)


class TermDesign(Design):
    """An intercept, then the columns of each term."""

    def __init__(self, table: pd.DataFrame, terms: Sequence[Term]) -> None:
        self.terms = {term.name: term for term in terms}
        edges = np.cumsum([1, *(len(term.reference()) for term in terms)])
        self.columns = {name: np.arange(*edges[at : at + 2]) for at, name in enumerate(self.terms)}
        cell, example = _cells(table, [name for term in terms for name in term.variables])
        super().__init__(self.rows(table.iloc[example]), cell)

    def rows(self, table: pd.DataFrame) -> sparse.csr_array:
        intercept = sparse.csr_array(np.ones((len(table), 1)))
        return sparse.hstack([intercept, *(t.rows(table) for t in self.terms.values())], "csr")

    def lost_df(self, term: str) -> int:
        """How many of the differences between this term's levels the other terms also explain."""
        return int(np.linalg.matrix_rank(self.null_space[self.columns[term]], _ZERO_LOADING)) - 1

    def least_squares_contrasts(self, levels: pd.Series) -> np.ndarray:
        """A row for each of one factor's `levels`, with the other terms at their references.

        Where aliasing among the others rules those out, the nearest possible are taken.
        """
        contrasts, term = self.rows(levels.to_frame()).toarray(), str(levels.name)
        if not self.estimable(contrasts).all():
            others = np.setdiff1d(np.arange(1, self.width), self.columns[term])
            inverse = np.linalg.pinv(self.null_space[others], _ZERO_LOADING)
            contrasts[:, others] -= contrasts @ self.null_space @ inverse
        return contrasts


def _cells(table: pd.DataFrame, variables: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and one row of each cell."""
    cell = np.zeros(len(table), dtype=np.int64)
    for code in (table[name].astype("category").cat.codes.to_numpy() for name in variables):
        if cell.max() > 2**40:
            cell = pd.factorize(cell)[0]
        cell = cell * (int(code.max()) + 1) + code
    cell, keys = pd.factorize(cell, sort=True)
    example = np.empty(len(keys), dtype=np.int64)
    example[cell] = np.arange(len(table))
    return cell, example
