"""Habitat classes, from the poorest to the richest."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from habitatrf.errors import InputError
from habitatrf.io.raster.legend import Legend

CLASS_NAMES = ("low", "medium", "high")
CLASS_COLOURS = ("#9ecae1", "#fdb863", "#b2182b")  # apart in lightness too, for colour-blind eyes
MOST_CLASSES = 100
_RAMP = ("#d9ecf7", "#74add1", "#7fcdbb", "#fee391", "#fd9f43", "#d7301f", "#8c0d4f", "#3f007d")


def classify(probability: xr.DataArray | np.ndarray, cutoffs: Sequence[float]) -> xr.DataArray:
    """Lazily, each cell's class from 1, and 0 where the map has no value.

    Parameters
    ----------
    probability : xarray.DataArray
        A map of probability, density or any other score.
    cutoffs : sequence of float
        Rising values, one fewer than the classes. A cell equal to one is in the higher class.

    Returns
    -------
    xarray.DataArray
        The classes, with their names and colours in its attrs.

    Examples
    --------
    >>> classify(xr.DataArray([0.1, 0.3, 0.9, np.nan]), (0.3, 0.7)).values.tolist()
    [1, 2, 3, 0]
    """
    if not isinstance(probability, xr.DataArray):
        probability = xr.DataArray(probability)
    check_cutoffs(cutoffs, of_probability=probability.name == "probability")
    # In the map's own precision, so that a cell that shows as 0.7 reaches a cutoff of 0.7.
    limits, values = (
        np.array(cutoffs, np.result_type(probability.dtype, np.float32)),
        probability.data,
    )
    if isinstance(values, da.Array):
        codes = values.map_blocks(partial(_codes, limits), meta=values._meta.astype(np.uint8))
    else:
        codes = _codes(limits, values)
    return coded_like(probability, codes, "habitat", class_legend(len(cutoffs) + 1))


def _codes(cutoffs: np.ndarray, values: np.ndarray) -> np.ndarray:
    codes = (values == values).astype(np.uint8)
    for cutoff in cutoffs:
        codes += values >= cutoff
    if cutoffs[0] >= 0 and (negative := values < 0).any():
        codes *= ~(negative & (values == np.floor(values)))  # -1 and -9999 are codes for no data
    return codes


def class_names(n_classes: int) -> list[str]:
    """
    >>> class_names(2), class_names(4)
    (['low', 'high'], ['class 1', 'class 2', 'class 3', 'class 4'])
    """
    if n_classes in (2, 3):
        return list(CLASS_NAMES[:: 4 - n_classes])
    return [f"class {number}" for number in range(1, n_classes + 1)]


def class_colours(n_classes: int) -> list[str]:
    if n_classes in (2, 3):
        return list(CLASS_COLOURS[:: 4 - n_classes])
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in _RAMP])
    places = np.linspace(0, len(stops) - 1, n_classes)
    mixed = np.column_stack([np.interp(places, range(len(stops)), part) for part in stops.T])
    return ["#" + bytes(colour).hex() for colour in mixed.round().astype(np.uint8)]


def class_legend(n_classes: int) -> Legend:
    return Legend(*(dict(enumerate(own(n_classes), 1)) for own in (class_names, class_colours)))


def coded_like(layer: xr.DataArray, codes: object, name: str, legend: Legend) -> xr.DataArray:
    mapping = {key: layer.attrs[key] for key in ("grid_mapping",) if key in layer.attrs}
    return xr.DataArray(codes, layer.coords, layer.dims, name, mapping | legend.attrs())


def check_cutoffs(cutoffs: Sequence[float], *, of_probability: bool = False) -> None:
    fit = np.ndim(cutoffs) == 1 and 0 < len(cutoffs) < MOST_CLASSES and np.isfinite(cutoffs).all()
    if not fit or (np.diff(cutoffs) <= 0).any():
        raise InputError(
            f"The cutoffs {cutoffs} must rise: three classes take two rising values, such as "
            "[0.23, 0.77]."
        )
    if of_probability and not 0 <= cutoffs[0] <= cutoffs[-1] <= 1:
        raise InputError(f"The cutoffs {cutoffs} are of a probability, so must be from 0 to 1.")
