"""Two checks of an estimate: by other estimators, and without the habitat classes."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, collect_messages
from habitatrf.survey.estimation.density_sources import LEFT_OUT
from habitatrf.survey.estimation.estimators import ESTIMATORS
from habitatrf.survey.estimation.expansion import Survey, expand
from habitatrf.survey.estimation.uncertainty import sampling_parts, variance_of_sum
from habitatrf.survey.fields import arrays_of, optional_labels
from habitatrf.survey.measures import AREA, BARE_AREA
from habitatrf.tables.columns import has_column

WITH_CLASSES = "with habitat classes"
POOLED = "without, samples pooled"
WEIGHTED = "without, weighted by inclusion probability"
AT_RANDOM = "without, had sites been spread at random"


def compare_estimators(survey: Survey) -> pd.DataFrame:
    with collect_messages():
        cases = {"as chosen": _yearly(expand(survey))}
        for estimator in (name for name, own in ESTIMATORS.items() if not own.needs_blocks):
            alike = replace(survey, strata=survey.strata.assign(estimator=estimator))
            cases[estimator] = _yearly(expand(alike))
    return _side_by_side(cases, "estimator")


def compare_classes(survey: Survey) -> pd.DataFrame:
    parents = _parents(survey)
    if len(np.unique(parents)) == len(parents):
        return pd.DataFrame()
    with collect_messages():
        totals = expand(survey)
        cases = {WITH_CLASSES: _yearly(totals)}
        pooled = replace(survey, strata=_without_classes(survey, parents))
        unweighted = replace(pooled, samples=survey.samples.assign(weight=np.nan))
        for name, case in {POOLED: unweighted, WEIGHTED: pooled}.items():
            if name == POOLED or survey.samples["weight"].notna().any():
                with suppress(InputError):  # such as sites with and without weights in one pool
                    cases[name] = _yearly(expand(case))
    at_random = cases[AT_RANDOM] = cases[WITH_CLASSES].copy()
    for _, rows in totals.groupby(parents[totals.index]):
        at_random.loc[rows["year"].iloc[0], "variance"] += _cost_of_ignoring_classes(rows)
    cases[WITH_CLASSES]["variance_saved"] = (
        1 - cases[WITH_CLASSES]["variance"] / at_random["variance"]
    )
    return _side_by_side(cases, "analysis")


def _parents(survey: Survey) -> np.ndarray:
    """For each stratum, the place of the first that differs from it only in habitat class."""
    strata, places = survey.strata, survey.strata.index.to_series()
    if not has_column(survey.groups, "habitat"):
        return places.to_numpy()
    classed = (
        strata["kind"].isin([AREA, BARE_AREA])
        & (strata["source"] != LEFT_OUT)
        & strata["known_total"].isna()
    )
    parts = [optional_labels(survey.groups, name).fillna("") for name in ("region", "depth")]
    return (
        places.groupby([strata["year"], *parts, places.mask(classed, -1)]).transform("min").values
    )


def _without_classes(survey: Survey, parents: np.ndarray) -> pd.DataFrame:
    """Each parent pools its samples. One that has none borrows from its lender's parent."""
    strata = survey.strata
    sampled, kept = parents[survey.samples["place"]], strata["source"] != LEFT_OUT
    own = np.isin(parents, sampled) | strata["known_total"].notna()
    lenders = pd.Series(sampled).groupby(strata["source"].to_numpy()[survey.samples["place"]])
    lent = strata["source"].map(lenders.first()).fillna(strata["source"]).astype(int)
    return strata.assign(source=np.where(own, parents, lent), borrows=kept & ~own)


def _cost_of_ignoring_classes(rows: pd.DataFrame) -> float:
    """How much more sampling variance one random sample of the parent would have had.

    The stratified sample estimates it without bias (Cochran, Sampling Techniques, 5A.11).
    """
    n, extent = rows["n"].sum(), rows["extent"].sum()
    if len(rows) == 1 or not n:
        return 0.0
    stratified = sampling_parts(arrays_of(rows))["variance"].sum()
    squares = rows["calibration"] ** 2 * (rows["spread"] - rows["variance"] + rows["value"] ** 2)
    spread = extent * (rows["extent"] @ squares) - rows["total"].sum() ** 2 + stratified
    return float(max(spread, 0) / n * (1 - rows["sampled"].sum() / extent) - stratified)


def _yearly(totals: pd.DataFrame) -> pd.DataFrame:
    rows = {
        year: (own["total"].sum(), variance_of_sum(arrays_of(own)))
        for year, own in totals.groupby("year")
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["total", "variance"])


def _side_by_side(cases: dict[str, pd.DataFrame], label: str) -> pd.DataFrame:
    """A row for each year and case, with its change from the first case."""
    table = pd.concat(cases, names=[label, "year"]).swaplevel().reset_index()
    table = table.sort_values("year", kind="stable", ignore_index=True)
    table.insert(3, "se", np.sqrt(table.pop("variance")))
    table.insert(4, "cv", table["se"] / table["total"])
    table.insert(
        5, "change", table["total"] / table.groupby("year")["total"].transform("first") - 1
    )
    return table if table["year"].any() else table.drop(columns="year")
