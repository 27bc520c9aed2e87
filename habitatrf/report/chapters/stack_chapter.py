"""What the stack holds, and a map of each layer."""

from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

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

    def chapter(
        self, stack: Path, categorical: list[str], meanings: dict[str, str], kept: Path
    ) -> Chapter:
        pictures: list[Picture] = []
        for name, layer in self.covariates.items():
            sentences = [meanings[name]]
            if not (layer.units or meanings[name] or name in categorical):
                sentences.append("Its file states no unit; set its units in the study file.")
            if layer.filled_cells:
                sentences.append(
                    f"{layer.filled_cells:,} empty cells of the domain "
                    f"({layer.filled_cells / self.domain_cells:.1%}) were filled from nearby."
                )
            draw, caption = (
                partial(_draw, stack, name, name in categorical),
                " ".join(filter(None, sentences)),
            )
            pictures.append(Picture.kept(draw, kept / f"{len(pictures)}.png", caption, name))
        return Chapter("Covariates", [Gallery(pictures)])


def _draw(stack: Path, name: str, categorical: bool) -> Axes:
    return plot_covariate(stack, name, map_axes(5), categorical=categorical)
