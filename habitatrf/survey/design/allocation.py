"""How many sites each stratum gets."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from annotated_types import Ge, Interval
from scipy.optimize import brentq

from habitatrf.errors import InputError, listing, note, require_choice, warn
from habitatrf.options import Column
from habitatrf.survey.design.pilot import FROM_PROBABILITY, expectations
from habitatrf.survey.fields import optional_amounts, overridden
from habitatrf.survey.measures import STRUCTURES
from habitatrf.survey.sample_table import SampleColumns
from habitatrf.survey.strata_table import read_extents, read_names
from habitatrf.tables.columns import has_column, refuse_rows, source_of

METHODS = ("proportional", "neyman", "cost")
_MOST_SITES = 1_000_000


@dataclass(frozen=True)
class _Shares:
    """Sites go by `weights`, but no stratum gets fewer than `least` or more than `most`."""

    weights: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def quotas(self, sites: int) -> np.ndarray:
        def excess(scale: float) -> float:
            return np.clip(np.exp(scale) * self.weights, self.least, self.most).sum() - sites

        scale = brentq(excess, -200, 200, xtol=1e-14)
        return np.exp(scale) * self.weights

    def allot(self, sites: int) -> np.ndarray:
        """Whole numbers that add up exactly, by largest remainders."""
        quotas = np.clip(self.quotas(sites), self.least, self.most).round(9)
        whole = quotas.astype(int)
        whole[np.argsort(whole - quotas, kind="stable")[: sites - whole.sum()]] += 1
        return whole

    @property
    def possible(self) -> range:
        return range(int(self.least.sum()), int(min(self.most.sum(), _MOST_SITES)) + 1)


def allocate_sites(
    strata: pd.DataFrame,
    sites: Annotated[int, Ge(1)] | None = None,
    *,
    method: Literal["proportional", "neyman", "cost"] = "proportional",
    target_cv: Annotated[float, "CV", Interval(gt=0, lt=1)] | None = None,
    budget: Annotated[float, "SUM", Interval(gt=0)] | None = None,
    pilot: pd.DataFrame | None = None,
    count: Column = "count",
    effort: Column | None = None,
    cost: Annotated[Mapping[str, float], "STRATA=COST"] | None = None,
    minimum: Annotated[int, Ge(2)] = 2,
) -> pd.DataFrame:
    """Share a survey's sites among its strata.

    Parameters
    ----------
    strata : DataFrame
        A row for each stratum, with its name and size. It gets no more sites than it has cells or
        structures.
    sites : int, optional
        The number of sites.
    method : {"proportional", "neyman", "cost"}, default "proportional"
        proportional (to size), neyman (to size x sd) or cost (to size x sd / sqrt(cost)).
    target_cv : float, optional
        In place of `sites`: the fewest that reach this CV, such as 0.15.
    budget : float, optional
        In place of `sites`: the most that this sum buys.
    pilot : DataFrame, optional
        Earlier samples, which give each stratum's sd. Without them it comes from the strata's
        column sd, or else their probability.
    count : str, default "count"
        The pilot's counts.
    effort : str, optional
        What a pilot sample covered: a column, or one size for all.
    cost : mapping, optional
        A site's cost, by a stratum's name or a pattern; the last that fits wins. By default, the
        strata's column cost.
    minimum : int, default 2
        The fewest sites in a stratum.

    Returns
    -------
    DataFrame
        The strata with a column `sites`, and the plan's `expected_cv` in its attrs.

    Examples
    --------
    >>> strata = pd.DataFrame({"stratum": [*"ABC"], "area": [700, 299, 1]})
    >>> allocate_sites(strata, 20)["sites"].tolist()
    [13, 5, 2]
    """
    _check_request(method, sites, target_cv, budget, minimum)
    names, extents = read_names(strata, ["stratum"]), read_extents(strata, None, None)
    if extents["kind"].nunique() > 1:
        raise InputError(f"{source_of(strata)} mixes kinds of size. Allocate each kind apart.")
    sizes = extents["extent"].to_numpy()
    expected, basis = expectations(strata, names, pilot, SampleColumns(count, effort)) or (None, "")
    costs = _costs(strata, names, cost, needed=method == "cost" or budget is not None)
    most = _capacities(strata, extents)
    shares = _Shares(_weights(method, sizes, expected, costs), np.minimum(minimum, most), most)

    def cv_of(allotted: np.ndarray) -> float:
        if expected is None:
            return np.nan
        variances = (sizes * expected["sd"].to_numpy()) ** 2 / np.maximum(allotted, 1)
        return float(np.sqrt(variances.sum()) / (sizes @ expected["density"].to_numpy()))

    if target_cv is not None:
        sites = _sites_for_cv(shares, cv_of, target_cv, basis)
    elif budget is not None:
        sites = _sites_for_budget(shares, costs, budget)
    assert sites is not None
    allotted = _allot(shares, int(sites), names["stratum"], minimum)
    table = strata.assign(sites=allotted)
    table.attrs.update(expected_cv=cv_of(allotted), basis=basis, cost=float(costs @ allotted))
    return table


def _check_request(
    method: str, sites: int | None, target_cv: float | None, budget: float | None, minimum: int
) -> None:
    require_choice("allocation", method, METHODS)
    if [sites, target_cv, budget].count(None) != 2:
        raise InputError("Give one of `sites`, `target_cv` and `budget`.")
    if sites is not None and not (isinstance(sites, int | float | np.number) and sites % 1 == 0):
        raise InputError(f"sites = {sites!r} must be a whole number.")
    if target_cv is not None and not 0 < target_cv < 1:
        raise InputError(f"target_cv = {target_cv} must be a fraction, such as 0.15 for 15%.")
    if budget is not None and not budget > 0:
        raise InputError(f"budget = {budget} must be above zero.")
    if minimum < 2 or minimum % 1:
        raise InputError("minimum must be a whole number, 2 or more: one site gives no SE.")


def _costs(
    strata: pd.DataFrame, names: pd.DataFrame, cost: Mapping[str, float] | None, *, needed: bool
) -> np.ndarray:
    costs = overridden(optional_amounts(strata, "cost"), names["stratum"], cost or {}, "cost")
    if needed and len(lacking := names["stratum"][~(np.isfinite(costs) & (costs > 0))]):
        raise InputError(
            f"A site in {listing(lacking, 5)} needs a cost above zero. Give the strata a column "
            'cost, or set it by pattern: `cost = {"*": 1, "*100-160 m*": 3}`.'
        )
    return costs.to_numpy()


def _capacities(strata: pd.DataFrame, extents: pd.DataFrame) -> np.ndarray:
    if (extents["kind"] == STRUCTURES).all():
        return np.floor(extents["extent"].to_numpy())
    if not has_column(strata, "cells"):
        return np.full(len(strata), float(_MOST_SITES))
    cells = optional_amounts(strata, "cells")
    refuse_rows(strata, ~(cells >= 1), "cells is blank or zero. Correct it, or remove the stratum.")
    return np.floor(cells.to_numpy())


def _weights(
    method: str, sizes: np.ndarray, expected: pd.DataFrame | None, costs: np.ndarray
) -> np.ndarray:
    weights = sizes
    if method != "proportional" and expected is not None:
        weights = weights * expected["sd"].to_numpy()
    elif method == "neyman":
        raise InputError(
            "Neyman allocation needs `pilot` counts, the predicted `probability`, "
            "or a column sd in the strata."
        )
    elif method == "cost":
        note("With no pilot counts or probability, all strata are taken to vary alike.")
    if method == "cost":
        weights = weights / np.sqrt(costs)
    # A stratum with no weight takes sites only once all the others are full.
    return np.maximum(weights / (weights.max() or 1), 1e-30)


def _sites_for_cv(
    shares: _Shares, cv_of: Callable[[np.ndarray], float], target: float, basis: str
) -> int:
    possible = shares.possible
    best = cv_of(shares.allot(possible[-1]))
    if not np.isfinite(best):
        raise InputError(
            "`target_cv` needs `pilot` counts, the predicted `probability`, "
            "or the columns density and sd in the strata."
        )
    if best > target:
        raise InputError(
            f"Even {possible[-1]:,} sites would give a CV of {best:.3g}. Raise target_cv."
        )
    if basis == FROM_PROBABILITY:
        warn(
            "The number of sites rests on the predicted probability, which says little about how "
            "counts vary. It is a rough guess: give pilot counts before you budget on it."
        )
    return possible[bisect_left(possible, True, key=lambda n: cv_of(shares.allot(n)) <= target)]


def _sites_for_budget(shares: _Shares, costs: np.ndarray, budget: float) -> int:
    affordable = bisect_left(shares.possible, True, key=lambda n: costs @ shares.allot(n) > budget)
    if not affordable:
        raise InputError(
            f"The fewest sites that every stratum needs cost {costs @ shares.least:,g}. Raise the "
            "budget, or merge strata."
        )
    return shares.possible[affordable - 1]


def _allot(shares: _Shares, sites: int, names: pd.Series, minimum: int) -> np.ndarray:
    possible = shares.possible
    if sites < possible[0]:
        raise InputError(
            f"{len(names)} strata need at least {possible[0]} sites, {minimum} in each, and there "
            f"are {sites}. Ask for more, or merge strata."
        )
    if sites > possible[-1]:
        raise InputError(f"The strata have room for {possible[-1]:,} sites. Ask for fewer.")
    allotted, fair = shares.allot(sites), sites * shares.weights / shares.weights.sum()
    small = (allotted == shares.most) & (np.maximum(shares.quotas(sites), minimum) > shares.most)
    if small.any():
        rooms = [f"{name} ({n})" for name, n in zip(names[small], allotted[small], strict=True)]
        warn(
            f"Too small for their share of sites, and so given all that they have room for: "
            f"{listing(rooms)}. The rest go to the other strata."
        )
    if (raised := (fair < minimum) & ~small).any():
        note(f"Raised to the minimum of {minimum} sites: {listing(names[raised], 30)}.")
    return allotted
