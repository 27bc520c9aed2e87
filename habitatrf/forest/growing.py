"""Growing one forest's trees on balanced bags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from habitatrf.errors import InputError
from habitatrf.forest.bag_kernel import draw_bag
from habitatrf.forest.grow_kernel import LARGEST_BAG, Room, grow_tree, sorted_rows
from habitatrf.forest.trees import Trees

GROWERS = ("presorted", "scikit-learn")


@dataclass(frozen=True)
class Training:
    """One forest's rows, with categories already turned into rates."""

    values: np.ndarray  # float32 (row, covariate)
    presence: np.ndarray  # uint8
    max_features: int
    max_per_class: int | None
    seed: tuple[int, int]  # the ensemble's, and the forest's number
    grower: str
    min_leaf: int = 1

    @cached_property
    def class_rows(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.presence == label) for label in (0, 1)]

    @cached_property
    def order(self) -> np.ndarray:
        return sorted_rows(self.values)

    @cached_property
    def per_class(self) -> int:
        return min(*map(len, self.class_rows), self.max_per_class or len(self.presence))

    def draw_bag(self, tree: int) -> tuple[np.ndarray, int]:
        """The rows that a tree draws, and the seed of its choices of covariates.

        Every tree has its own random stream, so it is the same tree on any worker.
        """
        entropy, forest = self.seed
        stream = np.random.SeedSequence(entropy, spawn_key=(forest, tree))
        return draw_bag(stream, self.class_rows, self.per_class)

    def grow(self, trees: range) -> Trees:
        if self.grower != "presorted":
            return Trees.join([Trees.from_sklearn(self.sklearn_tree(tree).tree_) for tree in trees])
        if (draws := 2 * self.per_class) > LARGEST_BAG:
            raise InputError(f"Set `max_per_class` to at most {LARGEST_BAG // 2:,}.")
        room, grown = Room.of(self.values.shape[1], draws), []
        for drawn, seed in map(self.draw_bag, trees):
            thresholds, codes = np.empty(draws + 1, np.float32), np.empty(draws + 1, np.uint16)
            rows = self.values, self.order, self.presence, drawn
            splits = grow_tree(
                *rows, self.max_features, self.min_leaf, seed, room, thresholds, codes
            )
            grown.append(Trees(thresholds[:splits], codes[:splits]))
        return Trees.join(grown)

    def sklearn_tree(self, tree: int) -> DecisionTreeClassifier:
        drawn, seed = self.draw_bag(tree)
        bag, weights = np.unique(drawn, return_counts=True)
        grower = DecisionTreeClassifier(
            max_features=self.max_features, min_samples_leaf=self.min_leaf, random_state=seed
        )
        values = np.asfortranarray(self.values[bag])
        return grower.fit(values, self.presence[bag], weights.astype(float), check_input=False)
