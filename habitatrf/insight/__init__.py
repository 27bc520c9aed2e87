"""Why the model says what it says, and where it should not be trusted."""

from habitatrf.insight.applicability import applicability_map
from habitatrf.insight.boyce import boyce_index
from habitatrf.insight.effects import local_effects
from habitatrf.insight.extrapolation import extrapolation_map
from habitatrf.insight.flagged import flagged_areas
from habitatrf.insight.importance import permutation_importance
from habitatrf.insight.places import condition_overlap, suggest_block_km
from habitatrf.insight.tuning import Tuning, compare_models, tune_forest
from habitatrf.insight.validation import (
    correlated_covariates,
    held_out_scores,
    observed_by_decile,
    reliability,
    scores_by_group,
)
from habitatrf.models.folds import spatial_blocks

__all__ = [
    "Tuning",
    "applicability_map",
    "boyce_index",
    "compare_models",
    "condition_overlap",
    "correlated_covariates",
    "extrapolation_map",
    "flagged_areas",
    "held_out_scores",
    "local_effects",
    "observed_by_decile",
    "permutation_importance",
    "reliability",
    "scores_by_group",
    "spatial_blocks",
    "suggest_block_km",
    "tune_forest",
]
