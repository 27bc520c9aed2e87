"""Extra trees and boosting, for a rate or for a chance.

Both take a float32 table of `values`, each row's `target`, and its `weights`.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import logit
from sklearn.tree import ExtraTreeRegressor

from habitatrf.forest.boost_kernel import BINS, RIDGE, grow_round
from habitatrf.forest.rule_kernel import IDENTITY, LOG
from habitatrf.forest.rules import Rules, Tree, inverse_link

MIN_LEAF, N_ROUNDS = 5, 150
MOST_ROWS = 20_000  # that one extra tree sees, which bounds its size
_COVARIATE_SHARE = 2 / 3
_RATE, _LEAVES, _BOOSTED_MIN_LEAF = 0.05, 8, 20
_FACTOR_PRIOR = 2.0  # rows that pull a level's factor towards 1


def grow_extra_trees(
    values: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    n_trees: int,
    min_leaf: int,
    random: np.random.Generator,
) -> Rules:
    """The mean of randomised trees. A leaf holds its weighted mean, which keeps totals right."""
    mean, trees = np.average(target, weights=weights), []
    for _ in range(n_trees):
        rows = random.choice(len(values), min(len(values), MOST_ROWS), replace=False)
        grower = ExtraTreeRegressor(
            min_samples_leaf=min_leaf,
            max_features=round(_COVARIATE_SHARE * values.shape[1]),
            random_state=random.integers(2**31),
        )
        # Scaled, as scikit-learn takes a tiny variance for none.
        shares = target[rows] / mean, weights[rows] / weights.mean()
        tree = grower.fit(np.asfortranarray(values[rows]), *shares, check_input=False).tree_
        splits = tree.children_left, tree.children_right, tree.feature, tree.threshold
        trees.append(Tree(*splits, tree.value.ravel() * mean / n_trees))
    return Rules.of(trees, IDENTITY)


def boost(
    values: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    link: int,
    n_rounds: int,
    levels: Mapping[int, int],
) -> tuple[Rules, Rules | None]:
    """A sum of small trees on the scale of the link, by Poisson or binomial loss.

    With the log link, each column in `levels` (which holds ranks, from 0 to less than its number
    there) also gets a factor for each level, refitted every round. They are returned apart, and
    multiply the prediction.
    """
    edges = [_edges(column) for column in values.T]
    bins = np.column_stack(list(map(np.searchsorted, edges, values.T))).astype(np.uint8)
    mean = np.average(target, weights=weights)
    weights = weights / weights.mean() / (mean if link == LOG else 1)
    start = np.log(mean) if link == LOG else logit(mean)
    scores, trees = np.full(len(values), start), []
    effects = {column: np.zeros(count) for column, count in levels.items()}
    for _ in range(n_rounds):
        for column, effect in effects.items():
            _refit_factors(values[:, column].astype(int), target, weights, scores, effect)
        fitted = inverse_link(scores, link)
        curvature = weights * (fitted if link == LOG else fitted * (1 - fitted))
        nodes, sums, leaf_of = grow_round(
            bins, weights * (target - fitted), curvature, _LEAVES, _BOOSTED_MIN_LEAF
        )
        newton = sums[:, 0] / (sums[:, 1] + RIDGE)
        # One huge catch would carry Newton's step far past the leaf's own mean, log1p(newton).
        steps = np.minimum(_RATE * newton, np.log1p(np.maximum(newton, 0)))
        scores += steps[leaf_of]
        cuts = [edges[column][last] if left > 0 else 0 for left, column, last in nodes]
        trees.append(Tree(nodes[:, 0], nodes[:, 0] + 1, nodes[:, 1], np.array(cuts, float), steps))
    if link == LOG:  # small steps leave the total a little off
        start += np.log((weights @ target) / (weights @ np.exp(scores)))
    stairs = [tree for column, effect in effects.items() for tree in _stairs(column, effect)]
    return Rules.of([_constant(start), *trees], link), Rules.of(stairs, LOG) if stairs else None


def _edges(column: np.ndarray) -> np.ndarray:
    """Thresholds halfway between neighbouring values, which make bins of about equal counts."""
    distinct = np.unique(column)
    above = np.arange(1, len(distinct))
    if len(distinct) > BINS:
        quantiles = np.quantile(column, np.arange(1, BINS) / BINS, method="lower")
        above = np.unique(np.searchsorted(distinct, quantiles).clip(0, len(distinct) - 2)) + 1
    return distinct[above - 1] / 2 + distinct[above] / 2


def _refit_factors(
    level: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    effect: np.ndarray,
) -> None:
    """Change `effect` and `scores` so that each level's total is right, but for the prior.

    The prior is counted in the level's own rows, since gears may differ a thousandfold in units.
    """
    seen, expected, rows = (
        np.bincount(level, amounts, len(effect))
        for amounts in (weights * target, weights * np.exp(scores - effect[level]), target > 0)
    )
    ratio = np.divide(seen, expected, out=1 / (1 + expected / _FACTOR_PRIOR), where=rows > 0)
    refitted = np.log(ratio) * np.where(rows > 0, rows / (rows + _FACTOR_PRIOR), 1)
    scores += (refitted - effect)[level]
    effect[:] = refitted


def _constant(value: float) -> Tree:
    none = np.array([-1])
    return Tree(none, none, none, none, np.array([value]))


def _stairs(column: int, effect: np.ndarray) -> list[Tree]:
    """Trees whose sum is `effect[rank]`."""
    left, covariate = np.array([1, -1, -1]), np.full(3, column)
    return [_constant(effect[0])] + [
        Tree(left, left + 1, covariate, np.full(3, rank + 0.5), np.array([0, 0, rise]))
        for rank, rise in enumerate(np.diff(effect))
    ]
