"""Where the map leaves the conditions that were sampled."""

from pathlib import Path

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.figures.map_plots import map_axes, plot_classes, plot_extrapolation
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.report.summary import Figures, Lines, Summary

MESS = "mess.tif"
CAUSE = "mess_covariate.tif"
FLAGGED = "extrapolation.csv"


class ExtrapolationSummary(Summary):
    extrapolated_share: float

    def lines(self) -> Lines:
        text = "of the strata's area is outside the sampled conditions"
        return [("Extrapolation", f"{self.extrapolated_share:.2%} {text}")]

    def figures(self) -> Figures:
        return {"extrapolated %": 100 * self.extrapolated_share}

    def chapter(self, folder: Path) -> Chapter:
        table = read_own_table(folder / FLAGGED).drop(columns="code")
        table = table.assign(flagged_share=100 * table["flagged_share"]).set_axis(
            ["stratum", "area km²", "flagged km²", "flagged %", "mostly by"], axis=1
        )
        table = table.sort_values("flagged %", ascending=False)
        red = "In red cells some covariate is beyond all the samples. Do not trust the map there."
        cause = "The covariate that is least like the samples."
        blocks: list[Block] = [
            f"{self.lines()[0][1]}.",
            Picture.of(plot_extrapolation(folder / MESS, map_axes()), red),
            Picture.of(plot_classes(folder / CAUSE, map_axes()), cause),
            Table(table, "Flagged share of each stratum", folded=True),
        ]
        return Chapter("Extrapolation", blocks)
