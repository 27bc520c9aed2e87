"""Placing samples in strata by their coordinates."""

import geopandas as gpd
import numpy as np
import xarray as xr

from habitatrf.errors import InputError, note, warn
from habitatrf.io.files import PathLike
from habitatrf.strata.stratify import Strata
from habitatrf.survey.sample_table import INCLUSION
from habitatrf.survey.strata_map import StrataMap
from habitatrf.tables.columns import (
    find_column,
    has_column,
    labels,
    name_rows,
    refuse_rows,
    source_of,
)


def place_sites(
    sites: gpd.GeoDataFrame,
    strata: StrataMap | Strata | xr.DataArray | PathLike,
    *,
    drop_outside: bool = False,
) -> gpd.GeoDataFrame:
    """The sites, with the `stratum` that each lies in on the map, in place of any they had.

    Parameters
    ----------
    sites : geopandas.GeoDataFrame
        Points in any CRS.
    strata : path, Strata or xarray.DataArray
        strata.tif, what `stratify` returns, or a layer of codes.
    drop_outside : bool, default False
        Go on without sites that lie in no stratum. Otherwise they are an error.

    Returns
    -------
    geopandas.GeoDataFrame
        The sites that lie in a stratum, with its name.
    """
    if not isinstance(sites, gpd.GeoDataFrame):
        raise InputError("The sites need coordinates. Read them with habitatrf.read_points.")
    strata = StrataMap.of(strata)
    refuse_rows(sites, sites.geometry.isna(), "no coordinates. Fill them in, or remove the row.")
    codes = strata.codes_at(sites)
    outside = codes == 0
    if not drop_outside or outside.all():
        refuse_rows(
            sites,
            outside,
            f"in no stratum of {strata.source}. Check the coordinates, or set `drop_outside` "
            "to go on without such sites.",
        )
    elif outside.any():
        warn(f"{name_rows(sites, outside)}: {outside.sum():,} in no stratum, and so not used.")
    sites, names = sites[~outside], strata.names(codes[~outside])
    if has_column(sites, "stratum"):
        _report_moves(sites, names)
        sites = sites.drop(columns=find_column(sites, "stratum"))
    return sites.assign(stratum=names)


def _report_moves(sites: gpd.GeoDataFrame, names: list[str]) -> None:
    moved = labels(sites, "stratum", like=set(names)).to_numpy() != np.array(names, dtype=object)
    if not moved.any():
        return
    text = f"{source_of(sites)}: {moved.sum():,} sites lie in another stratum than they name"
    if has_column(sites, INCLUSION):
        note(f"{text}. They are post-stratified by the map.")
    else:
        warn(
            f"{text}, and the map decides. If they were drawn at unequal rates under other strata, "
            f"the estimate is biased without their {INCLUSION}."
        )
