"""From the parts' least-squares means to the yearly table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from habitatrf.errors import InputError, listing, require_choice, warn
from habitatrf.indices.awkward import NoIndexError
from habitatrf.indices.parts import Part

_ESTIMATES = ["index", "cv", "lower", "upper"]
_IMPRECISE_CV = 1.0
_CONSEQUENCES = {
    "no positives": "Such a year gets no index, as a logarithm of zero cannot be fitted, and an "
    "assessment will not see how low it was.",
    "all at the limit": "Such a year gets no index, as nothing bounds its catch rate from above.",
    "separated": "Such a year gets no index, as none of its rows is left in the model.",
    "few positives": "Its index and CV rest on very little.",
    "imprecise": f"Its CV is above {_IMPRECISE_CV:g}.",
}


@dataclass(frozen=True)
class Uncertainty:
    draws: int
    seed: int
    interval: str
    level: float
    bias_correction: bool

    def __post_init__(self) -> None:
        require_choice("interval", self.interval, ("percentile", "lognormal"))
        if not 0 < self.level < 1:
            raise InputError(f"level cannot be {self.level}. Give a share, such as 0.95.")
        if self.draws < 100 or self.seed < 0:
            raise InputError("Give 100 draws or more, and a seed that is not negative.")


def simulate_index(parts: Sequence[Part], uncertainty: Uncertainty) -> pd.DataFrame:
    """index, cv, lower and upper, by year, for the years that every part has."""
    means = [part.means.set_index("year") for part in parts]
    years = pd.concat(means, axis=1, join="inner").index
    random = np.random.default_rng(uncertainty.seed)
    index, draws = np.ones(len(years)), np.ones((uncertainty.draws, len(years)))
    for part, mean in zip(parts, means, strict=True):
        centre, se = mean.loc[years, ["estimate", "se"]].to_numpy().T
        if uncertainty.bias_correction:
            centre = centre + se**2 / 2
        index *= part.back_transform(centre)
        # The years share their draws, so that a year's CV does not depend on which others exist.
        draws *= part.back_transform(centre + se * random.standard_normal((len(draws), 1)))
    cv = draws.std(axis=0, ddof=1) / draws.mean(axis=0)
    if len(years) < 2:
        raise NoIndexError("fewer than two years can be estimated")
    if not (cv > 1e-6).all():
        raise NoIndexError("the samples show no scatter from which to estimate a CV")
    tail = (1 - uncertainty.level) / 2
    if uncertainty.interval == "lognormal":
        lower, upper = lognormal_interval(index, cv, -special.ndtri(tail))
    else:
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    return pd.DataFrame({"index": index, "cv": cv, "lower": lower, "upper": upper}, index=years)


def log_scale_se(cv: np.ndarray) -> np.ndarray:
    return np.sqrt(np.log1p(cv**2))


def lognormal_interval(
    index: np.ndarray, cv: np.ndarray, z: float
) -> tuple[np.ndarray, np.ndarray]:
    factor = np.exp(z * log_scale_se(cv))
    return index / factor, index * factor


def yearly_table(
    nominal: pd.DataFrame, estimates: pd.DataFrame | None, min_positives: int
) -> pd.DataFrame:
    """The two side by side, both also scaled to their mean over the years with an index."""
    table = nominal.copy()
    for position, name in enumerate(_ESTIMATES, start=1):
        column = np.nan if estimates is None else table["year"].map(estimates[name])
        table.insert(position, name, column)
    for name in ("index", "lower", "upper"):
        table[f"{name}_scaled"] = table[name] / table["index"].mean()
    scaled_over = table if estimates is None else table.dropna(subset="index")
    table["nominal_scaled"] = table["nominal"] / scaled_over["nominal"].mean()
    table["flag"] = _flags(table, min_positives, modelled=estimates is not None)
    return table


def _flags(table: pd.DataFrame, min_positives: int, *, modelled: bool) -> list[str]:
    positives = table["positives"]
    flags = pd.DataFrame(
        {
            "no positives": positives == 0,
            "only positives": positives == table["n"],
            "all at the limit": (positives > 0) & (positives == table["censored"]),
            "separated": table["index"].isna() & (positives > table["censored"]) & modelled,
            "few positives": positives.between(1, min_positives - 1),
            "imprecise": table["cv"] > _IMPRECISE_CV,
        }
    )
    for flag, consequence in _CONSEQUENCES.items():
        if modelled and flags[flag].any():
            warn(f'Flagged "{flag}": {listing(table["year"][flags[flag]])}. {consequence}')
    return ["; ".join(flags.columns[row]) for row in flags.to_numpy()]
