"""Which reader a file needs."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from habitatrf.io.archives import LOOSE_TEXT_SUFFIXES, TABLE_SUFFIXES, zip_members
from habitatrf.io.files import PathLike, existing

VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".kml", ".gml", ".fgb", ".gdb")
PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".pq")
XARRAY_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".zarr")
_GDAL_SUFFIXES = (".tif", ".tiff", ".asc", ".vrt", ".img", ".grd", ".bil", ".flt", ".adf")


def is_raster(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _GDAL_SUFFIXES + XARRAY_SUFFIXES


def is_table(path: PathLike) -> bool:
    """A zip or Parquet file may hold a table or a map, so those are looked into."""
    name = Path(path).name.lower()
    if name.endswith(".zip"):
        return not vector_members(existing(path))
    if name.endswith(PARQUET_SUFFIXES):
        return not _is_geoparquet(existing(path))
    return name.endswith((*TABLE_SUFFIXES, *LOOSE_TEXT_SUFFIXES, ".gz", ".bz2", ".xz"))


def vector_members(archive: Path) -> list[str]:
    """The vector files and geodatabase folders in a zip."""
    found = set()
    for member in zip_members(archive, archive):
        folder = member.rpartition("/")[0]
        found |= {name for name in (member, folder) if name.lower().endswith(VECTOR_SUFFIXES)}
    # Beside anything else, a plain .json is a description of the download.
    return sorted(name for name in found if not name.lower().endswith(".json"))


def _is_geoparquet(path: Path) -> bool:
    try:
        return b"geo" in (pq.read_schema(path).metadata or {})
    except (pa.ArrowException, OSError):
        return False  # the table's reader reports it
