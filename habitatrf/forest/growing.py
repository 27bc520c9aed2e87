"""Growing one forest's trees on balanced bags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from habitatrf.errors import InputError
from habitatrf.forest.bag_kernel import draw_bag, random_words
from habitatrf.forest.grow_kernel import LARGEST_BAG, Room, grow_trees, ranks_of
from habitatrf.forest.trees import Trees

GROWERS = ("presorted", "scikit-learn")
_MOST_DRAWS = 1 << 20  # of the trees that are grown in one call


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
    def class_rows(self) -> tuple[np.ndarray, ...]:
        return tuple(np.flatnonzero(self.presence == label) for label in (0, 1))

    @cached_property
    def ranks(self) -> np.ndarray:
        return ranks_of(self.values)

    @cached_property
    def per_class(self) -> int:
        return min(*map(len, self.class_rows), self.max_per_class or len(self.presence))

    def draw_bag(self, tree: int) -> tuple[np.ndarray, int]:
        """The rows that a tree draws, and the seed of its choices of covariates."""
        drawn = np.empty((2, self.per_class), np.int64)
        return drawn.ravel(), draw_bag(self._words(tree), self.class_rows, drawn)

    def _words(self, tree: int) -> np.ndarray:
        """Every tree has its own random stream, so it is the same tree on any worker."""
        entropy, forest = self.seed
        stream = np.random.SeedSequence(entropy, spawn_key=(forest, tree))
        return random_words(stream, len(self.presence), self.per_class)

    def grow(self, trees: range) -> Trees:
        if self.grower != "presorted":
            return Trees.join([Trees.from_sklearn(self.sklearn_tree(tree).tree_) for tree in trees])
        if (draws := 2 * self.per_class) > LARGEST_BAG:
            raise InputError(f"Set `max_per_class` to at most {LARGEST_BAG // 2:,}.")
        rows = self.values, self.ranks, self.presence, self.class_rows
        room, grown = Room.of(self.values.shape[1], draws), []
        for batch in np.array_split(trees, min(len(trees) * draws // _MOST_DRAWS + 1, len(trees))):
            words = np.array([self._words(tree) for tree in batch])
            settings = self.per_class, self.max_features, self.min_leaf
            grown.append(Trees(*grow_trees(*rows, words, *settings, room)))
        return Trees.join(grown)

    def sklearn_tree(self, tree: int) -> DecisionTreeClassifier:
        drawn, seed = self.draw_bag(tree)
        bag, weights = np.unique(drawn, return_counts=True)
        grower = DecisionTreeClassifier(
            max_features=self.max_features, min_samples_leaf=self.min_leaf, random_state=seed
        )
        values = np.asfortranarray(self.values[bag])
        return grower.fit(values, self.presence[bag], weights.astype(float), check_input=False)
