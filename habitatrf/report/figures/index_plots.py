"""Figures of a yearly index, its residuals and selectivity."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from habitatrf.errors import InputError, note
from habitatrf.indices.index_fit import IndexFit
from habitatrf.indices.parts import Part
from habitatrf.indices.selectivity import Selectivity
from habitatrf.indices.yearly import lognormal_interval
from habitatrf.report.figures.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    PALETTE,
    add_legend,
    axes_or_new,
    literal,
    style_chart,
)
from habitatrf.tables.columns import counts, numbers, refuse_rows

_MOST_POINTS, _MOST_LEVELS = 5000, 60
_MOST_TICKS = 20


def plot_index(fit: IndexFit, ax: Axes | None = None) -> Axes:
    """The index with its interval, and the nominal values, each scaled to its mean.

    Parameters
    ----------
    fit : IndexFit
        What `fit_index` returns.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, table = axes_or_new(ax), fit.every_year
    years = table["year"]
    if not fit.reason:
        band = (years, table["lower_scaled"], table["upper_scaled"])
        ax.fill_between(*band, color=BLUE, alpha=0.12, linewidth=0)
        ax.vlines(*band, color=BLUE, linewidth=1.1, label=f"{fit.level:.0%} interval")
        ax.plot(years, table["index_scaled"], "o-", color=BLUE, markersize=5, label="standardised")
    ax.plot(
        years,
        table["nominal_scaled"],
        "^--",
        color=ORANGE,
        markersize=5,
        linewidth=1,
        label="nominal",
    )
    return _over_years(ax, "Relative to the mean")


def plot_beside_design(fit: IndexFit, ax: Axes) -> Axes:
    """As totals with a grid, and else scaled to their means."""
    assert fit.design_based is not None
    table = fit.table.set_index("year")
    design = fit.design_based.set_index("year")
    scaled = fit.maps is None
    ours = table[["index", "lower", "upper"]] / (table["index"].mean() if scaled else 1)
    theirs = (
        design["mean"] / design["mean"][table["index"].notna()].mean()
        if scaled
        else design["total"]
    )
    limits = lognormal_interval(
        theirs.to_numpy(), design["cv"].to_numpy(), ndtri((1 + fit.level) / 2)
    )
    ax.vlines(ours.index - 0.12, ours["lower"], ours["upper"], color=BLUE, linewidth=1.1)
    ax.plot(ours.index - 0.12, ours["index"], "o-", color=BLUE, markersize=5, label="model")
    ax.vlines(theirs.index + 0.12, *limits, color=ORANGE, linewidth=1.1)
    ax.plot(theirs.index + 0.12, theirs, "^", color=ORANGE, markersize=5, label="design-based")
    return _over_years(ax, "Relative to the mean" if scaled else "Total")


def plot_indices(indices: Mapping[str, IndexFit | pd.DataFrame], ax: Axes | None = None) -> Axes:
    """Several indices, each scaled to its mean over the years that they share.

    Parameters
    ----------
    indices : dict
        By their labels: fits, or tables of `year` and `index`.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    series = {name: _by_year(index) for name, index in indices.items()}
    table = pd.DataFrame(series)
    shared = table.dropna()
    if shared.empty:
        raise InputError("The indices share no year, so they cannot be put on one scale.")
    note(f"The indices are scaled to their means over the {len(shared)} years that they share.")
    ax = axes_or_new(ax)
    table = (table / shared.mean()).reindex(
        range(int(table.index.min()), int(table.index.max()) + 1)
    )
    for name, colour, marker in zip(table, cycle(PALETTE), cycle("os^Dv"), strict=False):
        ax.plot(table[name], marker=marker, markersize=4.5, color=colour, label=literal(name))
    return _over_years(ax, "Relative to the shared years' mean")


def _by_year(index: IndexFit | pd.DataFrame) -> pd.Series:
    table = index.table if isinstance(index, IndexFit) else index
    years = numbers(table, "year")
    refuse_rows(table, years.duplicated() | (years % 1 != 0), "each row needs a year of its own.")
    return counts(table, "index").set_axis(years.astype(int))


def _over_years(ax: Axes, label: str) -> Axes:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylim(0, 1.12 * ax.get_ylim()[1])
    add_legend(ax, ncols=3, loc="upper center")
    return style_chart(ax, "Year", label)


def normal_residuals(part: Part) -> tuple[pd.Series, str]:
    """The residuals that are near normal if the model is right, and their name."""
    residuals = part.residuals()
    if "quantile" in residuals:
        return residuals["quantile"], "Quantile residual"
    return residuals["deviance"], "Standardised deviance residual"


def plot_residuals(part: Part, term: str, ax: Axes | None = None) -> Axes:
    """A box of residuals for each level of the year or of a factor. Whiskers span 95%.

    Parameters
    ----------
    part : Part
        One of the `parts` of what `fit_index` returns.
    term : str
        The column of the year, or of a factor.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, (residuals, name) = axes_or_new(ax), normal_residuals(part)
    groups = list(residuals.dropna().groupby(part.factor(term), observed=True))[:_MOST_LEVELS]
    ax.axhline(0, color=MUTED, linewidth=0.8)
    if not groups:  # a perfect fit has no standardised residuals
        return style_chart(ax, term, name)
    ax.boxplot(
        [values for _, values in groups],
        whis=(2.5, 97.5),
        showfliers=False,
        patch_artist=True,
        boxprops={"facecolor": "#cfe4f1", "edgecolor": BLUE},
        medianprops={"color": INK},
        whiskerprops={"color": BLUE},
        capprops={"color": BLUE},
    )
    every = -(-len(groups) // _MOST_TICKS)
    names = [literal(level) for level, _ in groups][::every]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 36 else {}
    ax.set_xticks(np.arange(1, len(groups) + 1)[::every], names, **slant)
    return style_chart(ax, term, name)


def plot_qq(part: Part, ax: Axes | None = None) -> Axes:
    """Residuals against the normal quantiles, which they follow if the model is right.

    Parameters
    ----------
    part : Part
        One of the `parts` of what `fit_index` returns.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, (residuals, name) = axes_or_new(ax), normal_residuals(part)
    ordered = np.sort(residuals.dropna())
    expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    # Thinned evenly along the axis, which keeps every point of the tails.
    shown = np.unique(np.round(expected * _MOST_POINTS / 10), return_index=True)[1]
    ax.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
    ax.plot(expected[shown], ordered[shown], ".", color=BLUE, markersize=3)
    return style_chart(ax, "Normal quantile", name)


def plot_martingale(part: Part, ax: Axes | None = None) -> Axes:
    """Martingale residuals against the fitted catch.

    Parameters
    ----------
    part : Part
        The positive part of a fit with a bag limit.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, residuals = axes_or_new(ax), part.residuals()
    if "martingale" not in residuals:
        raise InputError(
            "Martingale residuals belong to the positive part of a fit with a bag limit."
        )
    shown = residuals.sample(min(len(residuals), _MOST_POINTS), random_state=0)
    for censored, colour, label in (
        (False, BLUE, "below the limit"),
        (True, ORANGE, "at the limit"),
    ):
        own = shown[shown["censored"] == censored]
        ax.plot(
            own["fitted"],
            own["martingale"],
            ".",
            color=colour,
            markersize=2.5,
            alpha=0.5,
            label=label,
        )
    ax.axhline(0, color=MUTED, linewidth=0.8)
    add_legend(ax, markerscale=4)
    return style_chart(ax, "Fitted catch", "Martingale residual")


def plot_selectivity(fit: Selectivity, ax: Axes | None = None) -> Axes:
    """The length histogram, scaled to its mode, under the curve.

    Parameters
    ----------
    fit : Selectivity
        What `indices.fit_selectivity` returns.
    ax : Axes, optional
        Where to draw; by default, a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, bins = axes_or_new(ax), fit.histogram
    heights, widths = bins["fish"] / bins["fish"].max(), bins["upper"] - bins["lower"]
    ax.bar(
        bins["lower"],
        heights,
        widths,
        align="edge",
        color="#cfe4f1",
        edgecolor="white",
        label="lengths",
    )
    if fit.shape == "logistic":
        ax.plot(bins["upper"], bins["observed"], "o", color=BLUE, markersize=4, label="cumulative")
    lengths = np.linspace(0, bins["upper"].max(), 400)
    ax.plot(lengths, fit.curve(lengths, peak_at_one=True), color=INK, label=fit.shape)
    add_legend(ax, loc="center right")
    return style_chart(ax, "Length", "Selectivity")
