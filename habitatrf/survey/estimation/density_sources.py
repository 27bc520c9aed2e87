"""Which samples give each stratum its density: its own, a merged set's, or another stratum's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, require_choice, setting, warn
from habitatrf.survey.fields import matching, overridden

UNSAMPLED_RULES = ("error", "leave_out")
LEFT_OUT = -1


@dataclass(frozen=True)
class Remedies:
    """What to do about strata with too few samples."""

    substitute: Mapping[str, str]
    merge: Mapping[str, str]
    leave_out: Sequence[str]
    unsampled: str


def full_names(strata: pd.DataFrame) -> pd.Series:
    return strata["stratum"] + (" in " + strata["year"]).where(strata["year"] != "", "")


def with_sources(strata: pd.DataFrame, samples: pd.DataFrame, remedies: Remedies) -> pd.DataFrame:
    """Add `source`, the place of the stratum that heads each one's samples, and `borrows`."""
    require_choice("unsampled", remedies.unsampled, UNSAMPLED_RULES)
    known = strata["known_total"].notna().to_numpy()
    n = np.bincount(samples["place"], minlength=len(strata))
    if (both := known & (n > 0)).any():
        raise InputError(
            f"{listing(full_names(strata)[both])}: both samples and a known_total. Keep one."
        )
    sources = _merged(strata, remedies.merge)
    for pattern in remedies.leave_out:
        sources[matching(strata["stratum"], pattern, "leave_out")] = LEFT_OUT
    kept = sources != LEFT_OUT
    lacking = kept & ~np.isin(sources, sources[kept & (known | (n > 0))])
    donors = _partners(strata, strata["substitute"], remedies.substitute, "substitute")
    borrows = lacking & (donors >= 0)
    if (barren := borrows & (lacking | ~kept)[donors]).any():
        raise InputError(
            f"substitute: {listing(full_names(strata).iloc[donors[barren]].unique())} has no "
            "samples to lend. Choose a stratum that has."
        )
    sources[borrows] = sources[donors[borrows]]
    if remedies.unsampled == "error" and (lacking & ~borrows).any():
        raise _unsampled_error(strata, lacking & ~borrows)
    sources[lacking & ~borrows] = LEFT_OUT
    if (sources == LEFT_OUT).all():
        raise InputError("Every stratum is left out, so there is nothing to estimate.")
    if (needless := (donors >= 0) & kept & ~lacking).any():
        warn(f"substitute: {listing(full_names(strata)[needless])} has samples, which are used.")
    return _inherit(strata.assign(source=sources, borrows=borrows), donors)


def _merged(strata: pd.DataFrame, merge: Mapping[str, str]) -> np.ndarray:
    sources = np.arange(len(strata))
    partners = _partners(strata, pd.Series(np.nan, strata.index, dtype=object), merge, "merge")
    known = strata["known_total"].notna().to_numpy()
    for place in np.flatnonzero(partners >= 0):
        if known[place] or known[partners[place]]:
            raise InputError("merge: a stratum with a known_total has no samples to pool.")
        sources[sources == sources[place]] = sources[partners[place]]
    return sources


def _partners(
    strata: pd.DataFrame, column: pd.Series, chosen: Mapping[str, str], option: str
) -> np.ndarray:
    """The place of the stratum named for each one, in its own year; -1 where there is none."""
    names = strata["stratum"]
    wanted = overridden(column.astype(object), names, chosen, option)
    partners = np.full(len(strata), -1)
    for place, name in wanted.dropna().items():
        same_year = strata["year"] == strata["year"][place]
        found = np.flatnonzero(matching(names, name, option) & same_year)
        if len(found) != 1 or strata["kind"][found[0]] != strata["kind"][place]:
            raise InputError(
                f"{option}: for {full_names(strata)[place]}, {name!r} must be one stratum of the "
                "same year, with the same kind of size."
            )
        partners[place] = found[0] if found[0] != place else -1
    return partners


def _inherit(strata: pd.DataFrame, donors: np.ndarray) -> pd.DataFrame:
    """A borrowed density comes with its calibration and design effect, unless others are set."""
    for name in ("calibration", "calibration_se", "design_effect"):
        lent = pd.Series(strata[name].to_numpy()[donors]).where(strata["borrows"])
        strata[name] = strata[name].fillna(lent)
    return strata


def _unsampled_error(strata: pd.DataFrame, lacking: np.ndarray) -> InputError:
    first = strata["stratum"][lacking].iloc[0]
    return InputError(
        f"No samples in {listing(full_names(strata)[lacking], 20)}. For each, choose one: "
        f"substitute another stratum's density ({setting('substitute', {first: 'OTHER'})}), merge "
        f"it with another ({setting('merge', {first: 'OTHER'})}), or leave it out and have the "
        f"area left out reported ({setting('leave_out', first)}, or "
        f"{setting('unsampled', 'leave_out')} for all)."
    )
