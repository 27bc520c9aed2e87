"""Penalised likelihood by Newton's method, which also shows where estimates run to infinity."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from habitatrf.glm.arrow import Arrow, Cholesky
from habitatrf.glm.likelihoods import CensoredLognormal, Likelihood, ShapedLikelihood
from habitatrf.glm.matrix import Design

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_LONGEST_STEP = 5.0  # on the link scale
_NO_GAIN = 1e-7  # of the log-likelihood, whatever the values' unit
# At a maximum the last step is tiny. Towards infinity it stays long, and only the gain fades.
STILL_MOVING = 0.02
# A wider posterior is far from normal: where only zeros were seen, it is open below and not above.
MOST_VARIANCE = 4.0


@dataclass(frozen=True)
class Solution:
    likelihood: Likelihood  # with its fitted shape
    design: Design
    coefficients: np.ndarray
    last_step: np.ndarray
    converged: bool
    gradient: float = 0.0  # the steepest left where the smoothing was estimated
    scale: float = 1.0  # the dispersion that went with that smoothing

    @cached_property
    def predictor(self) -> np.ndarray:
        return self.design.predict(self.coefficients) + self.likelihood.offset

    @cached_property
    def deviance(self) -> float:
        return max(0.0, float(self.likelihood.deviances(self.predictor).sum()))

    @cached_property
    def log_likelihood(self) -> float:
        return self.likelihood.log_likelihood(self.predictor)

    @cached_property
    def dispersion(self) -> float:
        return self.likelihood.dispersion(self.predictor, self.residual_df)

    @cached_property
    def shrunk_df(self) -> dict[str, float]:
        """The effective degrees of freedom of each term's penalised columns."""
        df = {}
        for (term, places), penalty in zip(
            self.design.penalised, self.design.penalties, strict=True
        ):
            array, squares = self._inverse.squares(places)
            df[term.name] = max(
                0.0, places.size - float((array[squares].sum(axis=0) * penalty).sum())
            )
        return df

    @property
    def df(self) -> float:
        shrunk = sum(places.size for _, places in self.design.penalised)
        return len(self.coefficients) - shrunk + sum(self.shrunk_df.values())

    @property
    def residual_df(self) -> float:
        return len(self.predictor) - self.df

    @cached_property
    def _factor(self) -> Cholesky:
        return self.design.factorise(self.likelihood.expected_weight(self.predictor))

    @cached_property
    def observed_factor(self) -> Cholesky:
        return self.design.factorise(self.likelihood.slopes(self.predictor).weight)

    @cached_property
    def _inverse(self) -> Arrow:
        return self._factor.inverse()

    @cached_property
    def _sway(self) -> np.ndarray:
        """Censoring ties sigma to the means. This is their move for one standard error of it."""
        if not isinstance(self.likelihood, CensoredLognormal):
            return np.zeros_like(self.coefficients)
        shape = self.likelihood.shape_slopes(self.predictor)
        cross = self.design.total(shape.cross)
        drift = self._factor.solve(cross)
        return drift / np.sqrt(shape.weight - cross @ drift)

    def variances(self, free: np.ndarray) -> np.ndarray:
        """Of contrasts among the coefficients, which are the rows."""
        unscaled = (self._factor.solve(free.T).T * free).sum(axis=1) + (free @ self._sway) ** 2
        return self.dispersion * np.maximum(unscaled, 0)

    def leverages(self) -> np.ndarray:
        variances = self.design.variances(self._inverse) + self.design.predict(self._sway) ** 2
        return self.likelihood.expected_weight(self.predictor) * variances

    def skew_pull(self, variances: np.ndarray) -> np.ndarray:
        """The score that takes the coefficients from their mode to their mean, to first order."""
        above, below = (self.likelihood.slopes(self.predictor + by).weight for by in (1e-4, -1e-4))
        return self.design.total(variances * (below - above) / 4e-4)

    def averaged_over(self, unknown: np.ndarray) -> tuple[np.ndarray, Arrow]:
        """The mean coefficients when some are integrated out, and their unscaled covariance."""
        weights = self.likelihood.slopes(self.predictor).weight
        inverse = self.design.factorise(weights, pinned=~unknown).inverse()
        pull = self.skew_pull(
            np.minimum(self.scale * self.design.variances(inverse), MOST_VARIANCE)
        )
        return self.coefficients + self.observed_factor.solve(pull), inverse

    def separated_rows(self) -> np.ndarray:
        return np.abs(self.design.predict(self.last_step)) > STILL_MOVING

    def estimate(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each contrast's value and standard error; NaN where aliasing leaves it open."""
        free = contrasts[:, self.design.free]
        free = np.where(self.design.estimable(contrasts)[:, None], free, np.nan)
        return free @ self.coefficients, np.sqrt(self.variances(free))


def maximise(
    likelihood: Likelihood,
    design: Design,
    *,
    hold_shape: bool = False,
    start: np.ndarray | None = None,
) -> Solution:
    """A penalised fit is large, so it keeps each factor for as long as that serves well."""
    coefficients = design.constant(likelihood.start()) if start is None else start
    step, factor, promised = np.zeros_like(coefficients), None, np.inf
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_STEPS):
            predictor = design.predict(coefficients) + likelihood.offset
            slopes = likelihood.slopes(predictor)
            score = design.total(slopes.score) - design.pull(coefficients)
            if not (factor and design.penalised and score @ factor.solve(score) < promised / 10):
                factor = design.factorise(slopes.weight)
            step, shape_step, promised = _newton_step(
                likelihood, design, predictor, score, factor, hold_shape
            )
            shaped = isinstance(likelihood, ShapedLikelihood)
            if promised < _NO_GAIN * (1 if shaped else max(likelihood.unit, slopes.weight.mean())):
                likelihood = _reshaped(likelihood, shape_step)
                return Solution(likelihood, design, coefficients + step, step, converged=True)
            length = _line_search(likelihood, design, coefficients, step, shape_step)
            if not length:
                break
            likelihood = _reshaped(likelihood, length * shape_step)
            coefficients = coefficients + length * step
    return Solution(likelihood, design, coefficients, step, converged=False)


def _newton_step(
    likelihood: Likelihood,
    design: Design,
    predictor: np.ndarray,
    score: np.ndarray,
    factor: Cholesky,
    hold_shape: bool,
) -> tuple[np.ndarray, float, float]:
    """The steps in the coefficients and in the log of the shape, and the gain that they promise."""
    step = factor.solve(score)
    if hold_shape or not isinstance(likelihood, ShapedLikelihood):
        return step, 0.0, score @ step
    shape = likelihood.shape_slopes(predictor)
    if likelihood.shape >= likelihood.largest_shape and shape.score > 0:
        return step, 0.0, score @ step
    cross = design.total(shape.cross)
    drift = factor.solve(cross)
    slope, curvature = shape.score - cross @ step, shape.weight - cross @ drift
    shape_step = slope / max(curvature, abs(slope))  # uphill, and by 1 at the most
    return step - drift * shape_step, shape_step, score @ step + slope * shape_step


def _line_search(
    likelihood: Likelihood, design: Design, start: np.ndarray, step: np.ndarray, shape_step: float
) -> float:
    """The share of the step that does not lead downhill, or zero."""
    predictor, shift = design.predict(start) + likelihood.offset, design.predict(step)

    def height(length: float) -> float:
        moved, reshaped = start + length * step, _reshaped(likelihood, length * shape_step)
        return reshaped.objective(predictor + length * shift) - moved @ design.pull(moved) / 2

    level, length = height(0), _LONGEST_STEP / max(_LONGEST_STEP, np.abs(shift).max())
    for _ in range(_MOST_HALVINGS):
        if height(length) >= level - 1e-9 * abs(level):
            return length
        length /= 2
    return 0.0


def _reshaped(likelihood: Likelihood, log_step: float) -> Likelihood:
    if not isinstance(likelihood, ShapedLikelihood):
        return likelihood
    shape = min(likelihood.shape * np.exp(log_step), likelihood.largest_shape)
    return replace(likelihood, shape=shape)
