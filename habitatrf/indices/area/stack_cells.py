"""A stack's valid cells as the rows of a grid."""

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import Transformer

from habitatrf.errors import InputError, note
from habitatrf.frame import Frame
from habitatrf.indices.formulas.scope import Scope
from habitatrf.io.store.stack import DOMAIN
from habitatrf.tables.columns import plain_label

AREA = "cell area"
_MOST_CELLS = 250_000


def stack_as_table(
    stack: xr.Dataset, wanted: list[str], cell_area: str | float | None, scope: Scope
) -> pd.DataFrame:
    """The wanted layers that it has, the areas, and the centres as the samples spell them."""
    frame, by_label = Frame.of(stack), {plain_label(name): name for name in stack.data_vars}
    layers = {
        name: stack[by_label[plain_label(name)]] for name in wanted if plain_label(name) in by_label
    }
    if cell_area is None:
        note("The stack's cells are measured in km², so the effort should be in km² too.")
    try:
        area = frame.cell_area() / 1e6 if cell_area is None else layers.get(str(cell_area))
        area = xr.full_like(frame.cell_area(), float(cell_area or 0)) if area is None else area
    except ValueError:
        raise InputError(f"The stack has no layer {cell_area!r} to give `cell_area`.") from None
    valid = stack[DOMAIN] > 0 if DOMAIN in stack else xr.ones_like(area, bool)
    for layer in [
        area,
        *(layers.values() if layers or DOMAIN in stack else stack.data_vars.values()),
    ]:
        valid = valid & layer.variable.notnull()
    count = int(valid.sum())
    stride = max(1, int(np.ceil(np.sqrt(count / _MOST_CELLS))))
    every = dict.fromkeys(("y", "x"), slice(stride // 2, None, stride))
    lattice = xr.Dataset(
        {
            name: (("y", "x"), layer.transpose("y", "x").data)
            for name, layer in (layers | {AREA: area, "": valid}).items()
        }
    )
    lattice = lattice.isel(every).compute()
    rows, columns = np.nonzero(lattice[""].to_numpy())
    table = pd.DataFrame(
        {name: lattice[name].to_numpy()[rows, columns] for name in [*layers, AREA]}
    )
    if stride > 1:
        note(f"Of the stack's {count:,} cells, {len(table):,} on an even lattice stand for all.")
        table[AREA] *= count / len(table)
    table.attrs["source"] = "the stack"
    x, y = frame.x[every["x"]][columns], frame.y[every["y"]][rows]
    return table.assign(**_centres(frame, x, y, scope))


def _centres(frame: Frame, x: np.ndarray, y: np.ndarray, scope: Scope) -> dict[str, np.ndarray]:
    places = scope.places
    if places is None or places.centre:
        to_degrees = Transformer.from_crs(frame.crs, frame.crs.geodetic_crs, always_xy=True)
        names = (places.x, places.y) if places else ("longitude", "latitude")
        return dict(zip(names, to_degrees.transform(x, y), strict=True))
    samples = scope.data[places.plane].to_numpy()
    for unit, name in ((1, "its own unit"), (1000 / frame.metres_per_unit, "km")):
        if (frame.locate(*(samples * unit).T)[0] >= 0).mean() > 0.2:
            note(f"{places.x} and {places.y} are taken to be in the stack's CRS, in {name}.")
            return {places.x: x / unit, places.y: y / unit}
    raise InputError(
        f"{places.x} and {places.y} lie outside the stack. Give the field longitude and "
        "latitude, or coordinates in the stack's CRS."
    )
