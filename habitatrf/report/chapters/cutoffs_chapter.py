"""The cutoffs between habitat classes, and how they were found."""

from pathlib import Path
from typing import Any

import pandas as pd

from habitatrf.covariates.observations import Rows
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.figures.model_plots import plot_ordinal_fit
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.report.summary import Lines, Summary
from habitatrf.strata.cutoffs import CutoffFit, Pair

SITES = "cutoff_sites.csv"
_RULE_WORDS = {
    "optimal": "the classes that reach a CV with the fewest sites, by the model.",
    "fixed": "they are set in the study file.",
    "nested": "where sensitivity + specificity peaks below, and above, its overall peak.",
    "mirror": "where sensitivity + specificity peaks, and one minus that.",
    "crossing": "where a higher class of counts becomes more likely than not.",
    "intercept": "the ordinal regression's intercepts, transformed back.",
}


class Rule(Summary):
    rule: str


class Calibration(Rule):
    intervals: tuple[Pair, Pair]
    slope: float
    zeta: Pair
    class_sizes: tuple[int, ...]
    bins: str
    rows: Rows


class Optimum(Rule):
    classes: dict[str, list[Any]]

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.classes)


class CutoffsSummary(Summary):
    cutoffs: list[float]
    cutoff_fit: Calibration | Optimum | Rule

    def lines(self) -> Lines:
        fit, parts = self.cutoff_fit, list(map(_shown, self.cutoffs))
        for place, (lower, upper) in enumerate(getattr(fit, "intervals", [])):
            parts[place] += f" (95%: {lower:.3f}-{upper:.3f})"
        return [
            (
                "Cutoffs",
                f"{' and '.join(filter(None, [', '.join(parts[:-1]), parts[-1]]))}, {fit.rule}",
            )
        ]

    def facts(self) -> Lines:
        if len(self.cutoffs) > 2:
            return [("Classes", f"{len(self.cutoffs) + 1}\nby the rule “{self.cutoff_fit.rule}”")]
        values = ", ".join(map(_shown, self.cutoffs))
        return [("Cutoffs", f"{values}\nby the rule “{self.cutoff_fit.rule}”")]

    def chapter(self, folder: Path) -> Chapter:
        fit = self.cutoff_fit
        blocks: list[Block] = [f"{self.lines()[0][1]}: {_RULE_WORDS[fit.rule]}"]
        if isinstance(fit, Calibration):
            sites = read_own_table(folder / SITES).dropna(subset="count_class")
            classes, (lower, upper) = sites["count_class"].to_numpy(int), self.cutoffs
            model = CutoffFit((lower, upper), classes=classes, **fit.model_dump(exclude={"rows"}))
            caption = (
                f"The ordinal fit to {len(sites):,} counted sites, shown above it by their count's "
                f"class ({', '.join(map(str, fit.class_sizes))} sites; {fit.bins} bins)."
            )
            chart = plot_ordinal_fit(model, sites["probability"], new_axes(8, 4))
            blocks.append(Picture.of(chart, caption))
        if isinstance(fit, Optimum):
            caption = (
                "Each class's share of the area and of the sites, and what a sample will hold."
            )
            blocks.append(Table(fit.table, caption))
        return Chapter("Cutoffs", blocks)


def _shown(cutoff: float) -> str:
    return (
        f"{cutoff:,.0f}" if cutoff >= 100 else f"{cutoff:{'.3f' if 0.01 <= cutoff <= 1 else '.3g'}}"
    )
