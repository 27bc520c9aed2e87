"""Tables of points."""

from typing import Any, Unpack

import geopandas as gpd
import pandas as pd

from habitatrf.errors import InputError, listing, note
from habitatrf.frame import parse_crs
from habitatrf.io.columns import find_column, name_rows, numbers, plain_label, source_of
from habitatrf.io.files import PathLike
from habitatrf.io.table_options import TableOptions
from habitatrf.io.tables import is_table, read_table
from habitatrf.io.vectors import read_vectors

_X_NAMES = ("longitude", "lon", "long", "lng", "decimallongitude", "lon degrees", "x", "easting")
_Y_NAMES = ("latitude", "lat", "decimallatitude", "lat degrees", "y", "northing")


def read_points(
    path: PathLike,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    layer: str | None = None,
    **table_options: Unpack[TableOptions],
) -> gpd.GeoDataFrame:
    """Read points from a table with coordinate columns, or from a vector file.

    Columns are found by their usual names unless `x` and `y` name them, and are WGS 84 degrees
    unless `crs` says otherwise. A row without coordinates is kept, with no geometry.
    """
    if is_table(path):
        return points_from_table(read_table(path, **table_options), x=x, y=y, crs=crs)
    features = read_vectors(path, layer=layer, crs=crs)
    others = features.geometry.notna() & (features.geom_type != "Point")
    if others.any():
        raise InputError(f"{name_rows(features, others)}: not points. Give one point a row.")
    return features


def points_from_table(
    table: pd.DataFrame, *, x: str | None = None, y: str | None = None, crs: Any = None
) -> gpd.GeoDataFrame:
    x, y = _coordinate_column(table, x, "x", _X_NAMES), _coordinate_column(table, y, "y", _Y_NAMES)
    east, north = numbers(table, x), numbers(table, y)
    if crs is None:
        note(f"{source_of(table)}: {x} and {y} are taken as WGS 84 degrees.")
    crs = parse_crs(crs or "EPSG:4326")
    impossible = (east.abs() > 360) | (north.abs() > 90)
    if crs.is_geographic and impossible.any():
        raise InputError(
            f"{name_rows(table, impossible)}: {x} and {y} are not longitude and latitude. "
            "Set x and y if they are swapped, or crs if they are metres or feet."
        )
    geometry = gpd.points_from_xy(east, north, crs=crs)
    geometry[(east.isna() | north.isna()).to_numpy()] = None
    points = gpd.GeoDataFrame(table, geometry=geometry)
    points.attrs = dict(table.attrs)
    return points


def _coordinate_column(
    table: pd.DataFrame, given: str | None, option: str, usual: tuple[str, ...]
) -> str:
    if given is not None:
        return find_column(table, given)
    for name in usual:
        for column in table.columns:
            if plain_label(column) == name:
                return column
    raise InputError(
        f"{source_of(table)} has no column named like {usual[0]}. "
        f"Set {option} to one of: {listing(map(repr, table.columns), most=30)}."
    )
