"""A raster of strata: habitatrf's own strata.tif, or any raster of whole-number codes."""

from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from habitatrf.errors import InputError
from habitatrf.io.files import PathLike, existing
from habitatrf.io.raster.geotiff import open_geotiff


def open_strata_map(path: PathLike) -> xr.DataArray:
    """The codes, lazily. Their names, if the file has them, are in the legend's attributes."""
    path = existing(path)
    try:
        with rasterio.open(path) as file:
            crs, cell, nodata, tags = file.crs, file.transform, file.nodata, file.tags(1)
    except (RasterioError, IndexError) as error:
        raise InputError(f"{path} cannot be read as a raster of strata ({error}).") from None
    if crs is None:
        raise InputError(f"{path} does not say its CRS. Assign one in a GIS, and save it again.")
    if cell.b or cell.d or cell.a < 0 or cell.e > 0:
        raise InputError(f"{path} is rotated or flipped. Warp it to a north-up grid first.")
    names = {
        int(key.removeprefix("CLASS_")): name
        for key, name in tags.items()
        if key.removeprefix("CLASS_").isdigit()
    }
    layer = open_geotiff(path)
    layer.attrs.update(source=str(path), class_codes=list(names), class_names=list(names.values()))
    if nodata is not None and not np.isnan(nodata):
        layer.attrs["_FillValue"] = nodata
    return layer


def table_beside(path: PathLike) -> Path | None:
    """strata.csv for strata.tif, if it is there."""
    table = Path(path).expanduser().with_suffix(".csv")
    return table if table.is_file() else None
