"""A survey's samples, each with its stratum."""

import pandas as pd

from habitatrf.io.columns import has_column
from habitatrf.io.coordinates import has_coordinates
from habitatrf.io.filters import filter_rows
from habitatrf.io.formats import is_table
from habitatrf.io.points import points_from_table
from habitatrf.study.sources import FileSource
from habitatrf.survey.placement import place_sites
from habitatrf.survey.strata_map import StrataMap


def read_samples(
    source: FileSource, strata: StrataMap | None, *, drop_outside: bool = False
) -> pd.DataFrame:
    """Given a map, samples with coordinates are placed by it. Others must name their stratum."""
    if not is_table(source.path):
        samples = filter_rows(source.points(), source.where, source.where_not)
    else:
        samples = filter_rows(source.table(), source.where, source.where_not)
        if strata is None or (has_column(samples, "stratum") and not _is_placed(samples, source)):
            return samples
        samples = points_from_table(samples, x=source.x, y=source.y, crs=source.crs)
    return samples if strata is None else place_sites(samples, strata, drop_outside=drop_outside)


def _is_placed(table: pd.DataFrame, source: FileSource) -> bool:
    return bool(source.x or source.y) or has_coordinates(table)
