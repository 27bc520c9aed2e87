"""The samples that trained the model, and its held-out skill."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from habitatrf.covariates.observations import Rows
from habitatrf.frame import Frame
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.background_chapter import SCORES, boyce_picture
from habitatrf.report.figures.map_plots import map_axes, plot_samples
from habitatrf.report.figures.model_plots import plot_reliability, plot_roc
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary

SAMPLES = "samples.csv"
BY_DATASET = "metrics_by_dataset.csv"
RELIABILITY = "reliability.csv"


class FitSummary(Summary):
    auc: float
    metrics: dict[str, float | None]
    rows: Rows
    datasets: dict[str, Rows]
    background: str = ""  # where it came from, in a study without absences
    boyce: float | None = None

    def lines(self) -> Lines:
        each = [("", f"  {name}: {rows}") for name, rows in self.datasets.items()]
        skill = f"AUC {self.auc:.3f}, TSS {self.metrics['tss']:.3f}"
        skill += "" if self.boyce is None else f", Boyce index {self.boyce:.2f}"
        return [("Samples", str(self.rows)), *each * (len(each) > 1), ("Held-out skill", skill)]

    def facts(self) -> Lines:
        if self.boyce is not None:
            auc = f"AUC {self.auc:.3f} against the background"
            return [("Held-out Boyce index", f"{self.boyce:.2f}\n1 is best; {auc}")]
        tss = self.metrics["tss"]
        return [("Held-out AUC", f"{self.auc:.3f}\nTSS {tss:.3f}; a coin's AUC is 0.5")]

    def figures(self) -> Figures:
        scores = {"AUC": self.auc, "TSS": self.metrics["tss"], "Boyce": self.boyce}
        samples = None if self.background else self.rows.kept
        return {"samples": samples, "presences": self.rows.presences, **scores}

    def chapters(
        self, folder: Path, frame: Frame, cutoffs: Sequence[float], fold_words: str
    ) -> list[Chapter]:
        samples = read_own_table(folder / SAMPLES)
        counts = pd.DataFrame(self.stored()["datasets"]).T.drop(columns="dropped_by_reason")
        counts = counts.drop(columns=["absences"] if self.background else [])
        drawn = plot_samples(samples, frame, map_axes())
        blocks: list[Block] = [
            Picture.of(drawn, "The samples that trained the model."),
            Table(counts.rename_axis("data set").reset_index(), "rejected.csv lists dropped rows."),
        ]
        return [Chapter("Samples", blocks), self._skill(samples, folder, cutoffs, fold_words)]

    def _skill(
        self, samples: pd.DataFrame, folder: Path, cutoffs: Sequence[float], folds: str
    ) -> Chapter:
        scores, present = samples["probability"], samples["response"] > 0
        roc = plot_roc(scores, present, new_axes(), folds=samples["fold"], cutoffs=cutoffs)
        pictures = [
            Picture.of(roc, "ROC curves of each forest (thin) and of all, with the cutoffs."),
            boyce_picture(scores, present) if self.background else _reliability(folder),
        ]
        capitals = {name: name.upper() for name in ("auc", "tss", "rmse", "ppv", "npv")}
        by_set = read_own_table(folder / BY_DATASET).rename(columns=capitals)
        by_forest = read_own_table(folder / "metrics.csv").rename(columns=capitals)
        blocks: list[Block] = [
            f"Each sample is scored by the one forest that never saw it. {folds}",
            *[SCORES] * bool(self.background),
            Gallery(pictures),
            Table(by_set, "By data set, at the pooled threshold. An AUC needs absences."),
            Table(by_forest, "By forest", folded=True),
        ]
        return Chapter("Skill", blocks)


def _reliability(folder: Path) -> Picture:
    return Picture.of(
        plot_reliability(read_own_table(folder / RELIABILITY), new_axes()),
        "Reliability, without presence-only sets. Bags are balanced, so the score ranks places "
        "and need not follow the diagonal.",
    )
