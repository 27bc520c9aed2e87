"""Visual census tables, which have a row for each station, species and length."""

from collections.abc import Sequence

import pandas as pd

from habitatrf.errors import InputError, listing, note, suggest, warn
from habitatrf.tables.columns import (
    counts,
    filled_counts,
    filled_labels,
    find_column,
    has_column,
    plain_label,
    source_of,
)
from habitatrf.tables.filters import Filter, filter_rows, matches_filters

# The names in NOAA's Reef Visual Census.
STATION = ("YEAR", "PRIMARY_SAMPLE_UNIT", "STATION_NR")
SPECIES, COUNT = "SPECIES_CD", "NUM"


def sum_to_stations(
    table: pd.DataFrame,
    species: str,
    *,
    station: Sequence[str] = (),
    species_column: str | None = None,
    count: str = COUNT,
) -> pd.DataFrame:
    """A row for each station, with one species' total in `count`. Stations without it get 0.

    `station` names the columns that together identify a station. Columns that vary within a
    station, such as length, are left out.

    >>> rows = pd.DataFrame({"dive": [1, 1, 2], "species": ["gag"] * 3, "n": [2, 0.5, 0]})
    >>> sum_to_stations(rows, "gag", station=["dive"], count="n")["n"].tolist()
    [2.5, 0.0]
    """
    chosen = rows_of_species(table, species, species_column)
    count, stations = find_column(table, count), _station_numbers(table, station)
    totals = filled_counts(table[chosen], count).groupby(stations[chosen]).sum()
    steady = (table.groupby(stations).nunique(dropna=False) == 1).all()
    first = ~stations.duplicated()
    result = table.loc[first, steady].assign(**{count: stations[first].map(totals)})
    if unlisted := int(result[count].isna().sum()):
        warn(
            f"{source_of(table)}: {unlisted:,} stations have no row for {species}, and count as 0. "
            "If it was not looked for there, filter them out."
        )
    note(f"{source_of(table)}: {len(table):,} rows are summed to {len(result):,} stations.")
    return result.fillna({count: 0.0})


def filter_census(
    table: pd.DataFrame,
    where: Filter,
    where_not: Filter,
    *,
    station: Sequence[str] = (),
    count: str = COUNT,
) -> pd.DataFrame:
    """A filter on a column that varies within stations, such as length, drops fish but no station.

    Those rows stay, with a count of 0: to drop them would turn absences into missing samples.
    """
    stations = _station_numbers(table, station)
    varies = {
        name: table[find_column(table, name)].groupby(stations).nunique(dropna=False).max() > 1
        for name in (*where, *where_not)
    }
    of_stations, of_fish = (
        [{name: own[name] for name in own if varies[name] == kind} for own in (where, where_not)]
        for kind in (False, True)
    )
    table, count = filter_rows(table, *of_stations), find_column(table, count)
    if not any(of_fish):
        return table
    note(
        f"{source_of(table)}: filters on {listing(name for name in varies if varies[name])} drop "
        "fish, not stations."
    )
    return table.assign(**{count: counts(table, count).where(matches_filters(table, *of_fish), 0)})


def rows_of_species(table: pd.DataFrame, species: str, column: str | None) -> pd.Series:
    names = filled_labels(table, column or (SPECIES if has_column(table, SPECIES) else "species"))
    spellings = [name for name in names.unique() if plain_label(name) == plain_label(species)]
    if not spellings:
        raise InputError(
            f"{source_of(table)} has no {species!r}. {suggest(species, names.unique())}"
        )
    return names.isin(spellings)


def _station_numbers(table: pd.DataFrame, station: Sequence[str]) -> pd.Series:
    keys = [filled_labels(table, name) for name in station or _usual_station(table)]
    return table.groupby(keys, sort=False).ngroup()


def _usual_station(table: pd.DataFrame) -> list[str]:
    if not all(has_column(table, name) for name in STATION):
        raise InputError(
            f"{source_of(table)}: name the columns that identify a station, as in "
            '`station = ["year", "dive"]`.'
        )
    return [*STATION, *["REGION"] * has_column(table, "REGION")]
