"""Putting one window of a raster onto a frame."""

import math
import uuid
from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from habitatrf.covariates.resample_kernel import fill_from_nearest, sample, summarise
from habitatrf.errors import InputError
from habitatrf.frame import Frame, format_bounds
from habitatrf.io.raster.rasters import Raster
from habitatrf.io.raster.series import Mean
from habitatrf.projection import Projection, projection_onto
from habitatrf.tasks import share

_MOST_SAMPLES = 1 << 22  # source cells or sample points held at once, however fine the source
_SCATTER_TILE = 256  # source cells


@dataclass(frozen=True)
class Resampler:
    frame: Frame
    raster: Raster
    projection: Projection
    method: str
    fill_metres: float
    cells_per_side: float  # source cells across one cell of the frame
    extent: tuple[range, range]  # the source's rows and columns that the frame can need

    @classmethod
    def plan(cls, frame: Frame, raster: Raster, method: str, fill_metres: float) -> "Resampler":
        projection = projection_onto(frame, raster.crs, raster.source)
        draft = cls(frame, raster, projection, method, fill_metres, 1, (range(0), range(0)))
        probes = [np.linspace(-0.5, size - 0.5, 33) for size in frame.shape]
        rows, columns = draft._exact_positions(
            *np.meshgrid(frame.x_at(probes[1]), frame.y_at(probes[0]))
        )
        if not all(draft._reach(rows, columns, margins=(0, 0))):
            raise InputError(
                f"{raster.source} ({format_bounds(raster.bounds)}, {raster.crs.name}) does not "
                f"overlap the frame ({format_bounds(frame.bounds)}, {frame.crs.name}). "
                "Check the frame's bounds and the raster's crs."
            )
        steps = [
            np.nanmedian(np.hypot(np.diff(rows, axis=axis), np.diff(columns, axis=axis)))
            * 32
            / size
            for axis, size in enumerate(frame.shape)
        ]
        extent = draft._reach(rows, columns, draft._margins(rows))
        return cls(frame, raster, projection, method, fill_metres, float(max(steps)), extent)

    @property
    def is_coarse(self) -> bool:
        """Whether neighbours on the frame differ mostly by interpolation."""
        return self.cells_per_side < 1 / 1.5

    def shared(self) -> Delayed:
        """The plan as an input of chunks. A mean over time is taken once for them all."""
        if not isinstance(self.raster, Mean):
            return share(self)
        name = f"mean-over-time-{uuid.uuid4().hex}"
        return dask.delayed(Resampler._in_memory)(share(self), dask_key_name=name)

    def _in_memory(self) -> "Resampler":
        (rows, columns), old = self.extent, self.raster
        values = xr.DataArray(old.read(rows, columns))
        part = Raster(values, old.x.part(columns), old.y.part(rows), old.crs, old.source)
        return replace(self, raster=part)

    def window(self, rows: range, columns: range, levels: np.ndarray | None = None) -> np.ndarray:
        """The frame's cells in a window, at fractional `levels` if the raster has depth."""
        per_side = self._samples_per_side()
        cost = len(rows) * len(columns) * max(per_side, self.cells_per_side) ** 2
        if cost > _MOST_SAMPLES and len(rows) * len(columns) > 1:
            return self._window_in_halves(rows, columns, levels)
        return self._values(np.array(rows)[:, None], np.array(columns)[None], levels)

    def at(self, rows: np.ndarray, columns: np.ndarray, levels: np.ndarray | None) -> np.ndarray:
        """As `window`, for scattered cells. The raster is read only around them."""
        side = max(1, int(_SCATTER_TILE / max(self.cells_per_side, self._samples_per_side() > 1)))
        tiles = rows // side * self.frame.shape[1] + columns // side
        values = np.empty(len(rows), np.float32)
        for tile in np.unique(tiles):
            own = np.flatnonzero(tiles == tile)[:, None]
            values[own] = self._values(
                rows[own], columns[own], None if levels is None else levels[own]
            )
        return values

    def _values(
        self, rows: np.ndarray, columns: np.ndarray, levels: np.ndarray | None
    ) -> np.ndarray:
        """Rows and columns of the frame are 2-D, and broadcast against each other."""
        per_side, shape = self._samples_per_side(), (len(rows), columns.shape[1])
        source_rows, source_columns = self._positions(rows, columns)
        reach = self._reach(source_rows, source_columns, self._margins(source_rows))
        if not all(reach):
            return np.full(shape, np.nan, np.float32)
        values = self.raster.read(*reach).reshape(-1, len(reach[0]), len(reach[1]))
        if np.isnan(values[0]).all():
            return np.full(shape, np.nan, np.float32)
        depth = np.zeros((1, 1)) if levels is None else levels
        source = (_plain(values), reach[0].start, reach[1].start, _plain(depth))
        centres = (_plain(source_rows), _plain(source_columns))
        out = np.empty((shape[0] * per_side, shape[1] * per_side), np.float32)
        if per_side > 1:
            offsets = (np.arange(per_side) + 0.5) / per_side - 0.5
            down = np.add.outer(rows[:, 0], offsets).reshape(-1, 1)
            across = np.add.outer(columns, offsets).reshape(len(columns), -1)
            fine = self._positions(down, across.repeat(per_side if len(across) > 1 else 1, axis=0))
            sample(*source, *map(_plain, fine), False, out)
            out = summarise(out, per_side, self.method == "mode")
        else:
            sample(*source, *centres, self.method == "bilinear", out)
        if self.fill_metres and np.isnan(out).any():
            sizes = self.raster.cell_metres(np.array(reach[0]))
            fill_from_nearest(*source, *centres, *sizes, float(self.fill_metres), out)
        return out

    def _window_in_halves(
        self, rows: range, columns: range, levels: np.ndarray | None
    ) -> np.ndarray:
        axis = int(len(columns) > len(rows))
        middle = len((rows, columns)[axis]) // 2
        halves = []
        for half in (slice(middle), slice(middle, None)):
            cut = (slice(None), half) if axis else (half, slice(None))
            part = None if levels is None else levels[cut]
            halves.append(self.window(rows[cut[0]], columns[cut[1]], part))
        return np.concatenate(halves, axis=axis)

    def _samples_per_side(self) -> int:
        """Every source cell is sampled, and equally often where the two grids nest."""
        if self.method not in ("average", "mode"):
            return 1
        whole = math.ceil(self.cells_per_side - 1e-3)
        return whole * math.ceil(4 / whole) if self.cells_per_side > 0.1 else 1

    def _positions(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional source rows and columns, which broadcast to the window's shape."""
        x, y = self.frame.x_at(columns), self.frame.y_at(rows)
        if not self.projection.steps:
            return self._exact_positions(x, y)
        if len(columns) > 1:  # scattered cells
            return self._exact_positions(*map(np.array, np.broadcast_arrays(x, y)))
        fields = self.frame.smooth_field(self._exact_positions, rows[:, 0], columns[0])
        return fields[0], fields[1]

    def _exact_positions(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        west, south, east, north = self.frame.bounds
        middle, _ = self.projection.to_source((west + east) / 2, (south + north) / 2)
        x, y = (
            np.where(np.isfinite(axis), axis, np.nan) for axis in self.projection.to_source(x, y)
        )
        return self.raster.y.position(y), self.raster.x.position(x, near=float(middle))

    def _margins(self, source_rows: np.ndarray) -> tuple[float, float]:
        """How many source rows and columns beyond its centre can matter to a cell."""
        margin = 2 + self.cells_per_side
        known = source_rows[np.isfinite(source_rows)]
        if not self.fill_metres or not known.size:
            return margin, margin
        ends = np.array([known.min(), known.max()])
        rows = margin + 1.02 * self.fill_metres / self.raster.cell_metres(ends)[0].min()
        _, widths = self.raster.cell_metres(ends + np.array([-rows, rows]))
        return rows, margin + self.fill_metres / widths.min()

    def _reach(
        self, rows: np.ndarray, columns: np.ndarray, margins: tuple[float, float]
    ) -> tuple[range, range]:
        """The source's cells around some positions, with a rim of one cell past its edges."""
        spans = []
        for axis, positions, margin in zip(
            (self.raster.y, self.raster.x), (rows, columns), margins, strict=True
        ):
            low = np.fmin.reduce(positions, axis=None) - margin
            high = np.fmax.reduce(positions, axis=None) + margin
            first, last = (-axis.size, 2 * axis.size) if axis.periodic else (0, axis.size - 1)
            overlaps = high > first - 0.5 and low < last + 0.5
            spans.append(
                range(max(math.floor(low), first - 1), min(math.ceil(high), last + 1) + 1)
                if overlaps
                else range(0)
            )
        return spans[0], spans[1]


def _plain(array: np.ndarray) -> np.ndarray:
    """Any other kind of array would have the kernels compiled once more."""
    return np.require(array, requirements=["C", "W"])
