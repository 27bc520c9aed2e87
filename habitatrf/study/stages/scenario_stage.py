"""Predicting with a run's model on another stack, or on a changed one."""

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
from habitatrf.models.prediction import covariate_layers, predict_map
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.chapters.cutoffs_chapter import CutoffsSummary
from habitatrf.report.chapters.map_chapter import PROBABILITY
from habitatrf.report.chapters.scenario_chapter import SCENARIOS, ScenarioSummary
from habitatrf.report.chapters.stack_chapter import StackSummary
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.page import Chapter
from habitatrf.strata.classes import classify
from habitatrf.strata.stratify import stratify
from habitatrf.study.settings.model_settings import Scenario
from habitatrf.study.stage import MODEL, Stage, stack_of
from habitatrf.study.stages.extrapolation_stage import extrapolation_layers, write_extrapolation
from habitatrf.study.stages.predict_stage import warn_of_unseen, write_probability


def project(
    results: Path, summary: dict[str, Any], scenario: Scenario, store: LayerStore, folder: Path
) -> dict[str, float]:
    """Write the maps, by the run's own cutoffs. Return the km² of each class, and flagged."""
    model, fitted = EnsembleForest.load(results / MODEL), StackSummary.of(summary)
    stack = _changed(open_stack(scenario.stack or stack_of(results)), model, fitted, scenario.add)
    frame = Frame.of(stack)
    extrapolation = extrapolation_layers(model, results, stack)
    warn_of_unseen(model, stack)
    maps = store.lend(predict_map(model, stack)) | store.lend(extrapolation)
    store.write(maps, description="Predicting")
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
    stack: xr.Dataset, model: EnsembleForest, fitted: StackSummary, add: dict[str, float]
) -> xr.Dataset:
    for layer in covariate_layers(model, stack):
        units = fitted.covariates[str(layer.name)].units, layer.attrs.get("units")
        if all(units) and units[0] != units[1]:
            warn(
                f"The model learnt {layer.name} in {units[0]}, but this stack has it in {units[1]}."
            )
    names = list(model.feature_names_in_)
    for name in add:
        require_choice("add", name, [own for own in names if names.index(own) not in model.levels_])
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
        with replacing(run.folder / SCENARIOS) as temporary:
            for name, scenario in self.study.scenarios.items():
                store = LayerStore(kept / name)
                areas[name] = project(run.folder, fitted, scenario, store, temporary / name)
        return ScenarioSummary(scenarios=areas)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder, self.run.summary(StrataSummary))]
