"""Where the map leaves the conditions that were sampled."""

from pathlib import Path

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.figures.density_plots import plot_dissimilarity
from habitatrf.report.figures.map_plots import map_axes, plot_classes, plot_extrapolation
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary

MESS = "mess.tif"
CAUSE = "mess_covariate.tif"
FLAGGED = "extrapolation.csv"
DISSIMILARITY = "dissimilarity.tif"
APPLICABILITY = "applicability.csv"


class ExtrapolationSummary(Summary):
    extrapolated_share: float

    def lines(self) -> Lines:
        text = "of the strata's area is outside the sampled conditions"
        return [("Extrapolation", f"{self.extrapolated_share:.2%} {text}")]

    def figures(self) -> Figures:
        return {"extrapolated %": 100 * self.extrapolated_share}

    def chapter(self, folder: Path, kept: Path) -> Chapter:
        red = "In red cells some covariate is beyond all the samples. Do not trust the map there."
        cause = "The covariate that is least like the samples."
        blocks: list[Block] = [
            f"{self.lines()[0][1]}.",
            Picture.kept(
                lambda: plot_extrapolation(folder / MESS, map_axes()), kept / "mess.png", red
            ),
            Picture.kept(
                lambda: plot_classes(folder / CAUSE, map_axes()), kept / "cause.png", cause
            ),
            _by_stratum(folder / FLAGGED),
        ]
        return Chapter("Extrapolation", blocks)


class ApplicabilitySummary(Summary):
    inapplicable_share: float

    def lines(self) -> Lines:
        text = "of the strata's area is outside the area of applicability"
        return [("Applicability", f"{self.inapplicable_share:.2%} {text}")]

    def figures(self) -> Figures:
        return {"inapplicable %": 100 * self.inapplicable_share}

    def chapter(self, folder: Path) -> Chapter:
        red = (
            "Red cells are farther from every sample, in the covariates that matter, than samples "
            "are from those of other folds. The held-out scores do not apply there."
        )
        picture = Picture.of(plot_dissimilarity(folder / DISSIMILARITY, map_axes()), red)
        blocks: list[Block] = [
            f"{self.lines()[0][1]}.",
            picture,
            _by_stratum(folder / APPLICABILITY),
        ]
        return Chapter("Applicability", blocks)


def _by_stratum(path: Path) -> Table:
    table = read_own_table(path).drop(columns="code")
    headings = ["stratum", "area km²", "flagged km²", "flagged %", "mostly by"][: table.shape[1]]
    table = table.assign(flagged_share=100 * table["flagged_share"]).set_axis(headings, axis=1)
    table = table.sort_values("flagged %", ascending=False)
    return Table(table, "Flagged share of each stratum", folded=True)
