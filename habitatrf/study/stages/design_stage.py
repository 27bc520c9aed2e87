"""The stage that allocates survey sites to the strata, and draws them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from habitatrf.errors import InputError, require_choice
from habitatrf.io.tabular.table_files import write_table
from habitatrf.io.vector.site_files import SITE_SUFFIXES, write_sites
from habitatrf.report.chapters.design_chapter import (
    ALLOCATION,
    CURVE,
    SITES,
    SITES_PLOT,
    DesignSummary,
)
from habitatrf.report.chapters.map_chapter import PROBABILITY
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_sites
from habitatrf.report.page import Chapter
from habitatrf.strata.merging import SITE_SHARE
from habitatrf.study.settings.study_file import OPTIMAL
from habitatrf.study.settings.survey_settings import DesignSettings
from habitatrf.study.stage import Run, Stage
from habitatrf.study.survey_samples import read_samples
from habitatrf.survey import allocate_sites, draw_sites
from habitatrf.survey.design.sites import PRIMARY
from habitatrf.survey.measures import AREA
from habitatrf.survey.strata_map import StrataMap
from habitatrf.survey.strata_table import EXCLUDED
from habitatrf.tables.columns import has_column, plain_label


def design_survey(
    settings: DesignSettings, strata: Path, probability: Path | None, seed: int, folder: Path
) -> DesignSummary:
    """Write the allocation, the sites and their map, and return the plan's figures."""
    needs_spread = settings.allocation != "proportional" or settings.target_cv
    pilot, options = settings.pilot, settings.arguments_for(allocate_sites)
    strata_map = StrataMap.open(
        strata, probability=probability if needs_spread and not pilot else None
    ).without([source.read() for source in settings.exclude])
    if has_column(strata_map.table, SITE_SHARE) and not settings.given("allocation"):
        options["method"] = "safe"  # which optimal strata were cut for
    if pilot:
        options["pilot"] = samples = read_samples(pilot, strata_map, drop_outside=True)[0]
        options |= {"count": samples.attrs.get("species", pilot.count), "effort": pilot.effort}
    allocation = allocate_sites(strata_map.table, **options)
    sites = draw_sites(strata_map, allocation, seed=seed, **settings.arguments_for(draw_sites))
    write_table(allocation, folder / ALLOCATION)
    write_sites(sites, folder / SITES)
    save_png(plot_sites(sites, strata, map_axes()), folder / SITES_PLOT)
    primary = int((sites["role"] == PRIMARY).sum())
    outlook, excluded = allocation.attrs, allocation[AREA][allocation["stratum"] == EXCLUDED]
    summary = DesignSummary(
        sites=primary,
        replacements=len(sites) - primary,
        strata=len(allocation) - len(excluded),
        allocation=options["method"],
        method=settings.method,
        **{key: outlook[key] for key in ("expected_cv", "basis", "cost")},
    )
    if outlook["binding"]:
        summary.binding = outlook["binding"]
        summary.target_cv = settings.target_cv
    if len(excluded):
        summary.excluded_km2 = float(excluded.sum())
    curve = pd.DataFrame(outlook["curve"]).dropna()
    if len(curve) > 1 and (outlook["binding"] or options["method"] == "safe"):
        write_table(curve, folder / CURVE)
    return summary


def design_of(run: Run) -> DesignSettings | None:
    """Of targets by species, a run for one species takes its own, and has no design without one."""
    design = run.study.design
    if not design or not isinstance(design.target_cv, Mapping):
        return design
    names = {plain_label(name): name for name in (run.whole or run).parts}
    if not names and design.pilot and len(design.target_cv) > 1:
        return design  # the pilot holds the species
    if not names and len(design.target_cv) > 1:
        raise InputError("design.target_cv names several species, and the study has one.")
    for name in design.target_cv if names else ():
        require_choice("design.target_cv", plain_label(name), names)
    targets: Any = {names.get(plain_label(name), ""): cv for name, cv in design.target_cv.items()}
    if not run.parts:
        if run.species not in targets:
            return None
        targets = None if design.sites or design.budget else targets[run.species]
    return design.model_copy(update={"target_cv": targets})


class DesignStage(Stage):
    name = "design"
    needs = ("strata",)
    outputs = (ALLOCATION, CURVE, SITES_PLOT, *(f"sites{suffix}" for suffix in SITE_SUFFIXES))
    summary: DesignSummary

    def wanted(self) -> bool:
        return design_of(self.run) is not None

    def settings(self) -> Any:
        return [design_of(self.run), self.study.seed]

    def prepare(self) -> list[str]:
        design = design_of(self.run)
        assert design
        for source in design.exclude:
            source.read()
        pilot = design.pilot
        return [f"Pilot: {len(read_samples(pilot, None)[0]):,} samples"] if pilot else []

    def execute(self) -> DesignSummary:
        design, folder = design_of(self.run), self.run.folder
        assert design
        by_chance = self.study.cutoffs.method != OPTIMAL and self.study.model.response == "presence"
        probability = folder / PROBABILITY if by_chance else None
        return design_survey(design, folder / STRATA_MAP, probability, self.study.seed, folder)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]


class SharedDesignStage(DesignStage):
    """One survey of several species, in the strata that they share."""

    def wanted(self) -> bool:
        return super().wanted() and self.study.cutoffs.method == OPTIMAL
