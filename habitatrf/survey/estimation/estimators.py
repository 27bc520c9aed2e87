"""A density and its variance, from the samples of one stratum."""

from dataclasses import dataclass

import numpy as np

ONE_STAGE = ("ratio", "mean_density", "mean_per_unit")
ESTIMATORS = (*ONE_STAGE, "two_stage")


@dataclass(frozen=True)
class Density:
    """Fish per unit of effort. The variance is NaN where one sample cannot show it."""

    value: float
    variance: float
    n: int  # samples; for two stages, blocks
    spread: float  # the variance of a single sample


def one_stage(
    estimator: str, counts: np.ndarray, efforts: np.ndarray, weights: np.ndarray, extent: float
) -> Density:
    """A weighted ratio, linearised. With equal weights these are the textbook estimators.

    >>> one_stage("ratio", np.array([2, 10]), np.array([1, 3]), np.ones(2), np.inf).value
    3.0
    """
    n, shares = len(counts), weights / weights.sum()
    mean_effort = shares @ efforts
    if estimator == "mean_density":
        value = shares @ (counts / efforts)
        residuals = counts / efforts - value
    else:
        value = shares @ counts / mean_effort
        expected = value * (efforts if estimator == "ratio" else mean_effort)
        residuals = (counts - expected) / mean_effort
    inflation = n / (n - 1) if n > 1 else np.nan
    variance = _finite(inflation * shares**2 @ residuals**2, efforts.sum() / extent)
    return Density(float(value), variance, n, float(inflation * shares @ residuals**2))


def two_stage(
    counts: np.ndarray, efforts: np.ndarray, blocks: np.ndarray, extent: float, all_blocks: float
) -> Density:
    """Stations within blocks. `blocks` numbers each station's block from 0."""
    densities, stations = counts / efforts, np.bincount(blocks)
    means, n = np.bincount(blocks, densities) / stations, len(stations)
    between = means.var(ddof=1) if n > 1 else np.nan
    squares, repeated = np.bincount(blocks, (densities - means[blocks]) ** 2), stations > 1
    within = (squares[repeated] / (stations[repeated] - 1)).mean() if repeated.any() else 0.0
    room = extent / all_blocks / efforts.mean()  # stations that fit in a block
    second = _finite(within / stations.sum(), stations.mean() / room)
    variance = _finite(between / n, n / all_blocks) + n / all_blocks * second
    return Density(float(means.mean()), variance, n, float(between))


def _finite(variance: float, sampled_share: float) -> float:
    """Corrected for a finite population. A full census has no variance, even with one sample."""
    return 0.0 if sampled_share > 1 - 1e-12 else float(variance * (1 - sampled_share))
