"""The predicted map, and its spread."""

from pathlib import Path

from habitatrf.report.figures.map_plots import map_axes, plot_probability, plot_uncertainty
from habitatrf.report.page import Chapter, Picture
from habitatrf.report.summary import Lines, Summary

PROBABILITY = "probability.tif"


class MapSummary(Summary):
    mapped_cells: int

    def lines(self) -> Lines:
        caveat = "the probability ranks places and is no calibrated frequency"
        return [("Map", f"{self.mapped_cells:,} cells; {caveat}")]

    def chapter(self, folder: Path) -> Chapter:
        mean = plot_probability(folder / PROBABILITY, map_axes())
        sd = plot_uncertainty(folder / "probability_sd.tif", map_axes())
        captions = {
            mean: "The mean over forests. It ranks places, and is no calibrated frequency.",
            sd: "How far the forests differ. It shows stability, and is no confidence interval.",
        }
        return Chapter("Probability", [Picture.of(*pair) for pair in captions.items()])
