"""The table, figures and chapter of selectivity curves."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from habitatrf.indices.selectivity import Selectivity
from habitatrf.io.tabular.table_files import write_table
from habitatrf.report.figures import index_plots
from habitatrf.report.figures.style import new_axes
from habitatrf.report.page import Chapter, Gallery, Picture, Table


def write_selectivity(fits: Sequence[Selectivity], folder: Path) -> Chapter:
    table = selectivity_table(fits)
    write_table(table, folder / "selectivity.csv")
    pictures = [
        Picture.saved(
            index_plots.plot_selectivity(fit, new_axes()),
            folder / f"selectivity_{fit.shape}.png",
            f"The {fit.shape} curve.",
        )
        for fit in fits
    ]
    caption = "A dome times its scalar peaks at 1. SEs are those of least squares on the bins."
    return Chapter("Selectivity", [Gallery(pictures), Table(table, caption)])


def selectivity_table(fits: Sequence[Selectivity]) -> pd.DataFrame:
    rows = [(fit.shape, *row) for fit in fits for row in fit.parameters.itertuples(index=False)]
    rows += [(fit.shape, "scalar", fit.scalar, None) for fit in fits if fit.shape == "dome"]
    return pd.DataFrame(rows, columns=["shape", "parameter", "estimate", "se"])
