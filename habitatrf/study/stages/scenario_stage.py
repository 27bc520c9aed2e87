"""Predicting with a run's model on another stack, or on a changed one."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import xarray as xr

from habitatrf.errors import InputError, collect_messages, require_choice, warn
from habitatrf.frame import Frame
from habitatrf.insight import flagged_areas
from habitatrf.io.files import replacing
from habitatrf.io.raster.geotiff import open_geotiff, write_geotiff
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import write_table
from habitatrf.models.kinds import load_model
from habitatrf.models.prediction import covariate_layers, predict_map
from habitatrf.models.protocol import HabitatModel
from habitatrf.report.chapters.cutoffs_chapter import CutoffsSummary
from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.scenario_chapter import SCENARIOS, ScenarioSummary
from habitatrf.report.chapters.stack_chapter import StackSummary
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.page import Chapter
from habitatrf.strata.classes import classify
from habitatrf.strata.stratify import stratify
from habitatrf.study.settings.model_settings import Scenario
from habitatrf.study.stage import MODEL, Stage, stack_of
from habitatrf.study.stages.extrapolation_stage import extrapolation_layers, write_extrapolation
from habitatrf.study.stages.predict_stage import warn_of_unseen, write_prediction


def project(
    results: Path, summary: dict[str, Any], scenario: Scenario, store: LayerStore, folder: Path
) -> dict[str, float]:
    """Write the maps, by the run's own cutoffs. Return the km² of each class, and flagged."""
    model, fitted = load_model(results / MODEL), StackSummary.of(summary)
    held, stack = summary.get("conditions", {}), open_stack(scenario.stack or stack_of(results))
    stack = _changed(stack, model, held, fitted, scenario.add)
    frame = Frame.of(stack)
    extrapolation = extrapolation_layers(model, results, stack, held)
    warn_of_unseen(model, stack, held)
    maps = store.lend(predict_map(model, stack, conditions=held)) | store.lend(extrapolation)
    store.write(maps, description="Predicting")
    if not store.summary(model.quantity)["valid_cells"]:
        raise InputError(f"No cell of {scenario.stack} has every covariate. Check its layers.")
    write_prediction(store, frame, folder, model.quantity)
    mapped = open_geotiff(folder / f"{model.quantity}.tif", chunks=frame.chunks)
    classes = classify(mapped.rename(model.quantity), summary["cutoffs"])
    write_geotiff(classes, folder / "classes.tif")
    extrapolation = write_extrapolation(store, extrapolation, folder)
    with collect_messages():  # a class may well vanish in a scenario
        strata = stratify(classes)
    table = flagged_areas(extrapolation, strata.map, strata.table)
    write_table(table.rename(columns={"stratum": "habitat"}), folder / "areas.csv")
    return strata.class_areas_km2 | {"extrapolated": table["flagged_km2"].sum()}


def _changed(
    stack: xr.Dataset,
    model: HabitatModel,
    held: Collection[str],
    fitted: StackSummary,
    add: dict[str, float],
) -> xr.Dataset:
    for layer in covariate_layers(model, stack, held):
        units = fitted.covariates[str(layer.name)].units, layer.attrs.get("units")
        if all(units) and units[0] != units[1]:
            warn(
                f"The model learnt {layer.name} in {units[0]}, but this stack has it in {units[1]}."
            )
    numeric = [name for name in model.covariates if name not in (*model.categories, *held)]
    for name in add:
        require_choice("add", name, numeric)
    return stack.assign({name: stack[name].copy(data=stack[name].data + add[name]) for name in add})


class ScenarioStage(Stage):
    name = "scenarios"
    needs = ("cutoffs", "predict")
    uses = ("stack",)
    outputs = (SCENARIOS,)
    summary: ScenarioSummary

    def execute(self) -> ScenarioSummary:
        run, areas, kept = self.run, {}, self.store().folder
        fitted = run.summary(StackSummary).stored() | run.summary(CutoffsSummary).stored()
        fitted |= run.summary(FitSummary).stored()
        with replacing(run.folder / SCENARIOS) as temporary:
            for name, scenario in self.study.scenarios.items():
                store = LayerStore(kept / name)
                areas[name] = project(run.folder, fitted, scenario, store, temporary / name)
        return ScenarioSummary(scenarios=areas)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder, self.run.summary(StrataSummary))]
