"""Accumulated local effects (Apley and Zhu 2020), on the scale of the predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import require_at_least
from habitatrf.forest.member import Member
from habitatrf.insight.probing import MAX_ROWS, at_most, probe_forests, spread_over_forests
from habitatrf.models.protocol import HabitatModel, encoded_rows


def local_effects(
    model: HabitatModel,
    X: Any,
    *,
    n_steps: int = 20,
    max_rows: int = MAX_ROWS,
    random_state: int = 0,
) -> pd.DataFrame:
    """How the prediction moves along each covariate, about its mean over the rows of `X`.

    Each row is moved only across its own step of a covariate, so the model is never asked about
    mixtures that the sea does not have.

    Parameters
    ----------
    model : HabitatModel
        A fitted model.
    X : DataFrame or array
        Rows of its covariates, usually those that it was fitted to.
    n_steps : int, default 20
        Steps into which a covariate is cut, at its quantiles.
    max_rows : int, default 1000
        The most rows that each forest moves for a covariate, spread evenly over the steps.
    random_state : int, default 0
        The seed that chooses those rows.

    Returns
    -------
    DataFrame
        `covariate`; its `value`, or its `level` if it is categorical; the mean `effect`; and its
        `sd`, `lowest` and `highest` over forests.

    Examples
    --------
    >>> from habitatrf import EnsembleForest
    >>> sites = pd.DataFrame({"depth": np.arange(200.0)})
    >>> model = EnsembleForest(4, 20, random_state=0).fit(sites, sites.depth.between(80, 120))
    >>> effects = local_effects(model, sites, n_steps=4)
    >>> float(effects["value"][effects["effect"].idxmax()])
    99.0
    """
    require_at_least("n_steps", n_steps, 1)
    require_at_least("max_rows", max_rows, 1)
    values = encoded_rows(model, X)
    paths = [
        _through_levels(column, _rates(model, place))
        if name in model.categories
        else _through_quantiles(column, n_steps)
        for place, (name, column) in enumerate(zip(model.covariates, values.T, strict=True))
    ]
    probe = _Stepping(paths, model.full_votes, max_rows, random_state)
    by_forest = probe_forests(probe, model, values, "Tracing the effects")
    parts = []
    for place, name in enumerate(model.covariates):
        points, levels = paths[place].points, model.categories.get(name)
        where = (
            {"value": np.nan, "level": [_label(levels, int(point)) for point in points]}
            if levels
            else {"value": points.astype(float), "level": None}
        )
        curves = np.array([curves[place] for curves in by_forest])
        parts.append(
            pd.DataFrame({"covariate": name, **where, **spread_over_forests(curves, "effect")})
        )
    return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True)
class _Path:
    """Values of one covariate, and the rows that take the step from each to the next."""

    points: np.ndarray
    steps: list[np.ndarray]
    weights: np.ndarray  # of each point, in centring the curve


def _through_quantiles(column: np.ndarray, n_steps: int) -> _Path:
    points = np.unique(np.quantile(column, np.linspace(0, 1, n_steps + 1), method="inverted_cdf"))
    step_of = np.maximum(np.searchsorted(points, column), 1) - 1
    steps = [np.flatnonzero(step_of == step) for step in range(len(points) - 1)]
    sizes = [len(rows) for rows in steps]
    return _Path(points, steps, np.convolve(sizes, [0.5, 0.5]) if steps else np.ones(1))


def _through_levels(column: np.ndarray, rates: np.ndarray) -> _Path:
    """Levels follow their rates of presence, as they do in the trees."""
    points, sizes = np.unique(column, return_counts=True)
    order = np.argsort(rates[points.astype(int)], kind="stable")
    points = points[order]
    pairs = [points[step : step + 2] for step in range(len(points) - 1)]
    return _Path(points, [np.flatnonzero(np.isin(column, pair)) for pair in pairs], sizes[order])


def _rates(model: HabitatModel, place: int) -> np.ndarray:
    return np.mean([forest.rates[place] for forest in model.members], axis=0)


def _label(levels: list[Any], number: int) -> str:
    level = levels[number] if number < len(levels) else "never seen"
    return level if isinstance(level, str) else f"{level:.10g}"


@dataclass(frozen=True)
class _Stepping:
    paths: list[_Path]
    full_votes: int
    max_rows: int
    seed: int

    def __call__(self, forest: Member, number: int, values: np.ndarray) -> list[np.ndarray]:
        random = np.random.default_rng([self.seed, number])
        moves = [self._moved(values, place, random) for place in range(len(self.paths))]
        # In one call, since each call unpacks every tree.
        votes = forest.votes(np.vstack([rows for rows, _ in moves]))
        parts = np.split(votes, np.cumsum([len(rows) for rows, _ in moves])[:-1])
        curves = []
        for path, (_, step_of), part in zip(self.paths, moves, parts, strict=True):
            before, after = np.split(part, 2)
            rises = np.bincount(step_of, after - before) / np.bincount(step_of) / self.full_votes
            curve = np.r_[0, np.cumsum(rises)]
            curves.append(curve - np.average(curve, weights=path.weights))
        return curves

    def _moved(
        self, values: np.ndarray, place: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of each step at its start, then at its end; and the step that each takes."""
        path = self.paths[place]
        if not path.steps:
            return values[:0], np.zeros(0, int)
        quota = max(1, self.max_rows // len(path.steps))
        chosen = [at_most(quota, rows, random) for rows in path.steps]
        step_of = np.repeat(np.arange(len(chosen)), [len(rows) for rows in chosen])
        moved = np.tile(values[np.concatenate(chosen)], (2, 1))
        moved[:, place] = path.points[np.r_[step_of, step_of + 1]]
        return moved, step_of
