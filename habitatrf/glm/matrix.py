"""Design matrices with one row for each cell of alike observations, and their penalties."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from habitatrf.glm.arrow import Arrow, Cholesky
from habitatrf.glm.terms import Factor, Product, Term

_ZERO_EIGENVALUE = 1e-11
_ZERO_LOADING = 1e-7
_PINNING = 1e14
# For each penalised term: the factor on its penalty, then the penalty's own parameters.
Smoothing = Mapping[str, np.ndarray]


class Penalised(NamedTuple):
    term: Term
    places: np.ndarray  # a row of columns, or of coefficients, for each of its copies


class Design:
    """`matrix` has a row for each cell, and `cell` gives each observation's.

    Its columns may depend on each other. Coefficients belong to the `free` ones, and the columns
    of `null_space` are the directions in which neither data nor penalty could tell them apart.
    """

    def __init__(
        self, matrix: sparse.csr_array, cell: np.ndarray, penalised: Sequence[Penalised] = ()
    ) -> None:
        self.cell, self.width = cell, matrix.shape[1]
        # The term that is widest beyond its first copy comes last, as the arrow's shaft.
        penalised = sorted(penalised, key=lambda own: own.places[1:].size)
        shrunk = np.concatenate([np.zeros(0, int), *(own.places.ravel() for own in penalised)])
        plain = np.setdiff1d(np.arange(self.width), shrunk)
        ones, columns = np.ones(matrix.shape[0]), matrix[:, plain] if penalised else matrix
        products = np.tril(Arrow.of_products(columns.sorted_indices(), ones, 0, 1).border)
        products += np.tril(products, -1).T
        null, kept = _dependence(products)
        self.null_space = np.zeros((self.width, null.shape[1]))
        self.null_space[plain] = null
        self.free, self._products = np.r_[plain[kept], shrunk], products[np.ix_(kept, kept)]
        self._matrix = matrix[:, self.free].sorted_indices()
        place = np.zeros(self.width, int)
        place[self.free] = np.arange(len(self.free))
        self.penalised = [Penalised(term, place[own]) for term, own in penalised]
        self._shaft = penalised[-1].places.shape if penalised else (0, 1)
        self.smoothing: Smoothing = {}
        self.penalties: list[np.ndarray] = []

    def smoothed(self, smoothing: Smoothing) -> Self:
        other = copy(self)
        other.smoothing = {term.name: smoothing[term.name] for term, _ in self.penalised}
        other.penalties = [
            smoothing[term.name][0] * term.penalty(smoothing[term.name][1:])
            for term, _ in self.penalised
        ]
        return other

    def constant(self, value: float) -> np.ndarray:
        """The coefficients that predict `value` everywhere."""
        coefficients, plain = np.zeros(len(self.free)), len(self._products)
        sums = self._matrix.sum(axis=0)[:plain]
        coefficients[:plain] = np.linalg.solve(self._products, value * sums)
        return coefficients

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return (self._matrix @ coefficients)[self.cell]

    def total(self, values: np.ndarray) -> np.ndarray:
        return self._matrix.T @ np.bincount(self.cell, values)

    def pull(self, coefficients: np.ndarray) -> np.ndarray:
        """The penalty's matrix times one vector of coefficients, or times each row."""
        pull = np.zeros_like(coefficients)
        for (_, places), penalty in zip(self.penalised, self.penalties, strict=True):
            pull[..., places] = coefficients[..., places] @ penalty
        return pull

    def information(self, weights: np.ndarray) -> Arrow:
        return Arrow.of_products(self._matrix, np.bincount(self.cell, weights), *self._shaft)

    def factorise(self, weights: np.ndarray, pinned: np.ndarray | None = None) -> Cholesky:
        """The penalised information. The `pinned` coefficients are as if known."""
        arrow = self.information(weights)
        for (_, places), penalty in zip(self.penalised, self.penalties, strict=True):
            array, squares = arrow.squares(places)
            array[squares] += penalty
        if pinned is not None:
            arrow.scale_diagonal(np.where(pinned, _PINNING, 1))
        return Cholesky(arrow)

    def variances(self, covariance: Arrow) -> np.ndarray:
        """Of each observation's predictor."""
        return covariance.forms(self._matrix)[self.cell]

    def estimable(self, contrasts: np.ndarray | sparse.csr_array) -> np.ndarray:
        return (np.abs(contrasts @ self.null_space) < _ZERO_LOADING).all(axis=1)


class TermDesign(Design):
    """An intercept, then the columns of each term."""

    def __init__(self, table: pd.DataFrame, terms: Sequence[Term]) -> None:
        self.terms = {term.name: term.over(table) for term in terms}
        edges = np.cumsum([1, *(len(term.reference()) for term in self.terms.values())])
        self.columns = {name: np.arange(*edges[at : at + 2]) for at, name in enumerate(self.terms)}
        penalised = [
            Penalised(term, self.columns[name][-term.penalised :].reshape(term.copies, -1))
            for name, term in self.terms.items()
            if term.penalised
        ]
        cell, example = _cells(table, [name for term in terms for name in term.variables])
        super().__init__(self.rows(table.iloc[example]), cell, penalised)

    def rows(
        self, table: pd.DataFrame, known: Mapping[str, sparse.csr_array] = {}
    ) -> sparse.csr_array:
        """The full matrix for any table. Terms whose rows are `known` are not made again."""
        own = (known[name] if name in known else t.rows(table) for name, t in self.terms.items())
        return sparse.hstack([sparse.csr_array(np.ones((len(table), 1))), *own], "csr")

    def columns_of(self, terms: Sequence[Term]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.columns[term.name] for term in terms)])

    def own_df(self, name: str) -> int:
        return len(self.columns[name]) - isinstance(self.terms[name], Factor)

    def lost_df(self, name: str) -> int:
        """How much of this term the others also explain, interactions aside."""
        products = self.columns_of([t for t in self.terms.values() if isinstance(t, Product)])
        either = self.null_space[np.union1d(products, self.columns[name])]
        return (
            _rank(either) - _rank(self.null_space[products]) - isinstance(self.terms[name], Factor)
        )

    def least_squares_contrasts(self, levels: pd.Series) -> np.ndarray:
        """A row for each of one factor's `levels`, with the other terms at their references.

        Where aliasing among the others rules those out, the nearest possible are taken.
        """
        contrasts = self.rows(levels.to_frame()).toarray()
        if self.estimable(contrasts).all():
            return contrasts
        return contrasts + self.nearest_reference(contrasts, [levels.name])

    def nearest_reference(self, rows: np.ndarray, given: Collection[object]) -> np.ndarray:
        """The least change to the terms without `given` variables that makes each row estimable."""
        held = self.columns_of(
            [t for t in self.terms.values() if not set(t.variables) & set(given)]
        )
        change = np.zeros_like(rows)
        change[:, held] = (
            -rows @ self.null_space @ np.linalg.pinv(self.null_space[held], _ZERO_LOADING)
        )
        return change


def _rank(loadings: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(loadings, _ZERO_LOADING)) if loadings.size else 0


def _dependence(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From X'X, the null space of X and a set of its columns that has none."""
    lengths = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    values, vectors = linalg.eigh(products / np.outer(lengths, lengths))
    null = vectors[:, values < _ZERO_EIGENVALUE]
    spare = linalg.qr(null.T, pivoting=True)[2][: null.shape[1]] if null.size else []
    return np.linalg.qr(null / lengths[:, None]).Q, np.setdiff1d(np.arange(len(products)), spare)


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
