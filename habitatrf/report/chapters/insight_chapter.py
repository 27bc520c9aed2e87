"""What the model has learnt, and which settings suit it."""

from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from habitatrf.insight.validation import STRONG_CORRELATION
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.stack_chapter import StackSummary
from habitatrf.report.figures.model_plots import plot_effect, plot_importance, plot_tuning
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary

IMPORTANCE = "importance.csv"
EFFECTS = "effects.csv"
CORRELATIONS = "correlations.csv"
TUNING = "tuning.csv"
CANDIDATES = "candidates.csv"


class InsightSummary(Summary):
    importance: dict[str, float]
    mean_density: float | None = None  # of the samples, for a density model
    suggested_block_km: float = 0

    @property
    def _score(self) -> str:
        return "AUC" if self.mean_density is None else "deviance explained"

    def lines(self) -> Lines:
        first = [f"{name} {fall:.3f}" for name, fall in list(self.importance.items())[:4]]
        return [("Importance", f"fall in {self._score}: {', '.join(first)}")] if first else []

    def figures(self) -> Figures:
        return {"leans most on": next(iter(self.importance), None)}

    def chapters(self, folder: Path, stack: StackSummary, kept: Path) -> list[Chapter]:
        blocks: list[Block] = []
        if self.importance:
            table = read_own_table(folder / IMPORTANCE)
            caption = (
                f"The fall in held-out {self._score} when one covariate is shuffled, with its "
                "range over folds. Near or below zero, it adds nothing that the others lack."
            )
            blocks.append(Picture.kept(partial(self._bars, table), kept / "falls.png", caption))
        pairs = read_own_table(folder / CORRELATIONS)
        if len(pairs) and len(strong := pairs[pairs["correlation"].abs() >= STRONG_CORRELATION]):
            blocks.append(Table(strong, "Strongly correlated covariates share their importance."))
        blocks.append(Table(pairs, "Spearman's correlation of every pair", folded=True))
        effects = [self._effects(folder, stack, kept)] if (folder / EFFECTS).exists() else []
        reach = (
            f"Samples within {self.suggested_block_km:g} km of each other are more alike than "
            "smooth effects of the covariates explain. To score the map away from the samples, "
            "set forest.block_km to that or more."
        )
        sizing = [Chapter("Block size", [reach])] if self.suggested_block_km else []
        return [*sizing, Chapter("Importance", blocks), *effects]

    def _bars(self, importance: pd.DataFrame) -> Axes:
        chart = plot_importance(importance, new_axes(6.5, 0.9 + 0.3 * len(importance)))
        chart.xaxis.label.set_text(f"Fall in held-out {self._score}")
        return chart

    def _effects(self, folder: Path, stack: StackSummary, kept: Path) -> Chapter:
        effects = read_own_table(folder / EFFECTS)
        quantity = "probability" if self.mean_density is None else "density"
        if self.mean_density:
            effects[["effect", "lowest", "highest"]] *= 100 / self.mean_density

        def draw(name: str) -> Axes:
            units = stack.covariates[name].units if name in stack.covariates else ""
            rows = (
                effects if name in stack.covariates else effects.sort_values("level", kind="stable")
            )
            ax = plot_effect(rows, name, new_axes(3.5, 2.5), units=units)
            if rows["level"][rows["covariate"] == name].count() > 6:
                ax.tick_params(axis="x", labelrotation=90)
            if self.mean_density:
                ax.yaxis.label.set_text("Change, % of mean density")
            return ax

        pictures = [
            Picture.kept(partial(draw, name), kept / f"{number}.png", "", f"The effect of {name}")
            for number, name in enumerate(self.importance or effects["covariate"].unique())
        ]
        text = (
            f"Accumulated local effects: how the {quantity} moves along each covariate, about its "
            "mean. Bands span the folds, and each step between dots holds equally many samples."
        )
        return Chapter("Effects", [text, Gallery(pictures, columns=3)])


class TuningSummary(Summary):
    section = "tuning"
    max_features: int | None = None  # a density model has no curves
    n_trees: int | None = None
    best: str = ""  # of the candidates

    def lines(self) -> Lines:
        best = [f"of the candidates, {self.best} scores best"] * bool(self.best)
        return [
            ("Tuning", f"{'; '.join(self._curves() + best)}; the run used the study's settings")
        ]

    def chapter(self, folder: Path) -> Chapter:
        caption = (
            "Candidates on the same folds. The gain is the mean lead over the first, fold by fold; "
            "under twice its standard error, it may be chance."
        )
        table = read_own_table(folder / CANDIDATES).rename(
            columns=lambda own: own.replace("_", " ")
        )
        blocks: list[Block] = [Table(table, caption)]
        for words in self._curves():
            chart = plot_tuning(read_own_table(folder / TUNING), new_axes(7, 3.6))
            blocks.append(Picture.of(chart, f"A single forest, on a fifth of the sites: {words}."))
        return Chapter("Tuning", blocks)

    def _curves(self) -> list[str]:
        if not self.n_trees:
            return []
        return [
            f"max_features = {self.max_features} scores best, and settles by {self.n_trees:,} trees"
        ]
