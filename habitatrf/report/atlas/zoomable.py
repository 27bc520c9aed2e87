"""What the zoomable map shows. Places are counted in the frame's cells from its corner."""

import base64
import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
import zarr
from pyproj import Transformer

from habitatrf.frame import Frame
from habitatrf.io.raster.legend import Legend
from habitatrf.io.raster.windows import read_window
from habitatrf.io.store.stack import DOMAIN, layer_names, read_stack_overview
from habitatrf.report.atlas.catalogue import (
    COVARIATES,
    MAPS,
    Catalogue,
    MapFile,
    Points,
    with_units,
)
from habitatrf.report.atlas.ramps import Ramp
from habitatrf.report.figures.basemap import COAST, LAND, land_on
from habitatrf.report.figures.extents import mapped_bounds

_LAYER_BYTES = 3_600_000  # all together; as text they grow by a third
_MOST_CELLS = 20_000_000  # all together, which sets the time that they take
_MOST_POINTS = 100_000
_LATTICE = 48


@dataclass(frozen=True)
class StackLayer:
    """A covariate within the domain, read as a MapFile is."""

    stack: Path
    name: str
    group: str = COVARIATES
    species: str = ""

    @cached_property
    def overview(self) -> xr.DataArray:
        return read_stack_overview(self.stack, self.name)

    @cached_property
    def style(self) -> Ramp:
        return Ramp.over(self.overview.values, "viridis")

    @property
    def label(self) -> str:
        return with_units(self.name, self.overview.attrs["units"])


Layer = MapFile | StackLayer


def layers_of(catalogue: Catalogue, stack: Path | None) -> list[Layer]:
    names = [name for name in layer_names(stack) if name != DOMAIN] if stack else []
    maps = [own for own in catalogue.maps if own.group != COVARIATES]
    return [*maps, *(StackLayer(stack, name) for name in names if stack)]


def read_layer(layer: Layer, frame: Frame, rows: range, columns: range) -> np.ndarray:
    """A value for each step of the ranges."""
    if isinstance(layer, MapFile):
        return read_window(layer.path, rows, columns)
    thinning = _thinning(layer, frame)
    if rows.step > 1 and 2 * rows.step > thinning:
        nearest = (np.array(own) // thinning for own in (rows, columns))
        return layer.overview.values[np.ix_(*nearest)]
    cells = tuple(slice(own.start, own.stop, own.step) for own in (rows, columns))
    values, domain = (
        np.asarray(zarr.open_array(layer.stack / name, mode="r")[cells])
        for name in (layer.name, DOMAIN)
    )
    return np.where(domain > 0, values, np.nan)


def describe(catalogue: Catalogue, layers: Sequence[Layer], *, served: bool) -> str:
    """As packed JSON. Unless a server has them, it holds the values, as finely as they fit."""
    frame = catalogue.frame
    rows, columns = _mapped_window(catalogue)
    entries = [_entry(layer) for layer in layers]
    if not served:
        weights = np.array([8 if layer.group == MAPS else 1 for layer in layers])
        spare = _LAYER_BYTES
        for place in reversed(range(len(layers))):  # the first may use what the others leave
            cells = _MOST_CELLS * weights[place] / max(weights.sum(), 32)
            size = spare * weights[place] / weights[: place + 1].sum()
            entries[place]["grid"] = grid = _fitted(
                layers[place], frame, rows, columns, cells, size
            )
            spare -= len(grid["codes"]) * 3 // 4
    content = {
        "shape": frame.shape,
        "start": [[rows.start, columns.start], [rows.stop, columns.stop]],
        "earth": _earth(frame),
        "land": {"colour": LAND, "coast": COAST, "rings": _rings(frame)},
        "layers": entries,
        "points": [
            _points(own, frame, _MOST_POINTS // len(catalogue.points) if not served else 10**6)
            for own in catalogue.points
        ],
    }
    return _packed(json.dumps(content, separators=(",", ":"), allow_nan=False).encode())


def _packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 3)).decode()


def _entry(layer: Layer) -> dict[str, Any]:
    group = layer.species or layer.group
    place = {"group": group, "species": layer.species, "main": layer.group == MAPS}
    return {"label": layer.label, **place, **asdict(layer.style)}


def _thinning(layer: StackLayer, frame: Frame) -> int:
    return round(Frame.of(layer.overview).cell_width / frame.cell_width)


def _fitted(
    layer: Layer, frame: Frame, rows: range, columns: range, cells: float, size: float
) -> dict[str, Any]:
    """The finest of the layer's overviews that has at most so many cells and bytes."""
    step, shown = 1, len(rows) * len(columns)
    if isinstance(layer, StackLayer):
        step = _thinning(layer, frame)
    while True:
        if shown / step**2 <= cells:
            down, across = (
                range(own.start // step * step, own.stop, step) for own in (rows, columns)
            )
            values = read_layer(layer, frame, down, across)
            levels, codes = _coded(values, layer.style)
            # High bytes apart from low ones pack far better.
            text = _packed(codes.astype("<u2").view(np.uint8).reshape(-1, 2).T.tobytes())
            if len(text) * 3 / 4 <= size or values.size < 1000:
                corner = {"row": down.start, "column": across.start, "step": step}
                return corner | {"width": len(across), "levels": levels, "codes": text}
        step *= 2


def _coded(values: np.ndarray, style: Ramp | Legend) -> tuple[list[float], np.ndarray]:
    """The distinct values once rounded, and each cell's place among them; 0 is no data.

    Amounts keep two digits, or more where a step of the colours needs them.
    """
    known = np.isfinite(values)
    kept = values[known].astype(float)
    if isinstance(style, Ramp):
        stops = np.array(style.stops)
        finest = np.interp(kept, stops, np.gradient(stops)) / 10
        coarsest = np.maximum(np.abs(kept - stops[0]) / 1000, np.diff(stops).min() / 100)
        unit = np.maximum(np.minimum(finest, np.abs(kept) / 10), coarsest)
        scale = 10 ** -np.floor(np.log10(unit))
        kept = np.round(kept * scale) / scale
    places, levels = pd.factorize(kept, sort=True)
    codes = np.zeros(values.shape, np.uint16)
    codes[known] = places + 1
    return [float(f"{level:.12g}") for level in levels], codes


def _cells(frame: Frame, x: Any, y: Any) -> np.ndarray:
    """Rows and columns, with their fractions."""
    rows, columns = (frame.north - y) / frame.cell_height, (x - frame.west) / frame.cell_width
    return np.column_stack([rows, columns]).round(2)


def _mapped_window(catalogue: Catalogue) -> tuple[range, range]:
    frame = catalogue.frame
    west, south, east, north = mapped_bounds(catalogue.maps[0].path) or frame.bounds
    corners = _cells(frame, np.array([west, east]), np.array([north, south]))
    rows, columns = np.clip(corners, 0, frame.shape).round().astype(int).T.tolist()
    return range(*rows), range(*columns)


def _earth(frame: Frame) -> dict[str, Any]:
    """How wide a cell is drawn, and where it lies: on a projected frame, by a lattice of places."""
    west, south, east, north = frame.bounds
    aspect = frame.cell_width / frame.cell_height
    if frame.crs.is_geographic:
        return {"aspect": aspect * np.cos(np.radians((south + north) / 2)), "bounds": frame.bounds}
    if frame.crs.geodetic_crs is None:
        return {"aspect": aspect}
    x, y = np.meshgrid(np.linspace(west, east, _LATTICE), np.linspace(north, south, _LATTICE))
    lon, lat = np.radians(Transformer.from_crs(frame.crs, 4326, always_xy=True).transform(x, y))
    # As directions from the Earth's centre, which have no seam at the antimeridian or a pole.
    with np.errstate(invalid="ignore"):
        directions = np.dstack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return {"aspect": aspect, "lattice": np.nan_to_num(directions).round(7).tolist()}


def _rings(frame: Frame) -> list[Any]:
    rings = (shapely.get_coordinates(shape.exterior) for shape in land_on(frame))
    return [_cells(frame, *ring.T).tolist() for ring in rings if np.isfinite(ring).all()]


def _points(points: Points, frame: Frame, most: int) -> dict[str, Any]:
    table, title = points.table, points.title
    if len(table) > most:
        table = table.sample(most, random_state=0).sort_index()
        title += f" ({most:,} of {len(points.table):,})"
    kinds = [
        {"kind": kind, "colour": colour, "labels": own["label"].tolist()}
        | {"cells": _cells(frame, own["x"], own["y"]).tolist()}
        for kind, colour in points.colours.items()
        for own in [table[table["kind"] == kind]]
    ]
    return {"title": title, "species": points.species, "sites": points.are_sites, "kinds": kinds}
