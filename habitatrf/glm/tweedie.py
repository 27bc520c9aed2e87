"""The Tweedie distribution: a Poisson number of gamma amounts, so exactly zero at times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from habitatrf.glm.likelihoods import Likelihood, Slopes

_TERMS = 32


@dataclass(frozen=True)
class Tweedie(Likelihood):
    """Its variance is `scale` times the mean to the power `shape`."""

    shape: float = 1.5
    scale: float = 1.0

    name = "Tweedie"
    shape_name = "power"
    own_parameters = 2
    shape_limits = (1.01, 1.99)
    scale_limits = (1e-6, 1e6)

    @cached_property
    def unit(self) -> float:
        return float(np.exp((2 - self.shape) * np.log(self.values[self.values > 0]).mean()))

    def at(self, shape: float, dispersion: float) -> Self:
        return replace(self, shape=shape, scale=dispersion)

    def dispersion(self, predictor: np.ndarray, residual_df: float) -> float:
        return self.scale

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        best = self.values ** (2 - self.shape) / ((1 - self.shape) * (2 - self.shape))
        return 2 * (best - self._kernel(predictor))

    def slopes(self, predictor: np.ndarray) -> Slopes:
        power = self.shape
        seen, expected = (
            self.values * np.exp((1 - power) * predictor),
            self.expected_weight(predictor),
        )
        return Slopes(seen - expected, (power - 1) * seen + (2 - power) * expected)

    def expected_weight(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp((2 - self.shape) * predictor)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        return float(self._kernel(predictor).sum()) / self.scale + self._log_series

    def chances(self, predictor: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
        power, rate = self.shape, self.expected_weight(predictor) / (self.scale * (2 - self.shape))
        finer = np.sqrt(max(1, (2 - power) / (power - 1)))  # near 1, the amounts are nearly alike
        number, stride = _around(rate, np.sqrt(rate) / finer, round(_TERMS * finer))
        weights = np.exp(number * np.log(rate) - rate - special.gammaln(number + 1)) * stride
        amounts = self.values / (self.scale * (power - 1) * np.exp((power - 1) * predictor))
        below = special.gammainc(number * (2 - power) / (power - 1), amounts)
        up_to = np.exp(-rate) + (weights * below).sum(axis=0)
        return np.where(self.values > 0, up_to, 0), up_to

    def _kernel(self, predictor: np.ndarray) -> np.ndarray:
        seen = self.values * np.exp((1 - self.shape) * predictor)
        return seen / (1 - self.shape) - self.expected_weight(predictor) / (2 - self.shape)

    @cached_property
    def _log_series(self) -> float:
        """The part of the log-likelihood that no mean changes (Dunn and Smyth 2005)."""
        values, repeats = np.unique(self.values[self.values > 0], return_counts=True)
        power, scale = self.shape, self.scale
        gamma_shape, likeliest = (
            (2 - power) / (power - 1),
            values ** (2 - power) / (scale * (2 - power)),
        )
        number, stride = _around(likeliest, np.sqrt(likeliest * (power - 1)))
        each = gamma_shape * np.log(values / (scale * (power - 1))) - np.log(scale * (2 - power))
        terms = number * each - special.gammaln(number + 1) - special.gammaln(number * gamma_shape)
        return float(repeats @ (special.logsumexp(terms, axis=0) + np.log(stride / values)))


def _around(
    middle: np.ndarray, spread: np.ndarray, count: int = _TERMS
) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers that span a bell, and their stride. One of its width loses nothing in a sum."""
    stride = np.maximum(1, np.floor(spread))
    first = np.maximum(1, np.round(middle) - stride * (count // 2 - 2))
    return first + stride * np.arange(count)[:, None], stride
