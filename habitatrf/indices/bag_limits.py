"""Bag limits, and the trips that reached them."""

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note, warn
from habitatrf.indices.index_data import Observations, above_zero, filled_above_zero
from habitatrf.tables.columns import dates, find_column, name_rows, plain_label, source_of

_HEADERS = {
    "start": ("start", "from", "date", "year"),
    "limit": ("limit", "bag limit"),
}


def reached_limit(
    table: pd.DataFrame,
    observations: Observations,
    limit: str | pd.DataFrame,
    anglers: str | None,
    date: str | None,
) -> np.ndarray:
    """Which trips caught their limit or more. `limit` is a column's name or a dated table."""
    if isinstance(limit, str):
        allowed = above_zero(table, limit).to_numpy()
    else:
        allowed = _limits_in_force(table, observations.years, limit, date)
    if (unlimited := np.isnan(allowed)).any():
        warn(
            f"{name_rows(table, unlimited)}: no bag limit is given. "
            f"Trips taken as unlimited: {unlimited.sum():,}."
        )
    if anglers:
        allowed = allowed * filled_above_zero(table, anglers)
    else:
        warn("No column of anglers is given, so the bag limit is taken to be for the whole trip.")
    reached = observations.catch >= allowed
    note(
        f"{reached.sum():,} trips reached the bag limit and are censored at their catch; "
        f"{(observations.catch > allowed).sum():,} of them exceeded it."
    )
    return reached


def _limits_in_force(
    table: pd.DataFrame, years: np.ndarray, limits: pd.DataFrame, date: str | None
) -> np.ndarray:
    """Each limit holds from its start to the next one's; NaN before the first."""
    starts, amounts = _starts(limits), above_zero(limits, _header(limits, "limit"))
    if date is None:
        within_year = (starts.dt.day_of_year != 1).to_numpy() & starts.dt.year.isin(
            years
        ).to_numpy()
        if within_year.any():
            raise InputError(
                f"{name_rows(limits, within_year)}: the limit changes within a year. "
                "Name the trips' column of dates in `date`."
            )
        days = _new_years_days(years)
    else:
        days = dates(table, date).to_numpy(dtype="datetime64[D]")
        if np.isnat(days).any():
            raise InputError(
                f"{name_rows(table, np.isnat(days))}: {date} is blank, so the bag limit is "
                "unknown. Fill it in, or remove the rows."
            )
    order = starts.argsort().to_numpy()
    periods = np.searchsorted(starts.to_numpy(dtype="datetime64[D]")[order], days, side="right")
    return np.append(np.nan, amounts.to_numpy()[order])[periods]


def _starts(limits: pd.DataFrame) -> pd.Series:
    name = _header(limits, "start")
    years = pd.to_numeric(limits[name], errors="coerce")
    if years.isin(range(1000, 3000)).all():
        starts = pd.Series(_new_years_days(years.to_numpy(dtype=int)), index=limits.index)
    else:
        starts = dates(limits, name)
    if (wrong := starts.isna() | starts.duplicated(keep=False)).any():
        raise InputError(
            f"{name_rows(limits, wrong)}: {name} is blank or repeated. Give each limit its own."
        )
    return starts


def _new_years_days(years: np.ndarray) -> np.ndarray:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")


def _header(limits: pd.DataFrame, role: str) -> str:
    present = set(map(plain_label, limits.columns))
    if present & {"end", "to", "until"}:
        raise InputError(
            f"{source_of(limits)} has a column of ends, but a limit holds until the next one "
            "starts. Remove it, and give each time without a limit a row whose limit is blank."
        )
    return find_column(limits, next((name for name in _HEADERS[role] if name in present), role))
