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
    """A yearly index, and the model behind it.

    Attributes
    ----------
    table : DataFrame
        A row for each sampled year: `index`, `cv`, `lower`, `upper`, `n`, `positives`, the
        `nominal` mean, those scaled to their means, and a `flag`.
    family : str
        The family fitted.
    level : float
        Of the intervals.
    reason : str or None
        Why there is no index, if there is none.
    rmse : float
        Of the fitted catches, in the response's unit.
    comparison : DataFrame or None
        The families side by side, with `family="best"`.
    parts : dict
        The fitted "presence" and "positive" parts, or the one "count" part.
    warnings : list of str
        What was dropped, filled or assumed.
    """

    table: pd.DataFrame
    family: str
    level: float
    reason: str | None
    rmse: float
    comparison: pd.DataFrame | None = field(repr=False)
    parts: dict[str, Part] = field(repr=False)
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
        """Each part's, as R prints them: a level's difference from its term's first."""
        return _stacked({name: part.coefficients for name, part in self.parts.items()})

    def residuals(self, part: str, *, seed: int = 0) -> pd.DataFrame:
        """One part's residuals.

        Parameters
        ----------
        part : str
            A key of `parts`.
        seed : int, default 0
            For the randomised quantile residuals.

        Returns
        -------
        DataFrame
            `observed`, `fitted` and each kind of residual, indexed by the rows' numbers.
        """
        residuals = self.parts[part].residuals(seed)
        return residuals.set_axis(pd.Index(self._observations.rows[residuals.index], name="row"))

    def stock_synthesis(self, *, fleet: int = 1, month: float = 7) -> str:
        """The index's rows for a Stock Synthesis data file, with the closing row.

        Parameters
        ----------
        fleet : int, default 1
            The fleet's number in that file.
        month : float, default 7
            When the index is observed.

        Returns
        -------
        str
            Year, month, fleet, index and its standard error on the log scale.
        """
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
