"""Shapes from any kind of source: a vector file, a table of points or a raster mask."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias, Unpack

import geopandas as gpd
import numpy as np
import rasterio.features
import shapely
import xarray as xr
from affine import Affine

from habitatrf.errors import InputError
from habitatrf.frame import parse_crs
from habitatrf.io.files import PathLike
from habitatrf.io.formats import is_raster, is_table
from habitatrf.io.raster.rasters import Raster, open_raster
from habitatrf.io.vector.points import read_points
from habitatrf.io.vector.vectors import read_vectors, usable_features
from habitatrf.tables.column_roles import require_columns
from habitatrf.tables.columns import source_of
from habitatrf.tables.filters import Filter, filter_rows
from habitatrf.tables.table_options import TableOptions

FeatureSource: TypeAlias = PathLike | gpd.GeoDataFrame | gpd.GeoSeries | xr.DataArray
_MASK_WINDOW = 2048


def read_features(
    source: FeatureSource,
    *,
    where: Filter | None = None,
    where_not: Filter | None = None,
    crs: Any = None,
    layer: str | None = None,
    x: str | None = None,
    y: str | None = None,
    variable: str | int | None = None,
    above: float | None = None,
    below: float | None = None,
    values: Sequence[float] | None = None,
    nodata: float | None = None,
    **table_options: Unpack[TableOptions],
) -> gpd.GeoDataFrame:
    """Valid, filtered features in their own CRS.

    A raster gives the outlines of the cells chosen by `above`, `below` and `values`, or else of
    those that are neither zero nor missing.
    """
    if isinstance(source, xr.DataArray) or (
        isinstance(source, str | os.PathLike) and is_raster(source)
    ):
        raster = open_raster(source, variable=variable, crs=crs, nodata=nodata)
        if where or where_not:
            raise InputError(
                f"{raster.source} is a raster: choose cells by above, below or values."
            )
        if x or y:
            raise InputError(f"{raster.source} is a raster, which has no columns for `x` and `y`.")
        return _mask_outlines(raster, above, below, values)
    features = read_rows(source, crs=crs, layer=layer, x=x, y=y, **table_options)
    if (above, below, values) != (None, None, None):
        raise InputError(f"{source}: above, below and values are for rasters. Filter with where.")
    return usable_features(filter_rows(features, where, where_not))


def read_rows(
    source: PathLike | gpd.GeoDataFrame | gpd.GeoSeries,
    *,
    crs: Any = None,
    layer: str | None = None,
    x: str | None = None,
    y: str | None = None,
    **table_options: Unpack[TableOptions],
) -> gpd.GeoDataFrame:
    """Every row of a vector file or a table of points, as it is."""
    if isinstance(source, str | os.PathLike):
        if is_table(source):
            return read_points(source, x=x, y=y, crs=crs, **table_options)
        features = read_vectors(source, layer=layer, crs=crs)
        require_columns(features, x, y)
        return features
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source.values)
    if not isinstance(source, gpd.GeoDataFrame):
        raise InputError(f"A {type(source).__name__} has no shapes. Give a file or a GeoDataFrame.")
    if crs is not None:
        source = source.set_crs(parse_crs(crs), allow_override=True)
    if source.crs is None:
        raise InputError(f"{source_of(source)} has no CRS. Set it with .set_crs().")
    return source


def _mask_outlines(
    raster: Raster, above: float | None, below: float | None, values: Sequence[float] | None
) -> gpd.GeoDataFrame:
    outlines = []
    for top in range(0, raster.y.size, _MASK_WINDOW):
        for left in range(0, raster.x.size, _MASK_WINDOW):
            cells = raster.read(
                range(top, min(top + _MASK_WINDOW, raster.y.size)),
                range(left, min(left + _MASK_WINDOW, raster.x.size)),
            )
            chosen = _chosen_cells(cells, above, below, values)
            shapes = rasterio.features.shapes(
                chosen.view(np.uint8), mask=chosen, transform=Affine.translation(left, top)
            )
            outlines += [shapely.geometry.shape(shape) for shape, _ in shapes]
    if not outlines:
        raise InputError(f"{raster.source}: no cell is chosen. Check above, below or values.")

    def to_coordinates(corners: np.ndarray) -> np.ndarray:
        columns, rows = corners.astype(int).T
        return np.column_stack([raster.x.edges[columns], raster.y.edges[rows]])

    features = gpd.GeoDataFrame(
        geometry=shapely.transform(outlines, to_coordinates), crs=raster.crs
    )
    features.attrs["source"] = raster.source
    return features


def _chosen_cells(
    cells: np.ndarray, above: float | None, below: float | None, values: Sequence[float] | None
) -> np.ndarray:
    chosen = ~np.isnan(cells)
    if above is not None:
        chosen &= cells > above
    if below is not None:
        chosen &= cells < below
    if values is not None:
        chosen &= np.isin(cells, np.asarray(values, cells.dtype))
    if (above, below, values) == (None, None, None):
        chosen &= cells != 0
    return chosen
