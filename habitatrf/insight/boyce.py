"""The Boyce index, which judges a map by presences alone."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import spearmanr

from habitatrf.errors import InputError

_WINDOWS, _WIDTH = 101, 0.1  # the width is a share of the scores' range


def boyce_index(presences: ArrayLike, background: ArrayLike) -> float:
    """The continuous Boyce index of Hirzel et al. (2006).

    A window a tenth as wide as the scores' range slides along them. The index is Spearman's
    correlation of its place with the share of presences in it over the share of background.

    Parameters
    ----------
    presences : array
        Held-out scores at the presences.
    background : array
        Scores at the background points.

    Returns
    -------
    float
        1 if presences grow ever denser as the score rises, about 0 for a map with no skill, and
        NaN if the scores do not vary.
    """
    curve = boyce_curve(presences, background)
    curve = curve[curve["ratio"].diff() != 0]  # a window that took in nothing new says nothing new
    return float(spearmanr(curve["score"], curve["ratio"])[0]) if len(curve) > 1 else np.nan


def boyce_curve(presences: ArrayLike, background: ArrayLike) -> pd.DataFrame:
    """Each window's middle `score`, and its `ratio`. One without background is left out."""
    both = [np.sort(np.asarray(scores, float), axis=None) for scores in (presences, background)]
    if not all(len(scores) and np.isfinite(scores).all() for scores in both):
        raise InputError("`presences` and `background` each need scores, and none may be missing.")
    lowest, highest = min(own[0] for own in both), max(own[-1] for own in both)
    width = (highest - lowest) * _WIDTH
    starts = np.linspace(lowest, highest - width, _WINDOWS)
    ends = np.linspace(lowest + width, highest, _WINDOWS)
    seen, expected = (
        (np.searchsorted(own, ends, side="right") - np.searchsorted(own, starts)) / len(own)
        for own in both
    )
    known = expected > 0
    middles = (starts + ends)[known] / 2
    return pd.DataFrame({"score": middles, "ratio": seen[known] / expected[known]})
