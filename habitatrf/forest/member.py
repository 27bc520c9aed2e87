"""The members of an ensemble."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from habitatrf.forest.categories import level_numbers
from habitatrf.forest.maps import map_kernel, region_kernel, regroup_kernel
from habitatrf.forest.maps.buffers import reused
from habitatrf.forest.maps.map_kernel import Workspace
from habitatrf.forest.maps.region_kernel import CELLS, LEAVES, REGION, Region, place_layer
from habitatrf.forest.trees import Trees
from habitatrf.forest.walk_kernel import as_program, walk

_WALKED_ROWS = 4096  # more rows than this repay being grouped by their values


class Member(Protocol):
    vote_type: ClassVar[type]

    @property
    def rates(self) -> Mapping[int, np.ndarray]:
        """For each categorical covariate, the number that stands for each level."""

    def votes(self, values: np.ndarray) -> np.ndarray:
        """In proportion to its prediction for each row of an encoded float32 table."""

    @property
    def forest(self) -> "Forest | None":
        """Its voting trees, which set the size of the workspace and how cells are grouped."""

    def add_votes(self, region: Region, space: Workspace, votes: np.ndarray) -> None:
        """To a (leaf, cell) array of its `vote_type`, once its rates are placed in the region."""


@dataclass(frozen=True)
class Forest:
    trees: Trees
    rates: Mapping[int, np.ndarray]
    vote_type: ClassVar[type] = np.int32

    @property
    def forest(self) -> "Forest":
        return self

    @cached_property
    def largest_tree(self) -> int:
        return map_kernel.largest_tree(self.trees.codes)

    def votes(self, values: np.ndarray) -> np.ndarray:
        """The trees that vote presence for each row of an encoded float32 table."""
        values = with_rates(values, self.rates)
        if len(values) > _WALKED_ROWS:
            parts = np.array_split(values, -(-len(values) // REGION**2))
            return np.concatenate([self._votes_as_map(part) for part in parts])
        votes = np.zeros(len(values), np.int32)
        walk(as_program(self.trees.thresholds, self.trees.codes), values, votes)
        return votes

    def _votes_as_map(self, values: np.ndarray) -> np.ndarray:
        columns, cells = (
            np.array(values.T, order="C"),
            np.arange(-(-len(values) // REGION) * REGION),
        )
        region = region_kernel.empty_region(len(columns), cells.reshape(-1, REGION) < len(values))
        for place, column in enumerate(columns):
            place_layer(column, place, region)
        region = regroup_kernel.regrouped(self.trees, region)
        for place, column in enumerate(columns):
            place_layer(column, place, region)
        space = map_kernel.workspace(len(columns), self.largest_tree, 1)
        self.add_votes(region, space, votes := zeros_for(region, "votes", np.int32))
        return region_kernel.as_map(votes, region, 1, len(values))[0].astype(np.int32)

    def add_votes(self, region: Region, space: Workspace, votes: np.ndarray) -> None:
        map_kernel.count_votes(self.trees.thresholds, self.trees.codes, region, space, votes)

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
    region = region_kernel.empty_region(len(layers) + len(settings[0]), valid)
    forests = [member.forest for member in members if member.forest]
    largest = max((forest.largest_tree for forest in forests), default=0)
    space = map_kernel.workspace(region.values.shape[1], largest, len(forests) * len(settings))
    flat = {place: np.require(own, np.float32, ["C", "W"]).ravel() for place, own in layers.items()}
    numbers = {place: level_numbers(flat[place], levels[place]) for place in levels.keys() & flat}

    def place_layers(member: Member, places: Iterable[int]) -> None:
        for place in places:
            layer = member.rates[place][numbers[place]] if place in numbers else flat[place]
            place_layer(layer, place, region)
            space.is_current[:, place] = False

    place_layers(members[0], flat)
    if forests:
        _hold(settings[0], members[0], region)
        splits = len(settings) * sum(len(forest.trees.codes) for forest in forests)
        if regroup_kernel.is_rough(forests[0].trees, splits, region):
            region = regroup_kernel.regrouped(forests[0].trees, region)
            place_layers(members[0], flat)
    sums = [zeros_for(region, name, np.float64) for name in ("sums", "squares")]
    for number, member in enumerate(members):
        place_layers(member, numbers if number else ())
        votes = zeros_for(region, "votes", member.vote_type)
        for setting in settings:
            _hold(setting, member, region)
            member.add_votes(region, space, votes)
        region_kernel.accumulate(votes, region.leaves, *sums)
    full = full_votes * len(settings)
    region_kernel.to_mean_and_spread(*sums, region.leaves, len(members), full)
    for values, own in zip(sums, out, strict=True):
        own[...] = region_kernel.as_map(values, region, *valid.shape)


def zeros_for(region: Region, name: str, dtype: type) -> np.ndarray:
    """A (leaf, cell) array that is zero in the region's leaves. It spoils the last of its name."""
    region_kernel.clear(values := reused(name, (LEAVES, CELLS), dtype), region.leaves)
    return values


def _hold(setting: Mapping[int, float], member: Member, region: Region) -> None:
    """A range of one value prunes every split on it, so the cells' own values are never read."""
    for place, value in setting.items():
        held = member.rates[place][int(value)] if place in member.rates else value
        region.ranges[:, place] = held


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
