"""The stages that tune and explain the model."""

from typing import Any

from habitatrf.errors import InputError, warn
from habitatrf.insight import (
    correlated_covariates,
    local_effects,
    permutation_importance,
    tune_forest,
)
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.report.chapters.fit_chapter import SAMPLES
from habitatrf.report.chapters.insight_chapter import (
    CORRELATIONS,
    EFFECTS,
    IMPORTANCE,
    TUNING,
    InsightSummary,
    TuningSummary,
)
from habitatrf.report.chapters.stack_chapter import StackSummary
from habitatrf.report.page import Chapter
from habitatrf.study.fold_groups import fold_groups
from habitatrf.study.stage import Stage


class InsightStage(Stage):
    name = "insight"
    needs = ("fit",)
    outputs = (IMPORTANCE, EFFECTS, CORRELATIONS)
    summary: InsightSummary

    def settings(self) -> Any:
        return self.study.insight.model_dump(exclude={"extrapolation"})

    def execute(self) -> InsightSummary:
        folder, settings = self.run.folder, self.study.insight
        samples = read_own_table(folder / SAMPLES)[list(self.study.covariates)]
        pairs = correlated_covariates(samples.drop(columns=self.study.categorical))
        write_table(pairs, folder / CORRELATIONS)
        model, ranking = self.run.model(), {}
        options = {"max_rows": settings.max_rows, "random_state": self.study.seed}
        if settings.effects:
            write_table(local_effects(model, samples, **options), folder / EFFECTS)
        if settings.importance and model.metrics_["auc"].iloc[:-1].isna().all():
            warn("No fold holds both presences and absences, so there is no importance.")
        elif settings.importance:
            table = permutation_importance(model, samples, **options)
            write_table(table, folder / IMPORTANCE)
            ranking = dict(zip(table["covariate"], table["importance"], strict=True))
        return InsightSummary(importance=ranking)

    def chapters(self) -> list[Chapter]:
        return self.summary.chapters(self.run.folder, self.run.summary(StackSummary))


class TuningStage(Stage):
    name = "tuning"
    needs = ("fit",)
    outputs = (TUNING,)
    summary: TuningSummary

    def prepare(self) -> list[str]:
        assert self.study.tuning
        if max(self.study.tuning.max_features or [0]) > len(self.study.covariates):
            raise InputError("tuning.max_features goes past the number of covariates. Lower it.")
        return []

    def execute(self) -> TuningSummary:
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
        write_table(tuning.curves, self.run.folder / TUNING)
        return TuningSummary(max_features=tuning.max_features, n_trees=tuning.n_trees)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
