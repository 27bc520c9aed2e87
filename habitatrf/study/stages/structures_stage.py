"""The stage that writes the merged structures, and counts them in each stratum."""

from pathlib import Path
from typing import Any

import pandas as pd

from habitatrf.covariates.structure_sizes import SIZES
from habitatrf.covariates.structures import MergedStructures
from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.io.vector.vectors import write_vectors
from habitatrf.report.page import Chapter, Table
from habitatrf.study.stage import Stage
from habitatrf.study.stages.strata_stage import STRATA_MAP
from habitatrf.survey.estimation.structure_strata import count_structures
from habitatrf.survey.strata_map import StrataMap

STRUCTURE_COUNTS, _SUMMARY = "structure_counts.csv", "structure_registers.csv"
_TABLE, _LAYER, _REJECTED = "structures.csv", "structures.gpkg", "structures_rejected.csv"


def write_structures(merged: MergedStructures, strata: Path | None, folder: Path) -> dict[str, Any]:
    """Write the layer, the fate of every row and, given `strata`, the counts in each stratum."""
    structures = merged.structures
    write_vectors(structures, folder / _LAYER)
    write_table(pd.DataFrame(structures.drop(columns="geometry")), folder / _TABLE)
    write_table(merged.rejected, folder / _REJECTED)
    write_table(merged.summary, folder / _SUMMARY)
    if strata:
        write_table(count_structures(structures, StrataMap.open(strata)), folder / STRUCTURE_COUNTS)
    totals = merged.summary.drop(columns="register").sum().to_dict()
    return totals | {"sized_by": structures["sized_by"].value_counts().to_dict()}


def describe_structures(totals: dict[str, Any]) -> list[tuple[str, str]]:
    sizes = ", ".join(f"{totals[size]:,} {size}" for size in SIZES)
    ways = ", ".join(f"{way} ({count:,})" for way, count in totals["sized_by"].items())
    return [
        ("Structures", f"{totals['kept']:,} of {totals['read']:,} rows kept: {sizes}"),
        ("", f"  sized by: {ways}"),
    ]


class StructuresStage(Stage):
    name = "structures"
    needs = ("strata",)
    outputs = (_TABLE, _LAYER, _REJECTED, _SUMMARY, STRUCTURE_COUNTS)

    def wanted(self) -> bool:
        return self.study.structures is not None

    def settings(self) -> Any:
        return self.study.structures

    def prepare(self) -> list[str]:
        return [f"Structures: {len(self.run.structures.structures):,} after merging"]

    def execute(self) -> dict[str, Any]:
        folder = self.run.folder
        return {"structures": write_structures(self.run.structures, folder / STRATA_MAP, folder)}

    def describe(self, summary: dict[str, Any]) -> list[tuple[str, str]]:
        return describe_structures(summary["structures"])

    def chapters(self, summary: dict[str, Any]) -> list[Chapter]:
        ways = pd.DataFrame(summary["structures"]["sized_by"].items(), columns=["sized by", "n"])
        tables = [
            Table(
                read_own_table(self.run.folder / _SUMMARY), "What became of each register's rows."
            ),
            Table(ways, "How the structures were sized."),
            Table(read_own_table(self.run.folder / STRUCTURE_COUNTS), "By stratum", folded=True),
        ]
        return [Chapter("Structures", tables)]
