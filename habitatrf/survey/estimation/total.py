"""Total abundance from a stratified survey."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, note, warn
from habitatrf.survey.estimation.density_sources import LEFT_OUT, Remedies, full_names, with_sources
from habitatrf.survey.estimation.estimate import Estimate
from habitatrf.survey.estimation.expansion import Survey
from habitatrf.survey.fields import join_labels, optional_labels
from habitatrf.survey.measures import AREA, BARE_AREA, LENGTH, STRUCTURES
from habitatrf.survey.sample_table import SampleColumns, find_strata, read_samples
from habitatrf.survey.strata_table import read_strata, with_options
from habitatrf.tables.columns import filled_labels, has_column, source_of

_KIND_WORDS = {AREA: "km²", BARE_AREA: "units of area", LENGTH: "km", STRUCTURES: "structures"}


def estimate_total(
    samples: pd.DataFrame | Sequence[pd.DataFrame],
    strata: pd.DataFrame,
    estimator: str | Mapping[str, str] = "ratio",
    *,
    stratum: str | Sequence[str] = "stratum",
    count: str = "count",
    effort: str | None = None,
    effort_unit: str | None = None,
    size: str | None = None,
    size_unit: str | None = None,
    year: str | None = None,
    block: str = "block",
    calibration: Mapping[str, Sequence[float]] | None = None,
    design_effect: float | Mapping[str, float] | None = None,
    substitute: Mapping[str, str] | None = None,
    merge: Mapping[str, str] | None = None,
    leave_out: str | Sequence[str] = (),
    unsampled: str = "error",
    single_sample: str | None = None,
    density_per: str | None = None,
) -> Estimate:
    """Expand a survey's counts to the abundance of its strata.

    `samples` has the columns stratum, count and area, and `strata` has stratum and area, in the
    same unit. Columns that name their units, such as area_m2, area_km2, length_km and structures,
    are converted. Sites with an inclusion_probability are weighted by it.

    `estimator` is "ratio", "mean_density", "mean_per_unit" or "two_stage". `stratum`, `count`,
    `effort` (what a sample covered), `size` (of a stratum), `year` and `block` name other columns.
    Mappings are keyed by a stratum's name, or by a pattern such as "Texas*": `calibration` gives
    a factor and its SE, and `design_effect` multiplies a variance for the worst-case CV.

    A stratum with no samples must take another's density (`substitute`), pool its samples with
    another's (`merge`) or be left out (`leave_out`, or `unsampled="leave_out"` for all such). One
    with a single sample has no SE until `single_sample` is "conservative", "average" or "zero".

    >>> samples = pd.DataFrame({"stratum": [*"AABB"], "count": [1, 3, 8, 12], "area": 1.0})
    >>> strata = pd.DataFrame({"stratum": ["A", "B"], "area": [500, 100]})
    >>> estimate_total(samples, strata)
    Estimate(total=2,000, se=537, cv=0.268)
    """
    tables = [samples] if isinstance(samples, pd.DataFrame) else list(samples)
    if not tables or not all(isinstance(table, pd.DataFrame) for table in (*tables, strata)):
        raise InputError("samples and strata must be tables. Read them with habitatrf.read_table.")
    keys = [stratum] if isinstance(stratum, str) else list(stratum)
    year = year or _default_year(tables, strata)
    by_year = year if year and has_column(strata, year) else None
    known, groups = read_strata(strata, keys, by_year, size, size_unit)
    years = [_years(table, year, known) for table in tables]
    if year:
        known, groups = _for_each_year(known, groups, pd.concat(years))
    known = with_options(known, estimator, calibration or {}, _or_empty(design_effect))

    columns, spellings = SampleColumns(count, effort, effort_unit, block), {}
    for key in keys:
        spellings[key] = filled_labels(strata, key).unique()
    parts = []
    for table, own_years in zip(tables, years, strict=True):
        names = join_labels(filled_labels(table, key, spellings[key]) for key in keys)
        places = find_strata(table, own_years, names, known)
        parts.append(read_samples(table, places, known, columns))
    counted = pd.concat(parts, ignore_index=True)

    omitted = [leave_out] if isinstance(leave_out, str) else leave_out
    known = with_sources(
        known, counted, Remedies(substitute or {}, merge or {}, omitted, unsampled)
    )
    survey = Survey(known, groups, _without_left_out(counted, known), single_sample)
    return Estimate(survey, density_per)


def _or_empty(option: float | Mapping[str, float] | None) -> float | Mapping[str, float]:
    return {} if option is None else option


def _default_year(tables: list[pd.DataFrame], strata: pd.DataFrame) -> str | None:
    if all(has_column(table, "year") for table in (strata, *tables)):
        return "year"
    for table in tables:
        if (years := optional_labels(table, "year")).nunique() > 1:
            warn(
                f"{source_of(table)}: the years {listing(sorted(years.dropna().unique()))} are "
                'pooled into one estimate. For one a year, set `year = "year"`.'
            )
    return None


def _years(table: pd.DataFrame, year: str | None, strata: pd.DataFrame) -> pd.Series:
    if year is None:
        return pd.Series("", table.index, dtype=object)
    return filled_labels(table, year, strata["year"].unique())


def _for_each_year(
    strata: pd.DataFrame, groups: pd.DataFrame, surveyed: pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The strata of every year with a survey, in the order of the years."""
    years = sorted({*surveyed, *strata["year"][strata["known_total"].notna()]} - {""})
    if not years:
        raise InputError("There are no samples. Check the file and its filters.")
    if idle := sorted(set(strata["year"]) - {"", *years}):
        note(f"The strata of {listing(idle)} have no samples at all, and get no estimate.")
    places = [np.flatnonzero(strata["year"].isin(["", year])) for year in years]
    chosen = np.concatenate(places)
    strata = strata.iloc[chosen].assign(year=np.repeat(years, list(map(len, places))))
    return strata.reset_index(drop=True), groups.iloc[chosen].reset_index(drop=True)


def _without_left_out(samples: pd.DataFrame, strata: pd.DataFrame) -> pd.DataFrame:
    gone = strata["source"] == LEFT_OUT
    unused = gone.to_numpy()[samples["place"]]
    for (year, kind), part in strata[gone].groupby(["year", "kind"]):
        whole = strata["extent"][(strata["year"] == year) & (strata["kind"] == kind)].sum()
        warn(
            f"Left out: {listing(full_names(part))}. That is {part['extent'].sum():,.6g} "
            f"{_KIND_WORDS[kind]}, {part['extent'].sum() / whole:.2%} of all, whose fish are in "
            "no total."
        )
    if unused.any():
        warn(f"{unused.sum():,} samples lie in strata that are left out, and are not used.")
    return samples[~unused]
