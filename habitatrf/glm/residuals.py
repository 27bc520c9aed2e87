"""Residuals of a fitted part."""

import numpy as np
from scipy import special

from habitatrf.glm.likelihoods import Binomial, CensoredLognormal
from habitatrf.glm.newton import Solution


def residual_columns(solution: Solution, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Observed and fitted values and standardised deviance residuals.

    Those of presences, counts and censored catches are not normal under the right model either.
    Randomised quantile residuals are, and are added wherever the family is a whole distribution.
    """
    likelihood, predictor = solution.likelihood, solution.predictor
    fitted = likelihood.mean(predictor, solution.dispersion)
    columns = {"observed": likelihood.values, "fitted": fitted, "deviance": _deviance(solution)}
    share = 1 - random.random(len(predictor))
    if chances := likelihood.chances(predictor, solution.dispersion):
        below, up_to = chances
        columns["quantile"] = special.ndtri(
            (below + share * (up_to - below)).clip(1e-15, 1 - 1e-15)
        )
    if isinstance(likelihood, Binomial):
        present = likelihood.values > 0
        tail = special.ndtri(share * np.where(present, fitted, 1 - fitted))
        columns |= {"observed": present.astype(float), "quantile": np.where(present, -tail, tail)}
    if isinstance(likelihood, CensoredLognormal):
        z = likelihood.standardised(predictor)
        log_survival = special.log_ndtr(-z)
        beyond = -special.ndtri_exp(log_survival + np.log(share))
        columns["quantile"] = np.where(likelihood.censored, beyond, z)
        columns["martingale"] = ~likelihood.censored + log_survival
        columns["censored"] = likelihood.censored
    return columns


def _deviance(solution: Solution) -> np.ndarray:
    likelihood, predictor = solution.likelihood, solution.predictor
    censoring = isinstance(likelihood, CensoredLognormal)
    spread = (1 - solution.leverages()) * (
        likelihood.shape**2 if censoring else solution.dispersion
    )
    squares = np.maximum(likelihood.deviances(predictor), 0)
    sizes = np.sqrt(squares / np.where(spread > 1e-10, spread, np.nan))
    return np.sign(likelihood.slopes(predictor).score) * sizes
