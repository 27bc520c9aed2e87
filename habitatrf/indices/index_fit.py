"""A fitted index."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from habitatrf.errors import InputError
from habitatrf.glm.reml import FLAT_ENOUGH
from habitatrf.indices.area.totals import Totals
from habitatrf.indices.formulas.sample_places import Places
from habitatrf.indices.index_data import Observations
from habitatrf.indices.indexer import Indexer, influence, smoothing_table
from habitatrf.indices.parts import Part
from habitatrf.indices.scoring import aic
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
    held_out_deviance : float
        With `folds`: the mean Tweedie deviance, at power 1.5, of samples held out of the fit.
        Lower is better, in any family.
    design_based : DataFrame or None
        With `strata` or a `grid`: each year's `mean`, `total` and `cv` from the samples alone.
    places : object or None
        With a field or a grid: `x` and `y` name the coordinates, and `centre` is the middle of
        their projection if they are degrees.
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
    _: KW_ONLY
    held_out_deviance: float = np.nan
    design_based: pd.DataFrame | None = field(default=None, repr=False)
    places: Places | None = field(default=None, repr=False)
    _indexer: Indexer | None = field(default=None, repr=False)
    _totals: Totals | None = field(default=None, repr=False)
    _points: np.ndarray | None = field(default=None, repr=False)

    @property
    def aic(self) -> float:
        """With effective degrees of freedom. Families of counts compare only with each other."""
        return aic(list(self.parts.values()))

    @property
    def converged(self) -> bool:
        """Whether there is an index, and every part's coefficients and smoothing came to rest."""
        return not self.reason and all(
            part.solution.gradient <= FLAT_ENOUGH for part in self.parts.values()
        )

    @property
    def smoothing(self) -> pd.DataFrame:
        """Each penalised term's `edf`; a random one's `sd` (link scale); a field's `range`."""
        return _stacked({name: smoothing_table(part) for name, part in self.parts.items()})

    @property
    def regions(self) -> pd.DataFrame | None:
        """With `region`: each year's and region's `index`, `cv`, `lower` and `upper`."""
        return self._totals.sums if self._totals and len(self._totals.sums) else None

    @property
    def centre_of_gravity(self) -> pd.DataFrame | None:
        """With a grid: each year's `x` and `y`, and their SEs, in the samples' coordinates."""
        return self._totals.centres if self._totals else None

    @property
    def maps(self) -> pd.DataFrame | None:
        """With a grid: the `density` for each year and cell, with its `x`, `y` and `area`."""
        return self._totals.maps if self._totals else None

    @property
    def influence(self) -> pd.DataFrame:
        """By part, term and year, the factor by which what was sampled raised the nominal value."""
        return _stacked({name: influence(part) for name, part in self.parts.items()})

    @cached_property
    def steps(self) -> pd.DataFrame:
        """By year, the scaled index as each term joins the model. It takes a fit for each."""
        if self.reason or not self._indexer:
            raise InputError(f"There is no index: {self.reason}.")
        return self._indexer.steps(list(self.parts.values()), self.table.set_index("year")["index"])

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
            `observed`, `fitted` and each kind of residual, indexed by the rows' numbers. With a
            field or a grid, `x` and `y` too.
        """
        residuals = self.parts[part].residuals(seed)
        if self._points is not None:
            residuals[["x", "y"]] = self._points[residuals.index]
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
    tables = {name: table for name, table in tables.items() if len(table)}
    if not tables:
        return pd.DataFrame({"part": np.array([], dtype=str)})
    return pd.concat(tables, names=["part"]).reset_index("part").reset_index(drop=True)
