"""A fitted index."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from habitatrf.errors import InputError
from habitatrf.indices.index_data import Observations
from habitatrf.indices.parts import Part
from habitatrf.indices.yearly import log_scale_se


@dataclass(frozen=True)
class IndexFit:
    table: pd.DataFrame  # a row for each sampled year
    family: str
    level: float  # of the intervals
    reason: str | None  # why there is no index
    rmse: float
    comparison: pd.DataFrame | None = field(repr=False)  # of the families, for family="best"
    parts: dict[str, Part] = field(repr=False)  # "presence" and "positive", or "count"
    warnings: list[str] = field(repr=False)
    _observations: Observations = field(repr=False)

    @property
    def every_year(self) -> pd.DataFrame:
        """`table` with a row, blank and flagged, for each year between that was not sampled."""
        years = pd.RangeIndex(self.table["year"].min(), self.table["year"].max() + 1, name="year")
        tallies = ["n", "positives", "censored"]
        table = self.table.set_index("year").reindex(years).reset_index()
        table[tallies] = table[tallies].fillna(0).astype(int)
        return table.fillna({"flag": "not sampled"})

    @property
    def rejected(self) -> pd.DataFrame:
        """The `row` and `reason` of each row that could not be used."""
        return self._observations.rejected

    @property
    def deviance_table(self) -> pd.DataFrame:
        """Every candidate of every step, for each part."""
        return _stacked({name: part.deviance_table for name, part in self.parts.items()})

    @property
    def means(self) -> pd.DataFrame:
        """Each part's least-squares means, on the link scale."""
        return _stacked({name: part.means for name, part in self.parts.items()})

    @property
    def coefficients(self) -> pd.DataFrame:
        return _stacked({name: part.coefficients for name, part in self.parts.items()})

    def residuals(self, part: str, *, seed: int = 0) -> pd.DataFrame:
        """One part's residuals, indexed by the rows' numbers."""
        residuals = self.parts[part].residuals(seed)
        return residuals.set_axis(pd.Index(self._observations.rows[residuals.index], name="row"))

    def stock_synthesis(self, *, fleet: int = 1, month: float = 7) -> str:
        """The index's rows for a Stock Synthesis data file, with the closing row."""
        if self.reason:
            raise InputError(f"There is no index to write: {self.reason}.")
        table = self.table.dropna(subset="index")
        errors = log_scale_se(table["cv"].to_numpy())
        rows = [
            f"{year} {month:g} {fleet} {index:.6g} {error:.6g}"
            for year, index, error in zip(table["year"], table["index"], errors, strict=True)
        ]
        return "\n".join(["#_year month fleet index se_log", *rows, "-9999 0 0 0 0", ""])


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if not tables:
        return pd.DataFrame({"part": np.array([], dtype=str)})
    return pd.concat(tables, names=["part"]).reset_index("part").reset_index(drop=True)
