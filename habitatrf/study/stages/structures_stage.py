"""The stage that writes the merged structures, and counts them in each stratum."""

from pathlib import Path

import pandas as pd

from habitatrf.covariates.structures import MergedStructures
from habitatrf.io.tabular.table_files import write_table
from habitatrf.io.vector.vectors import write_vectors
from habitatrf.report.chapters.strata_chapter import STRATA_MAP
from habitatrf.report.chapters.structures_chapter import (
    REGISTERS,
    STRUCTURE_COUNTS,
    StructuresSummary,
)
from habitatrf.report.page import Chapter
from habitatrf.study.stage import Stage
from habitatrf.survey.estimation.structure_strata import count_structures
from habitatrf.survey.strata_map import StrataMap

_TABLE, _LAYER, _REJECTED = "structures.csv", "structures.gpkg", "structures_rejected.csv"


def write_structures(
    merged: MergedStructures, strata: Path | None, folder: Path
) -> StructuresSummary:
    """Write the layer, the fate of every row and, given `strata`, the counts in each stratum."""
    structures = merged.structures
    write_vectors(structures, folder / _LAYER)
    write_table(pd.DataFrame(structures.drop(columns="geometry")), folder / _TABLE)
    write_table(merged.rejected, folder / _REJECTED)
    write_table(merged.summary, folder / REGISTERS)
    if strata:
        write_table(count_structures(structures, StrataMap.open(strata)), folder / STRUCTURE_COUNTS)
    totals = merged.summary.drop(columns="register").sum().to_dict()
    sized_by = structures["sized_by"].value_counts().to_dict()
    return StructuresSummary(**totals, sized_by=sized_by)


class StructuresStage(Stage):
    name = "structures"
    needs = ("strata",)
    outputs = (_TABLE, _LAYER, _REJECTED, REGISTERS, STRUCTURE_COUNTS)
    summary: StructuresSummary

    def prepare(self) -> list[str]:
        return [f"Structures: {len(self.run.structures.structures):,} after merging"]

    def execute(self) -> StructuresSummary:
        return write_structures(self.run.structures, self.run.folder / STRATA_MAP, self.run.folder)

    def chapters(self) -> list[Chapter]:
        return [self.summary.chapter(self.run.folder)]
