"""Error distributions, each bound to its observations. A predictor includes the offset."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import optimize, special

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LEAST_MEAN_DEVIANCE = 1e-10  # keeps the likelihood of a perfect fit finite


class Slopes(NamedTuple):
    """Per row: the log-likelihood's first derivative in the predictor, and minus its second."""

    score: np.ndarray
    weight: np.ndarray


class ShapeSlopes(NamedTuple):
    """The same for the logarithm of the shape, and per row minus the mixed derivative."""

    score: float
    weight: float
    cross: np.ndarray


@dataclass(frozen=True)
class Likelihood(ABC):
    values: np.ndarray
    offset: np.ndarray
    censored: np.ndarray
    shape: float = 1.0

    name: ClassVar[str]
    one_sided_as: ClassVar[str] = "no positives"

    def take(self, rows: np.ndarray) -> Self:
        return replace(
            self, values=self.values[rows], offset=self.offset[rows], censored=self.censored[rows]
        )

    def one_sided(self) -> np.ndarray:
        """Rows that bound the mean on one side only, so that alone they give no estimate."""
        return self.values == 0

    def start(self) -> float:
        return float(np.log(self.values.sum() / np.exp(self.offset).sum()))

    def mean(self, predictor: np.ndarray, dispersion: float) -> np.ndarray:
        return np.exp(predictor)

    @abstractmethod
    def deviances(self, predictor: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, predictor: np.ndarray) -> Slopes: ...

    @abstractmethod
    def log_likelihood(self, predictor: np.ndarray) -> float: ...

    def objective(self, predictor: np.ndarray) -> float:
        """What `slopes` are the derivatives of."""
        return -0.5 * float(self.deviances(predictor).sum())

    def expected_weight(self, predictor: np.ndarray) -> np.ndarray:
        return self.slopes(predictor).weight

    def dispersion(self, predictor: np.ndarray, residual_df: int) -> float:
        """The factor on the coefficients' covariance."""
        return 1.0

    def pearson_dispersion(self, predictor: np.ndarray, residual_df: int) -> float:
        squares = self.slopes(predictor).score ** 2 / self.expected_weight(predictor)
        return float(squares.sum()) / max(residual_df, 1)


class Binomial(Likelihood):
    name = "binomial"

    def start(self) -> float:
        return float(special.logit((self.values.sum() + 0.5) / (len(self.values) + 1)))

    def mean(self, predictor: np.ndarray, dispersion: float) -> np.ndarray:
        return special.expit(predictor)

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        softplus = np.maximum(predictor, 0) + np.log1p(np.exp(-np.abs(predictor)))
        return 2 * (softplus - self.values * predictor)

    def slopes(self, predictor: np.ndarray) -> Slopes:
        chance = special.expit(predictor)
        return Slopes(self.values - chance, chance * (1 - chance))

    def log_likelihood(self, predictor: np.ndarray) -> float:
        return self.objective(predictor)


class Poisson(Likelihood):
    name = "Poisson"

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        return 2 * special.kl_div(self.values, np.exp(predictor))

    def slopes(self, predictor: np.ndarray) -> Slopes:
        mean = np.exp(predictor)
        return Slopes(self.values - mean, mean)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        terms = self.values * predictor - np.exp(predictor) - special.gammaln(self.values + 1)
        return float(terms.sum())


class QuasiPoisson(Poisson):
    """Poisson, with errors widened (never narrowed) to the scatter that the counts show."""

    def dispersion(self, predictor: np.ndarray, residual_df: int) -> float:
        return max(1.0, self.pearson_dispersion(predictor, residual_df))


class Gamma(Likelihood):
    name = "gamma"

    def start(self) -> float:
        return float(np.log(np.mean(self.values / np.exp(self.offset))))

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        log_ratio = np.log(self.values) - predictor
        return 2 * (np.expm1(log_ratio) - log_ratio)

    def slopes(self, predictor: np.ndarray) -> Slopes:
        ratio = self.values * np.exp(-predictor)
        return Slopes(ratio - 1, ratio)

    def expected_weight(self, predictor: np.ndarray) -> np.ndarray:
        return np.ones_like(predictor)

    def dispersion(self, predictor: np.ndarray, residual_df: int) -> float:
        return self.pearson_dispersion(predictor, residual_df)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        profile = gamma_profile(float(self.deviances(predictor).sum()), len(predictor))
        return profile - float(np.log(self.values).sum())


def gamma_profile(deviance: float, rows: int) -> float:
    """The gamma log-likelihood at its best shape, without the term that no model changes."""
    half = max(deviance / rows, _LEAST_MEAN_DEVIANCE) / 2
    shape = optimize.brentq(
        lambda shape: np.log(shape) - special.digamma(shape) - half, 0.4 / half, 1.1 / half
    )
    return rows * float(shape * (np.log(shape) - 1 - half) - special.gammaln(shape))


class Lognormal(Likelihood):
    name = "lognormal"

    def start(self) -> float:
        return float(np.mean(np.log(self.values) - self.offset))

    def mean(self, predictor: np.ndarray, dispersion: float) -> np.ndarray:
        return np.exp(predictor + dispersion / 2)

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        return (np.log(self.values) - predictor) ** 2

    def slopes(self, predictor: np.ndarray) -> Slopes:
        return Slopes(np.log(self.values) - predictor, np.ones_like(predictor))

    def dispersion(self, predictor: np.ndarray, residual_df: int) -> float:
        return self.pearson_dispersion(predictor, residual_df)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        variance = max(float(self.deviances(predictor).mean()), _LEAST_MEAN_DEVIANCE)
        return -len(predictor) * float(_LOG_ROOT_TWO_PI + (np.log(variance) + 1) / 2)


class ShapedLikelihood(Likelihood):
    """One whose shape moves the coefficients, so that the two are fitted together."""

    shape_name: ClassVar[str]
    largest_shape: ClassVar[float] = np.inf

    def objective(self, predictor: np.ndarray) -> float:
        return self.log_likelihood(predictor)

    @abstractmethod
    def shape_slopes(self, predictor: np.ndarray) -> ShapeSlopes: ...


class NegativeBinomial(ShapedLikelihood):
    name = "negative binomial"
    shape_name = "theta"
    largest_shape = 1e5  # Poisson, for all purposes

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        mean, count, theta = np.exp(predictor), self.values, self.shape
        shrinkage = (count + theta) * np.log1p((count - mean) / (mean + theta))
        return 2 * (special.rel_entr(count, mean) - shrinkage)

    def slopes(self, predictor: np.ndarray) -> Slopes:
        mean, count, theta = np.exp(predictor), self.values, self.shape
        share = theta / (mean + theta)
        return Slopes(share * (count - mean), share * mean * (count + theta) / (mean + theta))

    def expected_weight(self, predictor: np.ndarray) -> np.ndarray:
        return 1 / (np.exp(-predictor) + 1 / self.shape)

    def log_likelihood(self, predictor: np.ndarray) -> float:
        count, theta = self.values, self.shape
        choices = special.gammaln(count + theta) - special.gammaln(theta)
        choices -= special.gammaln(count + 1)
        log_odds = predictor - np.log(theta)
        return float(
            (choices + count * log_odds - (count + theta) * np.log1p(np.exp(log_odds))).sum()
        )

    def shape_slopes(self, predictor: np.ndarray) -> ShapeSlopes:
        mean, count, theta = np.exp(predictor), self.values, self.shape
        excess = (count - mean) / (mean + theta)
        first = special.digamma(count + theta) - special.digamma(theta)
        first -= np.log1p(mean / theta) + excess
        distinct, repeats = np.unique(count, return_counts=True)  # the trigamma function is slow
        second = repeats @ (special.polygamma(1, distinct + theta) - special.polygamma(1, theta))
        second += ((mean / theta + excess) / (mean + theta)).sum()
        score = theta * first.sum()
        cross = -theta * mean * excess / (mean + theta)
        return ShapeSlopes(score, -score - theta**2 * second, cross)


class CensoredLognormal(ShapedLikelihood):
    """A censored row says only that the true value is at least the one recorded."""

    name = "censored lognormal"
    shape_name = "sigma"
    one_sided_as = "every positive at the limit"

    def start(self) -> float:
        return float(np.mean(np.log(self.values) - self.offset))

    def one_sided(self) -> np.ndarray:
        return self.censored

    def mean(self, predictor: np.ndarray, dispersion: float) -> np.ndarray:
        return np.exp(predictor + self.shape**2 / 2)

    def standardised(self, predictor: np.ndarray) -> np.ndarray:
        return (np.log(self.values) - predictor) / self.shape

    def deviances(self, predictor: np.ndarray) -> np.ndarray:
        """Scaled so that without censoring they are the lognormal's squared residuals."""
        z = self.standardised(predictor)
        squares = z**2
        squares[self.censored] = -2 * special.log_ndtr(-z[self.censored])
        return self.shape**2 * squares

    def log_likelihood(self, predictor: np.ndarray) -> float:
        constant = np.count_nonzero(~self.censored) * (_LOG_ROOT_TWO_PI + np.log(self.shape))
        return float(-0.5 * self.deviances(predictor).sum() / self.shape**2 - constant)

    def slopes(self, predictor: np.ndarray) -> Slopes:
        pull, stiffness = self._pull_and_stiffness(self.standardised(predictor))
        return Slopes(pull / self.shape, stiffness / self.shape**2)

    def shape_slopes(self, predictor: np.ndarray) -> ShapeSlopes:
        z = self.standardised(predictor)
        pull, stiffness = self._pull_and_stiffness(z)
        mixed = pull + z * stiffness
        exact = np.count_nonzero(~self.censored)
        return ShapeSlopes(float(z @ pull - exact), float(z @ mixed), mixed / self.shape)

    def _pull_and_stiffness(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the first and second derivatives in z."""
        pull, stiffness, bound = z.copy(), np.ones_like(z), z[self.censored]
        hazard = np.sqrt(2 / np.pi) / special.erfcx(bound / np.sqrt(2))
        pull[self.censored], stiffness[self.censored] = hazard, hazard * (hazard - bound)
        return pull, stiffness
