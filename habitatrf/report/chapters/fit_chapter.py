"""The samples that trained the model, and its held-out skill."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from habitatrf.covariates.observations import Rows
from habitatrf.errors import listing
from habitatrf.frame import Frame
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.background_chapter import SCORES, boyce_picture
from habitatrf.report.chapters.map_chapter import RANKS
from habitatrf.report.figures.density_plots import plot_deciles
from habitatrf.report.figures.map_plots import map_axes, plot_samples
from habitatrf.report.figures.model_plots import plot_reliability, plot_roc
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary

SAMPLES = "samples.csv"
BY_DATASET = "metrics_by_dataset.csv"
RELIABILITY = "reliability.csv"
BY_CONDITION = "metrics_by_condition.csv"
DECILES = "deciles.csv"
_HEADINGS = {name: name.upper() for name in ("auc", "tss", "rmse", "ppv", "npv")} | {
    "deviance_explained": "deviance explained",
    "rank_correlation": "rank correlation",
    "observed_over_predicted": "observed / predicted",
}


class FitSummary(Summary):
    auc: float | None = None  # a density has none
    metrics: dict[str, float | None]
    rows: Rows
    datasets: dict[str, Rows]
    background: str = ""  # where it came from, in a study without absences
    boyce: float | None = None
    calibrated: bool = False
    conditions: dict[str, list[Any]] = {}  # the values that the map is the mean over
    skill_within: dict[str, dict[str, float | None]] = {}  # each level of a condition of a few

    @property
    def quantity(self) -> str:
        return "density" if self.auc is None else "probability"

    @property
    def map_shows(self) -> str:
        text = "the probability is a calibrated frequency" if self.calibrated else RANKS
        held = [
            f"{name} = {plain_value(values[0])}"
            if len(values) == 1
            else f"the mean over {name} = {listing(map(plain_value, values), 4)}"
            for name, values in self.conditions.items()
        ]
        text = "the expected catch per unit of effort" if self.auc is None else text
        return f"{text}, for {' and '.join(held)}" if held else text

    def lines(self) -> Lines:
        each = [("", f"  {name}: {rows}") for name, rows in self.datasets.items()]
        skill = ", ".join(f"{name} {value:.3f}" for name, value in self._scores().items())
        skill += "" if self.boyce is None else f", Boyce index {self.boyce:.2f}"
        lines = [("Samples", str(self.rows)), *each * (len(each) > 1), ("Held-out skill", skill)]
        for name, levels in self.skill_within.items():
            scores = pd.Series(levels, dtype=float).dropna().items()
            lines.append(("", f"  within {name}: {', '.join(f'{k} {v:.3f}' for k, v in scores)}"))
        return lines

    def facts(self) -> Lines:
        if self.boyce is not None:
            auc = f"AUC {self.auc:.3f} against the background"
            return [("Held-out Boyce index", f"{self.boyce:.2f}\n1 is best; {auc}")]
        if self.auc is None:
            share, ranks = self._scores().values()
            return [("Held-out deviance explained", f"{share:.2f}\nrank correlation {ranks:.2f}")]
        tss = self.metrics["tss"]
        return [("Held-out AUC", f"{self.auc:.3f}\nTSS {tss:.3f}; a coin's AUC is 0.5")]

    def figures(self) -> Figures:
        scores = {**self._scores(), "Boyce": self.boyce}
        samples = None if self.background else self.rows.kept
        return {"samples": samples, "presences": self.rows.presences, **scores}

    def chapters(
        self, folder: Path, frame: Frame, cutoffs: Sequence[float], fold_words: str, kept: Path
    ) -> list[Chapter]:
        samples = read_own_table(folder / SAMPLES)
        counts = pd.DataFrame(self.stored()["datasets"]).T.drop(columns="dropped_by_reason")
        counts = counts.drop(columns=["absences"] if self.background else [])
        caption = "The samples that trained the model."
        blocks: list[Block] = [
            Picture.kept(
                lambda: plot_samples(samples, frame, map_axes()), kept / "map.png", caption
            ),
            Table(counts.rename_axis("data set").reset_index(), "rejected.csv lists dropped rows."),
        ]
        skill = self._skill(samples, folder, cutoffs, fold_words, kept)
        return [Chapter("Samples", blocks), skill]

    def _scores(self) -> dict[str, float]:
        names = ("deviance_explained", "rank_correlation") if self.auc is None else ("auc", "tss")
        return {
            _HEADINGS[name]: float(pd.Series(self.metrics, dtype=float)[name]) for name in names
        }

    def _skill(
        self, samples: pd.DataFrame, folder: Path, cutoffs: Sequence[float], folds: str, kept: Path
    ) -> Chapter:
        by_set, by_fold = (_scores_in(folder / name) for name in (BY_DATASET, "metrics.csv"))
        blocks: list[Block] = [f"Each sample is scored by the one model that never saw it. {folds}"]
        if self.auc is None:
            blocks += [*_deciles(folder, kept), Table(by_set, "By data set.")]
        else:
            scores, present = samples["probability"], samples["response"] > 0
            marked = () if self.conditions else cutoffs  # which are for the map's conditions
            roc = plot_roc(scores, present, new_axes(), folds=samples["fold"], cutoffs=marked)
            caption = (
                f"ROC curves of each fold (thin) and of all{', with the cutoffs' * bool(marked)}."
            )
            other = (
                boyce_picture(scores, present)
                if self.background
                else _reliability(folder, self.calibrated)
            )
            blocks += [
                *[SCORES] * bool(self.background),
                Gallery([Picture.of(roc, caption), other]),
                Table(by_set, "By data set, at the pooled threshold. An AUC needs absences."),
            ]
        if self.conditions:
            caption = (
                "Within each condition. The pooled score also rewards telling these apart, which "
                "is no skill at mapping. An overlap near 0 means that a level was sampled in "
                "places of its own; at 1 it is mixed with the others."
            )
            table = _scores_in(folder / BY_CONDITION)
            blocks.append(
                Table(table.drop(columns=["PPV", "NPV", "threshold"], errors="ignore"), caption)
            )
        return Chapter("Skill", [*blocks, Table(by_fold, "By fold", folded=True)])


def plain_value(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def _scores_in(path: Path) -> pd.DataFrame:
    return read_own_table(path).rename(columns=_HEADINGS)


def _deciles(folder: Path, kept: Path) -> list[Block]:
    table = read_own_table(folder / DECILES)
    caption = "The mean catch per unit of effort in each tenth of the held-out predictions."
    return [
        "Deviance explained is the share of a constant density's Tweedie deviance (power 1.5) that "
        "the model removes. Single catches are noisy, so 0.3 is already a useful map.",
        Picture.kept(lambda: plot_deciles(table, new_axes()), kept / "deciles.png", caption),
        Table(table.rename(columns=_HEADINGS), "By decile", folded=True),
    ]


def _reliability(folder: Path, calibrated: bool) -> Picture:
    meaning = (
        "Each fold is calibrated on the others, and should follow the diagonal."
        if calibrated
        else "The score ranks places. Only with forest.calibrate need it follow the diagonal."
    )
    chart = plot_reliability(read_own_table(folder / RELIABILITY), new_axes())
    return Picture.of(chart, f"Reliability, without presence-only sets. {meaning}")
