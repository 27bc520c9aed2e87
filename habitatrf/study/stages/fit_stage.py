"""The stage that joins observations to the stack, and fits the ensemble."""

from typing import Any

import pandas as pd

from habitatrf.covariates.observations import (
    join_covariates,
    locate_records,
    summarise_records,
)
from habitatrf.errors import InputError, warn
from habitatrf.insight import reliability, scores_by_group
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.map_plots import map_axes, plot_samples
from habitatrf.report.figures.model_plots import plot_reliability, plot_roc
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.study.fold_groups import fold_groups, rehearse_folds
from habitatrf.study.stage import Stage
from habitatrf.study.stages.stack_stage import STACK, layer_settings
from habitatrf.tables.filters import FILTERED

MODEL, SAMPLES = "model", "samples.csv"
_BY_DATASET, _RELIABILITY = "metrics_by_dataset.csv", "reliability.csv"
_USEFUL_AUC = 0.7


class FitStage(Stage):
    name = "fit"
    uses = ("stack",)
    outputs = (MODEL, SAMPLES, "rejected.csv", "metrics.csv", _BY_DATASET, _RELIABILITY)

    def settings(self) -> Any:
        layers = [layer_settings(self.run, name) for name in self.study.covariates]
        return [layers, self.study.observations, self.study.forest, self.study.seed]

    def prepare(self) -> list[str]:
        if not self.study.observations:
            raise InputError("The study has no [[observations]]. Add at least one data set.")
        self.datasets = [item.read() for item in self.study.observations]
        located = [locate_records(dataset, self.run.frame) for dataset in self.datasets]
        total = summarise_records(pd.concat(located))
        _require_both_classes(total)
        if self.study.forest.folds != "random":
            rehearse_folds(self.run, pd.concat(located).query("reason == ''"))
        self.run.class_sizes = (total["absences"], total["presences"])
        return [
            f"{part['dataset'].iloc[0]}: {describe_rows(summarise_records(part))}"
            for part in located
        ]

    def execute(self) -> dict[str, Any]:
        folder, names = self.run.folder, list(self.study.covariates)
        records = join_covariates(self.datasets, open_stack(folder / STACK), names)
        by_dataset = {
            str(name): summarise_records(part)
            for name, part in records.groupby("dataset", sort=False)
        }
        for name, rows in by_dataset.items():
            warn_of_dropped(name, rows, "rejected.csv")
        write_table(records[records["reason"] != ""].drop(columns="cell"), folder / "rejected.csv")
        total = summarise_records(records)
        _require_both_classes(total)

        samples = records[records["reason"] == ""].drop(columns="reason")
        self._require_depths_down(samples)
        groups, n_forests = fold_groups(self.run, samples)
        model = EnsembleForest(
            n_forests,
            **self.study.forest.model_dump(
                include={"n_trees", "max_features", "max_per_class", "grower"}
            ),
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
        write_table(by_set.rename(columns={"group": "dataset"}), folder / _BY_DATASET)
        # Presence-only rows would raise every observed share.
        surveyed = samples.groupby("dataset")["response"].transform("min").to_numpy() == 0
        curve = reliability(model.oof_probability_[surveyed], samples["response"][surveyed])
        write_table(curve, folder / _RELIABILITY)
        model.save(folder / MODEL)
        pooled = metrics.loc["pooled"].drop("n").to_dict()
        if pooled["auc"] < _USEFUL_AUC:
            warn(
                f"The held-out AUC is only {pooled['auc']:.2f} (a coin gets 0.5). Do not lean on "
                "this map."
            )
        return {"auc": pooled["auc"], "metrics": pooled, "rows": total, "datasets": by_dataset}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        lines = [("Samples", describe_rows(summary["rows"]))]
        if len(summary["datasets"]) > 1:
            lines += [
                ("", f"  {name}: {describe_rows(rows)}")
                for name, rows in summary["datasets"].items()
            ]
        return [
            *lines,
            ("Held-out skill", f"AUC {summary['auc']:.3f}, TSS {summary['metrics']['tss']:.3f}"),
        ]

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        samples = read_own_table(self.run.folder / SAMPLES)
        counts = pd.DataFrame(summary["datasets"]).T.drop(columns="dropped_by_reason")
        drawn = plot_samples(samples, self.run.frame, map_axes())
        blocks: list[Block] = [
            Picture.of(drawn, "The samples that trained the model."),
            Table(counts.rename_axis("data set").reset_index(), "rejected.csv lists dropped rows."),
        ]
        return [Chapter("Samples", blocks), Chapter("Skill", self._skill(samples))]

    def _skill(self, samples: pd.DataFrame) -> list[Block]:
        folder, forest = self.run.folder, self.study.forest
        cutoffs = self.run.summaries["cutoffs"]["cutoffs"]
        roc = plot_roc(
            samples["probability"],
            samples["response"],
            new_axes(),
            folds=samples["fold"],
            cutoffs=cutoffs,
        )
        curve = plot_reliability(read_own_table(folder / _RELIABILITY), new_axes())
        pictures = [
            Picture.of(roc, "ROC curves of each forest (thin) and of all, with the cutoffs."),
            Picture.of(
                curve,
                "Reliability, without presence-only sets. Bags are balanced, so the score ranks "
                "places and need not follow the diagonal.",
            ),
        ]
        by_set, by_forest = (
            _in_capitals(read_own_table(folder / name)) for name in (_BY_DATASET, "metrics.csv")
        )
        return [
            f"Each sample is scored by the one forest that never saw it. {forest.fold_words}",
            Gallery(pictures),
            Table(by_set, "By data set, at the pooled threshold. An AUC needs absences."),
            Table(by_forest, "By forest", folded=True),
        ]

    def _require_depths_down(self, samples: pd.DataFrame) -> None:
        bands = self.study.strata.depth
        if bands and bands.breaks[0] >= 0 and (samples[bands.covariate] < 0).mean() > 0.5:
            now = self.study.covariates[bands.covariate].elevation
            raise InputError(
                f"covariates.{bands.covariate} is negative at most samples, but the strata's "
                f"depths are positive down. Set elevation = {str(not now).lower()} for it."
            )


def _in_capitals(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.rename(
        columns={name: name.upper() for name in ("auc", "tss", "rmse", "ppv", "npv")}
    )


def describe_rows(rows: dict[str, Any]) -> str:
    return f"{rows['kept']:,} of {rows['read']:,} rows kept, {rows['presences']:,} with presence"


def warn_of_dropped(name: str, rows: dict[str, Any], listed_in: str) -> None:
    reasons = {
        reason: count for reason, count in rows["dropped_by_reason"].items() if reason != FILTERED
    }
    if reasons:
        detail = "; ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
        warn(
            f"{name}: {sum(reasons.values()):,} of {rows['read']:,} rows dropped ({detail}). See "
            f"{listed_in}."
        )


def _require_both_classes(rows: dict[str, Any]) -> None:
    if not (rows["presences"] and rows["absences"]):
        raise InputError(
            f"observations: {rows['presences']:,} presences and {rows['absences']:,} absences are "
            f"usable (dropped: {rows['dropped_by_reason'] or 'none'}). The forest needs both; "
            "presence-only sets must be joined by a survey that records absences."
        )
