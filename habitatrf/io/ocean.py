"""Ocean models: a variable by depth, averaged over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from habitatrf.errors import InputError
from habitatrf.io.axes import find_dimension
from habitatrf.io.files import PathLike
from habitatrf.io.rasters import Raster, open_grid

OceanSource = PathLike | xr.DataArray | Sequence[PathLike]
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "cm": 0.01, "centimeter": 0.01, "km": 1000.0}


@dataclass(frozen=True)
class Ocean:
    """One or more files on the same grid, each (time..., depth, y, x), shallowest level first."""

    parts: tuple[Raster, ...]
    depths: np.ndarray

    @property
    def grid(self) -> Raster:
        return self.parts[0]

    def mean_over_time(self, rows: range, columns: range) -> np.ndarray:
        """The (depth, y, x) mean of a window, holding one time step in memory at once."""
        total = np.zeros((len(self.depths), len(rows), len(columns)))
        steps = np.zeros(total.shape, np.int32)
        for part in self.parts:
            for moment in np.ndindex(part.data.shape[:-3]):
                values = replace(part, data=part.data[moment]).read(rows, columns)
                total += np.nan_to_num(values)
                steps += ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return (total / steps).astype(np.float32)


def open_ocean(source: OceanSource, *, variable: str | None = None, crs: Any = None) -> Ocean:
    sources: Any = source if isinstance(source, list | tuple) else [source]
    opened = [_by_depth(open_grid(item, variable=variable, crs=crs)) for item in sources]
    first, depths = opened[0]
    for part, levels in opened[1:]:
        pairs = [(first.x.centres, part.x.centres), (first.y.centres, part.y.centres)]
        if not all(np.array_equal(*pair) for pair in [*pairs, (depths, levels)]):
            raise InputError(f"{part.source} is not on the grid of {first.source}. Use one grid.")
    return Ocean(tuple(part for part, _ in opened), depths)


def _by_depth(raster: Raster) -> tuple[Raster, np.ndarray]:
    name = find_dimension(
        raster.data.isel(dict.fromkeys(raster.data.dims[-2:], 0)), "z", raster.source
    )
    levels = raster.data[name]
    unit = str(levels.attrs.get("units", "m")).lower().removesuffix("s")
    if unit not in _METRES:
        raise InputError(f"{raster.source}: {name} is in {unit!r}. Give levels in metres.")
    depths = np.abs(levels.values.astype(float)) * _METRES[unit]
    order = np.argsort(depths)
    data = raster.data.transpose(..., name, *raster.data.dims[-2:])
    if (np.diff(order) != 1).any():
        data = data.isel({name: order})
    return replace(raster, data=data), depths[order]
