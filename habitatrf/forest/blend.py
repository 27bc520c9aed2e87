"""A member that is the mean of several learners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from habitatrf.forest.maps.map_kernel import Workspace
from habitatrf.forest.maps.region_kernel import Region, add_to
from habitatrf.forest.member import Forest, rate_arrays, rates_from, with_rates, zeros_for
from habitatrf.forest.rule_kernel import LOGIT, predict_region
from habitatrf.forest.rules import Rules, inverse_link


@dataclass(frozen=True)
class Blend:
    """Its votes are its predictions."""

    rates: Mapping[int, np.ndarray]
    rules: Mapping[str, Rules]  # by learner
    factor: Rules | None = None  # multiplies their mean
    forest: Forest | None = None  # one more learner, with no rates of its own
    n_trees: int = 0  # in the forest
    curve: np.ndarray | None = None  # calibrates: the margin, a constant, and the terms' weights
    vote_type: ClassVar[type] = np.float32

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

    def add_votes(self, region: Region, space: Workspace, votes: np.ndarray) -> None:
        """The same sums as in `votes`, in the same order, but made in place."""
        used, mean = region.leaves, zeros_for(region, "mean", np.float32)
        if self.forest:
            self.forest.add_votes(region, space, counted := zeros_for(region, "trees", np.int32))
            mean[used] = self._forests_part(counted[used])
        parts = [(own, float(self._share)) for own in self.rules.values()]
        for own, share in [*parts, (self.factor, 0.0)] if self.factor else parts:
            predict_region(own.table, own.depth, own.scale, region, share, mean)
        if self.curve is not None:
            mean[used] = self._calibrated(mean[used])
        add_to(votes, mean, used)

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
