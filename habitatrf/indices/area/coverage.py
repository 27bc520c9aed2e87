"""How much of the area each year's samples left out."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from habitatrf.errors import InputError, collect_messages, note
from habitatrf.glm.spatial_field import spread_points
from habitatrf.indices.area.grid_cells import Cells
from habitatrf.indices.formulas.sample_places import Places
from habitatrf.indices.formulas.scope import Scope

_SAMPLES_A_PATCH, _MOST_PATCHES = 10, 40
_MARGIN = 0.05  # of a variable's range


def unsampled_shares(scope: Scope, cells: Cells | None) -> pd.Series:
    """By year, the share of the area whose patch, level or value no sample of that year had.

    Without a grid, the area is wherever any year's samples lay.
    """
    if cells is None:
        if scope.places is None:
            return pd.Series(dtype=float)
        points = scope.places.read(scope.table)
        cells = Cells(pd.DataFrame(), np.ones(len(points)), None, None, scope.places, points)
    years, shares = scope.data[scope.year].to_numpy(int), {}
    own_patch, cell_patch = _patches(scope, cells, years)
    for year in np.unique(years):
        samples = scope.data[years == year]
        unsampled = ~np.isin(cell_patch, own_patch[years == year])
        for name in cells.data.columns.difference(scope.places.plane if scope.places else []):
            values, seen = cells.data[name], samples[name]
            if isinstance(seen.dtype, pd.CategoricalDtype):
                unsampled |= ~values.isin(seen.unique()).to_numpy()
            else:
                margin = _MARGIN * np.ptp(scope.data[name])
                unsampled |= ~values.between(seen.min() - margin, seen.max() + margin).to_numpy()
        own = cells.of_year(year)
        shares[year] = np.average(unsampled[own], weights=cells.area[own])
    return pd.Series(shares)


def _patches(scope: Scope, cells: Cells, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each sample and of each cell. They are so large that an even survey misses none."""
    samples = sample_points(scope, cells.places)
    if samples is None or cells.places is None:
        note("Without the places of both samples and cells, coverage is judged by the terms alone.")
        return np.zeros(len(years)), np.zeros(len(cells.area))
    placed = np.isfinite(samples).all(axis=1)
    stations = pd.DataFrame(samples).assign(year=years).drop_duplicates()["year"].value_counts()
    count = int(np.clip(stations.median() // _SAMPLES_A_PATCH, 2, _MOST_PATCHES))
    flat, patch = cells.places.flat(cells.points), np.full(len(years), -1)
    centres = KDTree(spread_points(flat, count))
    patch[placed] = centres.query(cells.places.flat(samples[placed]))[1]
    return patch, centres.query(flat)[1]


def sample_points(scope: Scope, places: Places | None) -> np.ndarray | None:
    """The samples in the coordinates of the cells, if the table has those."""
    if places is None:
        return None
    with suppress(InputError), collect_messages():
        if places.centre and not scope.places and (own := Places.usual(scope.table)).centre:
            places = Places(own.x, own.y, places.centre)
        return places.read(scope.table)
    return None
