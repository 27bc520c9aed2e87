"""A member that is the mean of several learners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from habitatrf.forest.leaf_kernel import CELLS
from habitatrf.forest.map_kernel import Region, Workspace
from habitatrf.forest.member import Forest, rate_arrays, rates_from, with_rates
from habitatrf.forest.rule_kernel import LEAF_AT, LOGIT, predict_region, ranges_of_squares
from habitatrf.forest.rules import Rules, inverse_link, used_places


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

    @property
    def _share(self) -> np.float32:
        return np.float32(1 / (len(self.rules) + bool(self.forest)))

    def votes(self, values: np.ndarray) -> np.ndarray:
        values, mean = with_rates(values, self.rates), np.zeros(len(values), np.float32)
        if self.forest:
            mean = self._forests_part(self.forest.votes(values))
        for own in self.rules.values():
            mean += self._share * own.at_rows(values)
        return self._calibrated(mean * self.factor.at_rows(values) if self.factor else mean)

    def on_region(self, region: Region, space: Workspace) -> np.ndarray:
        """The same sums as in `votes`, in the same order, but made in place."""
        places, mean = used_places(region), np.zeros((64 * 64, CELLS), np.float32)
        used, ranges = LEAF_AT[places], ranges_of_squares(region.leaf_ranges, places)
        if self.forest:
            votes = self.forest.on_region(region, space).reshape(mean.shape)
            mean[used] = self._forests_part(votes[used])
        parts = [(own, float(self._share)) for own in self.rules.values()]
        for own, share in [*parts, (self.factor, 0.0)] if self.factor else parts:
            predict_region(
                own.table, own.depth, own.scale, region.values, ranges, places, share, mean
            )
        if self.curve is not None:
            mean[used] = self._calibrated(mean[used])
        return mean.reshape(64, 64, CELLS)

    def _forests_part(self, votes: np.ndarray) -> np.ndarray:
        return votes.astype(np.float32) / self.n_trees * self._share

    def _calibrated(self, mean: np.ndarray) -> np.ndarray:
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
