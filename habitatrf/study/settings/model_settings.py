"""The study file's sections on fitting, explaining and projecting the model."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from habitatrf.insight.probing import MAX_ROWS
from habitatrf.study.settings.section import Count, InputPath, Section, Whole

_FOLD_WORDS = {
    "random": "Folds are random, with a cell's samples kept together, so the scores are those for "
    "places near the samples.",
    "blocks": "Folds are blocks of {km:g} km, so the scores are those for places away from them.",
    "dataset": "Folds are whole data sets, so the scores are those for another survey.",
}


class ForestSettings(Section):
    n_forests: Annotated[Whole, Field(ge=2)] = 10
    n_trees: Count = 1000
    max_features: Count = 4
    max_per_class: Count = 10_000
    grower: Literal["presorted", "scikit-learn"] = "presorted"
    folds: Literal["random", "blocks", "dataset"] = "random"
    block_km: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 100.0

    @model_validator(mode="before")
    @classmethod
    def _a_block_size_means_blocks(cls, given: Any) -> Any:
        has_size = isinstance(given, dict) and "block_km" in given
        return {"folds": "blocks", **given} if has_size else given

    @property
    def fold_words(self) -> str:
        return _FOLD_WORDS[self.folds].format(km=self.block_km)


class InsightSettings(Section):
    importance: bool = True
    effects: bool = True
    extrapolation: bool = True
    max_rows: Annotated[Whole, Field(ge=2)] = MAX_ROWS


class TuningSettings(Section):
    n_trees: Count | None = None  # by default, the forest's
    max_features: list[Count] | None = None


class Scenario(Section):
    stack: InputPath | None = None  # by default, the study's own
    add: dict[str, Annotated[float, Field(allow_inf_nan=False)]] = {}
