"""Strata of structures, beside the strata of sea floor that they stand in."""

from collections.abc import Sequence

import geopandas as gpd
import pandas as pd

from habitatrf.covariates.structure_sizes import SIZES
from habitatrf.errors import note
from habitatrf.survey.fields import join_labels
from habitatrf.survey.measures import STRUCTURES
from habitatrf.survey.strata_map import StrataMap
from habitatrf.tables.columns import counts, filled_labels, find_column


def count_structures(structures: gpd.GeoDataFrame, strata: StrataMap) -> pd.DataFrame:
    """`code`, `stratum`, `size` and the number of `structures`, wherever there are any."""
    codes = strata.codes_at(structures)
    if outside := int((codes == 0).sum()):
        note(f"{outside:,} of {len(codes):,} structures stand in no stratum.")
    placed = pd.DataFrame({"code": codes, "size": pd.Categorical(structures["size"], SIZES)})
    tally = placed[codes > 0].groupby(["code", "size"], observed=True).size()
    table = tally.reset_index(name=STRUCTURES)
    table.insert(1, "stratum", strata.names(table["code"].to_numpy()))
    return table


def structure_strata(tally: pd.DataFrame, floor: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Add up `tally` (stratum, size, structures) by size and by the columns `by` of `floor`."""
    parts = _parts(tally, floor, by).assign(size=filled_labels(tally, "size"))
    strata = counts(tally, STRUCTURES).groupby([parts[name] for name in parts], sort=False).sum()
    strata = strata.reset_index().query(f"{STRUCTURES} > 0")
    names = _names(strata[parts.columns])
    return strata.assign(stratum=names, habitat=STRUCTURES, estimator="mean_per_unit")


def on_structures(
    placed: pd.DataFrame, floor: pd.DataFrame, by: Sequence[str], sizes: pd.Series
) -> pd.DataFrame:
    """Samples that are placed in the strata of `floor`, moved to those of their structures."""
    return placed.assign(stratum=_names(_parts(placed, floor, by).assign(size=sizes)))


def _parts(table: pd.DataFrame, floor: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    names = filled_labels(floor, "stratum")
    own = filled_labels(table, "stratum", names)
    parts = {
        find_column(floor, column): own.map(filled_labels(floor, column).set_axis(names))
        for column in by
    }
    return pd.DataFrame(parts, table.index)


def _names(parts: pd.DataFrame) -> pd.Series:
    return join_labels(parts[name] for name in parts) + f" {STRUCTURES}"
