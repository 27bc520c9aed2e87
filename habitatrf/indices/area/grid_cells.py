"""A grid's cells, with the model's variables read from its columns."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.indices.area.stack_cells import AREA, stack_as_table
from habitatrf.indices.formulas.sample_places import Places
from habitatrf.indices.formulas.scope import Scope
from habitatrf.indices.index_data import whole_years
from habitatrf.tables.columns import (
    filled_labels,
    has_column,
    labels,
    name_rows,
    numbers,
    refuse_rows,
    source_of,
    written_numbers,
)


@dataclass(frozen=True)
class Cells:
    data: pd.DataFrame  # the variables that the grid gives, but for the year
    area: np.ndarray
    region: pd.Categorical | None
    years: np.ndarray | None  # where each year has its own rows
    places: Places | None
    points: np.ndarray  # in the units of `places`

    def of_year(self, year: int) -> np.ndarray:
        return (
            np.arange(len(self.area)) if self.years is None else np.flatnonzero(self.years == year)
        )


def read_cells(
    grid: pd.DataFrame | xr.Dataset, scope: Scope, cell_area: str | float | None, region: str | None
) -> Cells:
    wanted = [column for source in scope.sources.values() for column in source.columns]
    if isinstance(grid, xr.Dataset):
        layers = [*wanted, *(name for name in (cell_area, region) if isinstance(name, str))]
        grid, cell_area = stack_as_table(grid, layers, cell_area, scope), AREA
    if not isinstance(grid, pd.DataFrame):
        raise InputError(f"`grid` is a table or a stack, not a {type(grid).__name__}.")
    grid = grid.copy(deep=False)
    grid.attrs = {"source": "the grid"} | grid.attrs
    sources = {
        name: source
        for name, source in scope.sources.items()
        if name != scope.year and all(has_column(grid, column) for column in source.columns)
    }
    if absent := [
        s.columns[-1] for name, s in scope.sources.items() if name not in (scope.year, *sources)
    ]:
        warn(
            f"{source_of(grid)} has no {listing(dict.fromkeys(absent))}, so every cell is at the "
            "reference of each. That suits a vessel or a gear; give a habitat's column the same "
            "name in both tables."
        )
    measured = {column: bool(s.read) for s in sources.values() for column in s.columns}
    grid = _complete(
        grid, measured | dict.fromkeys(scope.places.columns_in(grid) if scope.places else (), False)
    )
    data = pd.DataFrame(index=range(len(grid)))
    for name, source in sources.items():
        if source.read:
            data[name] = source.read(grid)
        else:
            known = scope.data[name].cat.categories
            data[name] = pd.Categorical(labels(grid, source.columns[0], like=known))
    places, points = _located(grid, scope)
    if scope.places:
        data[scope.places.plane] = flat = scope.places.flat(points)
        _require_overlap(grid, flat, scope.data[scope.places.plane].to_numpy())
    years = _own_years(grid, scope)
    if places and (twice := pd.DataFrame(points).assign(year=years).duplicated()).mean() > 0.4:
        warn(
            f"{name_rows(grid, twice)}: these places stand twice, and count twice. If each year "
            f"has its own rows, call their column {scope.year}."
        )
    regions = pd.Categorical(filled_labels(grid, region)) if region else None
    return Cells(data, _areas(grid, cell_area), regions, years, places, points)


def _complete(grid: pd.DataFrame, measured: dict[str, bool]) -> pd.DataFrame:
    for column, is_number in measured.items():
        blank = (numbers if is_number else labels)(grid, column).isna()
        if blank.any():
            warn(
                f"{name_rows(grid, blank)}: {column} is blank. Cells left out of the total: "
                f"{blank.sum():,} of {len(grid):,}."
            )
            grid = grid[~blank]
    if grid.empty:
        raise InputError(f"{source_of(grid)} has no cell with a value in every column used.")
    return grid


def _located(grid: pd.DataFrame, scope: Scope) -> tuple[Places | None, np.ndarray]:
    """A model without a field needs no coordinates, but its maps do."""
    if scope.places:
        return scope.places, scope.places.read(grid)
    with suppress(InputError):
        places = Places.usual(grid)
        if np.isfinite(points := places.read(grid)).all():
            return places, points
    note(f"{source_of(grid)} has no coordinates, so there are no maps and no centre of gravity.")
    return None, np.zeros((len(grid), 0))


def _require_overlap(grid: pd.DataFrame, cells: np.ndarray, samples: np.ndarray) -> None:
    margin = np.ptp(samples, axis=0).max() / 4
    near = ((cells > samples.min(axis=0) - margin) & (cells < samples.max(axis=0) + margin)).all(
        axis=1
    )
    if near.mean() < 0.05:
        raise InputError(
            f"The cells of {source_of(grid)} lie far from the samples. Give both the same "
            "coordinates, in the same unit."
        )


def _own_years(grid: pd.DataFrame, scope: Scope) -> np.ndarray | None:
    if not has_column(grid, scope.year):
        return None
    years = whole_years(grid, scope.year).to_numpy()
    refuse_rows(grid, np.isnan(years), f"{scope.year} is blank. Fill it in.")
    if missing := np.setdiff1d(scope.data[scope.year].cat.categories, years).tolist():
        raise InputError(
            f"{source_of(grid)} has a column {scope.year}, but no cells for {listing(missing)}. "
            "Add them, or remove the column to use the same cells in every year."
        )
    return years


def _areas(grid: pd.DataFrame, cell_area: str | float | None) -> np.ndarray:
    if cell_area is None:
        warn("Each cell counts as an area of 1. For a total in true units, set `cell_area`.")
        return np.ones(len(grid))
    name = str(cell_area)
    if not has_column(grid, name):
        with suppress(ValueError):
            grid = grid.assign(**{name: float(cell_area)})
    areas = written_numbers(grid, name).to_numpy()
    refuse_rows(grid, ~(areas >= 0), f"the area {name} is blank or negative. Correct it.")
    if not areas.any():
        raise InputError(f"{source_of(grid)}: no cell has any area. Check `cell_area`.")
    return areas
