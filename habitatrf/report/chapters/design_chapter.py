"""A survey's plan: its sites, and their allocation."""

from pathlib import Path

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.figures.map_plots import map_axes, plot_sites
from habitatrf.report.page import Chapter, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary
from habitatrf.survey.design.pilot import FROM_PROBABILITY

ALLOCATION = "allocation.csv"
SITES = "sites.csv"


class DesignSummary(Summary):
    section = "design"
    sites: int
    replacements: int
    strata: int
    allocation: str
    method: str
    expected_cv: float | None
    basis: str | None
    cost: float | None

    def lines(self) -> Lines:
        text = (
            f"{self.sites:,} sites and {self.replacements:,} replacements in {self.strata} "
            f"strata ({self.allocation}, {self.method})"
        )
        if (self.expected_cv or 0) > 0:
            rough = ", a rough guess" * (self.basis == FROM_PROBABILITY)
            text += f"; expected CV {self.expected_cv:.1%} from the {self.basis}{rough}"
        return [("Survey", text + (f"; cost {self.cost:,g}" if (self.cost or 0) > 0 else ""))]

    def figures(self) -> Figures:
        return {"sites": self.sites, "expected CV": self.expected_cv}

    def chapter(self, folder: Path) -> Chapter:
        drawn = plot_sites(read_own_table(folder / SITES), folder / STRATA_MAP, map_axes())
        allocation = read_own_table(folder / ALLOCATION)[["stratum", "area_km2", "sites"]]
        picture = Picture.of(drawn, f"{self.lines()[0][1]}. sites.gpx is for the plotter.")
        table = Table(allocation, "Sites in each stratum", folded=True)
        return Chapter("Survey sites", [picture, table])
