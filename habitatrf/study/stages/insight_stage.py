"""The stages that tune and explain the model."""

from typing import Any

from habitatrf.errors import InputError, warn
from habitatrf.insight import (
    correlated_covariates,
    local_effects,
    permutation_importance,
    tune_forest,
)
from habitatrf.insight.validation import STRONG_CORRELATION
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.model_plots import plot_effect, plot_importance, plot_tuning
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Block, Chapter, Gallery, Picture, Table
from habitatrf.study.fold_groups import fold_groups
from habitatrf.study.stage import Stage
from habitatrf.study.stages.fit_stage import MODEL, SAMPLES

_IMPORTANCE, _EFFECTS, _CORRELATIONS = "importance.csv", "effects.csv", "correlations.csv"
_TUNING = "tuning.csv"


class InsightStage(Stage):
    name = "insight"
    needs = ("fit",)
    outputs = (_IMPORTANCE, _EFFECTS, _CORRELATIONS)

    def settings(self) -> Any:
        return self.study.insight.model_dump(exclude={"extrapolation"})

    def execute(self) -> dict[str, Any]:
        folder, settings = self.run.folder, self.study.insight
        samples = read_own_table(folder / SAMPLES)[list(self.study.covariates)]
        pairs = correlated_covariates(samples.drop(columns=self.study.categorical))
        write_table(pairs, folder / _CORRELATIONS)
        model, ranking = EnsembleForest.load(folder / MODEL), {}
        options = {"max_rows": settings.max_rows, "random_state": self.study.seed}
        if settings.effects:
            write_table(local_effects(model, samples, **options), folder / _EFFECTS)
        if settings.importance and model.metrics_["auc"].iloc[:-1].isna().all():
            warn("No fold holds both presences and absences, so there is no importance.")
        elif settings.importance:
            table = permutation_importance(model, samples, **options)
            write_table(table, folder / _IMPORTANCE)
            ranking = dict(zip(table["covariate"], table["importance"], strict=True))
        return {"importance": ranking}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        first = [f"{name} {fall:.3f}" for name, fall in list(summary["importance"].items())[:4]]
        return [("Importance", f"fall in AUC: {', '.join(first)}")] if first else []

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        folder, blocks = self.run.folder, list[Block]()
        if summary["importance"]:
            table = read_own_table(folder / _IMPORTANCE)
            caption = (
                "The fall in held-out AUC when one covariate is shuffled, with its range over "
                "forests. Near or below zero, a covariate adds nothing that the others lack."
            )
            blocks.append(
                Picture.of(plot_importance(table, new_axes(6.5, 0.9 + 0.3 * len(table))), caption)
            )
        pairs = read_own_table(folder / _CORRELATIONS)
        if len(pairs) and len(strong := pairs[pairs["correlation"].abs() >= STRONG_CORRELATION]):
            blocks.append(Table(strong, "Strongly correlated covariates share their importance."))
        blocks.append(Table(pairs, "Spearman's correlation of every pair", folded=True))
        chapters = [Chapter("Importance", blocks)]
        if self.study.insight.effects:
            chapters.append(
                Chapter(
                    "Effects", self._effects(list(summary["importance"] or self.study.covariates))
                )
            )
        return chapters

    def _effects(self, names: list[str]) -> list[Block]:
        effects, layers = read_own_table(self.run.folder / _EFFECTS), self.run.summaries["stack"]
        pictures = [
            Picture.of(
                plot_effect(
                    effects,
                    name,
                    new_axes(3.5, 2.5),
                    units=layers["covariates"][name].get("units", ""),
                ),
                "",
            )
            for name in names
        ]
        return [
            "Accumulated local effects: how the probability moves along each covariate, about its "
            "mean. Bands span the forests, and each step between dots holds equally many samples.",
            Gallery(pictures, columns=3),
        ]


class TuningStage(Stage):
    name = "tuning"
    needs = ("fit",)
    outputs = (_TUNING,)

    def wanted(self) -> bool:
        return self.study.tuning is not None

    def settings(self) -> Any:
        return self.study.tuning

    def prepare(self) -> list[str]:
        assert self.study.tuning
        if max(self.study.tuning.max_features or [0]) > len(self.study.covariates):
            raise InputError("tuning.max_features goes past the number of covariates. Lower it.")
        return []

    def execute(self) -> dict[str, Any]:
        settings, forest = self.study.tuning, self.study.forest
        assert settings
        samples = read_own_table(self.run.folder / SAMPLES)
        tuning = tune_forest(
            samples[list(self.study.covariates)],
            samples["response"],
            fold_groups(self.run, samples)[0],
            n_trees=settings.n_trees or forest.n_trees,
            max_features=settings.max_features,
            max_per_class=forest.max_per_class,
            categorical=self.study.categorical,
            random_state=self.study.seed,
        )
        write_table(tuning.curves, self.run.folder / _TUNING)
        return {"tuning": {"max_features": tuning.max_features, "n_trees": tuning.n_trees}}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        best = summary["tuning"]
        text = (
            f"max_features = {best['max_features']} scores best, and settles by "
            f"{best['n_trees']:,} trees; the run used what [forest] says"
        )
        return [("Tuning", text)]

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        chart = plot_tuning(read_own_table(self.run.folder / _TUNING), new_axes(7, 3.6))
        caption = (
            f"A single forest, scored on a fifth of the sites: {self.describe(summary)[0][1]}."
        )
        return [Chapter("Tuning", [Picture.of(chart, caption)])]
