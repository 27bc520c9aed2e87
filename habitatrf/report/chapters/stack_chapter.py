"""What the stack holds, and a map of each layer."""

from pathlib import Path

from habitatrf.report.figures.map_plots import map_axes, plot_covariate
from habitatrf.report.page import Chapter, Gallery, Picture
from habitatrf.report.summary import Lines, Summary


class LayerSummary(Summary):
    valid_cells: int
    filled_cells: int = 0
    actual_range: tuple[float, float] | None = None
    units: str = ""


class StackSummary(Summary):
    shape: tuple[int, int]
    domain_cells: int
    covariates: dict[str, LayerSummary]

    def lines(self) -> Lines:
        rows, columns = self.shape
        return [("Stack", f"{len(self.covariates)} covariates on {rows:,} x {columns:,} cells")]

    def chapter(self, stack: Path, categorical: list[str], distances: list[str]) -> Chapter:
        pictures = []
        for name, layer in self.covariates.items():
            ax = plot_covariate(stack, name, map_axes(5), categorical=name in categorical)
            filled = f"{layer.filled_cells:,} empty cells were filled from their neighbours."
            caption = "Distance to the nearest." * (name in distances)
            pictures.append(Picture.of(ax, filled if layer.filled_cells else caption))
        return Chapter("Covariates", [Gallery(pictures)])
