"""Maps as Cloud-Optimized GeoTIFFs, written and read a chunk at a time."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import RasterioError
from rasterio.windows import Window

from habitatrf.errors import InputError, listing
from habitatrf.frame import Frame, parse_crs
from habitatrf.io.files import PathLike, existing, replacing, scratch_beside
from habitatrf.io.raster.cog import BLOCK, TILE, Encoded, Spool, encode_block
from habitatrf.io.raster.legend import Legend, write_sidecars
from habitatrf.part_cells import PART_CELLS
from habitatrf.tasks import Job, local_workers, run_jobs

_GDAL_CACHE_BYTES = 64 << 20  # GDAL's default is a twentieth of the machine's memory


def write_geotiff(layer: xr.DataArray, path: PathLike) -> None:
    """Compute a layer chunk by chunk into a Cloud-Optimized GeoTIFF with overviews.

    A class or strata map keeps its colours, and its names go to two small files beside it, .qml for
    QGIS and .aux.xml for GDAL and R. Overviews of whole numbers hold only real codes.

    Parameters
    ----------
    layer : DataArray
        With x, y and a CRS.
    path : path
        The file to write. An earlier one is replaced only when the new one is whole.
    """
    write_geotiffs({Path(path).expanduser().absolute(): layer})


def write_geotiffs(layers: Mapping[Path, xr.DataArray]) -> None:
    """Maps of one frame, in one pass over it. Their files are put together side by side."""
    maps = [_Planned.of(path, _north_up(layer)) for path, layer in layers.items()]
    arrays, blocks = [own.data for own in maps], list(np.ndindex(maps[0].data.numblocks))
    encode = partial(_encoded, [(own.blank, own.fill) for own in maps])
    jobs = [Job(encode, [(data.name, *block) for data in arrays]) for block in blocks]
    try:
        with ExitStack() as stack:
            finished, spools = [], []
            for own in maps:
                finished.append(stack.enter_context(replacing(own.path)))
                scratch = stack.enter_context(scratch_beside(own.path))
                spools.append(
                    Spool(stack.enter_context(scratch.open("w+b")), own.data.shape, own.blank)
                )

            def keep(job: int, encoded: list[Encoded]) -> None:
                for spool, block in zip(spools, encoded, strict=True):
                    spool.add(0, blocks[job], block)

            names = listing((own.path.name for own in maps), 2)
            run_jobs(jobs, arrays, keep, description=f"Writing {names}")
            with ThreadPoolExecutor(local_workers()) as pool:
                list(pool.map(Spool.write, spools, [own.template for own in maps], finished))
            for own in maps:
                write_sidecars(own.path, own.legend)
    except OSError as error:
        error.filename = error.filename or str(maps[0].path)
        raise


class _Planned(NamedTuple):
    path: Path
    data: da.Array
    legend: Legend | None
    fill: Any  # the layer's missing value
    blank: np.ndarray  # the file's
    template: bytes

    @classmethod
    def of(cls, path: Path, layer: xr.DataArray) -> "_Planned":
        legend, fill = Legend.of(layer), layer.rio.nodata
        nodata = np.nan if layer.dtype.kind == "f" else fill
        blank = np.array(nodata or 0, layer.dtype)
        return cls(path, layer.data, legend, fill, blank, _template(layer, nodata, legend))


def _encoded(missing: list[tuple[np.ndarray, Any]], *blocks: np.ndarray) -> list[Encoded]:
    return [encode_block(*own, block) for own, block in zip(missing, blocks, strict=True)]


def with_sidecars(name: str) -> tuple[str, ...]:
    """The files that a class map is written to."""
    return name, f"{name}.aux.xml", f"{name.removesuffix('.tif')}.qml"


def open_geotiff(path: PathLike, *, chunks: int = 1024) -> xr.DataArray:
    """A map that habitatrf wrote, lazily and with its own data type."""
    path = existing(path).absolute()
    with _opened(path) as file:
        cell = file.transform
        crs, parts = parse_crs(file.crs.to_wkt()), file.tags().get(PART_CELLS, "")
        frame = Frame(cell.c, cell.f, cell.a, -cell.e, file.shape, crs, chunks, part_cells=parts)
        data = frame.map_chunks(partial(_read_window, path), dtype=file.dtypes[0])
        return frame.wrap(data, file.descriptions[0])


def read_overview(path: PathLike, *, most_cells: int = 1300, bounds: Any = None) -> xr.DataArray:
    """A map, or its part within `bounds`, at no more than `most_cells` a side, for drawing."""
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES), _opened(existing(path)) as file:
        window = Window(0, 0, file.width, file.height)
        if bounds is not None:
            window = file.window(*bounds).round_offsets().round_lengths().intersection(window)
        shrink = max(1, window.width / most_cells, window.height / most_cells)
        shape = (max(1, round(window.height / shrink)), max(1, round(window.width / shrink)))
        west, south, east, north = file.window_bounds(window)
        size = ((east - west) / shape[1], (north - south) / shape[0])
        frame = Frame(west, north, *size, shape, parse_crs(file.crs.to_wkt()))
        values = file.read(1, window=window, out_shape=shape, masked=True)
        is_codes = values.dtype.kind == "u"
        filled = values.filled(0) if is_codes else values.astype(np.float32).filled(np.nan)
        return frame.wrap(filled, file.descriptions[0])


def read_colours(path: PathLike) -> np.ndarray | None:
    """A class map's colour table, if it has one: red, green, blue and alpha for each code."""
    with _opened(existing(path)) as file:
        if file.colorinterp[0].name != "palette":
            return None
        return np.array(list(file.colormap(1).values()), np.uint8)


def _opened(path: Path) -> Any:
    try:
        return rasterio.open(path)
    except RasterioError as error:
        raise InputError(f"{path} cannot be read as a GeoTIFF ({error}).") from None


def _read_window(path: Path, rows: range, columns: range) -> np.ndarray:
    with _opened(path) as file:
        try:
            return file.read(1, window=((rows.start, rows.stop), (columns.start, columns.stop)))
        except RasterioError:
            raise InputError(f"{path} is damaged. Delete it and make it again.") from None


def _north_up(layer: xr.DataArray) -> xr.DataArray:
    if not isinstance(layer, xr.DataArray):
        raise InputError("write_geotiff takes one layer, such as maps.probability.")
    layer = layer.squeeze(
        [name for name in layer.dims if name not in ("y", "x") and layer.sizes[name] == 1]
    )
    if set(layer.dims) != {"y", "x"}:
        raise InputError(f"The layer has dimensions {layer.dims}; a GeoTIFF needs y and x only.")
    if layer["y"][0] < layer["y"][-1]:
        layer = layer.isel(y=slice(None, None, -1))
    layer = layer.transpose("y", "x")
    if layer.dtype == bool:
        layer = layer.astype(np.uint8)
    return layer.chunk(BLOCK)


def _template(layer: xr.DataArray, nodata: Any, legend: Legend | None) -> bytes:
    """A GeoTIFF of one empty cell, with the map's tags."""
    frame = Frame.of(layer)
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            height=1,
            width=1,
            count=1,
            dtype=layer.dtype,
            crs=frame.crs.to_wkt(),
            transform=frame.transform,
            nodata=nodata,
            tiled=True,
            blockxsize=TILE,
            blockysize=TILE,
            compress="DEFLATE",
            endianness="LITTLE",
            sparse_ok=True,
        ) as file:
            file.descriptions = (str(layer.name or "value"),)
            file.units = (str(layer.attrs.get("units", "")),)
            if frame.part_cells:
                file.update_tags(**{PART_CELLS: frame.part_cells})
            if legend:
                file.write_colormap(1, legend.colour_table())
                names = {f"CLASS_{code}": name for code, name in legend.names.items()}
                file.update_tags(1, **names)
        return bytes(memory.getbuffer())
