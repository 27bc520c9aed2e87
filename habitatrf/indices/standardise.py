"""From a table of catches or counts to a yearly index."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, collect_messages, listing, require_choice, warn
from habitatrf.indices.awkward import NoIndexError
from habitatrf.indices.bag_limits import reached_limit
from habitatrf.indices.families import FAMILIES, Candidates, Model, Modeller, repeat
from habitatrf.indices.index_data import Observations, filled_above_zero, read_observations
from habitatrf.indices.index_fit import IndexFit
from habitatrf.indices.nominal import nominal_table, stratum_weights
from habitatrf.indices.selection import EntryRule
from habitatrf.indices.yearly import Uncertainty, simulate_index, yearly_table
from habitatrf.options import Column, Columns
from habitatrf.tables.columns import find_column, plain_label


def fit_index(
    table: pd.DataFrame,
    *,
    response: Column = "count",
    year: Column = "year",
    factors: Columns = (),
    family: Annotated[str, "NAME"] | None = None,
    select: bool = True,
    presence_factors: Columns | None = None,
    positive_factors: Columns | None = None,
    min_reduction: Annotated[float, "PERCENT"] | None = None,
    alpha: float = 0.05,
    effort: Column | None = None,
    anglers: Column | None = None,
    hours: Column | None = None,
    bag_limit: Column | pd.DataFrame | None = None,
    date: Column | None = None,
    weights: Column | None = None,
    strata: pd.DataFrame | None = None,
    stratum_size: Column = "area",
    quasi_poisson: bool = True,
    bias_correction: bool = False,
    interval: Annotated[str, "NAME"] = "percentile",
    level: float = 0.95,
    draws: int = 10_000,
    seed: int = 0,
    min_positives: int = 5,
) -> IndexFit:
    """Standardise catches or counts into a yearly index.

    Parameters
    ----------
    table : DataFrame
        A row for each sample or trip.
    response : str, default "count"
        The counts or catches.
    year : str, default "year"
        The years.
    factors : str or list of str, default ()
        Candidate factors.
    family : str, optional
        delta-gamma (the default), delta-lognormal (the default, and the only one, with a bag
        limit), delta-poisson, poisson, negative-binomial, or the best of them by RMSE.
    select : bool, default True
        Choose among the factors by forward selection, or else use them all.
    presence_factors : str or list of str, optional
        The presence part's factors, used as they are given.
    positive_factors : str or list of str, optional
        The positive part's factors, used as they are given.
    min_reduction : float, optional
        The percent by which a term must lower the mean deviance: 0.5, or 1 with a bag limit.
    alpha : float, default 0.05
        The p that a term must reach.
    effort : str, optional
        The index is per unit of this.
    anglers : str, optional
        The anglers on a trip. Effort is anglers x hours.
    hours : str, optional
        The hours fished.
    bag_limit : str or DataFrame, optional
        The fish allowed for each angler: a column; or, in Python, a table of start and limit.
    date : str, optional
        The trips' dates, where the limit changes within a year.
    weights : str, optional
        Weighs the nominal index.
    strata : DataFrame, optional
        The strata's sizes, in place of `weights`.
    stratum_size : str, default "area"
        The sizes in `strata`.
    quasi_poisson : bool, default True
        Widen Poisson errors to the counts' scatter.
    bias_correction : bool, default False
        Add half the squared standard error before transforming back.
    interval : {"percentile", "lognormal"}, default "percentile"
        percentile (of the draws), or lognormal (from the CV).
    level : float, default 0.95
        Of the intervals.
    draws : int, default 10000
        Monte Carlo draws.
    seed : int, default 0
        Of the draws.
    min_positives : int, default 5
        A year with fewer positive samples is flagged, and many such years give no index.

    Returns
    -------
    IndexFit
        The yearly table, the fitted parts and their diagnostics.

    Examples
    --------
    >>> counts = pd.DataFrame({"year": [2020, 2021] * 20, "count": [0, 2, 1, 0, 3, 8, 0, 2] * 5})
    >>> fit_index(counts).table[["year", "index", "n", "positives"]].round(3)
       year  index   n  positives
    0  2020    1.0  20         10
    1  2021    3.0  20         15
    """
    limited = bag_limit is not None
    family = _family(family, limited=limited, has_presence_factors=presence_factors is not None)
    uncertainty = Uncertainty(draws, seed, interval, level, bias_correction)
    default_reduction = 1.0 if limited else 0.5
    rule = EntryRule(default_reduction if min_reduction is None else min_reduction, alpha)
    response, year = find_column(table, response), find_column(table, year)
    presence, abundance = (
        Candidates(
            _terms(table, response, year, factors if given is None else given),
            rule if select and given is None else None,
        )
        for given in (presence_factors, positive_factors)
    )
    if effort and hours:
        raise InputError("Give the effort either as one column or as anglers and hours, not both.")
    with collect_messages() as messages:
        # With `effort`, the anglers serve only to turn a bag limit into the trip's.
        efforts = [effort] if effort else [name for name in (anglers, hours) if name]
        names = list(dict.fromkeys([*presence.terms[1:], *abundance.terms[1:]]))
        seen, table = read_observations(table, response, year, names, efforts)
        if bag_limit is not None:
            seen = replace(seen, censored=reached_limit(table, seen, bag_limit, anglers, date))
        nominal = nominal_table(seen, _weights(table, seen, weights, strata, stratum_size))
        presence, abundance = _varying(seen, presence), _varying(seen, abundance)
        modeller = Modeller(seen, presence, abundance, quasi_poisson)
        model, comparison, estimates, reason = Model(family, [], np.nan), None, None, None
        try:
            _require_enough(nominal["positives"], min_positives)
            fitted, table_of_families = modeller.choose(family)
            estimates = simulate_index(fitted.parts, uncertainty)
            model, comparison = fitted, table_of_families
        except NoIndexError as error:
            reason = str(error)
            warn(f"No index was fitted: {reason}. The table holds the nominal values only.")
        yearly = yearly_table(nominal, estimates, min_positives)
    repeat(messages)
    parts = {part.name: part for part in model.parts}
    return IndexFit(
        yearly, model.family, level, reason, model.rmse, comparison, parts, messages.warnings, seen
    )


def _family(family: str | None, *, limited: bool, has_presence_factors: bool) -> str:
    if family is None:
        return "delta-lognormal" if limited else "delta-gamma"
    family = plain_label(family).replace(" ", "-")
    require_choice("family", family, [*FAMILIES, "best"])
    if limited and family != "delta-lognormal":
        raise InputError(f"A bag limit needs the delta-lognormal family, not {family}.")
    if has_presence_factors and family in ("poisson", "negative-binomial"):
        raise InputError(f"The {family} family has no presence part. Give it plain factors.")
    return family


def _terms(table: pd.DataFrame, response: str, year: str, factors: Columns) -> list[str]:
    names = [factors] if isinstance(factors, str) else factors
    terms = list(dict.fromkeys([year, *(find_column(table, name) for name in names)]))
    if response in terms:
        raise InputError(f"{response} is the response, so it cannot also be the year or a factor.")
    return terms


def _varying(seen: Observations, candidates: Candidates) -> Candidates:
    year, *others = candidates.terms
    constant = [term for term in others if len(seen.factors[term].cat.categories) == 1]
    if constant:
        warn(f"Left out for having only one level: {listing(constant)}.")
    return replace(candidates, terms=[year, *(term for term in others if term not in constant)])


def _weights(
    table: pd.DataFrame,
    seen: Observations,
    weights: str | None,
    strata: pd.DataFrame | None,
    size: str,
) -> np.ndarray:
    if strata is None:
        return filled_above_zero(table, weights) if weights else np.ones(len(table))
    if weights:
        raise InputError("Weigh the nominal index either by a column or by strata, not both.")
    return stratum_weights(table, seen.years, strata, size)


def _require_enough(positives: pd.Series, least: int) -> None:
    if (positives > 0).sum() < 2:
        raise NoIndexError("too little data, as fewer than two years have a positive sample")
    thin = positives < least
    if thin.mean() > 0.25 and positives.mean() < 2 * least:
        raise NoIndexError(
            f"too little data, as {thin.sum()} of {len(thin)} years have fewer than {least} "
            f"positive samples and the average year has {positives.mean():.1f} (pool regions, "
            "drop the thin years, or lower `min_positives`)"
        )
