"""Design thresholds from the ROC curve, for when no counts exist yet."""

import numpy as np
from numpy.typing import ArrayLike

from habitatrf.errors import InputError, listing, require_choice
from habitatrf.models.scores import best_threshold

DESIGN_RULES = ("nested", "mirror")


def design_thresholds(
    probability: ArrayLike, presence: ArrayLike, *, rule: str = "nested"
) -> tuple[float, float]:
    """Two thresholds on held-out probabilities. t is where sensitivity + specificity peaks.

    Parameters
    ----------
    probability : array_like
        Each sample's held-out probability.
    presence : array_like
        Its presence or count; anything above 0 is a presence.
    rule : {"nested", "mirror"}, default "nested"
        "nested" takes that maximum again among the samples below t, and among those from t up.
        "mirror" takes t and 1 - t.

    Returns
    -------
    tuple of float
        The lower and the upper threshold.

    Examples
    --------
    >>> design_thresholds([0.1, 0.2, 0.75, 0.9], [0, 0, 1, 1], rule="mirror")
    (0.25, 0.75)
    """
    require_choice("rule", rule, DESIGN_RULES)
    probability, counts = checked_sites(probability, presence)
    present = counts > 0
    if present.all() or not present.any():
        raise InputError("Thresholds need both presences and absences.")
    middle = best_threshold(probability, present)
    if rule == "mirror":
        if not 0 < abs(middle - 0.5) < 0.5:
            raise InputError(
                f"The best threshold is {middle:g}, so its mirror image leaves a class empty. "
                'Use rule = "nested", or set fixed values.'
            )
        return min(middle, 1 - middle), max(middle, 1 - middle)
    thresholds = []
    for side, half in (("below", probability < middle), ("above", probability >= middle)):
        if len(np.unique(present[half])) < 2:
            raise InputError(
                f"The samples {side} the best threshold, {middle:.3g}, are all of one class, so it "
                'cannot be nested. Use rule = "mirror", or set fixed values.'
            )
        thresholds.append(best_threshold(probability[half], present[half]))
    return thresholds[0], thresholds[1]


def checked_sites(probability: ArrayLike, counts: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    probability, counts = np.asarray(probability, dtype=float), np.asarray(counts, dtype=float)
    if probability.ndim != 1 or probability.shape != counts.shape:
        raise InputError(
            f"Give one probability and one count for each site, not {probability.shape} and "
            f"{counts.shape}."
        )
    for fault, wrong in (
        (
            "a probability that is missing or not from 0 to 1",
            ~((probability >= 0) & (probability <= 1)),
        ),
        ("a count that is missing or negative", ~(np.isfinite(counts) & (counts >= 0))),
    ):
        if wrong.any():
            raise InputError(
                f"Sites {listing(np.flatnonzero(wrong) + 1)} have {fault}. Drop or correct them."
            )
    return probability, counts
