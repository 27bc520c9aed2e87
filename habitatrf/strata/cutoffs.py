"""Cutoffs calibrated on counts, by ordinal regression."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, logit

from habitatrf.errors import InputError, require_choice, warn
from habitatrf.strata.classes import CLASS_NAMES
from habitatrf.strata.count_classes import count_classes
from habitatrf.strata.thresholds import checked_sites

CALIBRATED_RULES = ("crossing", "intercept")
_PRIOR_SCALE = 2.5
_Z_95 = 1.959964
_FEW_SITES = 5

Pair = tuple[float, float]


@dataclass(frozen=True)
class CutoffFit:
    """The model `P(class <= k) = expit(zeta[k] - slope * x)`, and the cutoffs read from it.

    Attributes
    ----------
    cutoffs : tuple of float
        The probabilities that part low from medium, and medium from high.
    intervals : tuple
        The lower and upper 95% limit of each cutoff.
    slope : float
        On x, which is the probability's logit, or under the rule "intercept" the probability.
    zeta : tuple of float
        The two intercepts.
    class_sizes : tuple of int
        The number of sites with low, medium and high counts.
    bins, rule : str
        As given to `fit_cutoffs`.
    classes : numpy.ndarray
        Each site's class of count, 1 to 3.
    """

    cutoffs: Pair
    intervals: tuple[Pair, Pair]
    slope: float
    zeta: Pair
    class_sizes: tuple[int, ...]
    bins: str
    rule: str
    classes: np.ndarray = field(repr=False, compare=False)

    def class_probabilities(self, probability: ArrayLike) -> np.ndarray:
        """The chance of a low, a medium and a high count.

        Parameters
        ----------
        probability : array_like
            Predicted probabilities of presence.

        Returns
        -------
        numpy.ndarray
            A row for each, and three columns that add up to 1.
        """
        predictor = _predictor(np.atleast_1d(np.asarray(probability, dtype=float)), self.rule)
        at_most = expit(np.array(self.zeta) - self.slope * predictor[:, None])
        return np.diff(at_most, axis=1, prepend=0, append=1)


def fit_cutoffs(
    probability: ArrayLike, counts: ArrayLike, *, bins: str = "log", rule: str = "crossing"
) -> CutoffFit:
    """Find the probabilities that part low from medium, and medium from high counts.

    Positive counts are clustered in three, and the classes are regressed on the probability.

    Parameters
    ----------
    probability : array_like
        Each site's predicted probability; held out, if the site trained the model.
    counts : array_like
        What was counted there.
    bins : {"log", "raw"}, default "log"
        The scale on which counts are clustered.
    rule : {"crossing", "intercept"}, default "crossing"
        "crossing" gives the probability at which a higher class becomes more likely than not;
        "intercept" transforms the model's intercepts back.

    Returns
    -------
    CutoffFit
        The cutoffs, their intervals and the model.
    """
    require_choice("bins", bins, ("log", "raw"))
    require_choice("rule", rule, CALIBRATED_RULES)
    probability, counts = checked_sites(probability, counts)
    classes = count_classes(counts, log=bins == "log")
    predictor = _predictor(probability, rule)
    estimate, covariance = _posterior_mode(predictor, classes)
    slope, zeta = float(estimate[0]), estimate[1:]
    if slope <= 0 or np.ptp(predictor) == 0:
        raise InputError(
            f"Counts do not rise with the predicted probability (slope {slope:.3g}), so they give "
            "no cutoffs. Check that the counts belong to these sites, or use design thresholds."
        )
    if rule == "crossing":
        links, gradients = zeta / slope, np.column_stack([-zeta / slope**2, np.eye(2) / slope])
    else:
        links, gradients = zeta, np.eye(3)[1:]
    margins = _Z_95 * np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    lower, upper = expit(links - margins), expit(links + margins)
    fit = CutoffFit(
        cutoffs=_pair(expit(links)),
        intervals=(_pair([lower[0], upper[0]]), _pair([lower[1], upper[1]])),
        slope=slope,
        zeta=_pair(zeta),
        class_sizes=tuple(np.bincount(classes)[1:].tolist()),
        bins=bins,
        rule=rule,
        classes=classes,
    )
    _warn_if_weak(fit, probability, np.sqrt(covariance[0, 0]))
    return fit


def _pair(values: ArrayLike) -> Pair:
    first, second = np.asarray(values).tolist()
    return first, second


def _predictor(probability: np.ndarray, rule: str) -> np.ndarray:
    return logit(np.clip(probability, 0.001, 0.999)) if rule == "crossing" else probability


def _posterior_mode(predictor: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(slope, zeta 1, zeta 2) and their covariance, under a Cauchy prior on the slope."""
    # A third of a site in each class, at the mean, keeps the intercepts finite.
    weights = np.r_[np.ones(len(classes)), np.full(3, 1 / 3)]
    predictor, classes = np.r_[predictor, np.full(3, predictor.mean())], np.r_[classes, 1, 2, 3]

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        slope, edges = parameters[0], np.r_[-np.inf, parameters[1:], np.inf]
        upper, lower = (expit(edges[classes - step] - slope * predictor) for step in (0, 1))
        chance = np.maximum(upper - lower, 1e-300)
        by_upper, by_lower = (weights * edge * (1 - edge) / chance for edge in (upper, lower))
        by_slope = (by_upper - by_lower) @ predictor + 2 * slope / (_PRIOR_SCALE**2 + slope**2)
        by_zeta = [by_lower[classes == k + 1].sum() - by_upper[classes == k].sum() for k in (1, 2)]
        penalty = np.log1p((slope / _PRIOR_SCALE) ** 2)
        return penalty - weights @ np.log(chance), np.array([by_slope, *by_zeta])

    def ordered_loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        gap = np.exp(free[2])  # keeps the second intercept above the first
        value, gradient = loss(np.array([free[0], free[1], free[1] + gap]))
        return value, np.array([gradient[0], gradient[1] + gradient[2], gradient[2] * gap])

    first, second = logit([np.average(classes <= k, weights=weights) for k in (1, 2)])
    found = minimize(
        ordered_loss, [0, first, np.log(second - first)], jac=True, options={"gtol": 1e-8}
    )
    if not np.abs(found.jac).max() < 1e-5 * len(classes):
        raise InputError(
            "The ordinal regression did not converge. Use design thresholds or fixed values."
        )
    mode = np.array([found.x[0], found.x[1], found.x[1] + np.exp(found.x[2])])
    return mode, np.linalg.pinv(approx_fprime(mode, lambda parameters: loss(parameters)[1]))


def _warn_if_weak(fit: CutoffFit, probability: np.ndarray, slope_error: float) -> None:
    if fit.slope < _Z_95 * slope_error:
        warn(
            f"Counts barely rise with the predicted probability (slope {fit.slope:.2g}, standard "
            f"error {slope_error:.2g}), so the cutoffs mean little."
        )
    for name, size in zip(CLASS_NAMES, fit.class_sizes, strict=True):
        if size < _FEW_SITES:
            advice = ' bins = "log" spreads the sites better.' if fit.bins == "raw" else ""
            warn(f"The {name} count class has only {size} sites, so its cutoff is unsure.{advice}")
    if fit.cutoffs[1] > probability.max():
        warn(
            f"No counted site reaches the upper cutoff, {fit.cutoffs[1]:.4g} (the highest has "
            f"{probability.max():.4g}), so the high class may have no area."
        )
