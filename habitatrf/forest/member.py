"""The members of an ensemble."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np

from habitatrf.forest import map_kernel
from habitatrf.forest.categories import level_numbers
from habitatrf.forest.map_kernel import Region, Workspace
from habitatrf.forest.trees import Trees
from habitatrf.forest.walk_kernel import as_program, walk

_ROWS_AT_ONCE = 8192  # their values stay in the processor's cache


class Member(Protocol):
    @property
    def rates(self) -> Mapping[int, np.ndarray]:
        """For each categorical covariate, the number that stands for each level."""

    def votes(self, values: np.ndarray) -> np.ndarray:
        """In proportion to its prediction for each row of an encoded float32 table."""

    @property
    def largest_tree(self) -> int:
        """The most splits in a voting tree, which sets the size of the workspace."""

    def on_region(self, region: Region, space: Workspace) -> np.ndarray:
        """Its votes as a (tile, leaf, cell) array, once its rates are placed in the region."""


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

    def on_region(self, region: Region, space: Workspace) -> np.ndarray:
        votes = np.empty((64, 64, 256), np.int32)
        map_kernel.count_votes(self.trees.thresholds, self.trees.codes, region, space, votes)
        return votes

    def arrays(self) -> dict[str, np.ndarray]:
        return vars(self.trees) | rate_arrays(self.rates)

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        n_trees: int,
        n_covariates: int,
        levels: Mapping[int, Sequence[Any]],
    ) -> "Forest":
        """Raises a ValueError unless the kernels can safely run on them."""
        trees = Trees(arrays["thresholds"], arrays["codes"])
        if not trees.is_whole(n_trees, n_covariates):
            raise ValueError("its trees are impossible")
        return cls(trees, rates_from(arrays, levels))


def map_members(
    members: Sequence[Member],
    full_votes: int,
    levels: Mapping[int, Sequence[Any]],
    settings: Sequence[Mapping[int, float]],
    layers: Mapping[int, np.ndarray],
    valid: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the members' mean and spread to the valid cells of one region's two maps.

    Each covariate is in `layers`, or else in all the `settings`, which a member averages over.
    """
    n_covariates = len(layers) + len(settings[0])
    region = map_kernel.empty_region(n_covariates)
    space = map_kernel.workspace(n_covariates, max(member.largest_tree for member in members))
    numbers = {}
    for place in range(n_covariates):
        layer = layers[place] if place in layers else np.zeros(valid.shape, np.float32)
        if place in levels and place in layers:
            numbers[place] = level_numbers(layer.ravel(), levels[place]).reshape(layer.shape)
        else:
            map_kernel.place_layer(np.require(layer, np.float32, ["C", "W"]), valid, place, region)
    sums = np.zeros((2, 64, 64, 256))
    for member in members:
        for place, own in numbers.items():
            map_kernel.place_layer(member.rates[place][own], valid, place, region)
        votes = reduce(np.add, (_held_at(own, member, region, space) for own in settings))
        map_kernel.accumulate(votes, region.leaves, sums)
    map_kernel.write_mean_and_spread(sums, len(members), full_votes * len(settings), valid, out)


def _held_at(
    setting: Mapping[int, float], member: Member, region: Region, space: Workspace
) -> np.ndarray:
    """A range of one value prunes every split on it, so the cells' own values are never read."""
    for place, value in setting.items():
        held = member.rates[place][int(value)] if place in member.rates else value
        region.tile_ranges[place] = region.leaf_ranges[:, place] = held
    return member.on_region(region, space)


def rate_arrays(rates: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"rates_{column}": own for column, own in rates.items()}


def rates_from(
    arrays: Mapping[str, np.ndarray], levels: Mapping[int, Sequence[Any]]
) -> dict[int, np.ndarray]:
    rates = {column: arrays[f"rates_{column}"].astype(np.float32) for column in levels}
    for column, own in rates.items():
        if own.shape != (len(levels[column]) + 1,) or not np.isfinite(own).all():
            raise ValueError("its categories do not add up")
    return rates


def with_rates(values: np.ndarray, rates: Mapping[int, np.ndarray]) -> np.ndarray:
    """A copy of the table with each level's number replaced by its rate."""
    values = np.array(values, np.float32, order="C")
    for column, by_level in rates.items():
        values[:, column] = by_level[values[:, column].astype(int)]
    return values
