"""Covariances of products, and intervals that stay above zero."""

import numpy as np
from scipy.stats import t as student

LEVEL = 0.95


def shared_covariance(owners: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of estimates that are one and the same where `owners` agree, and independent elsewhere."""
    return np.where(owners[:, None] == owners[None], variances[:, None], 0.0)


def product_covariance(
    first: np.ndarray, of_first: np.ndarray, second: np.ndarray, of_second: np.ndarray
) -> np.ndarray:
    """Goodman's unbiased estimate for `first * second`, two independent vectors of estimates.

    Its diagonal is b² V(a) + a² V(b) - V(a) V(b). Where the first's CV exceeds 100%, that would
    let the second's uncertainty lower the variance, so there it adds nothing.

    >>> product_covariance(np.array([10]), np.array([[4]]), np.array([3]), np.array([[1]]))
    array([[132]])
    """
    true_products = np.maximum(np.outer(first, first) - of_first, 0)
    return np.outer(second, second) * of_first + true_products * of_second


def satterthwaite(variance: float, parts: np.ndarray, freedoms: np.ndarray) -> float:
    """Degrees of freedom of a variance. What is not in `parts` counts as known."""
    doubt = (parts**2 / freedoms).sum()
    return float(variance**2 / doubt) if doubt > 0 else np.inf


def lognormal_interval(total: float, error: float, freedom: float) -> tuple[float, float]:
    """The 95% interval. Counts of nothing but zeros set no upper limit.

    >>> np.round(lognormal_interval(100, 20, np.inf), 1).tolist()
    [67.8, 147.4]
    """
    if total == 0:
        return 0.0, np.nan
    # Student's t widens the SE, not the exponent, where with two samples it would give millions.
    normal, quantile = student.ppf((1 + LEVEL) / 2, [np.inf, max(freedom, 1)])
    factor = np.exp(normal * np.sqrt(np.log1p((quantile / normal * error / total) ** 2)))
    return float(total / factor), float(total * factor)
