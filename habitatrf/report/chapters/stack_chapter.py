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

    def chapter(self, stack: Path, categorical: list[str], meanings: dict[str, str]) -> Chapter:
        pictures = []
        for name, layer in self.covariates.items():
            ax = plot_covariate(stack, name, map_axes(5), categorical=name in categorical)
            sentences = [meanings[name]]
            if not (layer.units or meanings[name] or name in categorical):
                sentences.append("Its file states no unit; set its units in the study file.")
            if layer.filled_cells:
                sentences.append(
                    f"{layer.filled_cells:,} empty cells of the domain "
                    f"({layer.filled_cells / self.domain_cells:.1%}) were filled from nearby."
                )
            pictures.append(Picture.of(ax, " ".join(filter(None, sentences))))
        return Chapter("Covariates", [Gallery(pictures)])
