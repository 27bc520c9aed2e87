"""The stage that joins observations to the stack, and fits the ensemble."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.covariates.observations import Rows, locate_records
from habitatrf.errors import InputError, warn
from habitatrf.insight import reliability, scores_by_group
from habitatrf.insight.boyce import boyce_index
from habitatrf.io.store.stack import DOMAIN
from habitatrf.io.tabular.table_files import write_table
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.chapters.background_chapter import LIMITS, SOURCES
from habitatrf.report.chapters.cutoffs_chapter import CutoffsSummary
from habitatrf.report.chapters.fit_chapter import BY_DATASET, RELIABILITY, SAMPLES, FitSummary
from habitatrf.report.page import Chapter
from habitatrf.study.fold_groups import fold_groups, rehearse_folds
from habitatrf.study.measured import put_measured, read_measured
from habitatrf.study.own_dates import days_of, join_at_dates
from habitatrf.study.presence_only import SURPLUS, THINNED, read_background, thin_and_contrast
from habitatrf.study.settings.sources import Background
from habitatrf.study.stage import MODEL, Stage
from habitatrf.study.stages.stack_stage import layer_settings
from habitatrf.tables.filters import FILTERED

_USEFUL_AUC, _USEFUL_BOYCE = 0.7, 0.5
_LEAST_PRESENCES = 10  # for one species of several


class FitStage(Stage):
    name = "fit"
    uses = ("stack",)
    outputs = (MODEL, SAMPLES, "rejected.csv", "metrics.csv", BY_DATASET, RELIABILITY)
    summary: FitSummary

    def settings(self) -> Any:
        layers = [layer_settings(self.run, name) for name in self.study.covariates]
        study = self.study
        background = [study.background, layer_settings(self.run, DOMAIN)] * study.presence_only
        return [layers, study.observations, study.forest, study.seed, *background]

    def prepare(self) -> list[str]:
        run, sources = self.run, self.study.observations
        if not sources:
            raise InputError("The study has no [[observations]]. Add at least one data set.")
        self.datasets = run.datasets or [source.read() for source in sources]
        self.measured = read_measured(sources, self.datasets)
        self.days = days_of(run, self.datasets)
        others = read_background(run)
        located = [locate_records(own, run.frame) for own in (*self.datasets, others) if own]
        total = Rows.of(pd.concat(located))
        if self.study.presence_only:
            total = replace(total, absences=(self.study.background or Background()).n_points)
        self._require_both_classes(total)
        if self.study.forest.folds != "random" and not self.study.presence_only:
            rehearse_folds(run, pd.concat(located).query("reason == ''"))
        run.class_sizes = (total.absences, total.presences)
        return [f"{part['dataset'].iloc[0]}: {Rows.of(part)}" for part in located]

    def execute(self) -> FitSummary:
        folder, names = self.run.folder, list(self.study.covariates)
        records = join_at_dates(self.run, self.datasets, self.days)
        put_measured(records, self.measured, names)
        records = thin_and_contrast(self.run, records, self.days)
        by_dataset = {
            str(name): Rows.of(part) for name, part in records.groupby("dataset", sort=False)
        }
        for name, rows in by_dataset.items():
            warn_of_dropped(name, rows, "rejected.csv")
        write_table(records[records["reason"] != ""].drop(columns="cell"), folder / "rejected.csv")
        total = Rows.of(records)
        self._require_both_classes(total)

        samples = records[records["reason"] == ""].drop(columns="reason")
        self._require_depths_down(samples)
        groups, n_forests = fold_groups(self.run, samples)
        model = EnsembleForest(
            **self.study.forest.arguments_for(EnsembleForest) | {"n_forests": n_forests},
            categorical=self.study.categorical,
            random_state=self.study.seed,
        )
        model.fit(samples[names], samples["response"] > 0, groups, checkpoint=self.scratch())
        metrics = model.metrics_
        write_table(
            samples.assign(fold=model.folds_ + 1, probability=model.oof_probability_),
            folder / SAMPLES,
        )
        write_table(metrics.reset_index(), folder / "metrics.csv")
        by_set = scores_by_group(model.oof_probability_, samples["response"], samples["dataset"])
        write_table(by_set.rename(columns={"group": "dataset"}), folder / BY_DATASET)
        model.save(folder / MODEL)
        pooled = metrics.loc["pooled"].drop("n").to_dict()
        summary = FitSummary(auc=pooled["auc"], metrics=pooled, rows=total, datasets=by_dataset)
        if self.study.presence_only:
            self._judge_by_presences(summary, model.held_out, samples["response"].to_numpy() > 0)
            return summary
        # Presence-only rows would raise every observed share.
        surveyed = samples.groupby("dataset")["response"].transform("min").to_numpy() == 0
        curve = reliability(model.oof_probability_[surveyed], samples["response"][surveyed])
        write_table(curve, folder / RELIABILITY)
        if pooled["auc"] < _USEFUL_AUC:
            warn(
                f"The held-out AUC is only {pooled['auc']:.2f} (a coin gets 0.5). Do not lean on "
                "this map."
            )
        return summary

    def chapters(self) -> list[Chapter]:
        run, cutoffs = self.run, self.run.summary(CutoffsSummary).cutoffs
        words = self.study.forest.fold_words
        if any(source.measured for source in self.study.observations):
            words += " Samples are scored at their measured values; the map has only the layers'."
        return self.summary.chapters(run.folder, run.frame, cutoffs, words)

    def _judge_by_presences(self, fit: FitSummary, scores: np.ndarray, present: np.ndarray) -> None:
        fit.boyce = boyce_index(scores[present], scores[~present])
        fit.background = (
            "records" if self.study.background and self.study.background.path else "area"
        )
        warn(f"{LIMITS} {SOURCES[fit.background]}")
        if not fit.boyce >= _USEFUL_BOYCE:
            warn(f"The held-out Boyce index is only {fit.boyce:.2f}. Do not lean on this map.")

    def _require_both_classes(self, rows: Rows) -> None:
        least = max(_LEAST_PRESENCES, self.study.forest.n_forests)
        if self.run.species and rows.presences < least:
            raise InputError(
                f"Too rare to fit: it is in {rows.presences} samples, and needs {least}."
            )
        if not (rows.presences and rows.absences):
            raise InputError(
                f"observations: {rows.presences:,} presences and {rows.absences:,} absences are "
                f"usable (dropped: {rows.dropped_by_reason or 'none'}). The forest needs both. If "
                "no absences were recorded, set presence_only = true in every data set."
            )

    def _require_depths_down(self, samples: pd.DataFrame) -> None:
        bands = self.study.strata.depth
        if bands and bands.breaks[0] >= 0 and (samples[bands.covariate] < 0).mean() > 0.5:
            now = self.study.covariates[bands.covariate].elevation
            raise InputError(
                f"covariates.{bands.covariate} is negative at most samples, but the strata's "
                f"depths are positive down. Set elevation = {str(not now).lower()} for it."
            )


def warn_of_dropped(name: str, rows: Rows, listed_in: str) -> None:
    reasons = {
        reason: count
        for reason, count in rows.dropped_by_reason.items()
        if reason not in (FILTERED, THINNED, SURPLUS)
    }
    if reasons:
        detail = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        warn(
            f"{name}: {sum(reasons.values()):,} of {rows.read:,} rows dropped ({detail}). See "
            f"{listed_in}."
        )
