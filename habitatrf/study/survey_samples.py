"""A survey's samples, each with its stratum."""

import pandas as pd

from habitatrf.io.formats import is_table
from habitatrf.io.vector.points import points_from_table
from habitatrf.study.settings.sources import FileSource
from habitatrf.survey.placement import place_sites
from habitatrf.survey.strata_map import StrataMap
from habitatrf.tables.columns import has_column
from habitatrf.tables.coordinate_names import has_coordinates
from habitatrf.tables.filters import filter_rows, filtered_out


def read_samples(
    source: FileSource, strata: StrataMap | None, *, drop_outside: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The samples, and the rows left out with their reasons.

    Given a map, samples with coordinates are placed by it. Others must name their stratum.
    """
    table = source.table() if is_table(source.path) else source.points()
    samples = wanted = filter_rows(table, source.where, source.where_not)
    if strata and not is_table(source.path):
        samples = place_sites(wanted, strata, drop_outside=drop_outside)
    elif strata and (source.x or has_coordinates(table) or not has_column(table, "stratum")):
        points = points_from_table(wanted, x=source.x, y=source.y, crs=source.crs)
        samples = place_sites(points, strata, drop_outside=drop_outside)
    outside = filtered_out(wanted, samples).assign(reason="in no stratum")
    return samples, pd.concat([filtered_out(table, wanted), outside])
