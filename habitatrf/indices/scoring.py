"""How well a model fits its samples, and how well it predicts others."""

from collections.abc import Sequence

import numpy as np

from habitatrf.errors import require_at_least, warn
from habitatrf.glm.likelihoods import CensoredLognormal, Lognormal, Poisson
from habitatrf.glm.tweedie import Tweedie
from habitatrf.indices.awkward import NoIndexError
from habitatrf.indices.index_data import Observations
from habitatrf.indices.parts import Part
from habitatrf.progress import progress_bar


def rmse(seen: Observations, parts: Sequence[Part]) -> float:
    """Of the catch in its own units. Under a limit the model predicts more than could be seen."""
    if seen.censored.any():
        return np.nan
    return float(np.sqrt(np.mean((seen.catch - _expected(seen, parts, parts)) ** 2)))


def aic(parts: Sequence[Part]) -> float:
    """With effective degrees of freedom, and on the response's own scale in every family."""
    total = 0.0
    for part in parts:
        likelihood = part.solution.likelihood
        if isinstance(likelihood, Poisson) and part.name == "positive":
            return np.nan  # it gives zeros a chance that they do not have
        total += 2 * (part.solution.df + likelihood.own_parameters - part.log_likelihood)
        if isinstance(likelihood, Lognormal | CensoredLognormal):
            total += 2 * np.log(likelihood.values[~likelihood.censored]).sum()
    return float(total) if parts else np.nan


def draw_folds(years: np.ndarray, clusters: np.ndarray | None, count: int, seed: int) -> np.ndarray:
    """Each sample's fold. Clusters stay whole, and every year is spread over the folds."""
    require_at_least("folds", count, 2)
    units = np.arange(len(years)) if clusters is None else clusters
    first = np.unique(units, return_index=True)[1]
    order = np.lexsort([np.random.default_rng(seed).random(len(first)), years[first]])
    return (np.argsort(order) % count)[units]


def held_out_deviance(seen: Observations, parts: Sequence[Part], folds: np.ndarray) -> float:
    """The mean Tweedie deviance at power 1.5, a yardstick that fits every family."""
    if seen.censored.any():
        return np.nan
    expected = np.zeros(len(folds))
    with progress_bar("Held-out fits", folds.max() + 1) as advance:
        for fold in np.unique(folds):
            try:
                trained = [part.refitted(rows=folds[part.positions] != fold) for part in parts]
            except NoIndexError as error:
                warn(f"There is no held-out deviance: without one fold, {error}. Raise `folds`.")
                return np.nan
            expected[folds == fold] = _expected(seen, parts, trained)[folds == fold]
            advance()
    yardstick = Tweedie(seen.catch, np.zeros(len(folds)), seen.censored)
    return float(yardstick.deviances(np.log(np.maximum(expected, 1e-300))).mean())


def _expected(seen: Observations, parts: Sequence[Part], trained: Sequence[Part]) -> np.ndarray:
    """What `trained` predict, save in the rows that `parts` had to leave out."""
    expected = np.ones(len(seen.catch))
    for part, model in zip(parts, trained, strict=True):
        rests = part.rests_on(seen.factors)
        if part.name == "presence":
            expected *= np.where(rests, model.predict(seen.factors), seen.catch > 0)
        else:
            expected *= model.predict(seen.factors, np.log(seen.effort))
        if part.name == "count":
            expected *= rests
    return expected * np.isin(seen.years, seen.years[seen.catch > 0])
