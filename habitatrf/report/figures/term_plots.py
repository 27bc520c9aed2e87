"""Figures of what each term of an index's model does."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from habitatrf.report.figures.style import (
    BLUE,
    MUTED,
    PALETTE,
    add_legend,
    figure_of,
    literal,
    style_chart,
)

_RUG = 200


def plot_smooth(curve: pd.DataFrame, sampled: pd.Series, ax: Axes) -> Axes:
    """An effect with two standard errors each way, over ticks at the samples' quantiles."""
    values, effect, se = curve[sampled.name], curve["estimate"], curve["se"]
    ax.axhline(0, color=MUTED, linewidth=0.8)
    ax.fill_between(values, effect - 2 * se, effect + 2 * se, color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(values, effect, color=BLUE)
    ticks = sampled.quantile(np.linspace(0, 1, _RUG))
    ax.vlines(ticks, 0, 0.03, color=MUTED, linewidth=0.5, transform=ax.get_xaxis_transform())
    return style_chart(ax, str(sampled.name), "Effect, on the link scale")


def plot_surface(effects: pd.DataFrame, names: tuple[str, ...], ax: Axes) -> Axes:
    dots = ax.scatter(
        effects[names[0]], effects[names[1]], s=10, c=effects["estimate"], linewidths=0
    )
    figure_of(ax).colorbar(dots, label="Effect, on the link scale")
    return style_chart(ax, *names)


def plot_influence(influence: pd.DataFrame, ax: Axes) -> Axes:
    ax.axhline(1, color=MUTED, linewidth=0.8)
    for (term, own), colour in zip(influence.groupby("term", sort=False), cycle(PALETTE)):
        ax.plot(
            own["year"], own["influence"], "o-", markersize=3.5, color=colour, label=literal(term)
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return style_chart(ax, "Year", "Influence")


def plot_steps(steps: pd.DataFrame, ax: Axes) -> Axes:
    for at, (term, colour) in enumerate(zip(steps, cycle(PALETTE[1:]))):
        last = at == steps.shape[1] - 1
        ax.plot(
            steps[term],
            "o-",
            markersize=3.5,
            linewidth=2.2 if last else 1,
            color=BLUE if last else colour,
            label=literal(term),
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(bottom=0)
    add_legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return style_chart(ax, "Year", "Relative to the mean")
