"""The stage that joins observations to the stack, and fits the ensemble."""

from typing import Any

import pandas as pd

from habitatrf.covariates.observations import (
    FILTERED,
    join_covariates,
    locate_records,
    summarise_records,
)
from habitatrf.errors import InputError, warn
from habitatrf.forest.ensemble import EnsembleForest
from habitatrf.io.files import remove
from habitatrf.io.stack import open_stack
from habitatrf.io.tables import write_table
from habitatrf.study.stack_stage import STACK, layer_settings
from habitatrf.study.stage import Stage

MODEL, SAMPLES = "model", "samples.csv"
_USEFUL_AUC = 0.7


class FitStage(Stage):
    name = "fit"
    uses = ("stack",)
    outputs = (MODEL, SAMPLES, "rejected.csv", "metrics.csv")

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
        categorical = [name for name in names if self.study.covariates[name].categorical]
        model = EnsembleForest(
            **self.study.forest.model_dump(), categorical=categorical, random_state=self.study.seed
        )
        checkpoint = self.run.work_folder("forests", self.run.fingerprints[self.name])
        model.fit(samples[names], samples["response"] > 0, samples["cell"], checkpoint=checkpoint)
        metrics = model.metrics_
        write_table(
            samples.assign(fold=model.folds_ + 1, probability=model.oof_probability_),
            folder / SAMPLES,
        )
        write_table(metrics.reset_index(), folder / "metrics.csv")
        model.save(folder / MODEL)
        pooled = metrics.loc["pooled"].drop("n").to_dict()
        if pooled["auc"] < _USEFUL_AUC:
            warn(
                f"The held-out AUC is only {pooled['auc']:.2f} (a coin gets 0.5). Do not lean on "
                "this map."
            )
        return {"auc": pooled["auc"], "metrics": pooled, "rows": total, "datasets": by_dataset}

    def tidy(self) -> None:
        remove(self.run.work / "forests")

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
            "usable "
            f"(dropped: {rows['dropped_by_reason'] or 'none'}). The forest needs both; "
            "presence-only "
            "sets must be joined by a survey that records absences."
        )
