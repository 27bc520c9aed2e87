"""Scores of held-out probabilities."""

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import roc_curve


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


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
