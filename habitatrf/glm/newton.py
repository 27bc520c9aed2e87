"""Maximum likelihood by Newton's method, which also shows where estimates run to infinity."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from habitatrf.glm.likelihoods import CensoredLognormal, Likelihood, ShapedLikelihood
from habitatrf.glm.matrix import Design

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_LONGEST_STEP = 5.0  # on the link scale
_NO_GAIN = 1e-7
# At a maximum the last step is tiny. Towards infinity it stays long, and only the gain fades.
STILL_MOVING = 0.02


@dataclass(frozen=True)
class Solution:
    likelihood: Likelihood  # with its fitted shape
    design: Design
    coefficients: np.ndarray
    last_step: np.ndarray
    converged: bool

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
        return self.likelihood.dispersion(self.predictor, self.design.residual_df)

    @cached_property
    def unscaled_covariance(self) -> np.ndarray:
        information = self.design.information(self.likelihood.expected_weight(self.predictor))
        if isinstance(self.likelihood, CensoredLognormal):  # censoring ties sigma to the means
            shape = self.likelihood.shape_slopes(self.predictor)
            cross = self.design.total(shape.cross)
            information -= np.outer(cross, cross) / shape.weight
        return np.linalg.inv(information)

    def separated_rows(self) -> np.ndarray:
        return np.abs(self.design.predict(self.last_step)) > STILL_MOVING

    def estimate(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each contrast's value and standard error; NaN where aliasing leaves it open."""
        free = contrasts[:, self.design.free]
        free = np.where(self.design.estimable(contrasts)[:, None], free, np.nan)
        variances = self.dispersion * ((free @ self.unscaled_covariance) * free).sum(axis=1)
        return free @ self.coefficients, np.sqrt(np.maximum(variances, 0))


def maximise(likelihood: Likelihood, design: Design, *, hold_shape: bool = False) -> Solution:
    coefficients = design.constant(likelihood.start())
    step = np.zeros_like(coefficients)
    predictor = design.predict(coefficients) + likelihood.offset
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        height = likelihood.objective(predictor)
        for _ in range(_MOST_STEPS):
            step, shape_step, gain = _newton_step(likelihood, design, predictor, hold_shape)
            shift = design.predict(step)
            if gain < _NO_GAIN:
                likelihood = _reshaped(likelihood, shape_step)
                return Solution(likelihood, design, coefficients + step, step, converged=True)
            uphill = _line_search(likelihood, predictor, shift, shape_step, height)
            if uphill is None:
                break
            length, height = uphill
            likelihood = _reshaped(likelihood, length * shape_step)
            coefficients, predictor = coefficients + length * step, predictor + length * shift
    return Solution(likelihood, design, coefficients, step, converged=False)


def _newton_step(
    likelihood: Likelihood, design: Design, predictor: np.ndarray, hold_shape: bool
) -> tuple[np.ndarray, float, float]:
    """The steps in the coefficients and in the log of the shape, and the gain that they promise."""
    slopes = likelihood.slopes(predictor)
    score, information = design.total(slopes.score), design.information(slopes.weight)
    if not np.isfinite(information).all():
        raise np.linalg.LinAlgError
    factor = linalg.cho_factor(information)
    step = linalg.cho_solve(factor, score)
    if not isinstance(likelihood, ShapedLikelihood):
        return step, 0.0, score @ step / max(1.0, slopes.weight.mean())  # whatever the counts' unit
    shape = None if hold_shape else likelihood.shape_slopes(predictor)
    if shape is None or (likelihood.shape >= likelihood.largest_shape and shape.score > 0):
        return step, 0.0, score @ step
    cross = design.total(shape.cross)
    drift = linalg.cho_solve(factor, cross, check_finite=False)
    slope, curvature = shape.score - cross @ step, shape.weight - cross @ drift
    shape_step = slope / max(curvature, abs(slope))  # uphill, and by 1 at the most
    return step - drift * shape_step, shape_step, score @ step + slope * shape_step


def _line_search(
    likelihood: Likelihood,
    predictor: np.ndarray,
    shift: np.ndarray,
    shape_step: float,
    height: float,
) -> tuple[float, float] | None:
    """The share of the step that does not lead downhill, and the height reached."""
    length = _LONGEST_STEP / max(_LONGEST_STEP, np.abs(shift).max())
    for _ in range(_MOST_HALVINGS):
        reached = _reshaped(likelihood, length * shape_step).objective(predictor + length * shift)
        if reached >= height - 1e-9 * abs(height):
            return length, reached
        length /= 2
    return None


def _reshaped(likelihood: Likelihood, log_step: float) -> Likelihood:
    if not isinstance(likelihood, ShapedLikelihood):
        return likelihood
    shape = min(likelihood.shape * np.exp(log_step), likelihood.largest_shape)
    return replace(likelihood, shape=shape)
