"""How many sites each design would have needed."""

from pathlib import Path
from typing import Self

import pandas as pd

from habitatrf.io.tabular.table_files import read_own_table, write_table
from habitatrf.report.figures.design_plots import plot_backtest
from habitatrf.report.figures.images import save_png
from habitatrf.report.page import Block, Chapter, Picture, Table
from habitatrf.report.summary import Lines, Summary
from habitatrf.survey.design.backtests import Backtest

TABLE, BY_YEAR, _PLOT = "backtest.csv", "backtest_by_year.csv", "backtest.png"
OUTPUTS: tuple[str, ...] = (TABLE, BY_YEAR, _PLOT)
_LIMITS = (
    "The later samples stand for the area, so the figures hold for ground like that which was "
    "sampled, with covariates as good on the map as at the samples. They count sites, not steaming "
    "time. Optimal strata serve one species; shared strata serve all of these in one survey. The "
    "three classes are the published ones, with Neyman allocation on raw sds."
)


class BacktestSummary(Summary):
    section = "backtest"
    baseline: str
    trained: list[float]
    tested: list[float]
    verdicts: dict[str, str]

    @classmethod
    def written(cls, found: Backtest, folder: Path) -> Self:
        write_table(found.summary, folder / TABLE)
        write_table(found.by_year, folder / BY_YEAR)
        save_png(plot_backtest(found.summary, found.by_year, found.baseline), folder / _PLOT)
        return cls(**{key: getattr(found, key) for key in cls.model_fields})

    def lines(self) -> Lines:
        return [
            ("Backtest", f"planned on {_span(self.trained)}, tested on {_span(self.tested)}")
        ] + [("", f"{name}. {text}") for name, text in self.verdicts.items()]

    def main_table(self, folder: Path) -> pd.DataFrame:
        """The sites of a usual year, by species and design."""
        return _side_by_side(read_own_table(folder / TABLE), ["species"])

    def chapter(self, folder: Path) -> Chapter:
        whole, by_year = read_own_table(folder / TABLE), read_own_table(folder / BY_YEAR)
        same = f"Sites for the CV that {self.baseline} gave"
        blocks: list[Block] = [
            f"Designs were planned on {_span(self.trained)}, and tested on {_span(self.tested)}.",
            *(f"{name}. {text}" for name, text in self.verdicts.items()),
            Table(self.main_table(folder), f"{same}, in a year of the usual size."),
            Picture.of(
                plot_backtest(whole, by_year, self.baseline),
                "All the later years together, with a 95% interval. Each tick is one year.",
            ),
            _LIMITS,
            Table(_side_by_side(by_year, ["species", "year"]), f"{same}, by year", folded=True),
            Table(whole, "Shares, intervals and the worst years", folded=True),
        ]
        return Chapter("Backtest", blocks)


def _side_by_side(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    sites = table.pivot_table("sites", keys, "design", sort=False)
    return sites.astype("Int64").rename_axis(columns=None).reset_index()


def _span(years: list[float]) -> str:
    return "-".join(f"{year:g}" for year in sorted({years[0], years[-1]}))
