"""The map under other conditions."""

from pathlib import Path

import pandas as pd

from habitatrf.report.chapters.map_chapter import plot_prediction
from habitatrf.report.chapters.strata_chapter import StrataSummary
from habitatrf.report.figures.map_plots import map_axes
from habitatrf.report.page import Chapter, Picture, Table
from habitatrf.report.summary import Lines, Summary

SCENARIOS = "scenarios"


class ScenarioSummary(Summary):
    scenarios: dict[str, dict[str, float]]  # km² of each class

    def lines(self) -> Lines:
        areas = self.scenarios.items()
        return [("Scenario", f"{name}: {describe_areas(own)}") for name, own in areas]

    def chapter(self, folder: Path, fitted: StrataSummary) -> Chapter:
        areas = {"as fitted": fitted.mapped_area_km2, **self.scenarios}
        table = pd.DataFrame(areas).T.rename_axis("scenario").reset_index()
        caption = "Square kilometres of the whole map, by the same cutoffs."
        pictures = [
            Picture.of(plot_prediction(folder / SCENARIOS / name, map_axes()), name)
            for name in self.scenarios
        ]
        return Chapter("Scenarios", [Table(table, caption), *pictures])


def describe_areas(areas: dict[str, float]) -> str:
    return "km² of " + ", ".join(f"{name} {area:,.0f}" for name, area in areas.items())
