"""The stages that tune and explain the model."""

import json
from typing import Any

import numpy as np

from habitatrf.errors import InputError, collect_messages, require_choice, warn
from habitatrf.insight import (
    compare_models,
    correlated_covariates,
    local_effects,
    permutation_importance,
    suggest_block_km,
    tune_forest,
)
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.chapters.insight_chapter import (
    CANDIDATES,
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
from habitatrf.study.settings.loading import checked
from habitatrf.study.stage import Stage
from habitatrf.study.study_model import fit_model, places, read_training

_MOST_TREES = 200  # in a candidate's forest: more change no score
_OF_FOLDS = ("n_forests", "folds", "block_km")
_ALONE = [{"learners": ["extra_trees"]}, {"learners": ["boosting"]}]
_CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "presence": [{"min_leaf": 5}, *_ALONE, {"learners": ["extra_trees", "boosting"]}],
    "density": [*_ALONE, {"min_leaf": 15}, {"n_rounds": 400}],
}


class InsightStage(Stage):
    name = "insight"
    needs = ("fit",)
    outputs = (IMPORTANCE, EFFECTS, CORRELATIONS)
    summary: InsightSummary

    def settings(self) -> Any:
        return self.study.insight.model_dump(exclude={"extrapolation", "applicability"})

    def execute(self) -> InsightSummary:
        folder, settings = self.run.folder, self.study.insight
        model, ranking = self.run.model(), {}
        rows = read_training(folder, model)
        samples = rows[model.covariates]
        pairs = correlated_covariates(samples.drop(columns=list(model.categories)))
        write_table(pairs, folder / CORRELATIONS)
        options = {"max_rows": settings.max_rows, "random_state": self.study.seed}
        if settings.effects:
            write_table(local_effects(model, samples, **options), folder / EFFECTS)
        if settings.importance and model.metrics_[model.skill_name].iloc[:-1].isna().all():
            warn("No fold holds both presences and absences, so there is no importance.")
        elif settings.importance:
            table = permutation_importance(model, samples, **options)
            write_table(table, folder / IMPORTANCE)
            ranking = dict(zip(table["covariate"], table["importance"], strict=True))
        reach = suggest_block_km(
            samples, model.observed, places(self.run, rows), categorical=list(model.categories)
        )
        summary = InsightSummary(importance=ranking, suggested_block_km=reach)
        if model.quantity == "density":
            summary.mean_density = np.average(model.observed, weights=model.weights)
        return summary

    def chapters(self) -> list[Chapter]:
        return self.summary.chapters(
            self.run.folder, self.run.summary(StackSummary), self.pictures()
        )


class TuningStage(Stage):
    name = "tuning"
    needs = ("fit",)
    outputs = (TUNING, CANDIDATES)
    summary: TuningSummary

    def prepare(self) -> list[str]:
        assert self.study.tuning
        if max(self.study.tuning.max_features or [0]) > len(self.study.covariates):
            raise InputError("tuning.max_features goes past the number of covariates. Lower it.")
        response, self.candidates = self.study.model.response, {}
        own = self.study.density if response == "density" else self.study.forest
        for changes in self.study.tuning.candidates or _CANDIDATES[response]:
            for key in changes:
                keys = [key for key in type(own).model_fields if key not in _OF_FOLDS]
                require_choice("a key of tuning.candidates", key, keys)
            name = ", ".join(f"{key} = {json.dumps(value)}" for key, value in changes.items())
            self.candidates[name] = checked(type(own), changes).model_dump(include=set(changes))
        return []

    def execute(self) -> TuningSummary:
        settings, forest = self.study.tuning, self.study.forest
        assert settings
        fitted = self.run.model()
        samples = read_training(self.run.folder, fitted)
        is_forest = fitted.quantity == "probability"
        fewer = (
            {"n_trees": min(settings.n_trees or forest.n_trees, _MOST_TREES)} if is_forest else {}
        )
        with collect_messages():  # the fit has said them
            models = {
                name: fit_model(self.run, samples, **fewer | changes)
                for name, changes in {"the study's own": {}, **self.candidates}.items()
            }
        table = compare_models(models)
        write_table(table, self.run.folder / CANDIDATES)
        best = table["candidate"][table[fitted.skill_name].idxmax()]
        if not is_forest:
            return TuningSummary(best=best)
        tuning = tune_forest(
            samples[fitted.covariates],
            samples["response"],
            fold_groups(self.run, samples)[0],
            n_trees=settings.n_trees or forest.n_trees,
            max_features=settings.max_features,
            max_per_class=forest.max_per_class,
            categorical=list(fitted.categories),
            random_state=self.study.seed,
        )
        write_table(tuning.curves, self.run.folder / TUNING)
        return TuningSummary(max_features=tuning.max_features, n_trees=tuning.n_trees, best=best)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
