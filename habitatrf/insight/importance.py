"""Held-out permutation importance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, require_at_least
from habitatrf.forest.member import Member
from habitatrf.insight.probing import MAX_ROWS, at_most, probe_forests, spread_over_forests
from habitatrf.models.protocol import HabitatModel, encoded_rows
from habitatrf.models.scores import auc

_MOST_SHUFFLES = 5
_OTHER_ROWS = "Importance needs the rows that the model was fitted to, in the same order."


def permutation_importance(
    model: HabitatModel, X: Any, *, max_rows: int = MAX_ROWS, random_state: int = 0
) -> pd.DataFrame:
    """How far each forest's held-out AUC falls when one covariate is shuffled.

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
    held_out_votes = np.round(model.held_out * model.full_votes)
    probe = _Shuffling(model.folds_, model.observed, held_out_votes, max_rows, random_state)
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


@dataclass(frozen=True)
class _Shuffling:
    folds: np.ndarray
    presence: np.ndarray
    held_out_votes: np.ndarray
    max_rows: int
    seed: int

    def __call__(self, forest: Member, number: int, values: np.ndarray) -> np.ndarray:
        """The fall in AUC for each covariate."""
        random = np.random.default_rng([self.seed, number])
        fold = np.flatnonzero(self.folds == number)
        by_class = [fold[self.presence[fold] == label] for label in (0, 1)]
        rows = np.concatenate([at_most(self.max_rows // 2, own, random) for own in by_class])
        votes = forest.votes(values[rows])
        if not np.array_equal(votes, self.held_out_votes[rows]):
            raise InputError(f"X does not give the model's held-out probabilities. {_OTHER_ROWS}")

        n_covariates, presence = values.shape[1], self.presence[rows]
        shuffles = min(_MOST_SHUFFLES, self.max_rows // len(rows))
        altered = np.tile(values[rows], (n_covariates, shuffles, 1, 1))
        for place, shuffle in np.ndindex(n_covariates, shuffles):
            # From the whole fold, so that a balanced subsample does not change what is drawn.
            donors = random.choice(fold, len(rows), replace=False)
            altered[place, shuffle, :, place] = values[donors, place]
        shuffled = forest.votes(altered.reshape(-1, n_covariates)).reshape(-1, len(rows))
        falls = auc(votes, presence) - np.array([auc(again, presence) for again in shuffled])
        return falls.reshape(n_covariates, shuffles).mean(axis=1)
