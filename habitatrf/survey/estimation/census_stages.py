"""NOAA's Reef Visual Census tables, as the samples and strata of a two-stage estimate."""

import numpy as np
import pandas as pd

from habitatrf.survey.fields import join_labels
from habitatrf.tables.census import COUNT, sum_to_stations
from habitatrf.tables.columns import (
    filled_counts,
    filled_labels,
    numbers,
    plain_label,
    refuse_rows,
)

STATION_AREA_M2 = np.pi * 7.5**2
_STRATUM = ("REGION", "STRAT", "PROT")


def census_samples(table: pd.DataFrame, species: str, *, occurrence: bool = False) -> pd.DataFrame:
    """One row a station, from one row a station, species and length.

    Parameters
    ----------
    table : pandas.DataFrame
        A Reef Visual Census sample file.
    species : str
        A code of its column SPECIES_CD, such as "OCY CHRY".
    occurrence : bool, default False
        Count 1 where the species was seen, in place of its number.

    Returns
    -------
    pandas.DataFrame
        `year`, `stratum`, `block`, `count` and `area_m2`, for `estimate_total`.
    """
    return stations_as_samples(sum_to_stations(table, species), COUNT, occurrence)


def stations_as_samples(stations: pd.DataFrame, count: str, occurrence: bool) -> pd.DataFrame:
    counts = filled_counts(stations, count)
    samples = _names(stations).assign(
        block=filled_labels(stations, "PRIMARY_SAMPLE_UNIT"),
        count=(counts > 0).astype(float) if occurrence else counts,
        area_m2=STATION_AREA_M2,
    )
    samples.attrs = dict(stations.attrs)
    return samples


def census_strata(table: pd.DataFrame) -> pd.DataFrame:
    """A census's strata, with their sizes.

    Parameters
    ----------
    table : pandas.DataFrame
        A Reef Visual Census stratum file. A stratum is NTOT square blocks, of GRID_SIZE metres.

    Returns
    -------
    pandas.DataFrame
        `year`, `stratum`, `blocks` and `area_m2`, and the other columns to group by.
    """
    blocks, side = numbers(table, "NTOT"), numbers(table, "GRID_SIZE")
    refuse_rows(table, ~((blocks > 0) & (side > 0)), "NTOT and GRID_SIZE must be above zero.")
    names = _names(table)
    others = [name for name in table if plain_label(name) not in names.columns]
    return table[others].assign(**names, blocks=blocks, area_m2=blocks * side**2)


def _names(table: pd.DataFrame) -> pd.DataFrame:
    parts = (filled_labels(table, name) for name in _STRATUM)
    return pd.DataFrame({"year": filled_labels(table, "YEAR"), "stratum": join_labels(parts)})
