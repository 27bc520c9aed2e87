"""Variances of sums of strata, and intervals that stay above zero."""

import numpy as np
from scipy.special import ndtri, stdtrit

from habitatrf.survey.estimation.estimators import FEW
from habitatrf.survey.fields import Arrays

LEVEL = 0.95


def sampling_parts(rows: Arrays, weights: np.ndarray | float = 1.0) -> Arrays:
    """What each set of samples adds to the `variance` of a sum of strata; `source_n`, `largest`."""
    _, first, sources = np.unique(rows["source"], return_index=True, return_inverse=True)
    parts = {key: rows[key][first] for key in ("variance", "source_n", "largest")}
    parts["variance"] *= np.bincount(sources, weights * rows["scale"]) ** 2
    return parts


def rests_on_few(parts: Arrays) -> bool:
    """Whether three samples hold most of the variance; of under 45, two; of under 30, one."""
    held = np.sort(parts["variance"][:, None] * np.array(parts["largest"].tolist()), axis=None)[
        ::-1
    ]
    few = min(FEW, parts["source_n"].sum() // 15)
    return bool(held[:few].sum() > parts["variance"].sum() / 2)


def variance_of_sum(rows: Arrays, weights: np.ndarray | float = 1.0) -> float:
    """Of the strata's totals, each density x calibration x size, times `weights`.

    Strata share a density where their `source` agrees, and a calibration where their `factor`
    does. A product ab has Goodman's unbiased b² V(a) + (a² - V(a)) V(b). Where a's CV exceeds 100%,
    that would let b's uncertainty lower the variance, so there it adds nothing.
    """
    keys = ("value", "variance", "calibration", "calibration_se", "extent", "extent_se")
    density, of_density, factor, factor_se, extent, extent_se = (rows[k] for k in keys)
    factors, sources = rows["factor"], rows["source"]
    _, first, both = np.unique([factors, sources], True, True, axis=1)
    doubt, reach = np.minimum(of_density, density**2), weights * extent * factor_se
    from_factors = (np.bincount(factors, reach * density) ** 2).sum()
    from_factors -= np.bincount(both.ravel(), reach) ** 2 @ doubt[first]
    of_calibrated = factor**2 * of_density + (density**2 - doubt) * factor_se**2
    from_extents = (
        np.maximum((density * factor) ** 2 - of_calibrated, 0) @ (weights * extent_se) ** 2
    )
    sampling = sampling_parts(rows, weights)["variance"].sum()
    return float(sampling + from_factors + from_extents)


def satterthwaite(variance: float, parts: Arrays) -> float:
    """Degrees of freedom of a variance. What is not in its `sampling_parts` counts as known."""
    own, n = parts["variance"], parts["source_n"]
    doubt = (own**2 / np.where(n > 1, n - 1, np.inf)).sum()
    return float(variance**2 / doubt) if doubt > 0 else np.inf


def lognormal_interval(total: float, error: float, freedom: float) -> tuple[float, float]:
    """The 95% interval. Counts of nothing but zeros set no upper limit.

    >>> np.round(lognormal_interval(100, 20, np.inf), 1).tolist()
    [67.8, 147.4]
    """
    if total == 0:
        return 0.0, np.nan
    # Student's t widens the SE, not the exponent, where with two samples it would give millions.
    normal = ndtri((1 + LEVEL) / 2)
    quantile = stdtrit(max(freedom, 1), (1 + LEVEL) / 2) if freedom < np.inf else normal
    factor = np.exp(normal * np.sqrt(np.log1p((quantile / normal * error / total) ** 2)))
    return float(total / factor), float(total * factor)
