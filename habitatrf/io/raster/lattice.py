"""The regular grid on which the rows of a table lie."""

import numpy as np
import pandas as pd
from pyproj import CRS
from scipy.spatial import KDTree

from habitatrf.errors import InputError
from habitatrf.frame import Frame
from habitatrf.geodesy import wrap_longitude
from habitatrf.tables.columns import name_rows, source_of

_SLACK = 0.1  # of a cell: what rounding of the coordinates may come to
_ADVICE = (
    "If the grid is regular in a projection, set `x`, `y` and `crs` to those coordinates; "
    "else make a raster of it in a GIS."
)


def frame_through(
    table: pd.DataFrame, x: pd.Series, y: pd.Series, crs: CRS, chunks: int
) -> tuple[Frame, np.ndarray, np.ndarray]:
    """The smallest frame whose centres the points are, and each point's row and column."""
    points = np.column_stack([x, -y])
    if crs.is_geographic and np.ptp(points[:, 0]) > 180:
        turns = (wrap_longitude(points[:, 0], centre) for centre in (0, 180))
        points[:, 0] = min(turns, key=lambda turn: round(np.ptp(turn), 6))
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        raise InputError(f"{source_of(table)} has fewer than two places, which make no grid.")
    probes = distinct[:: len(distinct) // 2000 + 1]
    spacing = float(np.median(KDTree(distinct).query(probes, k=2)[0][:, 1]))
    per_unit = 3600 if crs.is_geographic else 1  # round steps are whole seconds
    (west, width, columns), (south, height, rows) = (
        _axis(table, str(name), values, spacing, per_unit)
        for name, values in zip((x.name, y.name), points.T, strict=True)
    )
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    cells = rows * (shape[1] + 1) + columns
    for size, step in zip(shape, (shape[1] + 1, 1), strict=True):
        if size > 1 and np.isin(cells + step, cells).mean() < 0.1:
            raise InputError(
                f"{source_of(table)} is not a regular grid: its cells do not stand side by side in "
                f"rows and columns, as hexagons, a rotated grid and stations do not. {_ADVICE}"
            )
    return Frame(west, -south, width, height, shape, crs, chunks), rows, columns


def _axis(
    table: pd.DataFrame, name: str, values: np.ndarray, spacing: float, per_unit: float
) -> tuple[float, float, np.ndarray]:
    """The first edge, the step, and each value's number along a rising axis."""
    ordered = np.sort(values)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > spacing / 4)
    lines = ordered[(starts + np.append(starts[1:], len(values))) // 2]
    step, first = spacing, lines[0]
    if len(lines) > 1:
        gaps = np.diff(lines)
        usual = np.quantile(gaps, 0.5, method="higher" if len(gaps) > 2 else "lower")
        counted = np.append(0, np.cumsum(gaps / gaps[abs(gaps / usual - 1) < 0.25].mean()))
        # Each gap is rounded on its own, so that errors in the step do not add up.
        whole = abs(np.diff(counted) - np.diff(counted).round()) < 2.5 * _SLACK
        step, first = usual, lines[np.argmin(abs(gaps - usual))]
        if whole.all():
            step, first = np.polyfit(np.append(0, np.diff(counted).round().cumsum()), lines, 1)
    numbers = np.round((values - first) / step)
    errors = abs(values - first - numbers * step)
    if (off := errors > _SLACK * step).any():
        where = source_of(table) if off.mean() > 0.3 else name_rows(table, off)
        raise InputError(
            f"{where}: not a regular grid, as {name} does not go in even steps ({off.sum():,} of "
            f"{len(off):,} rows miss those of {step:.6g}). {_ADVICE}"
        )
    numbers -= numbers.min()
    noise = 2 * errors.max() + step * 1e-9
    step = _roundest(step * per_unit, noise * per_unit / max(numbers.max(), 1)) / per_unit
    edge = float(np.median(values - numbers * step)) - step / 2
    return edge, step, numbers.astype(np.int64)


def _roundest(value: float, slack: float) -> float:
    """
    >>> _roundest(3704.0002, 0.001)
    3704.0
    """
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number - value) <= slack)
