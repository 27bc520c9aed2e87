"""Vector files."""

import glob
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import CRSError, DataLayerError, DataSourceError
from pyogrio.util import vsi_path

from habitatrf.errors import InputError, note, suggest, warn
from habitatrf.frame import parse_crs
from habitatrf.io.files import PathLike, existing, replacing
from habitatrf.io.formats import PARQUET_SUFFIXES, vector_members
from habitatrf.io.size_limits import require_within_limit
from habitatrf.tables.columns import name_rows, source_of

_FAILURES = (
    DataSourceError,
    DataLayerError,
    CRSError,
    shapely.errors.ShapelyError,
    pa.ArrowException,
)


def read_vectors(path: PathLike, *, layer: str | None = None, crs: Any = None) -> gpd.GeoDataFrame:
    """Read every feature of one layer, or of all a KML's folders. `crs` stands in for its own."""
    path = existing(path)
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            if path.suffix.lower() in PARQUET_SUFFIXES:
                features = gpd.read_parquet(path)
            else:
                with _as_pyogrio_takes_them(_places_in(path)) as places:
                    features = _read_layer(path, places, layer)
    except InputError:
        raise
    except (*_FAILURES, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a vector file ({error}). Check that it is whole."
        ) from None
    for remark in remarks:
        if remark.category in (RuntimeWarning, UserWarning):
            warn(f"{path}: {remark.message}")
    if not isinstance(features, gpd.GeoDataFrame):
        raise InputError(f"{path} holds no geometries. Give a vector file or a table of points.")
    require_within_limit(
        path, shapely.get_num_coordinates(features.geometry.values).sum(), "vertices"
    )
    if crs is not None:
        features = features.set_crs(parse_crs(crs), allow_override=True)
    if features.crs is None or features.crs.name.lower().startswith("undefined"):
        raise InputError(f'{path} does not say its CRS. Set crs, such as crs = "EPSG:4326".')
    features = features.set_crs(parse_crs(features.crs), allow_override=True).reset_index(drop=True)
    features.attrs = {"source": str(path), "first_row": 1}
    return features


def write_vectors(features: gpd.GeoDataFrame, path: Path) -> None:
    """Write a GeoPackage, with one layer named after it."""
    content = io.BytesIO()  # pyogrio would take a folder with ! in its name for an archive
    # An older QGIS warns of any newer version.
    features.to_file(content, driver="GPKG", layer=path.stem, VERSION="1.2")
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def layer_names(path: Path) -> list[str]:
    """Those among which `read_vectors` needs a choice."""
    if path.suffix.lower() in (*PARQUET_SUFFIXES, ".kml", ".kmz"):
        return []
    with _as_pyogrio_takes_them(_places_in(path)) as places:
        return [name for _, name in _layers_in(places)]


def _layers_in(places: list[str]) -> list[tuple[str, str]]:
    return [
        (place, str(name))
        for place in places
        for name, kind in pyogrio.list_layers(place)
        if kind is not None
    ]


def _read_layer(path: Path, places: list[str], layer: str | None) -> pd.DataFrame:
    layers = _layers_in(places)
    chosen = [
        (place, name)
        for place, name in layers
        if layer is None or layer.lower() == name.lower() or place.endswith(f"/{layer}")
    ]
    is_kml = all(place.lower().endswith(".kml") for place in places)
    if layers and (not chosen or (len(chosen) > 1 and not is_kml)):
        names = [name for _, name in layers]
        if len(set(names)) < len(names):
            names = [place.rpartition("}/")[2] for place, _ in layers]
        raise InputError(f"{path}: set layer to the one to read. {suggest(layer, names)}")
    parts = [pyogrio.read_dataframe(place, layer=name, on_invalid="fix") for place, name in chosen]
    if len(parts) > 1:
        note(f"{path}: its {len(parts)} folders are read as one layer.")
    return pd.concat(parts) if parts else pd.DataFrame()


def _places_in(path: Path) -> list[str]:
    """What GDAL is to open: the file itself, or each map inside an archive."""
    if path.suffix.lower() in (".zip", ".kmz"):
        return [f"/vsizip/{{{path.absolute()}}}/{member}" for member in vector_members(path)]
    if path.suffix.lower() == ".shp":
        with path.open("rb") as file:
            declared = 2 * int.from_bytes(file.read(28)[24:], "big")
        if path.stat().st_size < declared:  # GDAL would give the lost features no geometry
            raise InputError(f"{path} is cut short. Fetch it again.")
    return [str(path)]


@contextmanager
def _as_pyogrio_takes_them(places: list[str]) -> Iterator[list[str]]:
    """pyogrio reads a path as a URL, in which ! ends an archive. Such a file is copied first."""
    if all(vsi_path(place) == place for place in places):
        yield places
        return
    path = Path(places[0])
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, re.sub("[!;?]", "_", path.name))
        for own in path.parent.glob(f"{glob.escape(path.stem)}.*"):  # a shapefile is several
            duplicate = shutil.copytree if own.is_dir() else shutil.copyfile
            duplicate(own, copy.with_name(copy.stem + own.name.removeprefix(path.stem)))
        yield [str(copy)]


def usable_features(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Drop features without a geometry, repair invalid ones and flatten 3-D ones, and say so."""
    source, shapes = source_of(features), np.asarray(features.geometry.values)
    vertices, owners = shapely.get_coordinates(shapes, return_index=True)
    absent = np.bincount(owners, minlength=len(features)) == 0
    absent[owners[~np.isfinite(vertices).all(axis=1)]] = True
    if absent.all():
        raise InputError(f"{source} holds no feature with coordinates. Check the file and filters.")
    if absent.any():
        warn(
            f"{name_rows(features, absent)}: {absent.sum():,} left out, as they have no "
            "coordinates."
        )
    kept = features[~absent] if absent.any() else features.copy(deep=False)
    shapes = shapes[~absent]
    if raised := int(shapely.has_z(shapes).sum()):
        note(f"{source}: {raised:,} geometries have heights, which are ignored.")
        shapes = shapely.force_2d(shapes)
    invalid = ~shapely.is_valid(shapes)
    if invalid.any():
        shapes[invalid] = shapely.make_valid(shapes[invalid])
        note(f"{source}: {invalid.sum():,} invalid geometries were repaired.")
    if raised or invalid.any():
        kept = kept.copy()
        kept[kept.geometry.name] = gpd.GeoSeries(shapes, index=kept.index, crs=features.crs)
    return kept
