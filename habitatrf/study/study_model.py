"""The model that a study asks for, its samples, and its predictions as the map has them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.models.conditions import combinations
from habitatrf.models.density import DensityModel
from habitatrf.models.presence import EnsembleForest
from habitatrf.models.protocol import HabitatModel, encoded_rows
from habitatrf.models.samples import Samples
from habitatrf.report.chapters.fit_chapter import SAMPLES
from habitatrf.study.fold_groups import fold_groups
from habitatrf.study.sample_conditions import is_category
from habitatrf.study.settings.model_settings import AS_MAPPED, EFFORT
from habitatrf.study.stage import Run

_LEAST_CATCHES = 30  # with fewer, the other gears must speak too


def fit_model(
    run: Run, samples: pd.DataFrame, *, checkpoint: Path | None = None, **changes: Any
) -> HabitatModel:
    """`changes` replace the study's settings. The folds stay the same."""
    study, (groups, n_folds) = run.study, fold_groups(run, samples)
    labelled = [name for name in study.conditions if is_category(samples[name])]
    common = {"categorical": study.categorical + labelled, "random_state": study.seed, **changes}
    model: HabitatModel
    if study.model.response == "density":
        model = DensityModel(n_folds, **study.density.arguments_for(DensityModel) | common)
    else:
        options = study.forest.arguments_for(EnsembleForest) | common | {"n_forests": n_folds}
        model = EnsembleForest(**options)
    table, response = samples[[*study.covariates, *study.conditions]], samples["response"]
    effort = samples[EFFORT].to_numpy() if study.has_effort else None
    known = Samples(table, response.to_numpy(), groups, effort, surveyed(run, samples))
    return model.fit_samples(known, checkpoint=checkpoint)


def surveyed(run: Run, samples: pd.DataFrame) -> np.ndarray:
    """The rows of data sets that record absences. Others would raise every observed share."""
    if run.study.presence_only:
        return np.zeros(len(samples), bool)
    return samples.groupby("dataset")["response"].transform("min").to_numpy() == 0


def read_training(results: Path, model: HabitatModel) -> pd.DataFrame:
    text = [name for name, levels in model.categories.items() if isinstance(levels[0], str)]
    return read_own_table(results / SAMPLES, text=text)


def places(run: Run, samples: pd.DataFrame) -> gpd.GeoSeries:
    return gpd.GeoSeries.from_xy(*run.frame.centres(samples["cell"]), crs=run.frame.crs)


def as_mapped(
    model: HabitatModel, rows: pd.DataFrame, conditions: Mapping[str, Any], *, held_out: bool
) -> np.ndarray:
    """By all the members; or, for the training rows, by the one that held each out."""
    tables = (
        rows.assign(**own) for own in combinations(conditions, model.covariates, model.categories)
    )
    return np.mean(
        [
            model._predict_held_out(encoded_rows(model, own)) if held_out else model.expected(own)
            for own in tables
        ],
        axis=0,
    )


def like_the_map(
    samples: pd.DataFrame, quantity: str, conditions: Mapping[str, Any]
) -> pd.DataFrame:
    """The samples that speak for the map, with the `quantity` that it would show for each.

    Only those of the map's gear do. A density model's catches are put on the map's footing.
    """
    if not conditions:
        return samples
    alike = np.ones(len(samples), bool)
    for name, values in conditions.items():
        own = alike & (samples[name].isin(values) if isinstance(values[0], str) else True)
        alike = own if (samples["response"][own] > 0).sum() >= _LEAST_CATCHES else alike
    mapped = {quantity: samples[AS_MAPPED]}
    if quantity == "density":
        ratio = (samples[AS_MAPPED] / samples[quantity]).where(samples[quantity] > 0, 1)
        mapped["response"] = samples["response"] * ratio
    return samples.assign(**mapped)[alike]
