"""Several species' results, side by side."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from habitatrf.report.figures.style import BLUE, INK, figure_of, literal, new_axes, style_chart

MOST_DRAWN, _ACROSS = 60, 3


def plot_species(table: pd.DataFrame, value: str, label: str) -> Axes:
    """`value`, from `lower` to `upper`: a panel of years for each `species`, or else a row."""
    table = table[table["species"].isin(table["species"].unique()[:MOST_DRAWN])]
    if "year" in table and table["year"].nunique() > 1:
        return _over_years(table, value, label)
    rows = table[table[value] > 0].sort_values(value)
    ax, places = new_axes(7, 0.9 + 0.26 * len(rows)), np.arange(len(rows))
    ax.hlines(places, rows["lower"], rows["upper"], color=INK, linewidth=1.1)
    ax.plot(rows[value], places, "o", color=BLUE)
    ax.set_yticks(places, [literal(name) for name in rows["species"]])
    ax.set(xscale="log", ylim=(-0.6, len(rows) - 0.4))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    return style_chart(ax, f"{label}, on a log scale")


def _over_years(table: pd.DataFrame, value: str, label: str) -> Axes:
    years = pd.to_numeric(table["year"], errors="coerce")
    table = table.assign(year=table["year"].astype(str) if years.isna().any() else years)
    panels = list(table.groupby("species", sort=False))
    down, across = math.ceil(len(panels) / _ACROSS), min(len(panels), _ACROSS)
    figure = figure_of(new_axes(10, 2.1 * down))
    figure.clear()
    spacing = {"hspace": 0.5, "wspace": 0.28, "left": 0.08, "right": 0.98, "bottom": 0.05}
    grid = figure.add_gridspec(down, across, top=0.95, **spacing)
    for place, (name, rows) in enumerate(panels):
        ax = figure.add_subplot(grid[divmod(place, across)])
        ax.vlines(rows["year"], rows["lower"], rows["upper"], color=BLUE, alpha=0.45, linewidth=1.2)
        ax.plot(rows["year"], rows[value], "o-", color=BLUE, markersize=3.5, linewidth=1.1)
        ax.set_title(literal(textwrap.fill(str(name), 36)), loc="left", fontsize=9.5, color=INK)
        ax.set_ylim(bottom=0)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        if rows[value].max() >= 1000:
            ax.yaxis.set_major_formatter(EngFormatter(sep=""))
        style_chart(ax, "", "" if place % across else label)
    return figure.axes[0]
