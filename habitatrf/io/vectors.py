"""Vector files."""

from typing import Any

import geopandas as gpd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from habitatrf.errors import InputError, note, suggest, warn
from habitatrf.frame import parse_crs
from habitatrf.io.columns import name_rows, source_of
from habitatrf.io.files import PathLike, existing


def read_vectors(path: PathLike, *, layer: str | None = None, crs: Any = None) -> gpd.GeoDataFrame:
    """Read every feature of one layer. `crs` stands in for the file's own."""
    path = existing(path)
    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise InputError(f"{path}: set layer to the one to read. {suggest(layer, layers)}")
        features = pyogrio.read_dataframe(path, layer=layer or next(iter(layers), None))
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path} cannot be read as a vector file ({error}).") from None
    if not isinstance(features, gpd.GeoDataFrame):
        raise InputError(f"{path} holds no geometries. Give a vector file or a table of points.")
    if crs is not None:
        features = features.set_crs(parse_crs(crs), allow_override=True)
    if features.crs is None:
        raise InputError(f'{path} does not say its CRS. Set crs, such as crs = "EPSG:4326".')
    features.attrs.update(source=str(path), first_row=1)
    return features


def usable_features(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Drop features without a geometry, repair invalid ones and flatten 3-D ones, and say so."""
    source = source_of(features)
    if features.crs is None:
        raise InputError(f"{source} has no CRS. Set it with .set_crs().")
    absent = shapely.is_missing(features.geometry.values) | features.geometry.is_empty.to_numpy()
    if absent.all():
        raise InputError(f"{source} holds no feature with coordinates. Check the file and filters.")
    if absent.any():
        warn(f"{name_rows(features, absent)}: {absent.sum():,} left out for lack of coordinates.")
    kept = features[~absent].copy()
    shapes = shapely.force_2d(kept.geometry.to_numpy())
    invalid = ~shapely.is_valid(shapes)
    if invalid.any():
        shapes[invalid] = shapely.make_valid(shapes[invalid])
        note(f"{source}: {invalid.sum():,} invalid geometries were repaired.")
    kept[kept.geometry.name] = gpd.GeoSeries(shapes, index=kept.index, crs=features.crs)
    return kept
