"""Smoothing, ranges and a family's own parameters, by restricted maximum likelihood.

The criterion is Laplace's approximation, with every coefficient integrated out (Wood 2011). Its
gradient is exact but for the differencing of sums that need no new fit.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from habitatrf.glm.likelihoods import Likelihood, ShapedLikelihood
from habitatrf.glm.matrix import Design
from habitatrf.glm.newton import Solution, maximise
from habitatrf.glm.terms import Term
from habitatrf.progress import progress_bar

_FIRST_SD = 0.5  # of a random term, on the link scale
_REACH = 15.0  # of a penalty's logarithm from its start
_NUDGE = 1e-4
_MOST_FITS, _USUAL_FITS = 200, 30
# Gradients are per standard error of the parameter, roughly.
_FLAT, FLAT_ENOUGH = 0.005, 0.1


def first_fit(likelihood: Likelihood, design: Design) -> Solution:
    """At a guess of the smoothing."""
    if design.penalised:
        predictor = likelihood.start() + likelihood.offset
        information = design.information(likelihood.expected_weight(predictor)).diagonal()
        dispersion = _first_dispersion(likelihood, predictor)
        guess = {
            term.name: np.r_[
                dispersion / _FIRST_SD**2
                if term.is_random
                else np.median(information[places]) or 1,
                [first for _, first, _ in term.parameters().values()],
            ]
            for term, places in design.penalised
        }
        design = design.smoothed(guess)
    return maximise(likelihood, design)


def refined(solution: Solution, label: str) -> Solution:
    """From `first_fit` to the best smoothing, if there is anything left to estimate."""
    likelihood = solution.likelihood
    shape_is_open = likelihood.shape_limits and not isinstance(likelihood, ShapedLikelihood)
    if not solution.converged or not (solution.design.penalised or shape_is_open):
        return solution
    search = _Search(solution)
    with progress_bar(label, _USUAL_FITS) as advance, np.errstate(all="ignore"):
        return search.run(advance)


def _first_dispersion(likelihood: Likelihood, predictor: np.ndarray) -> float:
    if not likelihood.scale_limits:
        return 1.0
    mean = likelihood.deviances(predictor).mean() / likelihood.unit
    return float(np.clip(mean, *likelihood.scale_limits) * likelihood.unit)


class _Search:
    """Over logarithms: the shape, the dispersion, then each term's precision and parameters."""

    def __init__(self, first: Solution) -> None:
        self._latest, self._fits = first, 0
        self._best = (-np.inf, first, np.zeros(0), np.zeros(0))
        likelihood, design = first.likelihood, first.design
        dispersion = _first_dispersion(likelihood, first.predictor)
        starts = [likelihood.shape, dispersion / likelihood.unit]
        limits = [likelihood.shape_limits or (1, 1), likelihood.scale_limits or (1, 1)]
        curvatures = [
            len(design.cell) * (4 if likelihood.scale_limits else 0.05),
            len(design.cell) / 2,
        ]
        self._slices = []
        for term, _ in design.penalised:
            factor, *own = design.smoothing[term.name]
            self._slices.append(slice(len(starts), len(starts) + 1 + len(own)))
            starts += [factor / dispersion, *own]
            limits += [factor / dispersion * np.exp([-_REACH, _REACH])]
            limits += [(least, most) for least, _, most in term.parameters().values()]
            curvatures += [max(first.shrunk_df[term.name] / 4, 0.5)] * (1 + len(own))
        self._limits, self._scales = np.log(limits), np.sqrt(curvatures)
        self._start = np.log(starts).clip(*self._limits.T)

    def run(self, advance: Callable[[], None]) -> Solution:
        start, bounds = self._start * self._scales, self._limits * self._scales[:, None]
        first = self._descent(start)
        # The first step is as long as the gradient, so that is brought down to a few errors.
        steepness = max(1.0, np.abs(first[1]).max() / 3)

        def descent(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            if self._fits < _USUAL_FITS:
                advance()
            depth, gradient = first if (scaled == start).all() else self._descent(scaled)
            return depth / steepness, gradient / steepness

        options = {"gtol": _FLAT / steepness, "ftol": 1e-13, "maxfun": _MOST_FITS, "maxcor": 30}
        if self._best[0] == -np.inf:
            return replace(self._latest, converged=False)
        optimize.minimize(
            descent, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )
        _, solution, scaled, gradient = self._best
        steepest = float(np.abs((scaled + gradient).clip(*bounds.T) - scaled).max())
        return replace(solution, gradient=steepest, scale=self._family(scaled / self._scales)[1])

    def _descent(self, scaled: np.ndarray) -> tuple[float, np.ndarray]:
        self._fits += 1
        try:
            height, gradient = self._criterion(scaled / self._scales)
        except np.linalg.LinAlgError:  # too far: send the line search back
            return 1e3 - self._best[0], np.zeros_like(scaled)
        if height > self._best[0]:
            self._best = height, self._latest, scaled.copy(), gradient / self._scales
        return -height, -gradient / self._scales

    def _family(self, logs: np.ndarray) -> tuple[Likelihood, float]:
        likelihood, (shape, relative) = self._latest.likelihood, np.exp(logs[:2])
        dispersion = relative * likelihood.at(shape, 1.0).unit
        return likelihood.at(shape, dispersion), dispersion

    def _criterion(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        likelihood, dispersion = self._family(logs)
        design = self._latest.design
        smoothing = {
            term.name: np.exp(logs[own]) * np.r_[dispersion, np.ones(len(term.parameters()))]
            for (term, _), own in zip(design.penalised, self._slices, strict=True)
        }
        design = design.smoothed(smoothing)
        fit = maximise(likelihood, design, hold_shape=True, start=self._latest.coefficients)
        if not fit.converged:
            raise np.linalg.LinAlgError
        predictor, coefficients = fit.predictor, fit.coefficients
        factor = design.factorise(likelihood.slopes(predictor).weight)
        inverse = factor.inverse()
        variances = dispersion * design.variances(inverse)
        skew = factor.solve(fit.skew_pull(variances))
        height = likelihood.log_density(predictor, dispersion)
        height -= coefficients @ design.pull(coefficients) / (2 * dispersion)
        height -= (factor.log_determinant - len(coefficients) * np.log(dispersion)) / 2
        gradient, shift = np.zeros_like(logs), design.predict(skew)

        def of_family(logs: np.ndarray) -> float:
            likelihood, dispersion = self._family(logs)
            slopes = likelihood.slopes(predictor)
            moved = shift @ slopes.score - variances @ slopes.weight / 2
            return likelihood.log_density(predictor, dispersion) + moved / dispersion

        for at in np.flatnonzero(np.ptp(self._limits[:2], axis=1)).tolist():
            gradient[at] = _slope(of_family, logs[:2], at)
        for (term, places), penalty, own in zip(
            design.penalised, design.penalties, self._slices, strict=True
        ):
            array, squares = inverse.squares(places)
            moments = dispersion * array[squares].sum(axis=0)
            moments += (coefficients + 2 * skew)[places].T @ coefficients[places]
            height += term.copies * np.linalg.slogdet(penalty / dispersion)[1] / 2
            gradient[own.start] = (places.size - (penalty * moments).sum() / dispersion) / 2
            for at in range(own.start + 1, own.stop):
                gradient[at] = _slope(_log_prior(term, moments), logs[own], at - own.start)
        if not np.isfinite([height, *gradient]).all():
            raise np.linalg.LinAlgError
        self._latest = fit
        return height, gradient


def _log_prior(term: Term, moments: np.ndarray) -> Callable[[np.ndarray], float]:
    def expected(logs: np.ndarray) -> float:
        precision = np.exp(logs[0]) * term.penalty(np.exp(logs[1:]))
        return (term.copies * np.linalg.slogdet(precision)[1] - (precision * moments).sum()) / 2

    return expected


def _slope(function: Callable[[np.ndarray], float], point: np.ndarray, at: int) -> float:
    nudge = _NUDGE * np.eye(len(point))[at]
    return (function(point + nudge) - function(point - nudge)) / (2 * _NUDGE)
