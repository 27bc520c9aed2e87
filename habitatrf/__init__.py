"""From survey records and map layers to habitat maps, survey strata and abundance.

Conventions: arrays are (y, x) with north up, coordinates are cell centres, distances and depths
are metres (depth positive down), and a missing value is NaN.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "HabitatError": "errors",
    "HabitatWarning": "errors",
    "InputError": "errors",
    "Frame": "frame",
    "read_table": "io.tabular.table_files",
    "read_points": "io.vector.points",
    "open_stack": "io.store.stack",
    "write_stack": "io.store.stack",
    "write_geotiff": "io.raster.geotiff",
    "distance_to": "covariates.distance",
    "resample": "covariates.resample",
    "sea_floor": "covariates.sea_floor",
    "sample_stack": "covariates.sampling",
    "EnsembleForest": "models.presence",
    "predict_map": "models.prediction",
    "design_thresholds": "strata.thresholds",
    "fit_cutoffs": "strata.cutoffs",
    "classify": "strata.classes",
    "stratify": "strata.stratify",
    "estimate_total": "survey",
    "allocate_sites": "survey",
    "draw_sites": "survey",
    "fit_index": "indices",
    "select_trips": "indices",
    "merge_structures": "covariates.structures",
    "run_study": "study.runner",
}
_PACKAGES = ("indices", "insight", "plots", "survey")
__all__ = sorted([*_HOMES, *_PACKAGES])


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"habitatrf.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'habitatrf' has no attribute {name!r}")
    return getattr(import_module(f"habitatrf.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
