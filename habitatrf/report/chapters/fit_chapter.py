"""The samples that trained the model, and its held-out skill."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from habitatrf.covariates.observations import Rows
from habitatrf.frame import Frame
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.figures.map_plots import map_axes, plot_samples
from habitatrf.report.figures.model_plots import plot_reliability, plot_roc
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.report.summary import Lines, Summary

SAMPLES = "samples.csv"
BY_DATASET = "metrics_by_dataset.csv"
RELIABILITY = "reliability.csv"


class FitSummary(Summary):
    auc: float
    metrics: dict[str, float | None]
    rows: Rows
    datasets: dict[str, Rows]

    def lines(self) -> Lines:
        each = [("", f"  {name}: {rows}") for name, rows in self.datasets.items()]
        skill = f"AUC {self.auc:.3f}, TSS {self.metrics['tss']:.3f}"
        return [("Samples", str(self.rows)), *each * (len(each) > 1), ("Held-out skill", skill)]

    def facts(self) -> Lines:
        tss = self.metrics["tss"]
        return [("Held-out AUC", f"{self.auc:.3f}\nTSS {tss:.3f}; a coin's AUC is 0.5")]

    def chapters(
        self, folder: Path, frame: Frame, cutoffs: Sequence[float], fold_words: str
    ) -> list[Chapter]:
        samples = read_own_table(folder / SAMPLES)
        counts = pd.DataFrame(self.stored()["datasets"]).T.drop(columns="dropped_by_reason")
        drawn = plot_samples(samples, frame, map_axes())
        blocks: list[Block] = [
            Picture.of(drawn, "The samples that trained the model."),
            Table(counts.rename_axis("data set").reset_index(), "rejected.csv lists dropped rows."),
        ]
        return [Chapter("Samples", blocks), _skill(samples, folder, cutoffs, fold_words)]


def _skill(samples: pd.DataFrame, folder: Path, cutoffs: Sequence[float], folds: str) -> Chapter:
    held_out = samples["probability"], samples["response"]
    roc = plot_roc(*held_out, new_axes(), folds=samples["fold"], cutoffs=cutoffs)
    pictures = [
        Picture.of(roc, "ROC curves of each forest (thin) and of all, with the cutoffs."),
        Picture.of(
            plot_reliability(read_own_table(folder / RELIABILITY), new_axes()),
            "Reliability, without presence-only sets. Bags are balanced, so the score ranks "
            "places and need not follow the diagonal.",
        ),
    ]
    capitals = {name: name.upper() for name in ("auc", "tss", "rmse", "ppv", "npv")}
    by_set = read_own_table(folder / BY_DATASET).rename(columns=capitals)
    by_forest = read_own_table(folder / "metrics.csv").rename(columns=capitals)
    blocks: list[Block] = [
        f"Each sample is scored by the one forest that never saw it. {folds}",
        Gallery(pictures),
        Table(by_set, "By data set, at the pooled threshold. An AUC needs absences."),
        Table(by_forest, "By forest", folded=True),
    ]
    return Chapter("Skill", blocks)
