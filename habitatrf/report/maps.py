"""Maps, drawn from a GeoTIFF's overviews and never from its whole grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from habitatrf.frame import Frame
from habitatrf.io.files import replacing
from habitatrf.io.geotiff import read_colours, read_overview
from habitatrf.report.basemap import draw_basemap
from habitatrf.strata.stratify import EVERYWHERE

_WIDTH_INCHES, _DOTS_PER_INCH = 11.0, 150


def plot_probability(path: Path, ax: Axes) -> Axes:
    layer = _mapped_part(path)
    image = ax.imshow(layer, extent=_extent(layer), cmap="viridis", vmin=0, vmax=1, zorder=2)
    draw_basemap(ax, Frame.of(layer))
    bar = ax.inset_axes((1.015, 0, 0.018, 1))
    ax.figure.colorbar(image, cax=bar, label="Share of trees voting presence")
    ax.set_title("Habitat probability", loc="left")
    return ax


def plot_strata(path: Path, table: pd.DataFrame, ax: Axes) -> Axes:
    layer, colours = _mapped_part(path), read_colours(path)
    ax.imshow(colours[layer.values], extent=_extent(layer), interpolation="nearest", zorder=2)
    draw_basemap(ax, Frame.of(layer))
    if table["region"].nunique() > 1:
        _outline_regions(ax, layer, table)
    ordered = table.assign(
        rank=(table["code"] - 1) % 3, top=table["depth"].str.extract(r"(-?[\d.]+)")[0].astype(float)
    ).sort_values(["rank", "top", "code"])
    keys = ordered.drop_duplicates(["habitat", "depth"])
    handles = [
        Patch(
            color=to_rgba(colours[code] / 255),
            label=habitat if depth == EVERYWHERE else f"{habitat}, {depth}",
        )
        for code, habitat, depth in zip(keys["code"], keys["habitat"], keys["depth"], strict=True)
    ]
    ax.legend(
        handles=handles,
        title="Habitat",
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        alignment="left",
    )
    ax.set_title(f"{len(table)} survey strata", loc="left")
    return ax


def save_probability_map(path: Path, png: Path) -> None:
    _save(plot_probability(path, Figure().subplots()), png)


def save_strata_map(path: Path, table: pd.DataFrame, png: Path) -> None:
    _save(plot_strata(path, table, Figure().subplots()), png)


def _save(ax: Axes, png: Path) -> None:
    figure = ax.figure
    assert isinstance(figure, Figure)
    figure.set_size_inches(_WIDTH_INCHES, _WIDTH_INCHES * 0.8)
    with replacing(png) as temporary:
        figure.savefig(temporary, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")


def _mapped_part(path: Path) -> xr.DataArray:
    """An overview of the part of a map that has values, with a margin."""
    whole = read_overview(path, most_cells=800)
    rows, columns = np.nonzero(whole.notnull().values if whole.dtype.kind == "f" else whole.values)
    if not len(rows):
        return whole
    frame, margin = Frame.of(whole), 2 + 0.04 * max(np.ptp(rows), np.ptp(columns))
    west, east = frame.x_at(np.array([columns.min() - margin, columns.max() + margin]))
    north, south = frame.y_at(np.array([rows.min() - margin, rows.max() + margin]))
    return read_overview(path, bounds=(west, south, east, north))


def _extent(layer: xr.DataArray) -> tuple[float, float, float, float]:
    west, south, east, north = Frame.of(layer).bounds
    return west, east, south, north


def _outline_regions(ax: Axes, layer: xr.DataArray, table: pd.DataFrame) -> None:
    for name, codes in table.groupby("region", sort=False)["code"]:
        inside = np.isin(layer.values, codes)
        if not inside.any() or min(inside.shape) < 2:
            continue
        ax.contour(
            layer["x"], layer["y"], inside, [0.5], colors="#333333", linewidths=0.5, zorder=3
        )
        rows, columns = np.nonzero(inside)
        middle = np.argmin(np.hypot(rows - np.median(rows), columns - np.median(columns)))
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
        x, y = float(layer["x"][columns[middle]]), float(layer["y"][rows[middle]])
        ax.text(
            x,
            y,
            str(name),
            ha="center",
            va="center",
            bbox=box,
            fontsize=9,
            parse_math=False,
            zorder=5,
        )
