"""Held-out permutation importance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, require_at_least
from habitatrf.forest.member import Member
from habitatrf.insight.probing import MAX_ROWS, at_most, probe_forests, spread_over_forests
from habitatrf.models.protocol import HabitatModel, encoded_rows

_MOST_SHUFFLES = 5
_OTHER_ROWS = "Importance needs the rows that the model was fitted to, in the same order."


def permutation_importance(
    model: HabitatModel, X: Any, *, max_rows: int = MAX_ROWS, random_state: int = 0
) -> pd.DataFrame:
    """How far each member's held-out score falls when one covariate is shuffled.

    The score is the AUC of a presence model, and the deviance explained by a density model.

    Parameters
    ----------
    model : HabitatModel
        A fitted model.
    X : DataFrame or array
        The rows that it was fitted to, in the same order.
    max_rows : int, default 1000
        The most rows of its own fold on which a forest is scored, up to half from each class. A
        small fold is shuffled up to five times.
    random_state : int, default 0
        The seed of the shuffles.

    Returns
    -------
    DataFrame
        `covariate`; `importance`, the mean fall (near or below zero is of no use); its `sd`,
        `lowest` and `highest` over forests; and the number of `forests` that have a score.

    Examples
    --------
    >>> from habitatrf import EnsembleForest
    >>> sites = pd.DataFrame(np.random.default_rng(0).random((300, 2)), columns=["noise", "depth"])
    >>> model = EnsembleForest(3, 20, max_features=2, random_state=0).fit(sites, sites.depth < 0.4)
    >>> permutation_importance(model, sites)["covariate"].tolist()
    ['depth', 'noise']
    """
    require_at_least("max_rows", max_rows, 2)
    values = encoded_rows(model, X)
    if len(values) != len(model.folds_):
        raise InputError(f"X has {len(values):,} rows, not {len(model.folds_):,}. {_OTHER_ROWS}")
    held_out = _HeldOut(model.folds_, model.observed, model.weights, model.held_out)
    probe = _Shuffling(held_out, model._skill, model.full_votes, max_rows, random_state)
    falls = np.array(probe_forests(probe, model, values, "Shuffling the covariates"))
    falls = falls[np.isfinite(falls).all(axis=1)]
    if not len(falls):
        raise InputError(
            "No fold holds both presences and absences, so there is no held-out AUC to measure "
            "importance by. Use other folds."
        )
    table = pd.DataFrame(
        {
            "covariate": model.covariates,
            **spread_over_forests(falls, "importance"),
            "forests": len(falls),
        }
    )
    return table.sort_values("importance", ascending=False, kind="stable", ignore_index=True)


class _HeldOut(NamedTuple):
    folds: np.ndarray
    observed: np.ndarray
    weights: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True)
class _Shuffling:
    rows: _HeldOut
    skill: Callable[[np.ndarray, np.ndarray, np.ndarray], float]
    full_votes: int
    max_rows: int
    seed: int

    def __call__(self, forest: Member, number: int, values: np.ndarray) -> np.ndarray:
        """The fall in skill for each covariate."""
        random = np.random.default_rng([self.seed, number])
        fold = np.flatnonzero(self.rows.folds == number)
        by_class = [fold[(self.rows.observed[fold] > 0) == label] for label in (False, True)]
        drawn = [at_most(self.max_rows // 2, own, random) for own in by_class]
        rows = np.concatenate(drawn)
        sizes = np.array([len(own) for own in drawn])
        stands_for = np.repeat([len(own) for own in by_class] / np.maximum(sizes, 1), sizes)
        seen = self.rows.observed[rows], self.rows.weights[rows] * stands_for
        n_covariates = values.shape[1]
        shuffles = min(_MOST_SHUFFLES, self.max_rows // len(rows))
        altered = np.tile(values[rows], (n_covariates, shuffles, 1, 1))
        for place, shuffle in np.ndindex(n_covariates, shuffles):
            # From the whole fold, so that a balanced subsample does not change what is drawn.
            donors = random.choice(fold, len(rows), replace=False)
            altered[place, shuffle, :, place] = values[donors, place]
        votes = forest.votes(np.vstack([values[rows], altered.reshape(-1, n_covariates)]))
        predicted, *shuffled = votes.reshape(-1, len(rows)) / self.full_votes
        # Not exactly: another processor may round an exponential the other way.
        if not np.allclose(predicted, self.rows.predicted[rows], rtol=1e-5, atol=0):
            raise InputError(f"X does not give the model's held-out predictions. {_OTHER_ROWS}")
        skills = [self.skill(again, *seen) for again in shuffled]
        falls = self.skill(predicted, *seen) - np.array(skills)
        return falls.reshape(n_covariates, shuffles).mean(axis=1)
