"""Figures of a density model, and of where a model applies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm

from habitatrf.io.files import PathLike
from habitatrf.report.figures.map_plots import _mapped_part, _titled, plot_map
from habitatrf.report.figures.style import BLUE, MUTED, axes_or_new, style_chart


def plot_density(path: PathLike, ax: Axes | None = None) -> Axes:
    """The map of density, on a square-root scale that a few hot spots do not swamp.

    Parameters
    ----------
    path : path
        A GeoTIFF such as a run's density.tif.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    return _skewed(path, ax, "Density", "Catch per unit of effort", "viridis")


def plot_density_spread(path: PathLike, ax: Axes) -> Axes:
    return _skewed(path, ax, "Spread over folds", "Standard deviation", "magma_r")


def plot_deciles(table: pd.DataFrame, ax: Axes) -> Axes:
    ax, seen = axes_or_new(ax), table[["predicted", "observed"]]
    top = 1.08 * seen.max().max()
    ax.plot([0, top], [0, top], ":", color=MUTED, linewidth=0.8)
    ax.plot(table["predicted"], table["observed"], "o-", color=BLUE, markersize=4, clip_on=False)
    root = (lambda values: np.sqrt(np.abs(values)), np.square)
    ticks = [float(f"{top * share**2:.1g}") for share in (0, 0.2, 0.4, 0.6, 0.8)]
    ax.set_xscale("function", functions=root)
    ax.set_yscale("function", functions=root)
    ax.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top))
    return style_chart(ax, "Held-out density", "Observed density")


def plot_dissimilarity(path: PathLike, ax: Axes) -> Axes:
    label = "Dissimilarity; above 1 is outside"
    ax = plot_map(path, ax, label=label, cmap="RdBu_r", norm=Normalize(0, 2))
    return _titled(ax, "Area of applicability")


def _skewed(path: PathLike, ax: Axes | None, title: str, label: str, cmap: str) -> Axes:
    layer = _mapped_part(path)
    norm = PowerNorm(0.5, 0, float(layer.quantile(0.995)) or 1)
    return _titled(plot_map(layer, ax, label=label, cmap=cmap, norm=norm), title)
