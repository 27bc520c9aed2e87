"""A member that is the mean of several learners."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from habitatrf.forest.leaf_kernel import CELLS
from habitatrf.forest.map_kernel import Region, Workspace
from habitatrf.forest.member import Forest, rate_arrays, rates_from, with_rates
from habitatrf.forest.rule_kernel import LEAF_AT
from habitatrf.forest.rules import LOGIT, Rules, inverse_link, used_places


@dataclass(frozen=True)
class Blend:
    """Its votes are its predictions."""

    rates: Mapping[int, np.ndarray]
    rules: Mapping[str, Rules]  # by learner
    factor: Rules | None = None  # multiplies their mean
    forest: Forest | None = None  # one more learner, with no rates of its own
    n_trees: int = 0  # in the forest
    curve: np.ndarray | None = None  # calibrates: the margin, a constant, and the terms' weights

    @property
    def largest_tree(self) -> int:
        return self.forest.largest_tree if self.forest else 0

    def votes(self, values: np.ndarray) -> np.ndarray:
        values = with_rates(values, self.rates)
        return self._mean(lambda own: own.at_rows(values), lambda own: own.votes(values))

    def on_region(self, region: Region, space: Workspace) -> np.ndarray:
        places = used_places(region)
        leaves = np.divmod(LEAF_AT[places], 64)
        votes = np.zeros((64, 64, CELLS), np.float32)
        votes[leaves] = self._mean(
            lambda own: own.on_region(region, places),
            lambda own: own.on_region(region, space)[leaves],
        )
        return votes

    def _mean(
        self, ask: Callable[[Rules], np.ndarray], count: Callable[[Forest], np.ndarray]
    ) -> np.ndarray:
        parts = [ask(own) for own in self.rules.values()]
        if self.forest:
            parts.append(count(self.forest).astype(np.float32) / self.n_trees)
        mean = parts[0]
        for part in parts[1:]:
            mean += part
        mean /= len(parts)
        if self.factor:
            mean *= ask(self.factor)
        if self.curve is None:
            return mean
        margin, base, low, high = self.curve.tolist()
        rise, fall = curve_terms(mean, margin)
        return inverse_link(base + low * rise + high * fall, LOGIT)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = rate_arrays(self.rates) | (self.forest.arrays() if self.forest else {})
        for name, rules in {**self.rules, "factor": self.factor}.items():
            arrays |= rules.arrays(name) if rules else {}
        return arrays if self.curve is None else arrays | {"curve": self.curve}

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        n_trees: int,
        n_covariates: int,
        levels: Mapping[int, Sequence[Any]],
    ) -> "Blend":
        names = [key.removesuffix("_scale") for key in arrays if key.endswith("_scale")]
        rules = {name: Rules.from_arrays(arrays, name, n_covariates) for name in names}
        factor, curve, forest = rules.pop("factor", None), arrays.get("curve"), None
        if "codes" in arrays or not rules:
            forest = Forest.from_arrays(arrays, n_trees, n_covariates, {})
        if curve is not None and not (
            curve.shape == (4,) and 0 < curve[0] < 0.5 and np.isfinite(curve).all()
        ):
            raise ValueError("its calibration is impossible")
        return cls(rates_from(arrays, levels), rules, factor, forest, n_trees, curve)


def curve_terms(scores: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of beta calibration (Kull et al. 2017), with scores kept `margin` from 0 and 1."""
    inside = margin + (1 - 2 * margin) * scores
    return np.log(inside), -np.log(1 - inside)
