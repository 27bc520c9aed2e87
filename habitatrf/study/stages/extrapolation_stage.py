"""The stage that maps where the model leaves the conditions that were sampled."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from habitatrf.errors import listing, warn
from habitatrf.insight import extrapolation_map, flagged_areas
from habitatrf.io.raster.geotiff import open_geotiff, with_sidecars, write_geotiff
from habitatrf.io.store.layer_store import LayerStore
from habitatrf.io.store.stack import open_stack
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.models.presence import EnsembleForest
from habitatrf.report.figures.map_plots import map_axes, plot_classes, plot_extrapolation
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.study.stage import Stage
from habitatrf.study.stages.fit_stage import MODEL, SAMPLES
from habitatrf.study.stages.stack_stage import STACK
from habitatrf.study.stages.strata_stage import STRATA_MAP, STRATA_TABLE

MESS, _RESPONSIBLE, _BY_STRATUM = "mess.tif", "mess_covariate.tif", "extrapolation.csv"
_WORRYING_SHARE, _NO_MESS = 0.1, -32768


def extrapolation_layers(model: EnsembleForest, results: Path, stack: xr.Dataset) -> xr.Dataset:
    """Against the samples of the run in `results`."""
    maps = extrapolation_map(model, read_own_table(results / SAMPLES), stack)
    whole = maps["mess"].data.map_blocks(_whole_percent, meta=np.empty((0, 0), np.int16))
    return maps.assign(mess=maps["mess"].copy(data=whole))


def write_extrapolation(store: LayerStore, maps: xr.Dataset, folder: Path) -> xr.Dataset:
    """Write both maps, and return them as they are stored."""
    store.write(store.lend(maps), description="Comparing with the samples")
    maps = maps.copy(data={name: store.open(str(name)) for name in maps})
    maps["mess"].attrs["_FillValue"] = _NO_MESS
    for name, layer in maps.items():
        write_geotiff(layer, folder / f"{name}.tif")
    return maps


def _whole_percent(mess: np.ndarray) -> np.ndarray:
    """Rounded down, so that a negative cell stays negative. The file is a tenth the size."""
    return np.fmax(np.floor(np.maximum(mess, _NO_MESS + 1)), _NO_MESS).astype(np.int16)


class ExtrapolationStage(Stage):
    """Apart from the stage that measures the strata, so that new cutoffs do not redo the maps."""

    name = "extrapolation"
    needs = ("predict",)
    uses = ("stack",)
    outputs = (MESS, *with_sidecars(_RESPONSIBLE))

    def wanted(self) -> bool:
        return self.study.insight.extrapolation

    def rides_along(self, model: EnsembleForest, stack: xr.Dataset) -> dict[str, xr.DataArray]:
        return self.store().lend(extrapolation_layers(model, self.run.folder, stack))

    def execute(self) -> dict[str, Any]:
        folder = self.run.folder
        maps = extrapolation_layers(
            EnsembleForest.load(folder / MODEL), folder, open_stack(folder / STACK)
        )
        write_extrapolation(self.store(), maps, folder)
        return {}


class FlaggingStage(Stage):
    name = "flagging"
    needs = ("extrapolation", "strata")
    outputs = (_BY_STRATUM,)

    def wanted(self) -> bool:
        return self.study.insight.extrapolation

    def execute(self) -> dict[str, Any]:
        folder, chunks = self.run.folder, self.run.frame.chunks
        mess, responsible, strata = (
            open_geotiff(folder / name, chunks=chunks) for name in (MESS, _RESPONSIBLE, STRATA_MAP)
        )
        responsible.attrs["class_names"] = list(self.study.covariates)
        maps = xr.Dataset({"mess": mess, "mess_covariate": responsible})
        table = flagged_areas(maps, strata, read_own_table(folder / STRATA_TABLE))
        write_table(table, folder / _BY_STRATUM)
        if len(worrying := table["stratum"][table["flagged_share"] > _WORRYING_SHARE]):
            warn(
                f"Over {_WORRYING_SHARE:.0%} of {listing(worrying, 5)} lies outside the conditions "
                f"that were sampled, so the map is a guess there. See {_BY_STRATUM}."
            )
        return {"extrapolated_share": table["flagged_km2"].sum() / table["area_km2"].sum()}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        share = summary["extrapolated_share"]
        return [
            ("Extrapolation", f"{share:.2%} of the strata's area is outside the sampled conditions")
        ]

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        folder = self.run.folder
        table = read_own_table(folder / _BY_STRATUM).drop(columns="code")
        table = table.assign(flagged_share=100 * table["flagged_share"]).set_axis(
            ["stratum", "area km²", "flagged km²", "flagged %", "mostly by"], axis=1
        )
        blocks: list[Block] = [
            f"{self.describe(summary)[0][1]}.",
            Picture.of(
                plot_extrapolation(folder / MESS, map_axes()),
                "In red cells some covariate is beyond all the samples. Do not trust the "
                "map there.",
            ),
            Picture.of(
                plot_classes(folder / _RESPONSIBLE, map_axes()),
                "The covariate that is least like the samples.",
            ),
            Table(
                table.sort_values("flagged %", ascending=False),
                "Flagged share of each stratum",
                folded=True,
            ),
        ]
        return [Chapter("Extrapolation", blocks)]
