"""What the model has learnt, and which settings suit it."""

from pathlib import Path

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


class InsightSummary(Summary):
    importance: dict[str, float]

    def lines(self) -> Lines:
        first = [f"{name} {fall:.3f}" for name, fall in list(self.importance.items())[:4]]
        return [("Importance", f"fall in AUC: {', '.join(first)}")] if first else []

    def figures(self) -> Figures:
        return {"leans most on": next(iter(self.importance), None)}

    def chapters(self, folder: Path, stack: StackSummary) -> list[Chapter]:
        blocks: list[Block] = []
        if self.importance:
            table = read_own_table(folder / IMPORTANCE)
            caption = (
                "The fall in held-out AUC when one covariate is shuffled, with its range over "
                "forests. Near or below zero, a covariate adds nothing that the others lack."
            )
            chart = plot_importance(table, new_axes(6.5, 0.9 + 0.3 * len(table)))
            blocks.append(Picture.of(chart, caption))
        pairs = read_own_table(folder / CORRELATIONS)
        if len(pairs) and len(strong := pairs[pairs["correlation"].abs() >= STRONG_CORRELATION]):
            blocks.append(Table(strong, "Strongly correlated covariates share their importance."))
        blocks.append(Table(pairs, "Spearman's correlation of every pair", folded=True))
        effects = [self._effects(folder, stack)] if (folder / EFFECTS).exists() else []
        return [Chapter("Importance", blocks), *effects]

    def _effects(self, folder: Path, stack: StackSummary) -> Chapter:
        effects, pictures = read_own_table(folder / EFFECTS), []
        for name in self.importance or stack.covariates:
            ax = plot_effect(effects, name, new_axes(3.5, 2.5), units=stack.covariates[name].units)
            pictures.append(Picture.of(ax, ""))
        text = (
            "Accumulated local effects: how the probability moves along each covariate, about its "
            "mean. Bands span the forests, and each step between dots holds equally many samples."
        )
        return Chapter("Effects", [text, Gallery(pictures, columns=3)])


class TuningSummary(Summary):
    section = "tuning"
    max_features: int
    n_trees: int

    def lines(self) -> Lines:
        best = f"max_features = {self.max_features} scores best, and settles by {self.n_trees:,}"
        return [("Tuning", f"{best} trees; the run used what [forest] says")]

    def chapter(self, folder: Path) -> Chapter:
        chart = plot_tuning(read_own_table(folder / TUNING), new_axes(7, 3.6))
        caption = f"A single forest, scored on a fifth of the sites: {self.lines()[0][1]}."
        return Chapter("Tuning", [Picture.of(chart, caption)])
