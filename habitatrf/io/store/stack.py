"""The covariate stack on disk: a Zarr group that plain xarray opens."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from habitatrf.errors import InputError, require_choice
from habitatrf.frame import Frame
from habitatrf.io.files import (
    PathLike,
    existing,
    replacing,
    require_replaceable,
    require_version,
    scratch_beside,
)
from habitatrf.io.moving import move, remove
from habitatrf.io.store.arrays import read_arrays
from habitatrf.io.store.layer_store import OVERVIEW, LayerStore, open_layer

FORMAT_VERSION = 1
DOMAIN = "domain"  # the layer that says where to predict
_COORDINATES = ("x", "y", "spatial_ref")


def write_stack(stack: xr.Dataset, path: PathLike) -> None:
    """Compute layers chunk by chunk, and save them.

    Parameters
    ----------
    stack : Dataset
        Layers on one frame.
    path : path
        The Zarr folder to write. It may replace an earlier stack, and nothing else.
    """
    path, frame = Path(path).expanduser().absolute(), Frame.of(stack)
    require_replaceable(path, "zarr.json", "a stack")
    layers = {}
    for name, layer in stack.data_vars.items():
        check_layer_name(str(name))
        attrs = {key: str(layer.attrs[key]) for key in ("units", "long_name") if key in layer.attrs}
        layers[str(name)] = frame.wrap(layer.transpose("y", "x").data, **attrs).chunk(frame.chunks)
    with scratch_beside(path) as scratch, replacing(path) as temporary:
        store = LayerStore(scratch)
        store.write(layers, description="Writing the stack")
        assemble_stack(store, {name: name for name in layers}, frame, temporary)


def open_stack(path: PathLike) -> xr.Dataset:
    """Open a stack lazily. Unlike plain xarray, this notices chunks that are lost or damaged.

    Parameters
    ----------
    path : path
        What `write_stack` wrote, or a run's stack.zarr.

    Returns
    -------
    Dataset
        The layers, with their CRS and units.
    """
    path = existing(path)
    stack = _described(path)
    return stack.copy(data={name: open_layer(path / str(name)) for name in stack.data_vars})


def _described(path: Path) -> xr.Dataset:
    try:
        with _quiet_zarr():
            stack = xr.open_zarr(path, chunks=None)
        version = stack.attrs["habitatrf_stack_version"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is not a whole habitatrf stack ({error!r}). Make it again."
        ) from None
    require_version(path, version, FORMAT_VERSION)
    return stack


def layer_names(path: PathLike) -> list[str]:
    return list(map(str, _remembered(existing(path)).data_vars))


def _remembered(path: Path) -> xr.Dataset:
    """A page asks for each layer several times."""
    index = path / "zarr.json"
    return _described_once(path, index.is_file() and index.read_bytes())


@lru_cache(1)
def _described_once(path: Path, content: object) -> xr.Dataset:
    return _described(path)


def read_stack_overview(path: PathLike, name: str) -> xr.DataArray:
    """Every so many cells of one layer, within the stack's domain if it has one, for drawing."""
    path = existing(path)
    stack = _remembered(path)
    require_choice("The layer", name, layer_names(path))
    frame, kept = Frame.of(stack), read_arrays(path / name / OVERVIEW, ["values", "step"])
    step, values = int(kept["step"]), kept["values"]
    if DOMAIN in stack:
        inside = read_arrays(path / DOMAIN / OVERVIEW, ["values"])["values"] > 0
        values = np.where(inside, values, np.nan) if np.isfinite(values[inside]).any() else values
    coarse = Frame(
        frame.west - (step - 1) / 2 * frame.cell_width,
        frame.north + (step - 1) / 2 * frame.cell_height,
        step * frame.cell_width,
        step * frame.cell_height,
        values.shape,
        frame.crs,
    )
    return coarse.wrap(values, name, units=stack[name].attrs.get("units", ""))


def check_layer_name(name: str) -> None:
    """A layer's name becomes a folder's, so it must be a plain word."""
    if not re.fullmatch(r"[^\W_][\w\- ]{0,62}(?<! )", name) or name.lower() in _COORDINATES:
        raise InputError(
            f"{name!r} cannot name a layer. Use letters, digits, _ and -, and not x, y or "
            "spatial_ref."
        )


def assemble_stack(store: LayerStore, keys: Mapping[str, str], frame: Frame, folder: Path) -> None:
    """Move finished layers from a store into a new stack, under their names."""
    coordinates = xr.Dataset(coords=frame.cell_area().coords)
    coordinates.attrs.update(habitatrf_stack_version=FORMAT_VERSION, Conventions="CF-1.8")
    with _quiet_zarr():
        coordinates.to_zarr(folder, mode="w", zarr_format=3, consolidated=False)
        for name, key in keys.items():
            move(store.folder / key, folder / name)
        zarr.consolidate_metadata(folder)


def dismantle_stack(folder: Path, store: LayerStore) -> None:
    """Move a stack's layers back into a store, where those still wanted are found again."""
    store.folder.mkdir(parents=True, exist_ok=True)
    (folder / "zarr.json").unlink(missing_ok=True)
    for layer in [entry.parent for entry in folder.glob("*/zarr.json")]:
        try:
            key = str(zarr.open_array(layer, mode="r").attrs.get("key", ""))
        except (OSError, ValueError):
            continue
        if key.isalnum() and not (store.folder / key).exists():
            move(layer, store.folder / key)
    remove(folder)


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?i).*consolidated metadata")
        yield
