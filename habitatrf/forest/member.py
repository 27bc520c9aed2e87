"""One forest of the ensemble."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from habitatrf.forest.map_kernel import largest_tree
from habitatrf.forest.trees import Trees
from habitatrf.forest.walk_kernel import as_program, walk

_ROWS_AT_ONCE = 8192  # their values stay in the processor's cache


@dataclass(frozen=True)
class Forest:
    trees: Trees
    rates: Mapping[int, np.ndarray]  # for each categorical covariate, a number for each level

    @cached_property
    def largest_tree(self) -> int:
        return largest_tree(self.trees.codes)

    def votes(self, values: np.ndarray) -> np.ndarray:
        """The trees that vote presence for each row of an encoded float32 table."""
        values = with_rates(values, self.rates)
        program = as_program(self.trees.thresholds, self.trees.codes)
        votes = np.zeros(len(values), np.int32)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            walk(program, values[rows], votes[rows])
        return votes


def with_rates(values: np.ndarray, rates: Mapping[int, np.ndarray]) -> np.ndarray:
    """A copy of the table with each level's number replaced by its rate."""
    values = np.array(values, np.float32, order="C")
    for column, by_level in rates.items():
        values[:, column] = by_level[values[:, column].astype(int)]
    return values
