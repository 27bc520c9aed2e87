"""Classes that several species share.

With a weight for each species, a class has one pooled variance, and the sites needed go as the
square of `Σ W sd`. Moving each cell to the class where it adds least never raises that sum.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from sklearn.cluster import kmeans_plusplus

from habitatrf.errors import InputError, listing
from habitatrf.strata.classes import class_legend, coded_like
from habitatrf.strata.map_values import joint_values, layers_of
from habitatrf.strata.variance_law import POWER, VarianceLaw

_STARTS, _ROUNDS, _MOST_ROWS = 3, 30, 30_000


@dataclass(frozen=True)
class SharedClasses:
    species: list[str]
    laws: list[VarianceLaw]
    weights: np.ndarray  # of each species' variance
    centres: np.ndarray  # each class's mean densities
    spreads: np.ndarray  # each class's pooled sd

    def classify(self, maps: Mapping[str, Any]) -> xr.DataArray:
        layers = [xr.DataArray(layer) for layer in layers_of(maps, self.species)]
        codes = xr.apply_ufunc(self._codes, *layers, dask="parallelized", output_dtypes=[np.uint8])
        return coded_like(layers[0], codes.data, "habitat", class_legend(len(self.spreads)))

    def _codes(self, *layers: np.ndarray) -> np.ndarray:
        valid = np.logical_and.reduce([np.isfinite(layer) for layer in layers])
        codes = np.zeros(valid.shape, np.uint8)
        scores = np.column_stack([layer[valid] for layer in layers])
        parts = np.array_split(scores, len(scores) // _MOST_ROWS + 1)
        codes[valid] = 1 + np.concatenate(
            [self.nearest(*_moments(self.laws, own)) for own in parts]
        )
        return codes

    def nearest(self, density: np.ndarray, squares: np.ndarray) -> np.ndarray:
        distances = density @ (-2 * self.weights * self.centres).T
        distances += (squares @ self.weights)[:, None]
        distances += self.centres**2 @ self.weights + self.spreads**2
        return np.argmin(distances / self.spreads, axis=1)


def shared_classes(
    predicted: Any,
    observed: Any,
    population: Any,
    n_classes: int,
    target_cv: Mapping[str, float] | None,
    seed: int,
) -> tuple[SharedClasses, np.ndarray, np.ndarray, np.ndarray]:
    """The rule, and each class's share of the area, densities and sds."""
    species = list(predicted)
    for what, names in (("`observed`", observed), ("`target_cv`", target_cv or species)):
        if lacking := [name for name in species if name not in names]:
            raise InputError(f"{what} lacks {listing(lacking)}. Give it for every species.")
    laws = [VarianceLaw.fit(predicted[name], observed[name], name) for name in species]
    scores, areas = joint_values(population, species)
    if not len(scores):
        raise InputError("No cell has a prediction for every species. Check the maps.")
    step = len(scores) // _MOST_ROWS + 1
    (density, squares), areas = _moments(laws, scores[::step]), areas[::step] / areas[::step].sum()
    means = areas @ density
    if target_cv:
        weights = 1 / (np.array([target_cv[name] for name in species]) * means) ** 2
    else:
        weights = 1 / (areas @ squares - means**2)
    if not np.isfinite(weights).all():
        raise InputError("Each species needs a map that is not all zeros, and a CV above zero.")
    blank = SharedClasses(species, laws, weights, np.empty(0), np.empty(0))
    random = np.random.RandomState(seed)
    found = [_descend(blank, density, squares, areas, n_classes, random) for _ in range(_STARTS)]
    return min(found, key=lambda own: own[1] @ own[0].spreads)


def _moments(laws: list[VarianceLaw], scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sample's mean and its mean square, in each cell."""
    density = [law.density(own.astype(float)) for law, own in zip(laws, scores.T, strict=True)]
    squares = [own**2 + law.variance(own) for law, own in zip(laws, density, strict=True)]
    return np.column_stack(density), np.column_stack(squares)


def _descend(
    rule: SharedClasses,
    density: np.ndarray,
    squares: np.ndarray,
    areas: np.ndarray,
    n_classes: int,
    random: np.random.RandomState,
) -> tuple[SharedClasses, np.ndarray, np.ndarray, np.ndarray]:
    def summarise(labels: np.ndarray) -> tuple[SharedClasses, np.ndarray, np.ndarray, np.ndarray]:
        shares = np.bincount(labels, areas)
        used = shares > 0
        first, second = (
            np.column_stack([np.bincount(labels, areas * own)[used] for own in table.T])
            / shares[used, None]
            for table in (density, squares)
        )
        variances = np.maximum(second - first**2, 0)
        spreads = np.sqrt(variances @ rule.weights + 1e-12)
        order = np.argsort(spreads)
        moved = replace(rule, centres=first[order], spreads=spreads[order])
        return moved, shares[used][order], first[order], np.sqrt(variances[order])

    points = np.sqrt(np.sqrt(rule.weights) * density) ** (POWER / 2)
    seeds = kmeans_plusplus(points, min(n_classes, len(points)), random_state=random)[0]
    found = summarise(np.argmin((seeds**2).sum(axis=1) - 2 * points @ seeds.T, axis=1))
    for _ in range(_ROUNDS):
        found = summarise(found[0].nearest(density, squares))
    return found
