"""The stage that allocates survey sites to the strata, and draws them."""

from pathlib import Path
from typing import Any

from habitatrf.io.tabular.table_files import write_table
from habitatrf.io.vector.site_files import SITE_SUFFIXES, write_sites
from habitatrf.report.chapters.design_chapter import ALLOCATION, SITES, DesignSummary
from habitatrf.report.chapters.map_chapter import PROBABILITY
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_sites
from habitatrf.report.page import Chapter
from habitatrf.study.settings.survey_settings import DesignSettings
from habitatrf.study.stage import Stage
from habitatrf.study.survey_samples import read_samples
from habitatrf.survey import allocate_sites, draw_sites
from habitatrf.survey.design.sites import PRIMARY
from habitatrf.survey.strata_map import StrataMap


def design_survey(
    settings: DesignSettings, strata: Path, probability: Path | None, seed: int, folder: Path
) -> DesignSummary:
    """Write the allocation, the sites and their map, and return the plan's figures."""
    needs_spread = settings.allocation != "proportional" or settings.target_cv
    pilot = settings.pilot
    strata_map = StrataMap.open(
        strata, probability=probability if needs_spread and not pilot else None
    )
    allocation = allocate_sites(
        strata_map.table,
        pilot=read_samples(pilot, strata_map, drop_outside=True)[0] if pilot else None,
        **(pilot.model_dump(include={"count", "effort"}) if pilot else {}),
        **settings.arguments_for(allocate_sites),
    )
    sites = draw_sites(strata_map, allocation, seed=seed, **settings.arguments_for(draw_sites))
    write_table(allocation, folder / ALLOCATION)
    write_sites(sites, folder / SITES)
    save_png(plot_sites(sites, strata, map_axes()), folder / "sites.png")
    primary = int((sites["role"] == PRIMARY).sum())
    return DesignSummary(
        sites=primary,
        replacements=len(sites) - primary,
        strata=len(allocation),
        allocation=settings.allocation,
        method=settings.method,
        **{key: allocation.attrs[key] for key in ("expected_cv", "basis", "cost")},
    )


class DesignStage(Stage):
    name = "design"
    needs = ("strata",)
    outputs = (ALLOCATION, "sites.png", *(f"sites{suffix}" for suffix in SITE_SUFFIXES))
    summary: DesignSummary

    def settings(self) -> Any:
        return [self.study.design, self.study.seed]

    def prepare(self) -> list[str]:
        pilot = self.study.design and self.study.design.pilot
        return [f"Pilot: {len(read_samples(pilot, None)[0]):,} samples"] if pilot else []

    def execute(self) -> DesignSummary:
        assert self.study.design
        folder = self.run.folder
        strata, probability = folder / STRATA_MAP, folder / PROBABILITY
        return design_survey(self.study.design, strata, probability, self.study.seed, folder)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
