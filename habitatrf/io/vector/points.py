"""Tables of points."""

from typing import Any, Unpack

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from habitatrf.errors import note
from habitatrf.frame import parse_crs
from habitatrf.io.files import PathLike
from habitatrf.io.formats import is_table
from habitatrf.io.tabular.table_files import read_table
from habitatrf.io.vector.vectors import read_vectors
from habitatrf.tables.column_roles import require_columns
from habitatrf.tables.columns import refuse_rows, source_of
from habitatrf.tables.coordinates import positions
from habitatrf.tables.table_options import TableOptions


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

    Parameters
    ----------
    path : path
        Any table that `read_table` reads, or a vector file of points.
    x, y : str, optional
        A table's coordinate columns; by default, found by their usual names. Degrees may be
        decimal, or have minutes and seconds. "START,END" names two, for a tow's midpoint.
    crs : str or CRS, optional
        In place of the file's own. A table is WGS 84 degrees without it.
    layer : str, optional
        In a vector file with several.
    **table_options
        The keywords of `read_table`.

    Returns
    -------
    GeoDataFrame
        Every row. One without coordinates has no geometry.
    """
    if is_table(path):
        return points_from_table(read_table(path, **table_options), x=x, y=y, crs=crs)
    features = read_vectors(path, layer=layer, crs=crs)
    require_columns(features, x, y)
    shapes = features.geometry.to_numpy()
    vertices = shapely.get_num_coordinates(shapes)
    refuse_rows(features, vertices > 1, "not points. Give one point a row.")
    places = shapely.centroid(shapes)  # flat, and single where the file has multipoints
    places[vertices == 0] = None
    features[features.geometry.name] = gpd.GeoSeries(places, features.index, crs=features.crs)
    return features


def points_from_table(
    table: pd.DataFrame, *, x: str | None = None, y: str | None = None, crs: Any = None
) -> gpd.GeoDataFrame:
    system = parse_crs(crs or "EPSG:4326")
    east, north = positions(table, x, y, projected=not system.is_geographic).T
    if crs is None:
        note(f"{source_of(table)}: the coordinates are taken as WGS 84 degrees.")
    geometry = gpd.points_from_xy(east, north, crs=system)
    geometry[np.isnan(east + north)] = None
    points = gpd.GeoDataFrame(table, geometry=geometry)
    points.attrs = dict(table.attrs)
    return points
