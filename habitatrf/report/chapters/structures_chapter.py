"""What became of the registers of structures."""

from pathlib import Path

import pandas as pd

from habitatrf.covariates.structure_sizes import SIZES
from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.page import Chapter, Table
from habitatrf.report.summary import Lines, Summary

STRUCTURE_COUNTS = "structure_counts.csv"
REGISTERS = "structure_registers.csv"


class StructuresSummary(Summary, extra="allow"):  # the rows of each other fate, and of each size
    section = "structures"
    read: int
    kept: int
    sized_by: dict[str, int]

    def lines(self) -> Lines:
        sizes = ", ".join(f"{getattr(self, size):,} {size}" for size in SIZES)
        ways = ", ".join(f"{way} ({count:,})" for way, count in self.sized_by.items())
        kept = f"{self.kept:,} of {self.read:,} rows kept: {sizes}"
        return [("Structures", kept), ("", f"  sized by: {ways}")]

    def chapter(self, folder: Path) -> Chapter:
        ways = pd.DataFrame(self.sized_by.items(), columns=["sized by", "n"])
        tables = [
            Table(read_own_table(folder / REGISTERS), "What became of each register's rows."),
            Table(ways, "How the structures were sized."),
            Table(read_own_table(folder / STRUCTURE_COUNTS), "By stratum", folded=True),
        ]
        return Chapter("Structures", tables)
