"""The strata, with which a study's page opens."""

from pathlib import Path
from typing import Any

from habitatrf.io.tabular.table_files import read_own_table
from habitatrf.report.page import Block, Chapter, Facts, Picture, Table, Zoomable
from habitatrf.report.summary import Figures, Lines, Summary

STRATA_MAP = "strata.tif"
STRATA_TABLE = "strata.csv"
STRATA_PLOT = "strata.png"


class StrataSummary(Summary):
    n_strata: int
    strata_area_km2: dict[str, float]  # by class, from the lowest
    mapped_area_km2: dict[str, float]
    strata_sized_for: dict[str, Any] = {}  # the design's goal, by which small ones were merged

    def lines(self) -> Lines:
        if len(self.strata_area_km2) > 8:
            return [("Strata", f"{self.n_strata}, from {len(self.strata_area_km2)} classes")]
        areas = ", ".join(
            f"{name}{':' * name[-1].isdigit()} {_km2(area)}"
            for name, area in self.strata_area_km2.items()
        )
        return [("Strata", f"{self.n_strata}, with km² of {areas}")]

    def facts(self) -> Lines:
        area, (*_, (top, high)) = sum(self.strata_area_km2.values()), self.strata_area_km2.items()
        return [
            ("Strata", f"{self.n_strata}\n{_km2(area)} km² in all"),
            (
                "High habitat" if top == "high" else "Richest class",
                f"{_km2(high)} km²\n{high / area:.1%} of the strata",
            ),
        ]

    def figures(self) -> Figures:
        return {"top class km²": list(self.strata_area_km2.values())[-1]}

    def chapter(self, folder: Path, facts: Lines, zoomable: str) -> Chapter:
        table, classes = read_own_table(folder / STRATA_TABLE), list(self.strata_area_km2)
        areas = table.pivot_table("area_km2", "region", "habitat", "sum", sort=False)
        if merged := sorted(set(areas) - set(classes)):
            areas["merged classes"], classes = (
                areas[merged].sum(axis=1),
                [*classes, "merged classes"],
            )
        areas = areas.reindex(columns=classes).fillna(0).assign(all=lambda own: own.sum(axis=1))
        if len(areas) > 1:
            areas.loc["All regions"] = areas.sum()
        caption = "Region by depth band by habitat class. Open maps.qgs in QGIS for every cell."
        blocks: list[Block] = [
            Facts(facts),
            Zoomable(zoomable, Picture(folder / STRATA_PLOT, caption)),
            Table(areas.reset_index(), "Square kilometres of each habitat class."),
            Table(table, "Every stratum", folded=True),
        ]
        return Chapter("Result", blocks)


def _km2(area: float) -> str:
    return f"{area:,.{0 if area >= 100 else 2}f}"
