"""The designs that a backtest compares. They are given no later catch to learn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, collect_messages, note, warn
from habitatrf.models.density import DensityModel
from habitatrf.models.presence import EnsembleForest
from habitatrf.strata.classes import classify
from habitatrf.strata.optimal import StrataPlan, optimal_strata
from habitatrf.strata.thresholds import design_thresholds
from habitatrf.survey.design.allocation import allocate_sites

RANDOM, PRESENT, PUBLISHED = "simple random", "present strata", "three classes"
OPTIMAL, SHARED = "optimal strata", "shared strata"
_FOLDS, _TREES = 5, 60  # the classes hardly change with more


@dataclass(frozen=True)
class Design:
    """Each later sample's stratum, and the relative number of sites on a unit of its area."""

    strata: np.ndarray
    rates: np.ndarray

    @classmethod
    def even(cls, strata: Any) -> "Design":
        return cls(pd.factorize(np.asarray(strata))[0], np.ones(len(strata)))

    @classmethod
    def by(cls, plan: StrataPlan, predicted: Any) -> "Design":
        classes = plan.classify(predicted).values - 1
        return cls(classes, (plan.shares / plan.area_shares)[classes])


@dataclass(frozen=True)
class Past:
    """The earlier years' samples, and the covariates of the later ones."""

    covariates: pd.DataFrame
    catches: pd.DataFrame
    effort: np.ndarray
    later: pd.DataFrame
    seed: int

    def designs(self, n_classes: int | None) -> dict[str, dict[str, Design]]:
        """By species, then by name."""
        designs, held_out, ahead = {}, {}, {}
        observed = self.catches.div(self.effort, axis=0)
        for name in self.catches:
            try:
                held_out[name], ahead[name] = self.predictions(name)
                plan = optimal_strata(held_out[name], observed[name], n_classes)
            except InputError as error:
                if self.catches.shape[1] == 1:
                    raise
                warn(f"{name} gets no backtest. {error}")
                continue
            designs[name] = self._published(name) | {OPTIMAL: Design.by(plan, ahead[name])}
        if len(designs) > 1:
            predicted = pd.DataFrame({name: held_out[name] for name in designs})
            shared = Design.by(
                optimal_strata(predicted, observed, n_classes, seed=self.seed), ahead
            )
            designs = {name: own | {SHARED: shared} for name, own in designs.items()}
        return designs

    def predictions(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        model = DensityModel(_FOLDS, random_state=self.seed)
        model.fit(self.covariates, self.catches[name], effort=self.effort)
        return model.oof_density_, model.predict(self.later)

    def _published(self, name: str) -> dict[str, Design]:
        """A presence forest, its nested thresholds, and Neyman allocation on raw sds."""
        present = self.catches[name].to_numpy() > 0
        tried = min(4, self.covariates.shape[1])
        try:
            with collect_messages():
                forest = EnsembleForest(_FOLDS, _TREES, max_features=tried, random_state=self.seed)
                cutoffs = design_thresholds(forest.fit(self.covariates, present).held_out, present)
                classes = classify(forest.held_out, cutoffs).values
                pilot = {"stratum": classes, "count": self.catches[name].to_numpy() / self.effort}
                areas = np.bincount(classes, minlength=4)[1:].clip(1)
                strata = pd.DataFrame({"stratum": [1, 2, 3], "area": areas})
                sites = allocate_sites(strata, 1000, method="neyman", pilot=pd.DataFrame(pilot))
        except InputError as error:
            note(f"{name} cannot be given the published three classes. {error}")
            return {}
        later = classify(forest.expected(self.later), cutoffs).values - 1
        return {PUBLISHED: Design(later, (sites["sites"].to_numpy() / areas)[later])}


def variances(design: Design, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sites x the variance of the mean, if `values` are the population; for each row of weights.

    >>> float(variances(Design.even([0, 0, 1, 1]), np.array([0, 2, 10, 12]), np.ones((1, 4)))[0])
    2.0
    """
    strata, n = np.unique(design.strata, return_inverse=True, return_counts=True)[1:]
    members = np.argsort(strata, kind="stable")
    areas, sums, squares, sites = (
        np.add.reduceat((weights * own)[:, members], np.cumsum(n) - n, axis=1)
        for own in (1, values, values**2, design.rates)
    )
    spreads = np.maximum(squares / areas - (sums / areas) ** 2, 0) * n / np.maximum(n - 1, 1)
    # A stratum with one sample shows no variance, and takes the others' mean.
    known = areas * (n > 1) + 1e-300
    spreads[:, n == 1] = np.average(spreads, 1, known)[:, None]
    return sites.sum(axis=1) * (areas**2 * spreads / sites).sum(axis=1) / areas.sum(axis=1) ** 2
