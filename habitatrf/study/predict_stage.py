"""The stage that maps the probability."""

from typing import Any

import numpy as np
import xarray as xr

from habitatrf.errors import InputError, warn
from habitatrf.forest.ensemble import EnsembleForest
from habitatrf.forest.predict import DOMAIN, predict_map
from habitatrf.io.files import remove
from habitatrf.io.geotiff import write_geotiff
from habitatrf.io.layer_store import LayerStore
from habitatrf.io.stack import open_stack
from habitatrf.report.maps import save_probability_map
from habitatrf.study.fit_stage import MODEL
from habitatrf.study.stack_stage import STACK, layer_settings
from habitatrf.study.stage import Stage
from habitatrf.tasks import Job, run_jobs

PROBABILITY = "probability.tif"


class PredictStage(Stage):
    name = "predict"
    needs = ("fit",)
    uses = ("stack",)
    outputs = (PROBABILITY, "probability_sd.tif", "probability.png")

    def settings(self) -> Any:
        return layer_settings(self.run, DOMAIN)

    def execute(self) -> dict[str, Any]:
        folder, frame = self.run.folder, self.run.frame
        key = self.run.fingerprint(self.run.fingerprints[self.name], frame.chunks)
        store = LayerStore(self.run.work_folder("maps", key))
        self._predict_into(store)
        mapped = store.summary("probability")["valid_cells"]
        domain = self.run.summaries["stack"]["domain_cells"]
        if not mapped:
            raise InputError(
                "No cell of the domain has every covariate. Check the domain, or set fill_gaps."
            )
        if mapped < domain:
            warn(
                f"{domain - mapped:,} of the domain's {domain:,} cells ({1 - mapped / domain:.1%}) "
                "lack a covariate, so they are in no map and no stratum. If they are sea, set "
                "fill_gaps."
            )
        for name in ("probability", "probability_sd"):
            write_geotiff(frame.wrap(store.open(name), name), folder / f"{name}.tif")
        save_probability_map(folder / PROBABILITY, folder / "probability.png")
        return {"mapped_cells": mapped}

    def tidy(self) -> None:
        remove(self.run.work / "maps")

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        return [
            (
                "Map",
                f"{summary['mapped_cells']:,} cells; the probability ranks places and is no "
                "calibrated frequency",
            )
        ]

    def _predict_into(self, store: LayerStore) -> None:
        stack, model = (
            open_stack(self.run.folder / STACK),
            EnsembleForest.load(self.run.folder / MODEL),
        )
        for place, levels in model.levels_.items():
            _warn_of_unseen(stack[model.feature_names_in_[place]], stack[DOMAIN], levels)
        maps = predict_map(model, stack)
        store.write({str(name): layer for name, layer in maps.items()}, description="Predicting")


def _warn_of_unseen(layer: xr.DataArray, domain: xr.DataArray, levels: list[float]) -> None:
    unseen = ((domain > 0) & layer.notnull() & ~layer.isin(levels)).data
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
