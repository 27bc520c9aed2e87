"""Figures of an index over an area: its yearly maps, regions, centre and mapped residuals."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from habitatrf.frame import Frame
from habitatrf.indices.formulas.sample_places import Places
from habitatrf.report.figures.basemap import draw_basemap
from habitatrf.report.figures.style import (
    BLUE,
    PALETTE,
    add_legend,
    figure_of,
    literal,
    new_axes,
    style_chart,
)

_WIDTH = 9.5  # inches
_PIXELS = 400
_MOST_DOTS = 12_000


def plot_yearly_maps(maps: pd.DataFrame, places: Places) -> Axes:
    """A panel for each year, on one logarithmic scale."""
    years, (bounds, shape) = maps.groupby("year"), _extent(maps, places)
    across = int(np.clip(round(np.sqrt(len(years) * shape * 0.9)), 2, 6))
    down = -(-len(years) // across)
    figure = figure_of(new_axes(_WIDTH, down * (0.9 * _WIDTH / across * min(shape, 2) + 0.3)))
    figure.clear()
    panels = figure.subplots(down, across, squeeze=False, gridspec_kw={"wspace": 0.04}).ravel()
    low, high = maps["density"][maps["density"] > 0].quantile([0.05, 0.998])
    scale, shown, points = (
        LogNorm(max(low, high / 1000) / 1.01, high),
        np.zeros(0, int),
        np.zeros(0),
    )
    for ax, (year, cells) in zip(panels, years, strict=False):
        if not np.array_equal(points, cells[["x", "y"]]):
            points = cells[["x", "y"]].to_numpy()
            shown = _nearest_cells(points, bounds, shape)
        _ground(ax, bounds, places)
        values = np.append(cells["density"].clip(lower=scale.vmin), np.nan)[shown]
        image = ax.imshow(
            values,
            norm=scale,
            extent=bounds[[0, 2, 1, 3]],
            origin="lower",
            aspect=ax.get_aspect(),
            zorder=2,
        )
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
        ax.set_title(str(year), fontsize=9.5, pad=3)
    figure.colorbar(
        image, ax=list(panels), fraction=0.025, pad=0.02, extend="both", label="Density"
    )
    for ax in panels[len(years) :]:
        ax.remove()
    return panels[0]


def plot_dots(points: np.ndarray, values: np.ndarray, places: Places, label: str) -> Axes:
    """Standard normal values, at the samples' places."""
    dots = pd.DataFrame(points, columns=["x", "y"]).assign(value=values).dropna()
    dots = dots.sample(min(len(dots), _MOST_DOTS), random_state=0)
    bounds, shape = _extent(dots, places)
    height = min(5, 0.9 * _WIDTH * shape)
    ax = new_axes(min(_WIDTH, height / shape + 1.5), height)
    _ground(ax, bounds, places)
    size = np.clip(20_000 / len(dots), 3, 30)
    drawn = ax.scatter(
        dots["x"],
        dots["y"],
        size,
        dots["value"],
        cmap="RdBu_r",
        vmin=-2.5,
        vmax=2.5,
        linewidths=0,
        zorder=3,
    )
    figure_of(ax).colorbar(drawn, fraction=0.025, pad=0.02, extend="both", label=literal(label))
    return ax


def plot_regions(regions: pd.DataFrame, ax: Axes) -> Axes:
    """Those with the largest totals, as many as there are colours."""
    largest = regions.groupby("region")["index"].mean().nlargest(len(PALETTE)).index
    for (name, own), colour in zip(
        regions[regions["region"].isin(largest)].groupby("region"), cycle(PALETTE)
    ):
        ax.fill_between(
            own["year"], own["lower"], own["upper"], color=colour, alpha=0.12, linewidth=0
        )
        ax.plot(own["year"], own["index"], "o-", markersize=3.5, color=colour, label=literal(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(bottom=0)
    add_legend(ax, ncols=4)
    return style_chart(ax, "Year", "Total")


def plot_centre(centres: pd.DataFrame, axis: str, places: Places, ax: Axes) -> Axes:
    bars = 2 * centres[f"{axis}_se"]
    ax.errorbar(
        centres["year"], centres[axis], bars, fmt="o-", markersize=4, color=BLUE, elinewidth=1
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    names = ("Longitude", "Latitude") if places.centre else (places.x, places.y)
    return style_chart(ax, "Year", names[axis == "y"])


def _extent(table: pd.DataFrame, places: Places) -> tuple[np.ndarray, float]:
    """West, south, east and north, and the true height over the width."""
    points = table[["x", "y"]].to_numpy()
    span = np.ptp(points, axis=0)
    margin = 0.04 * np.maximum(span, span.max() / 10 or 1)
    bounds = np.r_[points.min(axis=0) - margin, points.max(axis=0) + margin]
    if places.centre:
        bounds[1::2] = bounds[1::2].clip(-90, 90)
    squeeze = np.cos(np.radians(bounds[1::2].mean())) if places.centre else 1
    return bounds, (bounds[3] - bounds[1]) / (bounds[2] - bounds[0]) / squeeze


def _ground(ax: Axes, bounds: np.ndarray, places: Places) -> None:
    if places.centre and bounds[2] - bounds[0] < 360:
        draw_basemap(ax, Frame.from_bounds(tuple(bounds), np.ptp(bounds[1::2]) / _PIXELS))
    else:
        ax.set(xlim=bounds[::2], ylim=bounds[1::2], aspect=1, facecolor="#f1f1ee")
        ax.set(xlabel=literal(places.x), ylabel=literal(places.y))


def _nearest_cells(points: np.ndarray, bounds: np.ndarray, shape: float) -> np.ndarray:
    """The cell under each pixel; one past the last where there is none."""
    cells = (points - bounds[:2]) / (bounds[2:] - bounds[:2]) * [1, shape]
    distinct = np.unique(cells, axis=0)
    side = np.median(KDTree(distinct).query(distinct, 4)[0][:, 3])
    pixel = max(1, shape) / _PIXELS
    pixels = np.stack(
        np.meshgrid(np.arange(pixel / 2, 1, pixel), np.arange(pixel / 2, shape, pixel)), axis=-1
    )
    return KDTree(cells).query(pixels, distance_upper_bound=0.72 * max(side, pixel))[1]
