"""The study file's sections on fitting, explaining and projecting the model."""

from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat, model_validator

from habitatrf.insight.probing import MAX_ROWS
from habitatrf.models.presence import EnsembleForest
from habitatrf.study.settings.section import Count, InputPath, Section, Whole, keys_of

_FOLD_WORDS = {
    "random": "Folds are random, with a cell's samples kept together, so the scores are those for "
    "places near the samples.",
    "blocks": "Folds are blocks of {km:g} km, so the scores are those for places away from them.",
    "dataset": "Folds are whole data sets, so the scores are those for another survey.",
}


_ForestKeys: Any = keys_of(EnsembleForest, without=("categorical", "random_state", "n_jobs"))


class ForestSettings(_ForestKeys):
    folds: Literal["random", "blocks", "dataset"] = "random"
    """What stays together in a fold: a cell's samples, a block, or a data set."""
    block_km: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 100.0
    """The side of a block. Setting it implies blocks."""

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
    """Measure the fall in held-out skill when a covariate is shuffled."""
    effects: bool = True
    """Draw accumulated local effects."""
    extrapolation: bool = True
    """Map where the model leaves the sampled conditions."""
    max_rows: Annotated[Whole, Field(ge=2)] = MAX_ROWS
    """Rows that each forest uses for a covariate's importance or effect."""


class TuningSettings(Section):
    n_trees: Count | None = None
    """The most trees to try; by default, the forest's."""
    max_features: list[Count] | None = None
    """The numbers of covariates to try at a split."""


class Scenario(Section):
    stack: InputPath | None = None
    """Another study's stack.zarr; by default, the study's own."""
    add: Annotated[dict[str, FiniteFloat], "COVARIATE=AMOUNT"] = {}
    """Amounts to add to layers."""
