"""Visual census tables, which have a row for each station, species and length."""

from collections.abc import Sequence

import pandas as pd

from habitatrf.errors import InputError, setting
from habitatrf.tables.columns import filled_counts, source_of
from habitatrf.tables.haul_keys import census_key, long_key
from habitatrf.tables.sample_sets import Gathering
from habitatrf.tables.species_choice import SpeciesChoice

SPECIES, COUNT = "SPECIES_CD", "NUM"  # the names in NOAA's Reef Visual Census


def sum_to_stations(
    table: pd.DataFrame,
    species: str,
    *,
    station: Sequence[str] = (),
    species_column: str | None = None,
    count: str = COUNT,
) -> pd.DataFrame:
    """A row for each station, with one species' total. Stations without it get 0.

    Parameters
    ----------
    table : DataFrame
        A row for each station, species and length.
    species : str
        The one to sum, in any case and spacing.
    station : list of str, optional
        The columns that together identify a station; by default, those with the usual names.
    species_column : str, optional
        By default, the one with a usual name, such as SPECIES_CD or species.
    count : str, default "NUM"
        The column of counts.

    Returns
    -------
    DataFrame
        The total is in `count`. Columns that vary within a station, such as length, are left out.

    Examples
    --------
    >>> rows = pd.DataFrame({"dive": [1, 1, 2], "species": ["gag"] * 3, "n": [2, 0.5, 0]})
    >>> sum_to_stations(rows, "gag", station=["dive"], count="n")["n"].tolist()
    [2.5, 0.0]
    """
    if not (key := station or census_key(table) or long_key(table)):
        raise InputError(
            f"{source_of(table)}: name the columns that identify a station, as in "
            f"{setting('station', ['year', 'dive'])}."
        )
    choice = SpeciesChoice([str(species)], species_column)
    samples = Gathering(count, key, choice, read=filled_counts).gather(table)
    stations = samples.table.copy()
    stations[samples.count] = next(iter(samples.amounts.values())).to_numpy()
    return stations
