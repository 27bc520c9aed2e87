"""The stage that allocates survey sites to the strata, and draws them."""

from pathlib import Path
from typing import Any

from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.io.vector.site_files import SITE_SUFFIXES, write_sites
from habitatrf.report.figures.images import save_png
from habitatrf.report.figures.map_plots import map_axes, plot_sites
from habitatrf.report.figures.style import figure_of
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.study.settings.survey_settings import DesignSettings
from habitatrf.study.stage import Stage
from habitatrf.study.stages.predict_stage import PROBABILITY
from habitatrf.study.stages.strata_stage import STRATA_MAP
from habitatrf.study.survey_samples import read_samples
from habitatrf.survey import allocate_sites, draw_sites
from habitatrf.survey.design.pilot import FROM_PROBABILITY
from habitatrf.survey.design.sites import PRIMARY
from habitatrf.survey.strata_map import StrataMap

ALLOCATION, SITES = "allocation.csv", "sites.csv"


def design_survey(
    settings: DesignSettings, strata: Path, probability: Path | None, seed: int, folder: Path
) -> dict[str, Any]:
    """Write the allocation, the sites and their map, and return the plan's figures."""
    needs_spread = settings.allocation != "proportional" or settings.target_cv
    pilot = settings.pilot
    strata_map = StrataMap.open(
        strata, probability=probability if needs_spread and not pilot else None
    )
    allocation = allocate_sites(
        strata_map.table,
        settings.sites,
        method=settings.allocation,
        pilot=read_samples(pilot, strata_map, drop_outside=True)[0] if pilot else None,
        **(pilot.model_dump(include={"count", "effort"}) if pilot else {}),
        **settings.model_dump(include={"target_cv", "budget", "cost", "minimum"}),
    )
    options = settings.model_dump(include={"method", "min_spacing", "replacements"})
    sites = draw_sites(strata_map, allocation, seed=seed, **options)
    write_table(allocation, folder / ALLOCATION)
    write_sites(sites, folder / SITES)
    save_png(figure_of(plot_sites(sites, strata, map_axes())), folder / "sites.png")
    primary = int((sites["role"] == PRIMARY).sum())
    return {
        "sites": primary,
        "replacements": len(sites) - primary,
        "strata": len(allocation),
        "allocation": settings.allocation,
        "method": settings.method,
        **{key: allocation.attrs[key] for key in ("expected_cv", "basis", "cost")},
    }


def describe_design(plan: dict[str, Any]) -> list[tuple[str, str]]:
    text = (
        f"{plan['sites']:,} sites and {plan['replacements']:,} replacements in {plan['strata']} "
        f"strata ({plan['allocation']}, {plan['method']})"
    )
    if (plan["expected_cv"] or 0) > 0:
        rough = ", a rough guess" * (plan["basis"] == FROM_PROBABILITY)
        text += f"; expected CV {plan['expected_cv']:.1%} from the {plan['basis']}{rough}"
    return [("Survey", text + (f"; cost {plan['cost']:,g}" if (plan["cost"] or 0) > 0 else ""))]


class DesignStage(Stage):
    name = "design"
    needs = ("strata",)
    outputs = (ALLOCATION, "sites.png", *(f"sites{suffix}" for suffix in SITE_SUFFIXES))

    def wanted(self) -> bool:
        return self.study.design is not None

    def settings(self) -> Any:
        return [self.study.design, self.study.seed]

    def prepare(self) -> list[str]:
        pilot = self.study.design and self.study.design.pilot
        return [f"Pilot: {len(read_samples(pilot, None)[0]):,} samples"] if pilot else []

    def execute(self) -> dict[str, Any]:
        assert self.study.design
        folder = self.run.folder
        strata, probability = folder / STRATA_MAP, folder / PROBABILITY
        return {
            "design": design_survey(self.study.design, strata, probability, self.study.seed, folder)
        }

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        return describe_design(summary["design"])

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        folder = self.run.folder
        drawn = plot_sites(read_own_table(folder / SITES), folder / STRATA_MAP, map_axes())
        allocation = read_own_table(folder / ALLOCATION)[["stratum", "area_km2", "sites"]]
        blocks: list[Block] = [
            Picture.of(drawn, f"{self.describe(summary)[0][1]}. sites.gpx is for the plotter."),
            Table(allocation, "Sites in each stratum", folded=True),
        ]
        return [Chapter("Survey sites", blocks)]
