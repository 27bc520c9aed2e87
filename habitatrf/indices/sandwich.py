"""Variances of what the parts give together, from the model or from clusters of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note
from habitatrf.glm.likelihoods import Lognormal
from habitatrf.indices.parts import Part
from habitatrf.tables.columns import labels

FEW_CLUSTERS = 10


@dataclass(frozen=True)
class Clusters:
    codes: np.ndarray  # of each sample
    by_year: pd.Series  # how many

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Sequence[str], years: np.ndarray) -> Self:
        keys = pd.DataFrame({name: labels(table, name).to_numpy() for name in columns})
        codes = keys.groupby(list(keys)).ngroup().to_numpy()
        if not codes.any():
            raise InputError("All samples lie in one `cluster`. Name a column that parts them.")
        note(f"The CVs allow for {codes.max() + 1:,} clusters of samples.")
        return cls(codes, pd.Series(codes).groupby(years).nunique())


def joint_variances(
    parts: Sequence[Part], gradients: Sequence[np.ndarray], clusters: Clusters | None, year: int
) -> np.ndarray:
    """Of one year's quantities, each a row of every part's gradient in its design's columns."""
    pairs = list(zip(parts, gradients, strict=True))
    modelled = sum(part.solution.variances(rows[:, part.design.free]) for part, rows in pairs)
    if clusters is None:
        return np.asarray(modelled)
    count = clusters.codes.max() + 1
    sums, shrinkage = np.zeros((len(gradients[0]), count)), 0.0
    for part, rows in pairs:
        solution, codes = part.solution, clusters.codes[part.positions]
        score = solution.likelihood.slopes(solution.predictor).score
        moves = solution.observed_factor.solve(rows[:, part.design.free].T).T
        for total, move, level in zip(sums, moves, rows[:, 0], strict=True):
            influence = part.design.predict(move) * score
            if isinstance(solution.likelihood, Lognormal):  # on its half of sigma squared
                influence += level * (score**2 - np.mean(score**2)) / (2 * solution.residual_df)
            total += np.bincount(codes, influence, count)
        # Residuals cannot show the error that a penalty brings.
        shrinkage += solution.dispersion * (moves * part.design.pull(moves)).sum(axis=1)
    sandwich = count / (count - 1) * (sums**2).sum(axis=1) + shrinkage
    # A year's residuals sum to nothing, so a few clusters would show too little scatter.
    return np.maximum(sandwich, modelled) if clusters.by_year[year] < FEW_CLUSTERS else sandwich
