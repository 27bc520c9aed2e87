"""The stage that maps the probability."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from habitatrf.errors import InputError, note, warn
from habitatrf.frame import Frame
from habitatrf.io.raster.geotiff import write_geotiff
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import DOMAIN, open_stack
from habitatrf.models.prediction import predict_map
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_probability, plot_uncertainty
from habitatrf.report.figures.style import figure_of
from habitatrf.report.page import Chapter, Picture
from habitatrf.study.stage import Stage
from habitatrf.study.stages.fit_stage import MODEL
from habitatrf.study.stages.stack_stage import STACK, layer_settings
from habitatrf.tasks import Job, run_jobs

PROBABILITY = "probability.tif"
_NEGLIGIBLE = 1e-6  # of the domain


class PredictStage(Stage):
    name = "predict"
    needs = ("fit",)
    uses = ("stack",)
    outputs = (PROBABILITY, "probability_sd.tif", "probability.png")

    def settings(self) -> Any:
        return layer_settings(self.run, DOMAIN)

    def execute(self) -> dict[str, Any]:
        folder, frame, store = self.run.folder, self.run.frame, self.store()
        self._predict(store)
        mapped = store.summary("probability")["valid_cells"]
        domain = self.run.summaries["stack"]["domain_cells"]
        if not mapped:
            raise InputError(
                "No cell of the domain has every covariate. Check the domain, or set fill_gaps."
            )
        if mapped < domain:
            (warn if mapped < domain * (1 - _NEGLIGIBLE) else note)(
                f"{domain - mapped:,} of the domain's {domain:,} cells ({1 - mapped / domain:.2%}) "
                "lack a covariate, so they are in no map and no stratum. If they are sea, set "
                "fill_gaps."
            )
        write_probability(store, frame, folder)
        return {"mapped_cells": mapped}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        return [
            (
                "Map",
                f"{summary['mapped_cells']:,} cells; the probability ranks places and is no "
                "calibrated frequency",
            )
        ]

    def _predict(self, store: LayerStore) -> None:
        model, stack = (
            EnsembleForest.load(self.run.folder / MODEL),
            open_stack(self.run.folder / STACK),
        )
        others = {
            key: layer
            for stage in self.run.pending
            for key, layer in stage.rides_along(model, stack).items()
        }
        predict_into(store, model, stack, others)

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        folder = self.run.folder
        blocks = [
            Picture.of(
                plot_probability(folder / PROBABILITY, map_axes()),
                "The mean over forests. It ranks places, and is no calibrated frequency.",
            ),
            Picture.of(
                plot_uncertainty(folder / "probability_sd.tif", map_axes()),
                "How far the forests differ. It shows stability, and is no confidence interval.",
            ),
        ]
        return [Chapter("Probability", blocks)]


def predict_into(
    store: LayerStore, model: EnsembleForest, stack: xr.Dataset, others: dict[str, xr.DataArray]
) -> None:
    maps = predict_map(model, stack)
    for place, levels in model.levels_.items():
        _warn_of_unseen(stack[model.feature_names_in_[place]], stack.get(DOMAIN, 1), levels)
    store.write(store.lend(maps) | others, description="Predicting")


def write_probability(store: LayerStore, frame: Frame, folder: Path) -> None:
    for name in ("probability", "probability_sd"):
        write_geotiff(frame.wrap(store.open(name), name), folder / f"{name}.tif")
    save_png(
        figure_of(plot_probability(folder / PROBABILITY, map_axes())), folder / "probability.png"
    )


def _warn_of_unseen(layer: xr.DataArray, domain: xr.DataArray | int, levels: list[float]) -> None:
    unseen = (layer.notnull() & (domain > 0) & ~layer.isin(levels)).data
    counts: list[int] = []
    jobs = [
        Job(np.count_nonzero, [(unseen.name, *block)]) for block in np.ndindex(unseen.numblocks)
    ]
    run_jobs(
        jobs, [unseen], lambda _, count: counts.append(count), description="Checking categories"
    )
    if sum(counts):
        warn(
            f"{sum(counts):,} cells have a {layer.name} that no sample has; it is treated as an "
            "average category."
        )
