"""Why the model says what it says, and where it should not be trusted."""

from habitatrf.insight.effects import local_effects
from habitatrf.insight.extrapolation import extrapolation_map
from habitatrf.insight.flagged import flagged_areas
from habitatrf.insight.importance import permutation_importance
from habitatrf.insight.tuning import Tuning, tune_forest
from habitatrf.insight.validation import correlated_covariates, reliability, scores_by_group
from habitatrf.models.folds import spatial_blocks

__all__ = [
    "Tuning",
    "correlated_covariates",
    "extrapolation_map",
    "flagged_areas",
    "local_effects",
    "permutation_importance",
    "reliability",
    "scores_by_group",
    "spatial_blocks",
    "tune_forest",
]
