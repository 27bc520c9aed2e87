"""The members of an ensemble."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from habitatrf.errors import InputError
from habitatrf.forest import map_kernel
from habitatrf.forest.categories import level_numbers
from habitatrf.forest.trees import Trees
from habitatrf.forest.walk_kernel import as_program, walk
from habitatrf.io.store.arrays import read_arrays

_ROWS_AT_ONCE = 8192  # their values stay in the processor's cache


class Member(Protocol):
    @property
    def rates(self) -> Mapping[int, np.ndarray]:
        """For each categorical covariate, the number that stands for each level."""

    def votes(self, values: np.ndarray) -> np.ndarray:
        """In proportion to its prediction for each row of an encoded float32 table."""


@dataclass(frozen=True)
class Forest:
    trees: Trees
    rates: Mapping[int, np.ndarray]

    @cached_property
    def largest_tree(self) -> int:
        return map_kernel.largest_tree(self.trees.codes)

    def votes(self, values: np.ndarray) -> np.ndarray:
        """The trees that vote presence for each row of an encoded float32 table."""
        values = with_rates(values, self.rates)
        program = as_program(self.trees.thresholds, self.trees.codes)
        votes = np.zeros(len(values), np.int32)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            walk(program, values[rows], votes[rows])
        return votes

    def arrays(self) -> dict[str, np.ndarray]:
        return vars(self.trees) | {f"rates_{column}": own for column, own in self.rates.items()}

    @classmethod
    def read(
        cls, path: Path, n_trees: int, n_covariates: int, levels: Mapping[int, Sequence[Any]]
    ) -> "Forest":
        arrays = read_arrays(path, ["thresholds", "codes", *(f"rates_{key}" for key in levels)])
        trees = Trees(arrays["thresholds"], arrays["codes"])
        rates = {column: arrays[f"rates_{column}"].astype(np.float32) for column in levels}
        rates_fit = all(
            values.shape == (len(levels[column]) + 1,) and np.isfinite(values).all()
            for column, values in rates.items()
        )
        if not (rates_fit and trees.is_whole(n_trees, n_covariates)):
            raise InputError(f"{path} does not match model.json. Restore the model, or fit again.")
        return cls(trees, rates)


def map_forests(
    forests: Sequence[Forest],
    n_trees: int,
    levels: Mapping[int, Sequence[Any]],
    layers: list[np.ndarray],
    valid: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the forests' mean and spread to the valid cells of one region's two maps."""
    region = map_kernel.empty_region(len(layers))
    space = map_kernel.workspace(len(layers), max(forest.largest_tree for forest in forests))
    for place, layer in enumerate(layers):
        if place in levels:
            layers[place] = level_numbers(layer.ravel(), levels[place]).reshape(layer.shape)
        else:
            map_kernel.place_layer(np.require(layer, np.float32, ["C", "W"]), valid, place, region)
    votes = np.empty((64, 64, 256), np.int32)
    sums = np.zeros((2, *votes.shape), np.int64)
    for forest in forests:
        for place, rates in forest.rates.items():
            map_kernel.place_layer(rates[layers[place]], valid, place, region)
        map_kernel.count_votes(forest.trees.thresholds, forest.trees.codes, region, space, votes)
        map_kernel.accumulate(votes, region.leaves, sums)
    map_kernel.write_mean_and_spread(sums, len(forests), n_trees, valid, out)


def with_rates(values: np.ndarray, rates: Mapping[int, np.ndarray]) -> np.ndarray:
    """A copy of the table with each level's number replaced by its rate."""
    values = np.array(values, np.float32, order="C")
    for column, by_level in rates.items():
        values[:, column] = by_level[values[:, column].astype(int)]
    return values
