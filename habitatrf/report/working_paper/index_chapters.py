"""The tables, figures and chapters of an index."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from habitatrf.indices.index_fit import IndexFit
from habitatrf.indices.parts import Part
from habitatrf.io.files import write_text
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.figures import index_plots
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Facts, Gallery, Listing, Picture, Table

_INDEX_COLUMNS = ["year", "n", "positives", "index", "cv", "lower", "upper", "index_scaled"]
_STEP_COLUMNS = [
    "step",
    "term",
    "residual_df",
    "deviance",
    "mean_deviance",
    "df",
    "chi_square",
    "p",
]


def index_for_reading(fit: IndexFit) -> pd.DataFrame:
    table = fit.every_year[[*_INDEX_COLUMNS, "nominal", "nominal_scaled", "flag"]]
    return table.dropna(axis=1, how="all").rename(columns=lambda name: name.replace("_", " "))


def write_index(
    fit: IndexFit, others: Mapping[str, pd.DataFrame], stock_synthesis: str | None, folder: Path
) -> list[Chapter]:
    """Write the files, and return the chapters that show them."""
    write_table(fit.every_year, folder / "index.csv")
    table = fit.table
    facts = [
        ("Model", fit.family if not fit.reason else f"No index\n{fit.reason}"),
        ("Years", f"{table['year'].min()}–{table['year'].max()}\n{len(table)} sampled"),
        ("Samples", f"{table['n'].sum():,}\n{table['positives'].sum():,} positive"),
    ]
    if not fit.reason:
        facts.append(("CV", f"{table['cv'].min():.2f}–{table['cv'].max():.2f}"))
    chart = index_plots.plot_index(fit, new_axes(9.5, 4))
    blocks: list[Block] = [
        Facts(facts),
        Picture.saved(chart, folder / "index.png", "Each series is scaled to its own mean."),
        Table(index_for_reading(fit)),
    ]
    if fit.reason:
        return [Chapter("Nominal values", blocks)]
    if others:
        chart = index_plots.plot_indices({"this index": fit, **others}, new_axes(9.5, 4))
        blocks.append(Picture.saved(chart, folder / "indices.png", "The indices on one scale."))
    if fit.comparison is not None:
        write_table(fit.comparison, folder / "families.csv")
        blocks.append(Table(fit.comparison, "The families, by RMSE in the response's own units."))
    if stock_synthesis:
        write_text(folder / "stock_synthesis.txt", stock_synthesis)
        blocks.append(Listing(stock_synthesis, "For Stock Synthesis"))
    tables = {"deviance": fit.deviance_table, "means": fit.means, "coefficients": fit.coefficients}
    for name, content in tables.items():
        write_table(content, folder / f"{name}.csv")
    return [Chapter("Index", blocks), *(_part_chapter(part, folder) for part in fit.parts.values())]


def _part_chapter(part: Part, folder: Path) -> Chapter:
    def saved(ax: Axes, name: str, caption: str) -> Picture:
        return Picture.saved(ax, folder / f"{part.name}_{name}.png", caption)

    pictures = [saved(index_plots.plot_qq(part, new_axes()), "qq", "Q-Q plot.")]
    for number, term in enumerate(part.terms, 1):  # a column's name is no part of a file's
        chart = index_plots.plot_residuals(part, term, new_axes())
        pictures.append(saved(chart, f"residuals_{number}", f"By {term}; whiskers span 95%."))
    if part.distribution.startswith("censored"):
        chart = index_plots.plot_martingale(part, new_axes())
        pictures.append(saved(chart, "martingale", "Martingale residuals."))
    steps = part.deviance_table
    shown = steps[[*_STEP_COLUMNS, "percent_reduction", "cumulative_percent", "remark"]]
    shown = shown.assign(p=shown["p"].map(_p_value, na_action="ignore"))
    shown = shown.rename(columns=lambda name: name.replace("_", " ").replace("percent", "%"))
    blocks: list[Block] = [
        f"{part.distribution.capitalize()}: {' + '.join(part.terms)}.",
        Table(shown[steps["entered"] | (steps["step"] == 0)], "The terms, as they entered."),
        Table(shown, "Every candidate of every step", folded=True),
        Table(part.coefficients, "Coefficients", folded=True),
        Gallery(pictures),
    ]
    return Chapter(f"{part.name.capitalize()} part", blocks)


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"
