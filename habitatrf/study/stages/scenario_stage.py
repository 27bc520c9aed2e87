"""Predicting with a run's model on another stack, or on a changed one."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from habitatrf.errors import InputError, collect_messages, require_choice, warn
from habitatrf.frame import Frame
from habitatrf.insight import flagged_areas
from habitatrf.io.files import replacing
from habitatrf.io.raster.geotiff import open_geotiff, write_geotiff
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import write_table
from habitatrf.models.prediction import covariate_layers
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.map_plots import map_axes, plot_probability
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.strata.classes import classify
from habitatrf.strata.stratify import stratify
from habitatrf.study.settings.model_settings import Scenario
from habitatrf.study.stage import Stage
from habitatrf.study.stages.extrapolation_stage import extrapolation_layers, write_extrapolation
from habitatrf.study.stages.fit_stage import MODEL
from habitatrf.study.stages.predict_stage import PROBABILITY, predict_into, write_probability
from habitatrf.study.stages.stack_stage import STACK

_SCENARIOS = "scenarios"


def project(
    results: Path, summary: dict[str, Any], scenario: Scenario, store: LayerStore, folder: Path
) -> dict[str, float]:
    """Write the maps, by the run's own cutoffs. Return the km² of each class, and flagged."""
    model = EnsembleForest.load(results / MODEL)
    stack = _changed(open_stack(scenario.stack or results / STACK), model, summary, scenario.add)
    frame = Frame.of(stack)
    extrapolation = extrapolation_layers(model, results, stack)
    predict_into(store, model, stack, store.lend(extrapolation))
    if not store.summary("probability")["valid_cells"]:
        raise InputError(f"No cell of {scenario.stack} has every covariate. Check its layers.")
    write_probability(store, frame, folder)
    classes = classify(open_geotiff(folder / PROBABILITY, chunks=frame.chunks), summary["cutoffs"])
    write_geotiff(classes, folder / "classes.tif")
    extrapolation = write_extrapolation(store, extrapolation, folder)
    with collect_messages():  # a class may well vanish in a scenario
        strata = stratify(classes)
    table = flagged_areas(extrapolation, strata.map, strata.table)
    write_table(table.rename(columns={"stratum": "habitat"}), folder / "areas.csv")
    return strata.class_areas_km2 | {"extrapolated": table["flagged_km2"].sum()}


def _changed(
    stack: xr.Dataset, model: EnsembleForest, summary: dict[str, Any], add: dict[str, float]
) -> xr.Dataset:
    for layer in covariate_layers(model, stack):
        units = summary["covariates"][layer.name].get("units"), layer.attrs.get("units")
        if all(units) and units[0] != units[1]:
            warn(
                f"The model learnt {layer.name} in {units[0]}, but this stack has it in {units[1]}."
            )
    names = list(model.feature_names_in_)
    for name in add:
        require_choice("add", name, [own for own in names if names.index(own) not in model.levels_])
    return stack.assign({name: stack[name].copy(data=stack[name].data + add[name]) for name in add})


def describe_areas(areas: dict[str, float]) -> str:
    return "km² of " + ", ".join(f"{name} {area:,.0f}" for name, area in areas.items())


class ScenarioStage(Stage):
    name = "scenarios"
    needs = ("cutoffs", "predict")
    uses = ("stack",)
    outputs = (_SCENARIOS,)

    def wanted(self) -> bool:
        return bool(self.study.scenarios)

    def settings(self) -> Any:
        return {name: item.model_dump() for name, item in self.study.scenarios.items()}

    def execute(self) -> dict[str, Any]:
        areas, kept = {}, self.store().folder
        with replacing(self.run.folder / _SCENARIOS) as temporary:
            for name, scenario in self.study.scenarios.items():
                store = LayerStore(kept / name)
                areas[name] = project(
                    self.run.folder, self.run.so_far, scenario, store, temporary / name
                )
        return {"scenarios": areas}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        return [
            ("Scenario", f"{name}: {describe_areas(areas)}")
            for name, areas in summary["scenarios"].items()
        ]

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        areas = {"as fitted": self.run.so_far["mapped_area_km2"], **summary["scenarios"]}
        table = pd.DataFrame(areas).T.rename_axis("scenario").reset_index()
        blocks: list[Block] = [
            Table(table, "Square kilometres of the whole map, by the same cutoffs.")
        ]
        for name in summary["scenarios"]:
            drawn = plot_probability(self.run.folder / _SCENARIOS / name / PROBABILITY, map_axes())
            blocks.append(Picture.of(drawn, name))
        return [Chapter("Scenarios", blocks)]
