"""Parts of a finished map, and what it says of itself, for those who show it."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

from habitatrf.io.raster.legend import Legend


def read_window(path: Path, rows: range, columns: range) -> np.ndarray:
    """A value for each step of the ranges, from an overview where they skip. NaN is no data."""
    with rasterio.open(path) as file:
        spans = [(own.start, own.start + len(own) * own.step) for own in (rows, columns)]
        window = Window.from_slices(*spans).crop(*file.shape)
        values = file.read(1, window=window, out_shape=(len(rows), len(columns)))
        floats = values.astype(np.float32, copy=False)
        if file.nodata is not None:
            floats[values == file.nodata] = np.nan
        return floats


def read_legend(path: Path) -> Legend | None:
    with rasterio.open(path) as file:
        if file.colorinterp[0].name != "palette":
            return None
        tags, colours = file.tags(1), file.colormap(1)
    names = {code: tags[f"CLASS_{code}"] for code in colours if f"CLASS_{code}" in tags}
    return Legend(names, {code: f"#{bytes(colours[code][:3]).hex()}" for code in names})


def read_units(path: Path) -> str:
    with rasterio.open(path) as file:
        return file.units[0] or ""
