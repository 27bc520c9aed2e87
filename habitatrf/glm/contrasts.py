"""Coefficients as R prints them: each level's difference from its factor's first."""

from functools import reduce
from itertools import product

import numpy as np
import pandas as pd

from habitatrf.glm.matrix import TermDesign
from habitatrf.glm.terms import Factor, Term, is_plain, parts_of


def treatment_contrasts(design: TermDesign) -> tuple[pd.DataFrame, np.ndarray]:
    """The `term` and `level` of each coefficient that has no penalty, and its row of weights."""
    plain = {name: parts_of(term) for name, term in design.terms.items() if is_plain(term)}
    names, contrasts = [], []
    for name, parts in [("intercept", ()), *plain.items()]:
        for choice in product(*map(_steps, parts)):
            steps = {part.name: step for part, (_, step) in zip(parts, choice, strict=True)}
            contrast = np.zeros(design.width)
            contrast[0] = not parts
            for other, others in plain.items():
                if steps.keys() <= {part.name for part in others}:
                    weights = (steps.get(part.name, _baseline(part)) for part in others)
                    contrast[design.columns[other]] = reduce(np.kron, weights)
            names.append((name, ":".join(level for level, _ in choice if level)))
            contrasts.append(contrast)
    return pd.DataFrame(names, columns=["term", "level"]), np.array(contrasts)


def _baseline(part: Term) -> np.ndarray:
    return np.eye(1, len(part.levels))[0] if isinstance(part, Factor) else np.zeros(1)


def _steps(part: Term) -> list[tuple[str, np.ndarray]]:
    if not isinstance(part, Factor):
        return [("", np.ones(1))]
    steps = np.eye(len(part.levels)) - _baseline(part)
    return list(zip(map(str, part.levels), steps, strict=True))[1:]
