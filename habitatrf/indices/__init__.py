"""Yearly abundance indices from catches or counts."""

from habitatrf.indices.index_fit import IndexFit
from habitatrf.indices.selectivity import Selectivity, fit_selectivity
from habitatrf.indices.standardise import fit_index
from habitatrf.indices.trips import TripSelection, select_trips
from habitatrf.tables.binning import bin_column
from habitatrf.tables.census import sum_to_stations
from habitatrf.tables.filters import filter_rows

__all__ = [
    "IndexFit",
    "Selectivity",
    "TripSelection",
    "bin_column",
    "filter_rows",
    "fit_index",
    "fit_selectivity",
    "select_trips",
    "sum_to_stations",
]
