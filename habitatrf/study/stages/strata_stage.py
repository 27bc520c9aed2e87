"""The stages that set the cutoffs, and cut the map into classes and strata."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.covariates.observations import Rows, join_covariates, locate_records
from habitatrf.errors import InputError, collect_messages, listing
from habitatrf.io.raster.geotiff import with_sidecars, write_geotiff
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.report.chapters.cutoffs_chapter import (
    SITES,
    Calibration,
    CutoffsSummary,
    Optimum,
    Rule,
)
from habitatrf.report.chapters.fit_chapter import FitSummary
from habitatrf.report.chapters.strata_chapter import (
    STRATA_MAP,
    STRATA_PLOT,
    STRATA_TABLE,
    StrataSummary,
)
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_strata
from habitatrf.report.page import Chapter
from habitatrf.strata.classes import classify
from habitatrf.strata.cutoffs import CALIBRATED_RULES, fit_cutoffs
from habitatrf.strata.optimal import optimal_strata
from habitatrf.strata.regions import Regions
from habitatrf.strata.stratify import stratify
from habitatrf.strata.thresholds import design_thresholds
from habitatrf.study.folder import SUMMARY
from habitatrf.study.settings.model_settings import AS_MAPPED, EFFORT
from habitatrf.study.settings.study_file import OPTIMAL
from habitatrf.study.stage import Run, Stage
from habitatrf.study.stages.design_stage import design_of
from habitatrf.study.stages.fit_stage import warn_of_dropped
from habitatrf.study.study_model import as_mapped, like_the_map, read_training
from habitatrf.survey import allocate_sites


class CutoffsStage(Stage):
    name = "cutoffs"
    needs: ClassVar[tuple[str, ...]] = ("fit",)
    uses = ("stack",)
    outputs = (SITES,)
    summary: CutoffsSummary

    def prepare(self) -> list[str]:
        if not self.study.cutoffs.path or self.study.cutoffs.method not in (
            *CALIBRATED_RULES,
            OPTIMAL,
        ):
            return []
        self.sites = self.study.cutoffs.sites().read()
        rows = Rows.of(locate_records(self.sites, self.run.frame))
        return [f"Counts for the cutoffs: {rows}"]

    def execute(self) -> CutoffsSummary:
        rule = self.study.cutoffs.method
        try:
            if rule in CALIBRATED_RULES:
                return self._calibrate()
            cutoffs = self.study.cutoffs.values or design_thresholds(
                *_witnesses(self.run)[["probability", "response"]].to_numpy().T, rule=rule
            )
        except InputError as error:
            raise InputError(f"cutoffs: {error}") from None
        return CutoffsSummary(cutoffs=list(cutoffs), cutoff_fit=Rule(rule=rule))

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]

    def _calibrate(self) -> CutoffsSummary:
        settings, (table, rows) = self.study.cutoffs, self._scored_sites()
        sites = table[table["reason"] == ""]
        scores = sites[self.run.model().quantity]
        fit = fit_cutoffs(scores, sites["count"], bins=settings.bins, rule=settings.method)
        classes = pd.Series(fit.classes, sites.index, dtype="Int64")
        table.insert(len(table.columns) - 1, "count_class", classes)
        write_table(table, self.run.folder / SITES)
        calibration = Calibration.of(vars(fit) | {"rows": rows})
        return CutoffsSummary(cutoffs=list(fit.cutoffs), cutoff_fit=calibration)

    def _scored_sites(self) -> tuple[pd.DataFrame, Rows]:
        names, model = list(self.study.covariates), self.run.model()
        records = join_covariates([self.sites], self.run.frame, self.run.covariates_at)
        rows = Rows.of(records)
        warn_of_dropped("Counts for the cutoffs", rows, SITES)
        sites = records[records["reason"] == ""]
        samples, held = read_training(self.run.folder, model), _conditions(self.run)
        # In a cell that trained the model, only the member that held it out is a fair witness.
        scores = sites["cell"].map(
            samples.groupby("cell")[AS_MAPPED if held else model.quantity].first()
        )
        if (new := scores.isna()).any():
            scores[new] = as_mapped(model, sites.loc[new, names], held, held_out=False)
        table = records[["row", "x", "y", "response"]].rename(columns={"response": "count"})
        return table.assign(
            **{model.quantity: scores}, held_out=~new, reason=records["reason"]
        ), rows


class OptimalCutoffsStage(CutoffsStage):
    needs = ("fit", "predict")

    def execute(self) -> CutoffsSummary:
        run, settings = self.run, self.study.cutoffs
        if settings.path:
            table = self._scored_sites()[0]
            write_table(table, run.folder / SITES)
        try:
            predicted, observed = _evidence(run)
            plan = optimal_strata(predicted, observed, settings.n_classes, population=_map(run))
        except InputError as error:
            raise InputError(f"cutoffs: {error}") from None
        optimum = Optimum(rule=OPTIMAL, classes=plan.table.to_dict("list"))
        return CutoffsSummary(cutoffs=list(plan.cutoffs), cutoff_fit=optimum)


def _evidence(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The held-out predictions, and what was seen there."""
    model = run.model()
    if run.study.cutoffs.path:
        sites = read_own_table(run.folder / SITES).dropna(subset=model.quantity)
        return sites[model.quantity].to_numpy(), sites["count"].to_numpy()
    # A forest keeps only presence, but a survey is planned for the counts behind it.
    counted = [own.label for own in run.study.observations if own.count]
    rows = _witnesses(run, counted)
    effort = rows[EFFORT] if model.quantity == "density" and run.study.has_effort else 1
    return rows[model.quantity].to_numpy(), (rows["response"] / effort).to_numpy()


def _witnesses(run: Run, datasets: Sequence[str] = ()) -> pd.DataFrame:
    samples = read_training(run.folder, model := run.model())
    samples = samples[samples["dataset"].isin(datasets) | (not datasets)]
    return like_the_map(samples, model.quantity, _conditions(run))


def _conditions(run: Run) -> dict[str, list[Any]]:
    return run.summary(FitSummary).conditions


def _map(run: Run) -> xr.DataArray:
    quantity = "density" if run.study.model.response == "density" else "probability"
    return run.open_map(f"{quantity}.tif").rename(quantity)


class StrataStage(Stage):
    name = "strata"
    needs = ("cutoffs", "predict")
    uses = ("stack",)
    outputs = (*with_sidecars("classes.tif"), *with_sidecars(STRATA_MAP), STRATA_TABLE, STRATA_PLOT)
    summary: StrataSummary

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.goal = _goal(run) if run.study.cutoffs.method == OPTIMAL else {}

    def settings(self) -> Any:
        return [self.study.strata, self.goal]

    def prepare(self) -> list[str]:
        source = self.study.strata.regions
        self.regions = Regions.of(self.run.frame, source.read(), source.name) if source else None
        return [f"Regions: {', '.join(self.regions.names)}"] if self.regions else []

    def execute(self) -> StrataSummary:
        folder, bands, (classes, plan) = self.run.folder, self.study.strata.depth, self._classes()
        write_geotiff(self.run.in_domain(classes), folder / "classes.tif")
        # They cost more to work out again than to read.
        classes = self.run.open_map("classes.tif").assign_attrs(classes.attrs)
        strata = stratify(
            classes,
            regions=self.regions,
            depth=self.run.stack_to_map()[bands.covariate] if bands else None,
            breaks=bands.breaks if bands else None,
            plan=plan,
            sites=None if plan is None else self._sites(plan),
        )
        write_geotiff(self.run.in_domain(strata.map), folder / STRATA_MAP)
        write_table(strata.table, folder / STRATA_TABLE)
        save_png(plot_strata(folder / STRATA_MAP, map_axes()), folder / STRATA_PLOT)
        areas = strata.parts.groupby("habitat")["area_km2"].sum()
        summary = StrataSummary(
            n_strata=len(strata.table),
            strata_area_km2={name: areas.get(name, 0) for name in strata.class_areas_km2},
            mapped_area_km2=strata.class_areas_km2,
        )
        if plan is not None:
            summary.strata_sized_for = self.goal
        return summary

    def _classes(self) -> tuple[xr.DataArray, pd.DataFrame | None]:
        """The map, and what an optimal plan expects of each class."""
        found = self.run.summary(CutoffsSummary)
        plan = found.cutoff_fit.table if isinstance(found.cutoff_fit, Optimum) else None
        return classify(_map(self.run), found.cutoffs), plan

    def _sites(self, plan: pd.DataFrame) -> int | None:
        if "target_cv" not in self.goal or "sites" in self.goal:
            return self.goal.get("sites")
        with collect_messages():
            classes = plan.assign(stratum=plan["habitat"], area=plan["area_share"])
            return int(allocate_sites(classes, method="safe", **self.goal)["sites"].sum())


class SharedStrataStage(StrataStage):
    """For one survey of all the species, or of those that have a target."""

    def wanted(self) -> bool:
        return bool(self.study.design) and self.study.cutoffs.method == OPTIMAL

    def settings(self) -> Any:
        return [super().settings(), self.study.seed]

    def _classes(self) -> tuple[xr.DataArray, pd.DataFrame]:
        parts = {name: self.run.parts[name] for name in self.run.compared()}
        targets = self.goal.get("target_cv")
        if isinstance(targets, dict):
            if lost := [name for name in targets if name not in parts]:
                raise InputError(
                    f"design.target_cv: {listing(lost)} has no map. Remove its target."
                )
            parts = {name: parts[name] for name in targets}
        evidence = {name: _evidence(part) for name, part in parts.items()}
        maps = {name: _map(part) for name, part in parts.items()}
        plan = optimal_strata(
            {name: own[0] for name, own in evidence.items()},
            {name: own[1] for name, own in evidence.items()},
            self.study.cutoffs.n_classes,
            population=maps,
            target_cv=targets if isinstance(targets, dict) else None,
            seed=self.study.seed,
        )
        return plan.classify(maps), plan.table


def _goal(run: Run) -> dict[str, Any]:
    """The size of survey that the strata are to suit."""
    design, sites = design_of(run), run.study.strata.sites
    goal = design.model_dump(include={"sites", "target_cv"}, exclude_none=True) if design else {}
    if not design and (path := run.folder / SUMMARY).is_file():
        # Sites that a command once drew must keep their strata.
        with suppress(ValueError):
            goal = json.loads(path.read_bytes()).get("strata_sized_for", {})
    if sites and not isinstance(goal.get("target_cv"), dict):
        goal = {}
    return goal | ({"sites": sites} if sites else {})
