"""The estimators: a density and its variance, from the samples of one stratum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, warn
from habitatrf.survey.estimation.local_variance import NEIGHBOURS, local_variance
from habitatrf.survey.fields import Arrays
from habitatrf.tables.haul_keys import number_rows

FEW = 3  # samples, whose hold on a variance is watched
POSITION = ["east", "north", "up"]  # samples have these columns if their variance is to be local


@dataclass(frozen=True)
class Pool:
    """The samples of a stratum, or of several that are merged, and the size of it all."""

    name: str
    samples: Arrays  # the columns, as `read_samples` gives them
    extent: float  # in the unit of effort
    all_blocks: float

    def columns(self, *names: str) -> list[np.ndarray]:
        return [self.samples[name] for name in names]


@dataclass(frozen=True)
class Density:
    """Fish per unit of effort. The variance is NaN where one sample cannot show it."""

    value: float
    variance: float
    n: int  # samples; for two stages, blocks
    spread: float  # the variance of a single sample
    largest: tuple[float, ...] = (0.0,) * FEW  # the greatest shares that samples have in `variance`


@dataclass(frozen=True)
class Estimator:
    density: Callable[[Pool], Density]
    needs_blocks: bool = False
    needs_effort: bool = True  # if not, a sample with no size is one unit of its stratum


def _ratio(pool: Pool) -> Density:
    return _weighted_ratio(pool, *pool.columns("count", "effort"))


def _mean_density(pool: Pool) -> Density:
    counts, efforts = pool.columns("count", "effort")
    return _weighted_ratio(pool, counts / efforts, np.ones(len(counts)))


def _mean_per_unit(pool: Pool) -> Density:
    counts, efforts = pool.columns("count", "effort")
    if np.ptp(efforts) > 1e-6 * efforts.mean():
        warn('mean_per_unit is meant for samples of one size, and these differ. Use "ratio".')
    return _weighted_ratio(pool, counts, np.full(len(counts), _shares(pool) @ efforts))


def _weighted_ratio(pool: Pool, above: np.ndarray, below: np.ndarray) -> Density:
    """Linearised. With equal weights, it gives the textbook estimators."""
    blocks = pool.samples["block"][pd.notna(pool.samples["block"])]
    if len(set(blocks)) < len(blocks):
        warn('Samples that share a block are taken as independent. Use "two_stage" if not.')
    n, shares = len(above), _shares(pool)
    value = shares @ above / (shares @ below)
    residuals = (above - value * below) / (shares @ below)
    inflation = n / (n - 1) if n > 1 else np.nan
    sampled_share = pool.samples["effort"].sum() / pool.extent
    variance = inflation * shares**2 @ residuals**2
    if POSITION[0] in pool.samples and n > NEIGHBOURS:
        variance = local_variance(
            shares * residuals, np.column_stack(pool.columns(*POSITION)), shares
        )
    spread, largest = float(inflation * shares @ residuals**2), _largest(shares * residuals)
    return Density(float(value), _finite(variance, sampled_share), n, spread, largest)


def _largest(deviations: np.ndarray) -> tuple[float, ...]:
    squares = np.sort(np.pad(deviations**2, (0, FEW)))
    return tuple(squares[-FEW:] / (squares.sum() or 1))


def _shares(pool: Pool) -> np.ndarray:
    unweighted = np.isnan(pool.samples["weight"])
    if unweighted.any() and not unweighted.all():
        raise InputError(f"merge: only some sites of {pool.name} have an inclusion_probability.")
    weights = np.where(unweighted, 1.0, pool.samples["weight"])
    return weights / weights.sum()


def _two_stage(pool: Pool) -> Density:
    """Stations within blocks."""
    counts, efforts, weights = pool.columns("count", "effort", "weight")
    blocks = number_rows(pd.factorize(own)[0] for own in pool.columns("place", "block"))
    densities, stations = counts / efforts, np.bincount(blocks)
    means, n = np.bincount(blocks, densities) / stations, len(stations)
    if not pool.all_blocks > n - 1:
        raise InputError(
            f"{pool.name} has {n} sampled blocks. The two-stage estimator needs the number of all "
            "its blocks, in the strata's column blocks."
        )
    if np.isfinite(weights).any():
        warn("The two-stage estimator does not use inclusion probabilities.")
    if POSITION[0] in pool.samples:
        warn("The two-stage estimator has no local variance, and keeps its own.")
    between = means.var(ddof=1) if n > 1 else np.nan
    squares, repeated = np.bincount(blocks, (densities - means[blocks]) ** 2), stations > 1
    within = (squares[repeated] / (stations[repeated] - 1)).mean() if repeated.any() else 0.0
    room = pool.extent / pool.all_blocks / efforts.mean()  # stations that fit in a block
    second = _finite(within / stations.sum(), stations.mean() / room)
    variance = _finite(between / n, n / pool.all_blocks) + n / pool.all_blocks * second
    return Density(float(means.mean()), variance, n, float(between), _largest(means - means.mean()))


def _finite(variance: float, sampled_share: float) -> float:
    """Corrected for a finite population. A full census has no variance, even with one sample."""
    return 0.0 if sampled_share > 1 - 1e-12 else float(variance * (1 - sampled_share))


ESTIMATORS = {
    "ratio": Estimator(_ratio),
    "mean_density": Estimator(_mean_density),
    "mean_per_unit": Estimator(_mean_per_unit, needs_effort=False),
    "two_stage": Estimator(_two_stage, needs_blocks=True),
}
