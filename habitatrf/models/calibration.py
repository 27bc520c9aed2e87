"""Turning a score that ranks places into a frequency."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from habitatrf.errors import InputError
from habitatrf.forest.blend import curve_terms

_MARGINS = (0.001, 0.01, 0.05, 0.2)  # a wide one suits forests that are often unanimous
_UNCHANGED = np.array([0.0, 1.0, 1.0])
_PULL = 0.1  # towards the unchanged score, so that classes which part cleanly have a finite curve


def fit_curve(scores: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """The margin and weights of the likeliest curve that never falls, from held-out scores."""
    if len(np.unique(presence)) < 2:
        raise InputError(
            "`calibrate` needs surveyed presences and absences, each in two folds or more. "
            "Presence-only and background rows cannot show how often a species is there."
        )
    fits = {}
    for margin in _MARGINS:
        terms = np.column_stack([np.ones(len(scores)), *curve_terms(scores, margin)])
        limits = [(None, None), (0, None), (0, None)]
        fits[margin] = minimize(_loss, _UNCHANGED, (terms, presence), jac=True, bounds=limits)
    margin = min(fits, key=lambda own: fits[own].fun)
    return np.r_[margin, fits[margin].x]


def _loss(weights: np.ndarray, terms: np.ndarray, presence: np.ndarray) -> tuple[float, np.ndarray]:
    logits, change = terms @ weights, weights - _UNCHANGED
    value = np.sum(np.logaddexp(0, logits) - presence * logits) + _PULL * change @ change / 2
    return value, terms.T @ (expit(logits) - presence) + _PULL * change
