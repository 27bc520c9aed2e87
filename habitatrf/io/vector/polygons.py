"""A map of codes as polygons."""

from collections import defaultdict
from pathlib import Path

import geopandas as gpd
import pandas as pd
import rasterio
import shapely
from rasterio.features import shapes
from shapely.geometry import shape


def outlines(path: Path, table: pd.DataFrame) -> gpd.GeoDataFrame:
    """The table, with the outline of the cells that have each row's `code`.

    GDAL reads the map a line at a time, so memory follows the outlines and not the frame.
    """
    patches = defaultdict(list)
    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.open(path) as file:
        for patch, code in shapes(rasterio.band(file, 1)):
            if code:
                patches[int(code)].append(shape(patch))
        geometry = [shapely.MultiPolygon(patches[code]) for code in table["code"]]
        return gpd.GeoDataFrame(table, geometry=geometry, crs=file.crs.to_wkt())
