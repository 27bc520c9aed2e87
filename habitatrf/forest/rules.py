"""Trees whose leaves hold numbers, as one list of nested rules.

A rule gives points to the cells on one side of a threshold, among those that met the rule it is
nested in. Points are whole numbers, so their sum does not depend on how cells are grouped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from habitatrf.forest import rule_kernel
from habitatrf.forest.maps.region_kernel import CELLS
from habitatrf.forest.rule_kernel import IDENTITY, LOG, LOGIT, Scale
from habitatrf.forest.trees import MOST_COVARIATES, rounded_down

_MOST_POINTS = 2**29  # differences of sums then fit an int32


class Tree(NamedTuple):
    """An array for each field of the nodes, as in scikit-learn. A leaf's `left` is negative."""

    left: np.ndarray
    right: np.ndarray
    covariate: np.ndarray
    threshold: np.ndarray  # a value goes left when it is at most this
    value: np.ndarray


@dataclass(frozen=True)
class Rules:
    table: np.ndarray  # int32 (rule, field); `rule_kernel` names the fields
    scale: Scale

    @classmethod
    def of(cls, trees: Sequence[Tree], link: int) -> "Rules":
        """The sum of the trees."""
        bound = sum(np.abs(tree.value[tree.left < 0]).max() for tree in trees)
        unit = float(bound or 1) / _MOST_POINTS
        packed = [
            rule_kernel.pack_tree(
                *(np.array(field, np.int64) for field in tree[:3]),
                rounded_down(tree.threshold),
                np.round(tree.value / unit).astype(np.int64),
            )
            for tree in trees
        ]
        tables, bases = zip(*packed, strict=True)
        return cls(np.concatenate(tables), Scale(sum(bases), unit, link))

    @cached_property
    def depth(self) -> int:
        return rule_kernel.nesting_depth(self.table, MOST_COVARIATES)

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """The prediction for each row of a float32 table."""
        padded = np.pad(values, ((0, -len(values) % CELLS), (0, 0)), "edge")
        leaves = np.ascontiguousarray(padded.reshape(-1, CELLS, values.shape[1]).swapaxes(1, 2))
        out = np.zeros((len(leaves), CELLS), np.float32)
        rule_kernel.predict_rows(self.table, self.depth, self.scale, leaves, out)
        return out.ravel()[: len(values)]

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return {name: self.table, f"{name}_scale": np.array(self.scale)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], name: str, n_covariates: int) -> "Rules":
        """Raises a ValueError unless the kernels can safely run on them."""
        table, (base, unit, link) = np.ascontiguousarray(arrays[name]), arrays[f"{name}_scale"]
        if not (
            (table.dtype, table.shape[1:]) == (np.int32, (4,))
            and rule_kernel.nesting_depth(table, n_covariates) >= 0
            and abs(base) <= 2 * _MOST_POINTS
            and 0 < unit < np.inf
            and link in (IDENTITY, LOG, LOGIT)
        ):
            raise ValueError(f"its {name} are impossible")
        return cls(table, Scale(int(base), float(unit), int(link)))


def inverse_link(scores: np.ndarray, link: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(scores) if link == LOG else 1 / (1 + np.exp(-scores))
