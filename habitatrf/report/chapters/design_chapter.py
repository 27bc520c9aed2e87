"""A survey's plan: its sites, and their allocation."""

from pathlib import Path

from habitatrf.errors import listing
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.figures.design_plots import plot_cv_curve
from habitatrf.report.page import Chapter, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary
from habitatrf.survey.design.pilot import FROM_PROBABILITY

ALLOCATION = "allocation.csv"
SITES = "sites.csv"
SITES_PLOT = "sites.png"
CURVE = "sites_against_cv.csv"


class DesignSummary(Summary):
    section = "design"
    sites: int
    replacements: int
    strata: int
    allocation: str
    method: str
    expected_cv: float | dict[str, float] | None
    basis: str | None
    cost: float | None
    binding: list[str] = []  # the species that set the size of a plan for several
    target_cv: float | dict[str, float] | None = None
    excluded_km2: float = 0

    def lines(self) -> Lines:
        text = (
            f"{self.sites:,} sites and {self.replacements:,} replacements in {self.strata} "
            f"strata ({self.allocation}, {self.method})"
        )
        if isinstance(self.expected_cv, dict):
            cvs = ", ".join(f"{name} {cv:.1%}" for name, cv in self.expected_cv.items())
            text += f"; expected CVs from the {self.basis}: {cvs}; set by {listing(self.binding)}"
        elif self.expected_cv and self.expected_cv > 0:
            rough = ", a rough guess" * (self.basis == FROM_PROBABILITY)
            text += f"; expected CV {self.expected_cv:.1%} from the {self.basis}{rough}"
        text += f"; kept out of {self.excluded_km2:,.6g} km²" * bool(self.excluded_km2)
        return [("Survey", text + (f"; cost {self.cost:,g}" if (self.cost or 0) > 0 else ""))]

    def figures(self) -> Figures:
        cv = None if isinstance(self.expected_cv, dict) else self.expected_cv
        return {"sites alone": self.sites, "CV alone": cv}

    def chapter(self, folder: Path) -> Chapter:
        allocation = read_own_table(folder / ALLOCATION)[["stratum", "area_km2", "sites"]]
        picture = Picture(
            folder / SITES_PLOT, f"{self.lines()[0][1]}. sites.gpx is for the plotter."
        )
        table = Table(allocation, "Sites in each stratum", folded=True)
        curve = [self._curve(folder)] if (folder / CURVE).exists() else []
        return Chapter("Survey sites", [picture, *curve, table])

    def _curve(self, folder: Path) -> Picture:
        curve, targets = read_own_table(folder / CURVE), self.target_cv or {}
        targets = targets if isinstance(targets, dict) else dict.fromkeys(curve, targets)
        caption = "What fewer or more sites would give. The upright line is this plan"
        chart = plot_cv_curve(curve, self.sites, targets)
        return Picture.of(chart, caption + ", and dotted lines are targets" * bool(targets) + ".")
