"""Scores of held-out probabilities."""

import numpy as np
from sklearn.metrics import roc_auc_score, roc_curve


def best_threshold(probability: np.ndarray, presence: np.ndarray) -> float:
    """The threshold of maximum sensitivity + specificity; at or above it counts as presence."""
    false_rate, true_rate, thresholds = roc_curve(presence, probability, drop_intermediate=False)
    return float(thresholds[1:][np.argmax((true_rate - false_rate)[1:])])


def score(probability: np.ndarray, presence: np.ndarray) -> dict[str, float]:
    """AUC and RMSE, and the rest at the best threshold. NaN where a score is undefined.

    >>> scores = score(np.array([0.1, 0.6, 0.5, 0.9]), np.array([0, 0, 1, 1]))
    >>> scores["auc"], scores["tss"]
    (0.75, 0.5)
    """
    present = np.asarray(presence, dtype=bool)
    names = ("auc", "tss", "rmse", "sensitivity", "specificity", "ppv", "npv", "threshold")
    scores = {"n": len(present), **dict.fromkeys(names, np.nan)}
    scores["rmse"] = _mean((probability - present) ** 2) ** 0.5
    if present.any() and not present.all():
        threshold = best_threshold(probability, present)
        called = probability >= threshold
        scores.update(
            auc=float(roc_auc_score(present, probability)),
            tss=_mean(called[present]) - _mean(called[~present]),
            sensitivity=_mean(called[present]),
            specificity=_mean(~called[~present]),
            ppv=_mean(present[called]),
            npv=_mean(~present[~called]),
            threshold=threshold,
        )
    return scores


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan
