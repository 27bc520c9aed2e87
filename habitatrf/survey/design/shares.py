"""Sharing sites by weights within bounds, and the weights that serve several species."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

MOST_SITES = 1_000_000
_SCALES = (-200, 200)  # logarithms


@dataclass(frozen=True)
class Shares:
    """Sites go by `weights`, but no stratum gets fewer than `least` or more than `most`."""

    weights: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def quotas(self, excess: Callable[[np.ndarray], float]) -> np.ndarray:
        """The multiple of the weights at which, once bounded, a rising `excess` is nearest zero."""

        def at(scale: float) -> float:
            return excess(self.bounded(np.exp(scale) * self.weights))

        low, high = _SCALES
        scale = (
            low if at(low) >= 0 else high if at(high) <= 0 else brentq(at, low, high, xtol=1e-14)
        )
        return np.exp(scale) * self.weights

    def bounded(self, quotas: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(quotas, self.least), self.most)

    def allot(self, sites: int) -> np.ndarray:
        """Whole numbers that add up exactly, by largest remainders."""
        quotas = self.bounded(self.quotas(lambda own: own.sum() - sites)).round(9)
        whole = quotas.astype(int)
        whole[np.argsort(whole - quotas, kind="stable")[: sites - whole.sum()]] += 1
        return whole

    @property
    def possible(self) -> range:
        return range(int(self.least.sum()), int(min(self.most.sum(), MOST_SITES)) + 1)


def balanced(
    shares_of: Callable[[np.ndarray], Shares],
    misses: Callable[[np.ndarray], np.ndarray],
    excess: Callable[[np.ndarray], float] | None,
    n_species: int,
) -> Shares:
    """The shares whose worst species comes nearest its target, by Chromy's (1987) iteration.

    `shares_of` takes a weight for each species. `misses` gives each one's variance over its target,
    and `excess` what sites spend beyond the means; without it, they just meet the targets.
    """
    claims = np.full(n_species, 1 / n_species)

    def spare(sites: np.ndarray) -> float:
        return 1 - claims @ misses(sites)

    for _ in range(500 if n_species > 1 else 0):
        shares = shares_of(claims)
        quotas = shares.quotas(excess or spare)
        missed = np.maximum(misses(shares.bounded(quotas)), 1e-12)
        if missed.max() < (1 + 1e-5) * (claims @ missed):  # the gap to the dual problem's bound
            break
        claims *= (missed / missed.max()) ** 2
        claims = np.maximum(claims / claims.sum(), 1e-12)
    return shares_of(claims)


def trimmed(
    sites: np.ndarray, least: np.ndarray, misses: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Without the sites that rounding added and no species needs."""
    while True:
        fewer = (
            sites - (np.arange(len(sites)) == place) for place in np.flatnonzero(sites > least)
        )
        best = min(fewer, key=lambda own: misses(own).max(), default=None)
        if best is None or misses(best).max() > 1:
            return sites
        sites = best
