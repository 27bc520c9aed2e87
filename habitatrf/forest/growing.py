"""Growing one forest's trees on balanced bags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from habitatrf.forest.grow_kernel import grow_tree, sorted_entries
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
    def signs(self) -> np.ndarray:
        return 2 * self.presence.astype(np.int8) - 1

    @cached_property
    def entries(self) -> np.ndarray:
        return sorted_entries(self.values)

    def draw_bag(self, tree: int) -> tuple[np.ndarray, int]:
        """How often a tree draws each row, and the seed of its choices of covariates.

        Every tree has its own random stream, so it is the same tree on any worker.
        """
        entropy, forest = self.seed
        random = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(forest, tree)))
        draws = min(*map(len, self.class_rows), self.max_per_class or len(self.presence))
        drawn = np.concatenate([random.choice(rows, draws) for rows in self.class_rows])
        return np.bincount(drawn, minlength=len(self.presence)), int(random.integers(2**31))

    def grow(self, trees: range) -> Trees:
        if self.grower == "presorted":
            return Trees.join([self._presorted_tree(tree) for tree in trees])
        return Trees.join([Trees.from_sklearn(self.sklearn_tree(tree).tree_) for tree in trees])

    def _presorted_tree(self, tree: int) -> Trees:
        draws, seed = self.draw_bag(tree)
        # A class has at least as many rows as draws, so no row is drawn 128 times.
        weights = draws.astype(np.int8) * self.signs
        room = np.count_nonzero(weights) + 1
        thresholds, codes = np.empty(room, np.float32), np.empty(room, np.uint16)
        splits = grow_tree(
            self.values,
            self.entries,
            weights,
            self.max_features,
            self.min_leaf,
            seed,
            thresholds,
            codes,
        )
        return Trees(thresholds[:splits], codes[:splits])

    def sklearn_tree(self, tree: int) -> DecisionTreeClassifier:
        weights, seed = self.draw_bag(tree)
        bag = np.flatnonzero(weights)
        grower = DecisionTreeClassifier(
            max_features=self.max_features, min_samples_leaf=self.min_leaf, random_state=seed
        )
        values = np.asfortranarray(self.values[bag])
        return grower.fit(values, self.presence[bag], weights[bag].astype(float), check_input=False)
