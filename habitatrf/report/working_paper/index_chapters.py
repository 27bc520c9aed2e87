"""The tables, figures and chapters of an index."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from habitatrf.glm.reml import FLAT_ENOUGH
from habitatrf.glm.smooths import Smooth
from habitatrf.glm.terms import parts_of
from habitatrf.indices.index_fit import IndexFit
from habitatrf.indices.indexer import effect_of, smoothing_table
from habitatrf.indices.parts import Part
from habitatrf.io.files import write_text
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.figures import grid_plots, index_plots, term_plots
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Facts, Gallery, Listing, Picture, Table
from habitatrf.report.working_paper.grid_chapter import write_grid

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
    shown = [*_INDEX_COLUMNS, "nominal", "nominal_scaled", "unsampled", "flag"]
    table = fit.every_year.filter(shown)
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
        facts += fit_facts(fit)
    chart = index_plots.plot_index(fit, new_axes(9.5, 4))
    blocks: list[Block] = [
        Facts(facts),
        Picture.saved(chart, folder / "index.png", "Each series is scaled to its own mean."),
        Table(index_for_reading(fit)),
    ]
    if fit.design_based is not None:
        write_table(fit.design_based, folder / "design_based.csv")
    if fit.reason:
        return [Chapter("Nominal values", blocks)]
    if fit.maps is not None:
        blocks.insert(
            2,
            "The index is the sum of area times density over the grid's cells. It is corrected for "
            "the bias of exponentiating any fields and random effects that those cells have.",
        )
    if fit.design_based is not None:
        chart = index_plots.plot_beside_design(fit, new_axes(9.5, 4))
        caption = f"Beside the estimate from the samples alone, with {fit.level:.0%} intervals."
        blocks.append(Picture.saved(chart, folder / "design_based.png", caption))
    if others:
        chart = index_plots.plot_indices({"this index": fit, **others}, new_axes(9.5, 4))
        blocks.append(Picture.saved(chart, folder / "indices.png", "The indices on one scale."))
    if fit.comparison is not None:
        write_table(fit.comparison, folder / "families.csv")
        shown = fit.comparison.dropna(axis=1, how="all")
        rule = (
            "held-out deviance"
            if "held_out_deviance" in shown
            else "RMSE in the response's own units"
        )
        caption = (
            f"The families, by {rule}. The AICs of count families compare only with each other."
        )
        blocks.append(Table(shown.rename(columns=lambda name: name.replace("_", " ")), caption))
    if stock_synthesis:
        write_text(folder / "stock_synthesis.txt", stock_synthesis)
        blocks.append(Listing(stock_synthesis, "For Stock Synthesis"))
    tables = {"deviance": fit.deviance_table, "means": fit.means, "coefficients": fit.coefficients}
    for name, content in (tables | {"smoothing": fit.smoothing}).items():
        if len(content):
            write_table(content, folder / f"{name}.csv")
    parts = [_part_chapter(fit, part, folder) for part in fit.parts.values()]
    return [Chapter("Index", blocks), *write_grid(fit, folder), *_write_steps(fit, folder), *parts]


def fit_facts(fit: IndexFit) -> list[tuple[str, str]]:
    scores = {"AIC": fit.aic, "Held-out deviance": fit.held_out_deviance}
    facts = [
        (name, f"{score:,.{1 if name == 'AIC' else 4}f}")
        for name, score in scores.items()
        if np.isfinite(score)
    ]
    return [*facts, ("Converged", "yes" if fit.converged else "no")]


def _write_steps(fit: IndexFit, folder: Path) -> list[Chapter]:
    influence = fit.influence
    if influence.empty:
        return []
    write_table(influence, folder / "influence.csv")
    write_table(fit.steps.reset_index(), folder / "steps.csv")
    steps = term_plots.plot_steps(fit.steps, new_axes(9.5, 4))
    charts = [
        Picture.saved(
            term_plots.plot_influence(own, new_axes()),
            folder / f"{part}_influence.png",
            f"In the {part} part. Above 1, that year's samples lay where the term is high.",
        )
        for part, own in influence.groupby("part", sort=False)
    ]
    caption = "The index as each term joins, with the smoothing of the final model."
    return [
        Chapter(
            "What each term does",
            [Picture.saved(steps, folder / "steps.png", caption), Gallery(charts)],
        )
    ]


def _part_chapter(fit: IndexFit, part: Part, folder: Path) -> Chapter:
    def saved(ax: Axes, name: str, caption: str) -> Picture:
        return Picture.saved(ax, folder / f"{part.name}_{name}.png", caption)

    pictures = [saved(index_plots.plot_qq(part, new_axes()), "qq", "Q-Q plot.")]
    for number, term in enumerate(part.variables, 1):  # a column's name is no part of a file's
        if not (fit.places and term in fit.places.plane):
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
        f"{part.distribution.capitalize()}: {' + '.join(part.terms)}. {_settled(part)}",
        Table(shown[steps["entered"] | (steps["step"] == 0)], "The terms, as they entered."),
        Table(shown, "Every candidate of every step", folded=True),
        Table(part.coefficients, "Coefficients", folded=True),
    ]
    if part.design.penalised:
        caption = "Effective degrees of freedom; sd on the link scale; range in km for degrees."
        blocks.append(Table(smoothing_table(part).dropna(axis=1, how="all"), caption))
    curves = [saved(ax, f"smooth_{at}", name) for at, (name, ax) in enumerate(_smooths(part), 1)]
    blocks += [Gallery(curves)] * bool(curves) + [Gallery(pictures)]
    if fit.places and "x" in (placed := fit.residuals(part.name)):
        residuals, label = index_plots.normal_residuals(part)
        chart = grid_plots.plot_dots(
            placed[["x", "y"]].to_numpy(), residuals.to_numpy(), fit.places, label
        )
        blocks.append(
            saved(
                chart,
                "residual_map",
                "All years. A patch of one colour is a pattern that the model missed.",
            )
        )
    return Chapter(f"{part.name.capitalize()} part", blocks)


def _settled(part: Part) -> str:
    scale = "".join(f"{name.capitalize()} {value:.4g}. " for name, value in part.scale.items())
    if not part.solution.gradient:
        return f"{scale}It converged."
    state = "converged" if part.solution.gradient <= FLAT_ENOUGH else "did not converge"
    gradient = f"the largest REML gradient is {part.solution.gradient:.1g}"
    return f"{scale}It {state}: {gradient}, and the limit {FLAT_ENOUGH}."


def _smooths(part: Part) -> Iterator[tuple[str, Axes]]:
    for name, term in part.design.terms.items():
        *confines, smooth = parts_of(term)
        if not isinstance(smooth, Smooth):
            continue
        rows = part.variables[list(term.variables)]
        for level in confines:
            rows = rows[level.columns(rows).toarray().ravel() > 0]
        if rows.empty:
            continue
        sampled = rows[smooth.of[0]]
        if len(smooth.of) == 2:
            shown = effect_of(part, name, rows.sample(min(len(rows), 2000), random_state=0))
            yield f"{name}, at the samples.", term_plots.plot_surface(shown, smooth.of, new_axes())
        else:
            along = rows.iloc[[0] * 150].assign(
                **{smooth.of[0]: np.linspace(sampled.min(), sampled.max(), 150)}
            )
            yield (
                f"{name}, with two standard errors each way.",
                term_plots.plot_smooth(effect_of(part, name, along), sampled, new_axes()),
            )


def _p_value(p: float) -> str:
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"
