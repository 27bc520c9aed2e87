"""Figures of what a survey's sites buy."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from habitatrf.report.figures.style import (
    INK,
    MUTED,
    PALETTE,
    add_legend,
    literal,
    new_axes,
    style_chart,
)


def plot_cv_curve(curve: pd.DataFrame, sites: int, targets: Mapping[str, float]) -> Axes:
    """`curve` has the column sites, and a column of CVs for each species."""
    ax, cvs = new_axes(7, 3.8), curve.set_index("sites")
    for place, (name, colour) in enumerate(zip(cvs, cycle(PALETTE), strict=False)):
        style = "-" if place < len(PALETTE) else "--"
        ax.plot(cvs[name], style, color=colour, marker=".", label=literal(name))
        if name in targets:
            ax.axhline(targets[name], color=colour, linestyle=":", linewidth=1)
    ax.axvline(sites, color=MUTED, linewidth=0.8)
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if cvs.shape[1] > 1:
        add_legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return style_chart(ax, "Sites", "Expected CV")


def plot_backtest(summary: pd.DataFrame, by_year: pd.DataFrame, baseline: str) -> Axes:
    """Each design's sites over the baseline's: all years with an interval, and each as a tick."""
    summary, species = summary[summary["design"] != baseline], pd.Index(summary["species"].unique())
    designs = summary["design"].unique()
    ax = new_axes(7, 1.2 + 0.16 * (len(designs) + 1) * len(species))
    for place, (design, colour) in enumerate(zip(designs[::-1], PALETTE, strict=False)):
        whole, years = (table[table["design"] == design] for table in (summary, by_year))
        at, years_at = (
            species.get_indexer(table["species"]) + (place + 1) / (len(designs) + 1) - 0.5
            for table in (whole, years)
        )
        ax.hlines(at, whole["lower"], whole["upper"], colour, linewidth=1.2)
        ax.plot(whole["ratio"], at, "o", color=colour, markersize=5, label=design)
        ax.plot(years["ratio"], years_at, "|", color=colour, markersize=6, alpha=0.6)
    ax.axvline(1, color=INK, linewidth=0.8)
    ax.set(xscale="log", ylim=(len(species) - 0.5, -0.5))
    ax.set_yticks(np.arange(len(species)), list(map(literal, species)))
    ax.set_yticks(np.arange(len(species)) + 0.5, minor=True)
    ax.xaxis.set(major_locator=LogLocator(2), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    add_legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(designs))
    style_chart(ax, f"Sites for the same CV ({baseline} = 100%)")
    ax.grid(False, axis="y")
    ax.grid(True, "minor", "y", color=MUTED, linewidth=0.3)
    ax.tick_params(which="minor", length=0)
    return ax
