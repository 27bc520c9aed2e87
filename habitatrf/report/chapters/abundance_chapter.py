"""An abundance estimate as tables, a chart and chapters."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.report.chapters.species_comparison import (
    comparison,
    comparison_chart,
    side_by_side,
    stacked,
)
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.style import BLUE, INK, axes_or_new, literal, new_axes, style_chart
from habitatrf.report.page import Block, Chapter, Facts, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary
from habitatrf.survey.estimation.estimate import TOTAL, Estimate
from habitatrf.survey.measures import KINDS
from habitatrf.tables.column_roles import WEIGHT, has_role

TABLE, _BY_STRATUM, _PLOT = "estimate.csv", "estimate_by_stratum.csv", "estimate.png"
_ESTIMATORS, _CLASSES = "estimate_by_estimator.csv", "estimate_without_classes.csv"
_LEFT_OUT, _REJECTED = "estimate_left_out.csv", "estimate_rejected.csv"
_SPECIES = "estimate_species.csv"
OUTPUTS: tuple[str, ...] = (TABLE, _BY_STRATUM, _PLOT, _ESTIMATORS, _CLASSES, _LEFT_OUT, _REJECTED)
OUTPUTS += (_SPECIES,)
_MOST_BARS = 45
_PERCENTAGES = {
    "cv": "CV %",
    "worst_cv": "worst CV %",
    "change": "change %",
    "variance_saved": "variance saved %",
}
_HEADINGS = {"area_km2": "area km²", "sampled_km2": "sampled km²", "se": "SE"}
_NUMBER = "number"


class Total(Summary):
    species: str = ""
    year: Any = ""
    n: int
    total: float
    se: float | None
    cv: float | None
    lower: float | None
    upper: float | None
    worst_cv: float | None = None

    def lines(self) -> Lines:
        return [(f"Abundance {self.year}".strip(), f"{self.total:,.0f}; {self.precision()}")]

    def precision(self) -> str:
        if self.se is None:
            return "no SE, as a stratum has one sample"
        if self.upper is None:
            return "only zeros were counted, which sets no upper limit"
        worst = f" (at worst {self.worst_cv:.1%})" if self.worst_cv else ""
        interval = f"{self.lower:,.0f} to {self.upper:,.0f}"
        return f"SE {self.se:,.0f}, CV {self.cv:.1%}{worst}, 95% interval {interval}"


class AbundanceSummary(Summary):
    section = "estimate"
    totals: list[Total]
    strata_left_out: int
    amount: str = _NUMBER  # or, where fish were weighed, the column's name

    def lines(self) -> Lines:
        left_out = [("", f"  {self.strata_left_out} strata are left out: see {_LEFT_OUT}")]
        last = {row.species: row for row in self.totals}
        if len(last) > 1:
            lines = [("Abundance", f"{len(last)} species: see {TABLE}")]
        else:
            lines = [row.lines()[0] for row in self.totals]
        return lines + left_out * bool(self.strata_left_out)

    def facts(self) -> Lines:
        if self.totals[0].species:
            return [("Species", str(len({row.species for row in self.totals})))]
        return [(label, text.replace("; ", "\n")) for label, text in self.totals[-1].lines()]

    def figures(self) -> Figures:
        last = self.totals[-1]
        return {f"total {last.year}".strip(): last.total, "its CV": last.cv}

    def main_table(self, folder: Path) -> pd.DataFrame:
        if not self.totals[0].species:
            return for_reading(read_own_table(folder / TABLE), self.amount)
        return side_by_side(read_own_table(folder / _SPECIES), self._totals(), "total")

    def _totals(self) -> pd.DataFrame:
        table = pd.DataFrame([row.model_dump(exclude_unset=True) for row in self.totals])
        return table.astype(dict.fromkeys(["se", "cv", "lower", "upper"], float))

    def _species_chart(self, overview: pd.DataFrame) -> Axes:
        return comparison_chart(overview, self._totals(), "total", f"Total {self.amount}")

    def _comparison(self, folder: Path, lead: bool) -> Chapter:
        overview, totals = read_own_table(folder / _SPECIES), self._totals()
        samples = totals.groupby("species")["n"].sum().max()
        caption = "Each species' total, with its 95% interval."
        blocks: list[Block] = [
            *[Facts([*self.facts(), ("Samples", f"{samples:,}")])] * lead,
            *comparison(
                overview, totals, "total", Picture.of(self._species_chart(overview), caption)
            ),
            Table(
                for_reading(read_own_table(folder / TABLE), self.amount), "Every total", folded=True
            ),
        ]
        return Chapter("Abundance", blocks)

    def chapter(self, folder: Path, *, lead: bool = False) -> Chapter:
        """With `lead`, it opens with the headline figures."""
        if self.totals[0].species:
            return self._comparison(folder, lead)
        written = [name for name in OUTPUTS if name != _PLOT and (folder / name).exists()]
        tables = {name: read_own_table(folder / name) for name in written}
        samples, strata = sum(row.n for row in self.totals), len(tables[_BY_STRATUM])
        facts = [*self.facts(), ("Samples", f"{samples:,}"), ("Strata", str(strata))]
        intervals = "Intervals are 95% and lognormal, so never below zero."
        blocks: list[Block] = [
            *[Facts(facts)] * lead,
            Table(for_reading(_each_sum_once(tables[TABLE]), self.amount), intervals),
            Picture(folder / _PLOT, "Totals, with their 95% intervals."),
            Table(for_reading(tables[_BY_STRATUM], self.amount), "Every stratum", folded=True),
        ]
        captions = {
            _LEFT_OUT: "These strata are left out, and their fish are in no total.",
            _ESTIMATORS: "The estimators side by side. They part where samples differ in size.",
            _CLASSES: "With and without the habitat classes. Pooling samples that were drawn at "
            "unequal rates biases the total; the last row shows the precision that classes gained.",
        }
        blocks += [
            Table(for_reading(tables[name], self.amount), captions[name])
            for name in captions
            if name in tables
        ]
        return Chapter("Abundance", blocks)


def write_estimates(
    estimates: dict[str, Estimate],
    by: Sequence[str],
    rejected: dict[str, pd.DataFrame],
    overview: pd.DataFrame,
    count: str,
    folder: Path,
) -> AbundanceSummary:
    """Write the tables and the chart. If `overview` lists several species, tables are stacked."""
    several = len(overview) > 1

    def every(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        return stacked(tables) if several else next(iter(tables.values()))

    def each(part: Callable[[Estimate], pd.DataFrame]) -> pd.DataFrame:
        return every({name: part(estimate) for name, estimate in estimates.items()})

    tables = {
        TABLE: each(lambda estimate: estimate.table(*by)),
        _BY_STRATUM: each(lambda estimate: estimate.by_stratum),
        _LEFT_OUT: each(lambda estimate: estimate.left_out),
        _REJECTED: every(rejected),
    }
    if several:
        tables[_SPECIES] = overview
    else:
        tables[_ESTIMATORS] = each(Estimate.compare_estimators)
        tables[_CLASSES] = each(Estimate.compare_classes)
    for name, content in tables.items():
        if len(content):
            write_table(content, folder / name)
    totals = each(Estimate.by).filter(list(Total.model_fields))
    totals = totals.astype(object).where(totals.notna(), None)
    summary = AbundanceSummary(
        totals=[Total.model_validate(row) for row in totals.to_dict("records")],
        strata_left_out=max(len(estimate.left_out) for estimate in estimates.values()),
        **{"amount": count} if has_role(count, WEIGHT) else {},
    )
    chart = summary._species_chart(overview) if several else _chart(tables[TABLE], summary.amount)
    save_png(chart, folder / _PLOT)
    return summary


def for_reading(table: pd.DataFrame, amount: str = _NUMBER) -> pd.DataFrame:
    table = table.drop(columns=["code", "cells", "density_se"], errors="ignore")
    table = table.assign(
        **{
            name: (100 * table[name].astype(float)).round(1)
            for name in _PERCENTAGES
            if name in table
        }
    )
    if "density_per" in table and table["density_per"].replace("", np.nan).nunique() == 1:
        unit = table.pop("density_per").replace("", np.nan).dropna().iloc[0]
        table = table.rename(columns={"density": f"per {unit.replace('m2', ' m²')}"})
    if "flags" in table:
        table["flags"] = (
            table["flags"].fillna("").str.replace(r" in (\d+) of \d+ strata", r" (\1)", regex=True)
        )
    table = table.loc[:, (table.notna() & (table != "")).any()]
    return table.rename(columns=_PERCENTAGES | _HEADINGS | {"total": amount}).rename(
        columns=lambda name: name.replace("_", " ")
    )


def plot_estimate(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each row of an estimate as a bar, with its interval.

    Parameters
    ----------
    table : DataFrame
        What `Estimate.table` or `Estimate.by` returns.
    ax : Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    Axes
        The axes drawn on.
    """
    ax, rows = axes_or_new(ax), _rows_to_draw(table)
    places, sums = np.arange(len(rows)), rows["label"].str.endswith(TOTAL).to_numpy(bool)
    ax.barh(places, rows["total"], 0.65, color=np.where(sums, BLUE, "#9cc7e0"))
    ax.hlines(places, rows["lower"], rows["upper"], color=INK, linewidth=1.1)
    ax.set_yticks(places, [literal(label) for label in rows["label"]])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, None))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    style_chart(ax, "Number of fish").grid(axis="y", visible=False)
    return ax


def _each_sum_once(table: pd.DataFrame) -> pd.DataFrame:
    """Without a subtotal that the next row repeats, such as that of the only region."""
    is_sum, figures = (table == TOTAL).any(axis=1), table[["n", "total"]]
    repeated = (figures == figures.shift(-1)).all(axis=1)
    return table[~(is_sum & repeated & is_sum.shift(-1, fill_value=False))]


def _chart(table: pd.DataFrame, amount: str) -> Axes:
    table = _each_sum_once(table)
    ax = plot_estimate(table, new_axes(7, 0.8 + 0.24 * len(_rows_to_draw(table))))
    if amount != _NUMBER:
        ax.xaxis.label.set_text(literal(f"Total {amount}"))
    return ax


def _rows_to_draw(table: pd.DataFrame) -> pd.DataFrame:
    """With their labels. Of too many rows, just the sums."""
    first_size = next(place for place, name in enumerate(table) if name in (*KINDS, "n"))
    keys = table.iloc[:, :first_size].astype(object).fillna("").astype(str).to_numpy()
    rows = table.assign(label=[" / ".join(filter(None, row)) or TOTAL for row in keys])
    sums = rows[rows["label"].str.endswith(TOTAL)]
    return (sums if len(rows) > _MOST_BARS and len(sums) > 1 else rows).tail(4 * _MOST_BARS)
