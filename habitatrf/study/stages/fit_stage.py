"""The stage that joins observations to the stack, and fits the ensemble."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.covariates.observations import Rows, locate_records
from habitatrf.errors import InputError, listing, note, warn
from habitatrf.insight import (
    condition_overlap,
    held_out_scores,
    observed_by_decile,
    reliability,
    scores_by_group,
)
from habitatrf.insight.boyce import boyce_index
from habitatrf.insight.validation import condition_groups
from habitatrf.io.store.stack import DOMAIN
from habitatrf.io.tabular.table_files import write_table
from habitatrf.models.protocol import HabitatModel
from habitatrf.report.chapters.background_chapter import LIMITS, SOURCES
from habitatrf.report.chapters.cutoffs_chapter import CutoffsSummary
from habitatrf.report.chapters.fit_chapter import (
    BY_CONDITION,
    BY_DATASET,
    DECILES,
    RELIABILITY,
    SAMPLES,
    FitSummary,
    plain_value,
)
from habitatrf.report.page import Chapter
from habitatrf.study.fold_groups import rehearse_folds
from habitatrf.study.measured import put_measured, read_measured
from habitatrf.study.own_dates import days_of, join_at_dates
from habitatrf.study.presence_only import SURPLUS, THINNED, read_background, thin_and_contrast
from habitatrf.study.sample_conditions import held_values, put_conditions, read_conditions
from habitatrf.study.settings.model_settings import AS_MAPPED
from habitatrf.study.settings.sources import Background
from habitatrf.study.stage import MODEL, Stage
from habitatrf.study.stages.stack_stage import layer_settings
from habitatrf.study.study_model import as_mapped, fit_model, places, surveyed
from habitatrf.tables.filters import FILTERED

_USEFUL_AUC, _USEFUL_BOYCE, _USEFUL_DEVIANCE = 0.7, 0.5, 0.05
_MOST_LISTED = 6  # levels of a condition, in the closing lines
_LEAST_PRESENCES = 10  # for one species of several


class FitStage(Stage):
    name = "fit"
    uses = ("stack",)
    outputs = (
        MODEL,
        SAMPLES,
        "rejected.csv",
        "metrics.csv",
        BY_DATASET,
        RELIABILITY,
        BY_CONDITION,
        DECILES,
    )
    summary: FitSummary

    def settings(self) -> Any:
        layers = [layer_settings(self.run, name) for name in self.study.covariates]
        study = self.study
        background = [study.background, layer_settings(self.run, DOMAIN)] * study.presence_only
        return [
            layers,
            study.observations,
            study.model,
            study.forest,
            study.density,
            study.seed,
            *background,
        ]

    def prepare(self) -> list[str]:
        run, sources = self.run, self.study.observations
        if not sources:
            raise InputError("The study has no [[observations]]. Add at least one data set.")
        self.datasets = run.datasets or [source.read() for source in sources]
        self.measured = read_measured(sources, self.datasets)
        self.days = days_of(run, self.datasets)
        self.conditions = read_conditions(self.study, self.datasets)
        others = read_background(run)
        located = [locate_records(own, run.frame) for own in (*self.datasets, others) if own]
        total = Rows.of(pd.concat(located))
        if self.study.presence_only:
            total = replace(total, absences=(self.study.background or Background()).n_points)
        self._require_both_classes(total)
        if self.study.model.response == "density":
            self._check_for_density()
        elif self.study.forest.folds != "random" and not self.study.presence_only:
            rehearse_folds(run, pd.concat(located).query("reason == ''"))
        run.class_sizes = (total.absences, total.presences)
        return [f"{part['dataset'].iloc[0]}: {Rows.of(part)}" for part in located]

    def execute(self) -> FitSummary:
        folder, names = self.run.folder, list(self.study.covariates)
        records = join_at_dates(self.run, self.datasets, self.days)
        put_measured(records, self.measured, names)
        put_conditions(records, self.conditions)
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
        usable = surveyed(self.run, samples)
        held = held_values(self.study, samples[usable] if usable.any() else samples)
        model = fit_model(self.run, samples, checkpoint=self.scratch())
        samples = samples.assign(fold=model.folds_ + 1, **{model.quantity: model.held_out})
        metrics = model.metrics_
        pooled = metrics.loc["pooled"].drop("n").to_dict()
        summary = FitSummary(metrics=pooled, rows=total, datasets=by_dataset)
        if held:
            summary.conditions = held
            samples[AS_MAPPED] = as_mapped(model, samples, held, held_out=True)
            summary.skill_within = self._judge_within_conditions(model, samples)
        write_table(samples, folder / SAMPLES)
        write_table(metrics.reset_index(), folder / "metrics.csv")
        model.save(folder / MODEL)
        if model.quantity == "density":
            self._judge_density(model, samples, pooled["deviance_explained"])
            return summary
        summary.auc, summary.calibrated = pooled["auc"], self.study.forest.calibrate
        by_set = scores_by_group(model.held_out, samples["response"], samples["dataset"])
        write_table(by_set.rename(columns={"group": "dataset"}), folder / BY_DATASET)
        if self.study.presence_only:
            self._judge_by_presences(summary, model.held_out, samples["response"].to_numpy() > 0)
            return summary
        curve = reliability(model.held_out[usable], samples["response"][usable])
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
        return self.summary.chapters(run.folder, run.frame, cutoffs, words, self.pictures())

    def _check_for_density(self) -> None:
        study = self.study
        if not study.has_effort:
            note("No `effort` is set, so the density is the catch in one sample.")
        if len(study.observations) > 1 and not study.conditions:
            warn(
                "The data sets' catches are pooled, as if one gear had taken them in one unit. If "
                'not, give each conditions = ["dataset"].'
            )
        of_folds = {"n_forests", "folds", "block_km"}
        if unused := sorted(study.forest.model_fields_set - of_folds):
            note(f"A density model does not use {listing(unused)} of [forest]; see [density].")

    def _judge_density(self, model: HabitatModel, samples: pd.DataFrame, explained: float) -> None:
        by_set = held_out_scores(model, samples["dataset"]).rename(columns={"group": "dataset"})
        write_table(by_set, self.run.folder / BY_DATASET)
        write_table(observed_by_decile(model), self.run.folder / DECILES)
        if not explained >= _USEFUL_DEVIANCE:
            warn(
                f"The held-out deviance explained is only {explained:.2f}. Do not lean on this map."
            )

    def _judge_within_conditions(
        self, model: HabitatModel, samples: pd.DataFrame
    ) -> dict[str, Any]:
        conditions = samples[self.study.conditions]
        table = condition_overlap(conditions, places(self.run, samples))
        scores = [held_out_scores(model, condition_groups(own)) for _, own in conditions.items()]
        within = pd.concat(scores, ignore_index=True).drop(columns=["group", "n"])
        table["level"] = table["level"].map(plain_value)
        write_table(table := table.join(within), self.run.folder / BY_CONDITION)
        skills = table.set_index("level").groupby("condition", sort=False)[model.skill_name]
        return {name: own.to_dict() for name, own in skills if len(own) <= _MOST_LISTED}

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
        if self.study.model.response == "density":
            if not rows.presences:
                raise InputError(
                    "observations: no usable sample caught anything (dropped: "
                    f"{rows.dropped_by_reason or 'none'}). Check `count`, `effort` and the filters."
                )
        elif not (rows.presences and rows.absences):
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
