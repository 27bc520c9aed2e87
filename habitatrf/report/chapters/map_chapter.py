"""The predicted map, and its spread."""

from pathlib import Path

from matplotlib.axes import Axes

from habitatrf.report.figures.density_plots import plot_density, plot_density_spread
from habitatrf.report.figures.map_plots import map_axes, plot_probability, plot_uncertainty
from habitatrf.report.page import Chapter, Picture
from habitatrf.report.summary import Lines, Summary

PROBABILITY, DENSITY = "probability.tif", "density.tif"
RANKS = "the probability ranks places and is no calibrated frequency"


class MapSummary(Summary):
    mapped_cells: int
    map_shows: str = RANKS

    def lines(self) -> Lines:
        return [("Map", f"{self.mapped_cells:,} cells; {self.map_shows}")]

    def chapter(self, folder: Path, kept: Path) -> Chapter:
        quantity = "density" if (folder / DENSITY).exists() else "probability"
        plot = plot_density_spread if quantity == "density" else plot_uncertainty
        mean = Picture(
            folder / f"{quantity}.png", f"The mean over the folds' models: {self.map_shows}."
        )
        spread = Picture.kept(
            lambda: plot(folder / f"{quantity}_sd.tif", map_axes()),
            kept / "spread.png",
            "How far those models differ. It shows stability, and is no confidence interval.",
        )
        return Chapter(quantity.capitalize(), [mean, spread])


def plot_prediction(folder: Path, ax: Axes) -> Axes:
    """Whichever map a run or a scenario wrote there."""
    if (folder / DENSITY).exists():
        return plot_density(folder / DENSITY, ax)
    return plot_probability(folder / PROBABILITY, ax)
