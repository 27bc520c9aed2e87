"""A series' values at samples, each at its own date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from habitatrf.covariates.resample import plan_resampling, require_one_step
from habitatrf.covariates.sampling import locate_points, values_at
from habitatrf.covariates.sea_floor import levels_at, require_depth_on
from habitatrf.errors import InputError, listing, note, require_choice, warn
from habitatrf.frame import Frame
from habitatrf.io.raster.series import Series, SeriesSource, open_series
from habitatrf.progress import progress_bar
from habitatrf.tables.columns import dates, find_column, name_rows, refuse_rows, source_of
from habitatrf.tables.coordinate_names import words_of

Match = Literal["day", "month", "year"]
_SPANS = {"day": (1, 0, 0), "month": (100, 1, 31), "year": (10_000, 101, 1231)}  # of YYYYMMDD
_PARTS = ("year", "month", "day")
_DATE_NAME = r"(event|sample|survey|haul|tow|set|start)? ?date ?(time)?"


def sample_series(
    frame: Frame,
    source: SeriesSource,
    points: gpd.GeoDataFrame,
    *,
    match: Match = "month",
    date: str | Sequence[str] | None = None,
    depth: xr.DataArray | None = None,
    variable: str | int | None = None,
    method: str | None = None,
    categorical: bool = False,
    fill_gaps: float | str = 0,
    crs: Any = None,
    nodata: float | None = None,
) -> pd.Series:
    """Take each point's value from a series of rasters, at the point's own date.

    It is the value of the point's cell in the layer that `resample` or `sea_floor` would make with
    that day, month or year as its `period`.

    Parameters
    ----------
    frame : Frame
        The grid of the map.
    source : path, list of paths or DataArray
        Rasters with a time axis, or with dates in the names of their files or bands.
    points : GeoDataFrame
        The samples.
    match : str, default "month"
        A point takes the mean of the steps in its own "day", "month" or "year".
    date : str or list of str, optional
        The column of dates, or those of year, month and day; by default, ones with such names.
    depth : DataArray, optional
        For an ocean model, the sea floor on the frame.
    variable, method, crs, nodata : optional
        As in `resample`.
    categorical : bool, default False
        The values are codes.
    fill_gaps : float or str, default 0
        As in `resample`.

    Returns
    -------
    Series
        By the points' index. A date that the series lacks gives NaN, and a warning counts them.
    """
    require_choice("match", match, _SPANS)
    options = {"variable": variable, "crs": crs, "nodata": nodata}
    series = open_series(source, levels=depth is not None, **options)
    rows, columns = locate_points(frame, points)
    floor = None
    if depth is not None:
        require_depth_on(frame, depth)
        floor = values_at(depth.to_dataset(name="depth"), rows, columns)["depth"]
    layer = DatedLayer(frame, series, match, method, categorical, fill_gaps)
    values, undated = layer.at(rows, columns, sample_days(points, date, match), floor)
    if undated.any():
        warn(
            f"{name_rows(points, undated)}: {undated.sum():,} of {len(points):,} dates are blank, "
            f"or {series.source} has no step in their {match}. It runs from {series.dates}."
        )
    return pd.Series(values, points.index, name=series.steps[0][0].data.name)


@dataclass(frozen=True)
class DatedLayer:
    frame: Frame
    series: Series
    match: str
    method: str | None
    categorical: bool
    fill_gaps: float | str

    def at(
        self, rows: np.ndarray, columns: np.ndarray, days: np.ndarray, floor: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values in cells (row -1 for none), and whether the series lacks each one's date."""
        series, (unit, first, last) = self.series, _SPANS[self.match]
        plan = plan_resampling(
            self.frame, series.mean([0]), self.method, self.categorical, self.fill_gaps
        )
        levels = None if floor is None else levels_at(floor, series.depths)
        values, undated = np.full(len(rows), np.nan, np.float32), np.zeros(len(rows), bool)
        inside, partial = np.flatnonzero(rows >= 0), 0
        groups = pd.Series(inside).groupby(days[inside] // unit * unit).indices
        with progress_bar("Sampling the series", len(groups)) as advance:
            for start, members in groups.items():
                own, span = inside[members], (start + first, start + last)
                if len(steps := series.during(*span)):
                    mean = require_one_step(series.mean(steps), self.categorical)
                    values[own] = replace(plan, raster=mean).at(
                        rows[own], columns[own], None if levels is None else levels[own]
                    )
                    partial += len(own) * series.falls_short(*span)
                else:
                    undated[own] = True
                advance()
        if partial:
            warn(
                f"{series.source} runs from {series.dates}, and so covers only part of the "
                f"{self.match} of {partial:,} samples. They take the mean of that part."
            )
        return values, undated


def sample_days(table: pd.DataFrame, date: str | Sequence[str] | None, match: str) -> np.ndarray:
    """Each row's date as YYYYMMDD, as exactly as `match` needs it; 0 where it is blank."""
    needed = _PARTS[: _PARTS.index(match) + 1]
    given = [date] if isinstance(date, str) else date or _date_columns(table, needed)
    names = [find_column(table, name) for name in given]
    parts = table[names]
    if len(names) == 1:
        written = parts.iloc[:, 0].astype("string").str.strip()
        parts = written.str.extract(r"^(\d{4})(?:\.0|[-/](\d\d?))?$").dropna(axis=1, how="all")
        if parts.count(axis=1).eq(0).ne(written.fillna("") == "").any():
            moments = dates(table, names[0]).dt
            parts = pd.DataFrame({part: getattr(moments, part) for part in _PARTS})
    if parts.shape[1] < len(needed):
        raise InputError(
            f"{source_of(table)}: {listing(names)} gives no {match}. Set `date` to a column of "
            "dates, or to those of year, month and day; or `match` a longer time."
        )
    days = np.zeros(len(table))
    limits = ((1700, 2200, 10_000), (1, 12, 100), (1, 31, 1))
    for part, (_, column), (least, most, unit) in zip(needed, parts.items(), limits, strict=False):
        own = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = column.notna().to_numpy() & ~((own >= least) & (own <= most) & (own % 1 == 0))
        refuse_rows(table, wrong, f"the {part} is not a number from {least} to {most}. Correct it.")
        days += own * unit
    return np.nan_to_num(days).astype(np.int64)


def _date_columns(table: pd.DataFrame, needed: Sequence[str]) -> list[str]:
    by_words = {words_of(name): name for name in table.columns}
    whole = [name for words, name in by_words.items() if re.fullmatch(_DATE_NAME, words)]
    found = whole if len(whole) == 1 else [by_words.get(part) for part in needed]
    if not all(found):
        raise InputError(
            f"{source_of(table)}: a layer changes with time, so set `date` to the samples' column "
            f"of dates, one of: {listing(map(repr, whole or table.columns), most=30)}."
        )
    note(f"{source_of(table)}: the dates are taken from {listing(found)}.")
    return list(map(str, found))
