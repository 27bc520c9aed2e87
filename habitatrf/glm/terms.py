"""What a term of a model is, and the plainest one: a factor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse


class Term(ABC):
    name: str

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.name,)

    @abstractmethod
    def columns(self, table: pd.DataFrame) -> sparse.csr_array: ...

    @abstractmethod
    def reference(self) -> np.ndarray:
        """The row at which the term is held while others are compared."""

    def penalty(self, parameters: np.ndarray) -> np.ndarray:
        """The precision of its last coefficients."""
        return np.zeros((0, 0))

    def rows(self, table: pd.DataFrame) -> sparse.csr_array:
        """Its columns, or its reference rows where the table lacks its variables."""
        if set(self.variables) <= set(table):
            return self.columns(table)
        return sparse.csr_array(self.reference()[None])[np.zeros(len(table), int)]


@dataclass(frozen=True, eq=False)
class Factor(Term):
    """A column for every level. The reference, and a level that it lacks, weigh all equally."""

    name: str
    levels: pd.Index

    def columns(self, table: pd.DataFrame) -> sparse.csr_array:
        column = table[self.name].cat
        choices = sparse.vstack([sparse.eye_array(len(self.levels)), self.reference()], "csr")
        return choices[self.levels.get_indexer(column.categories)[column.codes]]

    def reference(self) -> np.ndarray:
        return np.full(len(self.levels), 1 / len(self.levels))
