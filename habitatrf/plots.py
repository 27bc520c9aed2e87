"""Every figure of the reports. Each function takes matplotlib axes as `ax`, and returns them."""

from habitatrf.report.chapters.abundance_chapter import plot_estimate
from habitatrf.report.figures.density_plots import plot_density
from habitatrf.report.figures.index_plots import (
    plot_index,
    plot_indices,
    plot_martingale,
    plot_qq,
    plot_residuals,
    plot_selectivity,
)
from habitatrf.report.figures.map_plots import (
    plot_classes,
    plot_covariate,
    plot_extrapolation,
    plot_map,
    plot_probability,
    plot_samples,
    plot_sites,
    plot_strata,
    plot_uncertainty,
)
from habitatrf.report.figures.model_plots import (
    plot_effect,
    plot_importance,
    plot_ordinal_fit,
    plot_reliability,
    plot_roc,
    plot_tuning,
)
from habitatrf.report.figures.trip_plots import (
    plot_associations,
    plot_trip_catch_rates,
    plot_trip_difference,
    plot_trip_numbers,
    plot_trip_probabilities,
)

__all__ = [
    "plot_associations",
    "plot_classes",
    "plot_covariate",
    "plot_density",
    "plot_effect",
    "plot_estimate",
    "plot_extrapolation",
    "plot_importance",
    "plot_index",
    "plot_indices",
    "plot_map",
    "plot_martingale",
    "plot_ordinal_fit",
    "plot_probability",
    "plot_qq",
    "plot_reliability",
    "plot_residuals",
    "plot_roc",
    "plot_samples",
    "plot_selectivity",
    "plot_sites",
    "plot_strata",
    "plot_trip_catch_rates",
    "plot_trip_difference",
    "plot_trip_numbers",
    "plot_trip_probabilities",
    "plot_tuning",
    "plot_uncertainty",
]
