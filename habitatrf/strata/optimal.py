"""The classes of a map that need the fewest sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from habitatrf.errors import InputError, require_at_least, warn
from habitatrf.strata.classes import MOST_CLASSES, class_names, classify
from habitatrf.strata.map_values import value_areas
from habitatrf.strata.shared_classes import SharedClasses, shared_classes
from habitatrf.strata.variance_law import VarianceLaw, safe_shares

_QUANTILES = 200


@dataclass(frozen=True)
class StrataPlan:
    """What `optimal_strata` returns. Arrays have a row for each class.

    Attributes
    ----------
    cutoffs : tuple of float
        Where each class after the first begins. Empty if several species share the classes.
    area_shares : ndarray
        Each class's share of the area.
    density, sd : ndarray
        The mean and the standard deviation to expect of a sample, in the unit of what was observed.
        With several species, each has a column.
    shares : ndarray
        Each class's share of the sites, of which a quarter go by area alone.
    shared : optional
        With several species, the rule by which `classify` assigns cells.
    """

    cutoffs: tuple[float, ...]
    area_shares: np.ndarray
    density: np.ndarray
    sd: np.ndarray
    shares: np.ndarray
    shared: SharedClasses | None = None

    @property
    def table(self) -> pd.DataFrame:
        """A row for each class. With several species, columns such as density_cod and sd_cod."""
        table = {"habitat": class_names(len(self.shares))}
        table |= {"area_share": self.area_shares, "site_share": self.shares}  # type: ignore[dict-item]
        if self.shared is None:
            return pd.DataFrame(table).assign(density=self.density, sd=self.sd)
        columns = {
            f"{what}_{name}": values[:, place]
            for place, name in enumerate(self.shared.species)
            for what, values in (("density", self.density), ("sd", self.sd))
        }
        return pd.DataFrame(table | columns)

    def classify(self, maps: Any) -> xr.DataArray:
        """Lazily, each cell's class from 1, and 0 where there is no prediction.

        Parameters
        ----------
        maps : xarray.DataArray, or mapping
            The map; or each species' map by its name.

        Returns
        -------
        xarray.DataArray
            The classes, for `stratify`.
        """
        return classify(maps, self.cutoffs) if self.shared is None else self.shared.classify(maps)


def optimal_strata(
    predicted: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike],
    observed: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike],
    n_classes: int | None = None,
    *,
    population: Any = None,
    target_cv: Mapping[str, float] | None = None,
    seed: int = 0,
) -> StrataPlan:
    """Cut a map into the classes that reach a CV with the fewest sites.

    A sample's variance is taken to grow as its predicted density to the power 1.5. A poor model
    costs precision, and adds no bias. For classes that several species share, give tables with a
    column for each.

    Parameters
    ----------
    predicted : array_like or DataFrame
        Held-out predictions at the samples: a density, or any score that rises with it.
    observed : array_like or DataFrame
        What was caught there, per unit of effort.
    n_classes : int, optional
        The number of classes: 8 for one species, each with 5% of the area at least; for several,
        6 a species, up to 60.
    population : xarray.DataArray, array_like or mapping, optional
        The map, which is weighted by true area and read once; or its values. For several species,
        one for each by its name. By default the samples stand for the area.
    target_cv : mapping, optional
        For several species, the CV wanted of each; only their ratios count. By default all have
        an equal claim to save sites.
    seed : int, default 0
        Starts the search for several species' classes.

    Returns
    -------
    StrataPlan
        The cutoffs, and each class's sd and share of the sites.

    Examples
    --------
    >>> plan = optimal_strata([1, 1, 1, 1, 16, 16], [0, 2, 0, 2, 8, 24], n_classes=2)
    >>> plan.cutoffs, plan.shares.round(2).tolist()
    ((16.0,), [0.32, 0.68])
    """
    species = list(predicted) if isinstance(predicted, pd.DataFrame | Mapping) else []
    n_classes = np.clip(6 * len(species), 8, 60).item() if n_classes is None else n_classes
    require_at_least("n_classes", n_classes, 2)
    if n_classes > MOST_CLASSES:
        raise InputError(f"`n_classes` can be {MOST_CLASSES} at most.")
    population = predicted if population is None else population
    if species:
        rule, areas, density, sd = shared_classes(
            predicted, observed, population, n_classes, target_cv, seed
        )
        plan = StrataPlan((), areas, density, sd, safe_shares(areas * rule.spreads, areas), rule)
    else:
        plan = _cut(
            VarianceLaw.fit(np.asarray(predicted), np.asarray(observed)), population, n_classes
        )
    if (found := len(plan.shares)) < 2:
        raise InputError("The map is nearly the same everywhere, or empty, so it gives no classes.")
    if found < n_classes:
        warn(f"The map has too few different values for {n_classes} classes, and gets {found}.")
    return plan


def _cut(law: VarianceLaw, population: Any, n_classes: int) -> StrataPlan:
    lowest, scores, areas = value_areas(population)
    density = law.density(scores)
    terms = [areas, areas * density, areas * (density**2 + law.variance(density))]
    running = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0))) / (areas.sum() or 1)
    # A value that fills several quantiles can end a class as well as begin one.
    places = np.searchsorted(running[0], np.arange(1, _QUANTILES) / _QUANTILES - 1e-12)
    before = (
        places[running[0, places] - running[0, places - 1] > 1 / _QUANTILES] - 1
        if len(areas)
        else []
    )
    edges = np.unique([0, *np.minimum(places, len(areas)), *before, len(areas)]).astype(int)
    share, first, second = running[:, None, edges] - running[:, edges, None]
    spreads = np.sqrt(np.maximum(share * second - first**2, 0))  # share x sd, from edge to edge
    large = share >= min(0.05, 0.4 / n_classes) - 1e-12
    path = _cheapest_path(np.where(large, spreads, np.inf), n_classes)
    share, first, spreads = (table[path[:-1], path[1:]] for table in (share, first, spreads))
    cutoffs = tuple(lowest[edges[path[1:-1]]].tolist())
    with np.errstate(invalid="ignore"):  # an empty map, which the caller refuses
        shares = safe_shares(spreads, share)
        return StrataPlan(cutoffs, share, first / share, spreads / share, shares)


def _cheapest_path(costs: np.ndarray, steps: int) -> list[int]:
    """From the first edge to the last, in as many of `steps` as can be taken."""
    least, origins = costs[0], []
    for _ in range(steps - 1):
        through = least[:, None] + costs
        if np.isinf(through[:, -1].min()):
            break
        least = through.min(axis=0)
        origins.append(through.argmin(axis=0))
    path = [len(costs) - 1]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return [0, *reversed(path)]
