"""An abundance estimate, and its sums over any grouping of the strata."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, warn
from habitatrf.survey.estimation.cross_checks import compare_classes, compare_estimators
from habitatrf.survey.estimation.density_sources import LEFT_OUT, full_names
from habitatrf.survey.estimation.expansion import Survey, expand
from habitatrf.survey.estimation.uncertainty import (
    lognormal_interval,
    rests_on_few,
    sampling_parts,
    satterthwaite,
    variance_of_sum,
)
from habitatrf.survey.fields import Arrays, arrays_of, take
from habitatrf.survey.measures import AREA, BARE_AREA, KINDS, LENGTH, STRUCTURES, parse_amount
from habitatrf.tables.columns import find_column, has_column, labels, plain_label

TOTAL = "Total"
PER_SAMPLE = "sample"
SAMPLED = {AREA: "sampled_km2", BARE_AREA: "sampled_area", LENGTH: "sampled_km"}
_DENSITY_UNITS = {
    AREA: ("100m2", 1e-4),
    BARE_AREA: ("unit of area", 1.0),
    LENGTH: ("km", 1.0),
    STRUCTURES: ("structure", 1.0),
}


def _overall(name: str, doc: str) -> property:
    def get(estimate: "Estimate") -> float:
        if len(estimate.years) > 1:
            raise InputError('Each year has its own total. Get them with .by("year").')
        return float(estimate._whole.get(name, estimate._whole["cv"]).iloc[0])

    return property(get, doc=doc)


class Estimate:
    """What `estimate_total` returns. Every CV is a fraction, and every interval is 95%.

    `total`, `se`, `cv`, `lower`, `upper` and `worst_cv` are those of all strata together. With
    several years, use `by("year")`.

    Parameters
    ----------
    survey : Survey
        The tables as `estimate_total` has checked them.
    density_per : str, optional
        As in `estimate_total`.

    Attributes
    ----------
    years : list of str
        The years that have an estimate; empty for a survey without years.
    """

    def __init__(self, survey: Survey, density_per: str | None = None) -> None:
        self._survey, self._rows = survey, expand(survey)
        self._arrays = arrays_of(self._rows)
        self._kinds = [kind for kind in KINDS if kind in set(self._rows["kind"])]
        self._density_per = density_per
        self._density_units = dict(_DENSITY_UNITS)
        if density_per not in (None, PER_SAMPLE):
            kind, amount = parse_amount(str(density_per), "density_per")
            if kind not in self._kinds:
                raise InputError(f"density_per = {density_per!r}: no stratum has such a unit.")
            self._density_units[kind] = (str(density_per), amount)
        self.years = [year for year in self._rows["year"].unique() if year]
        _warn_if_on_few(self._rows)

    def __repr__(self) -> str:
        if len(self.years) > 1:
            return f"Estimate({len(self.years)} years)"
        return f"Estimate(total={self.total:,.0f}, se={self.se:,.0f}, cv={self.cv:.3f})"

    total = _overall("total", "The abundance, in the unit of the counts.")
    se = _overall("se", "Its standard error. NaN while a stratum has one sample and no rule.")
    cv = _overall("cv", "The standard error over the total.")
    lower = _overall("lower", "The lower limit of its lognormal interval, widened by Student's t.")
    upper = _overall("upper", "The upper limit.")
    worst_cv = _overall("worst_cv", "The CV with each variance times its `design_effect`.")

    @cached_property
    def by_stratum(self) -> pd.DataFrame:
        """A row for each stratum; with one year, `.loc[name]` finds it."""
        sums = self.by("stratum")
        places = self._rows.index
        others = self._survey.groups.loc[places].reset_index(drop=True)
        others = others.drop(columns=sums.columns, errors="ignore")
        others["estimator"] = self._rows["estimator"].to_numpy()
        names = 1 + bool(self.years)
        table = pd.concat([sums.iloc[:, :names], others, sums.iloc[:, names:]], axis=1)
        table["flags"] = self._rows["flags"].to_numpy()
        return table if len(self.years) > 1 else table.set_axis(table["stratum"].tolist())

    @property
    def left_out(self) -> pd.DataFrame:
        """The strata that are in no total, with their sizes."""
        strata = self._survey.strata.query(f"source == {LEFT_OUT}")
        sizes = {kind: strata["extent"].where(strata["kind"] == kind) for kind in KINDS}
        table = strata[["year", "stratum"] if self.years else ["stratum"]].assign(**sizes)
        unused = [kind for kind in KINDS if table[kind].isna().all()]
        return table.drop(columns=unused).reset_index(drop=True)

    @property
    def groupings(self) -> list[str]:
        """The columns that `by` and `table` can group by, besides stratum and year."""
        return list(self._survey.groups.columns)

    def by(self, *columns: str) -> pd.DataFrame:
        """Sums over the strata that agree in some columns. Years are never added together.

        Parameters
        ----------
        *columns : str
            Any of `groupings`, "stratum" and "year". With none, all strata make one sum.

        Returns
        -------
        pandas.DataFrame
            A row for each group: its size, `n`, `density`, `total`, `se`, `cv`, `lower`, `upper`
            and `flags`.
        """
        keys = self._keys(columns)
        return self._frame([self._sum(keys, at, keys.shape[1]) for at in _groups(keys)])

    def table(self, *columns: str) -> pd.DataFrame:
        """As `by`, with a row "Total" to close each group: the layout of a published table.

        Parameters
        ----------
        *columns : str
            The columns to group by, the outermost first.

        Returns
        -------
        pandas.DataFrame
            The columns of `by`.
        """
        keys = self._keys(columns)

        def rows(at: np.ndarray, depth: int) -> list[dict[str, Any]]:
            if depth == keys.shape[1]:
                return [self._sum(keys, at, depth)]
            parts = [at[part] for part in _groups(keys.iloc[at, [depth]])]
            closing = [] if self.years and depth == 0 else [self._sum(keys, at, depth)]
            return [row for part in parts for row in rows(part, depth + 1)] + closing

        return self._frame(rows(np.arange(len(keys)), 0))

    def compare_estimators(self) -> pd.DataFrame:
        """The total as chosen, and with each estimator in every stratum.

        Returns
        -------
        pandas.DataFrame
            `total`, `se`, `cv` and the relative `change` from the chosen total, by `estimator`.
        """
        return compare_estimators(self._survey)

    def compare_classes(self) -> pd.DataFrame:
        """The total with and without the habitat classes, and the variance that they save.

        Returns
        -------
        pandas.DataFrame
            `total`, `se`, `cv` and `change` for each `analysis`. `variance_saved` is the share of
            the variance that as many sites, spread at random over the classes, would have had.
            It is empty if the strata have no column `habitat` that splits any of them.
        """
        return compare_classes(self._survey)

    @cached_property
    def _whole(self) -> pd.DataFrame:
        return self.by()

    def _keys(self, columns: tuple[str, ...]) -> pd.DataFrame:
        known = self._survey.groups.loc[self._rows.index].assign(stratum=self._rows["stratum"])
        known.attrs["source"] = "The table of strata"
        keys = self._rows[["year"] if self.years else []].copy()
        for name in columns:
            if plain_label(name) != "year":
                keys[find_column(known, name)] = labels(known, name).fillna("(blank)")
            elif not self.years and not has_column(known, name):
                raise InputError("To group by year, set year to the samples' column of years.")
        return keys

    def _sum(self, keys: pd.DataFrame, at: np.ndarray, depth: int) -> dict[str, Any]:
        """The row for the strata at these positions, which share their first `depth` keys."""
        rows = take(self._arrays, at)
        total, variance = rows["total"].sum(), variance_of_sum(rows)
        error, effects = np.sqrt(variance), np.sqrt(rows["design_effect"])
        worst = variance_of_sum(rows, effects) if (effects > 1).any() else variance
        relative = 1 / total if total else np.nan
        lower, upper = lognormal_interval(
            total, error, satterthwaite(variance, sampling_parts(rows))
        )
        names = [*(keys.iat[at[0], place] for place in range(depth)), TOTAL, *[""] * keys.shape[1]]
        return {
            **dict(zip(keys.columns, names, strict=False)),
            **self._sizes(rows),
            **self._density(rows, total, error),
            "total": total,
            "se": error,
            "cv": error * relative,
            "lower": lower,
            "upper": upper,
            "worst_cv": np.sqrt(worst) * relative,
            "flags": _count_flags(rows),
        }

    def _sizes(self, rows: Arrays) -> dict[str, float]:
        def add(column: str, kind: str) -> float:
            amounts = rows[column][rows["kind"] == kind]
            return amounts.sum() if len(amounts) else np.nan

        sizes = {kind: add("extent", kind) for kind in self._kinds} | {"n": rows["n"].sum()}
        return sizes | {SAMPLED[kind]: add("sampled", kind) for kind in sizes if kind in SAMPLED}

    def _density(self, rows: Arrays, total: float, error: float) -> dict[str, Any]:
        kinds = pd.unique(rows["kind"])
        if len(kinds) > 1:
            return {"density": np.nan, "density_se": np.nan, "density_per": ""}
        label, amount = self._density_units[kinds[0]]
        if self._density_per == PER_SAMPLE:
            alike = take(self._arrays, self._arrays["kind"] == kinds[0])
            label, amount = PER_SAMPLE, alike["sampled"].sum() / (alike["n"].sum() or np.nan)
        scale = amount / rows["extent"].sum()
        return {"density": total * scale, "density_se": error * scale, "density_per": label}

    def _frame(self, rows: list[dict[str, Any]]) -> pd.DataFrame:
        table = pd.DataFrame(rows)
        return table if (self._rows["design_effect"] > 1).any() else table.drop(columns="worst_cv")


def _warn_if_on_few(rows: pd.DataFrame) -> None:
    """Name the stratum with the most variance, in each year that rests on a few samples."""
    places = [
        (own["scale"] ** 2 * own["variance"]).idxmax()
        for _, own in rows.groupby("year")
        if rests_on_few(sampling_parts(arrays_of(own)))
    ]
    if places:
        warn(
            "A few samples hold most of the variance, chiefly in the stratum "
            f"{listing(full_names(rows)[places])}. With catches so patchy the SE is itself unsure, "
            "and a 95% interval covers about 90%. Check the largest catches; keep them if real."
        )


def _groups(keys: pd.DataFrame) -> list[np.ndarray]:
    """Positions of the rows with equal keys, in the order in which each first appears."""
    if not keys.shape[1]:
        return [np.arange(len(keys))]
    numbers = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    return [np.flatnonzero(numbers == number) for number in range(numbers.max() + 1)]


def _count_flags(rows: Arrays) -> str:
    found = {
        "borrowed": rows["borrows"].sum(),
        "all zeros": ((rows["value"] == 0) & (rows["source_n"] > 0)).sum(),
        "one sample": (rows["source_n"] == 1).sum(),
    }
    strata = len(rows["n"])
    return "; ".join(
        flag if strata == 1 else f"{flag} in {count} of {strata} strata"
        for flag, count in found.items()
        if count
    )
