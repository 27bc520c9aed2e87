"""Low, medium and high habitat."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from habitatrf.errors import InputError
from habitatrf.io.raster.legend import Legend

CLASS_NAMES = ("low", "medium", "high")
CLASS_COLOURS = ("#9ecae1", "#fdb863", "#b2182b")  # apart in lightness too, for colour-blind eyes


def classify(probability: xr.DataArray, cutoffs: Sequence[float]) -> xr.DataArray:
    """Lazily, 1 (low), 2 (medium) or 3 (high) for each cell, and 0 where there is no probability.

    Parameters
    ----------
    probability : xarray.DataArray
        The map.
    cutoffs : sequence of float
        Two rising values from 0 to 1. A probability equal to a cutoff is in the higher class.

    Returns
    -------
    xarray.DataArray
        The classes, with their names and colours in its attrs.

    Examples
    --------
    >>> classify(xr.DataArray([0.1, 0.3, 0.9, np.nan]), (0.3, 0.7)).values.tolist()
    [1, 2, 3, 0]
    """
    check_cutoffs(cutoffs)
    if not isinstance(probability, xr.DataArray):
        probability = xr.DataArray(probability)
    # In the map's own precision, so that a cell that shows as 0.7 reaches a cutoff of 0.7.
    lower, upper = np.array(cutoffs, np.result_type(probability.dtype, np.float32))
    values = probability.data
    codes = (values >= 0).astype(np.uint8) + (values >= lower) + (values >= upper)
    legend = Legend(dict(enumerate(CLASS_NAMES, 1)), dict(enumerate(CLASS_COLOURS, 1)))
    return coded_like(probability, codes, "habitat", legend)


def coded_like(layer: xr.DataArray, codes: object, name: str, legend: Legend) -> xr.DataArray:
    mapping = {key: layer.attrs[key] for key in ("grid_mapping",) if key in layer.attrs}
    return xr.DataArray(codes, layer.coords, layer.dims, name, mapping | legend.attrs())


def check_cutoffs(cutoffs: Sequence[float]) -> None:
    if np.shape(cutoffs) != (2,) or not 0 <= cutoffs[0] < cutoffs[1] <= 1:
        raise InputError(
            f"The cutoffs {cutoffs} must be two rising values from 0 to 1, such as [0.23, 0.77]."
        )
