"""Scores of held-out probabilities and densities."""

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import d2_tweedie_score, roc_curve

_POWER = 1.5  # catches vary about as their mean to this power
_FLOOR = 1e-3  # of the mean: a catch where none was predicted would cost an infinite deviance


def auc(probability: np.ndarray, presence: np.ndarray) -> float:
    """The chance that a presence outranks an absence, a tie counting half. NaN with one class."""
    present = np.asarray(presence, dtype=bool)
    presences, absences = int(present.sum()), int((~present).sum())
    if not (presences and absences):
        return np.nan
    wins = rankdata(probability)[present].sum() - presences * (presences + 1) / 2
    return float(wins / (presences * absences))


def best_threshold(probability: np.ndarray, presence: np.ndarray) -> float:
    """The threshold of maximum sensitivity + specificity; at or above it counts as presence."""
    false_rate, true_rate, thresholds = roc_curve(presence, probability, drop_intermediate=False)
    return float(thresholds[1:][np.argmax((true_rate - false_rate)[1:])])


def score(
    probability: np.ndarray, presence: np.ndarray, threshold: float | None = None
) -> dict[str, float]:
    """AUC and RMSE, and the rest at `threshold`, by default the best. NaN where undefined.

    >>> scores = score(np.array([0.1, 0.6, 0.5, 0.9]), np.array([0, 0, 1, 1]))
    >>> scores["auc"], scores["tss"]
    (0.75, 0.5)
    """
    present = np.asarray(presence, dtype=bool)
    both_classes = present.any() and not present.all()
    names = ("auc", "tss", "rmse", "sensitivity", "specificity", "ppv", "npv", "threshold")
    scores = {"n": len(present), **dict.fromkeys(names, np.nan)}
    scores.update(auc=auc(probability, present), rmse=_mean((probability - present) ** 2) ** 0.5)
    if threshold is None and both_classes:
        threshold = best_threshold(probability, present)
    if threshold is None:
        return scores
    called = probability >= threshold
    scores.update(
        tss=_mean(called[present]) - _mean(called[~present]),
        sensitivity=_mean(called[present]),
        specificity=_mean(~called[~present]),
        threshold=threshold,
    )
    if both_classes:
        scores.update(ppv=_mean(present[called]), npv=_mean(~present[~called]))
    return scores


def deviance_explained(predicted: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> float:
    """The share of a constant density's Tweedie deviance. NaN if all rows saw the same."""
    if len(observed) < 2 or not np.ptp(observed):
        return np.nan
    mean = np.average(observed, weights=weights)
    floored = np.maximum(predicted / mean, _FLOOR)
    return float(d2_tweedie_score(observed / mean, floored, sample_weight=weights, power=_POWER))


def density_scores(
    predicted: np.ndarray, observed: np.ndarray, effort: np.ndarray
) -> dict[str, float]:
    """NaN where undefined.

    >>> density_scores(np.array([1.0, 3]), np.array([1.0, 3]), np.ones(2))["deviance_explained"]
    1.0
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ranks = rankdata([predicted, observed], axis=1) - (len(observed) + 1) / 2
        return {
            "n": len(observed),
            "deviance_explained": deviance_explained(predicted, observed, effort),
            "rank_correlation": ranks[0] @ ranks[1] / np.prod(np.linalg.norm(ranks, axis=1)),
            "observed_over_predicted": (observed @ effort) / (predicted @ effort),
        }


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
