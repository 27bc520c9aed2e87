"""Total abundance from a stratified survey."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, note, require_choice, warn
from habitatrf.options import Column, Columns
from habitatrf.survey.estimation.density_sources import LEFT_OUT, Remedies, full_names, with_sources
from habitatrf.survey.estimation.estimate import Estimate
from habitatrf.survey.estimation.expansion import Survey
from habitatrf.survey.fields import join_labels, optional_amounts, optional_labels
from habitatrf.survey.measures import AREA, BARE_AREA, LENGTH, STRUCTURES
from habitatrf.survey.sample_table import EXCLUDED_AREA, SampleColumns, find_strata, read_samples
from habitatrf.survey.strata_table import EXCLUDED, read_strata, with_options
from habitatrf.tables.column_roles import require_columns
from habitatrf.tables.columns import filled_labels, has_column, plain_label, source_of
from habitatrf.tables.sample_checks import check_samples

_KIND_WORDS = {AREA: "km²", BARE_AREA: "units of area", LENGTH: "km", STRUCTURES: "structures"}


def estimate_total(
    samples: pd.DataFrame | Sequence[pd.DataFrame],
    strata: pd.DataFrame,
    estimator: str | Mapping[str, str] = "ratio",
    *,
    stratum: Columns = "stratum",
    count: Column = "count",
    effort: Column | None = None,
    effort_unit: Annotated[str, "UNIT"] | None = None,
    size: Column | None = None,
    size_unit: Annotated[str, "UNIT"] | None = None,
    year: Column | None = None,
    block: Column = "block",
    calibration: Annotated[Mapping[str, Sequence[float]], "STRATA=FACTOR,SE"] | None = None,
    design_effect: Annotated[float | Mapping[str, float], "[STRATA=]N"] | None = None,
    substitute: Annotated[Mapping[str, str], "STRATA=OTHER"] | None = None,
    merge: Annotated[Mapping[str, str], "STRATA=OTHER"] | None = None,
    leave_out: Annotated[str | Sequence[str], "STRATA"] = (),
    unsampled: Literal["error", "leave_out"] = "error",
    single_sample: Literal["conservative", "average", "zero"] | None = None,
    density_per: Annotated[str, "SIZE"] | None = None,
    variance: Literal["random", "local"] = "random",
) -> Estimate:
    """Expand a survey's counts to the abundance of its strata.

    Columns that name their units, such as area_m2, area_km2, length_km and structures, are
    converted. Mappings are keyed by a stratum's name, or by a pattern such as "Texas*".

    Parameters
    ----------
    samples : DataFrame, or a list of them
        A row for each sample, with its stratum, count and area. Sites with an
        inclusion_probability are weighted by it.
    strata : DataFrame
        A row for each stratum, with its name and area.
    estimator : str or mapping, default "ratio"
        ratio, mean_density, mean_per_unit or two_stage; for all, or by stratum.
    stratum : str or list of str, default "stratum"
        The column, or columns, that name the stratum in both tables.
    count : str, default "count"
        The fish counted.
    effort : str, optional
        What a sample covered: a column, or one size for all, such as "2500m2".
    effort_unit : str, optional
        Its unit, such as m2, ha or km, if the column's name gives none.
    size : str, optional
        The strata's sizes.
    size_unit : str, optional
        Their unit, such as km2, km or structures, if the column's name gives none.
    year : str, optional
        The years. Each gets its own estimate, and years are never added.
    block : str, default "block"
        A station's block, for two stages.
    calibration : mapping, optional
        A factor and its SE. Strata with the same pair share one estimate, and are correlated.
    design_effect : float or mapping, optional
        Multiplies variances, for a worst-case CV beside the usual one.
    substitute : mapping, optional
        Strata that borrow another's density.
    merge : mapping, optional
        Strata that pool their samples with another's.
    leave_out : str or list of str, default ()
        Strata to leave out. Their area is reported.
    unsampled : {"error", "leave_out"}, default "error"
        For any other stratum with no samples: error, or leave_out.
    single_sample : {"conservative", "average", "zero"}, optional
        For a stratum with one sample: conservative (a CV of 100%), average (as variable as the
        others) or zero (no variance). Without a rule it has no SE.
    density_per : str, optional
        The unit of density: "100m2" unless you give another, or "sample".
    variance : {"random", "local"}, default "random"
        random takes a stratum's sites as a simple random sample, which overstates the SE of GRTS
        sites. local compares each with its neighbours, and needs their coordinates.

    Returns
    -------
    Estimate
        The total with its SE, and sums over any grouping of the strata.

    Examples
    --------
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
    for table in tables:
        check_samples(table, count, [*keys, year, block, effort])
        require_columns(table, None if block == "block" else block)
    years = [_years(table, year, known) for table in tables]
    if year:
        known, groups = _for_each_year(known, groups, pd.concat(years))
    known = with_options(known, estimator, calibration or {}, _or_empty(design_effect))

    require_choice("variance", variance, ("random", "local"))
    columns = SampleColumns(count, effort, effort_unit, block, positions=variance == "local")
    spellings = {key: filled_labels(strata, key).unique() for key in keys}
    parts = []
    for table, own_years in zip(tables, years, strict=True):
        names = join_labels(filled_labels(table, key, spellings[key]) for key in keys)
        places = find_strata(table, own_years, names, known)
        parts.append(read_samples(table, places, known, columns))
    counted = pd.concat(parts, ignore_index=True)

    omitted = [leave_out] if isinstance(leave_out, str) else list(leave_out)
    omitted += _excluded(tables, known)
    known = with_sources(
        known, counted, Remedies(substitute or {}, merge or {}, omitted, unsampled)
    )
    survey = Survey(known, groups, _without_left_out(counted, known), single_sample)
    return Estimate(survey, density_per)


def _excluded(tables: list[pd.DataFrame], strata: pd.DataFrame) -> list[str]:
    if EXCLUDED in set(map(plain_label, strata["stratum"])):
        return [EXCLUDED]
    for table in tables:
        if (area := optional_amounts(table, EXCLUDED_AREA).max()) > 0:
            warn(
                f"{source_of(table)}: the sites were kept out of {area:,.6g} km², but no stratum "
                f"is named {EXCLUDED!r}. If the strata hold that ground, the total takes it to be "
                "like the rest. Set `exclude` as for the design, or give its allocation.csv as the "
                "strata."
            )
    return []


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
    for kind, part in strata[gone].groupby("kind"):
        sizes = part.groupby("year")["extent"].sum()
        shares = sizes / strata[strata["kind"] == kind].groupby("year")["extent"].sum()[sizes.index]
        extent = f"{sizes.iloc[0]:,.6g} {_KIND_WORDS[kind]}, {shares.iloc[0]:.2%} of all"
        if len(shares) > 1:
            extent = listing((f"{share:.1%} in {year}" for year, share in shares.items()), 50)
        warn(
            f"Left out: {listing(full_names(part))}. That is {extent}, whose fish are in no total."
        )
    if unused.any():
        warn(f"{unused.sum():,} samples lie in strata that are left out, and are not used.")
    return samples[~unused]
