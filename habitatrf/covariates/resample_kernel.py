"""Sampling a window of a raster at fractional positions. NaN is never blended into a value.

Positions count from the raster's first cell and `top`, `left` say where the window starts, so the
arithmetic is the same whatever the window.
"""

import numpy as np

from habitatrf.jit import inlined, kernel


@inlined
def _nearest(position: float) -> int:
    return int(np.floor(position + 0.5 + 1e-9))


@inlined
def _at_level(window: np.ndarray, level: float, row: int, column: int) -> float:
    above = int(level)
    value = np.float64(window[above, row, column])
    if level > above:
        value += (level - above) * (window[above + 1, row, column] - value)
    return value


@inlined
def _blend(
    window: np.ndarray, level: float, row: int, column: int, down: float, across: float
) -> float:
    total = weights = 0.0
    for step_down in range(2):
        for step_across in range(2):
            value = _at_level(window, level, row + step_down, column + step_across)
            weight = (down if step_down else 1 - down) * (across if step_across else 1 - across)
            if not np.isnan(value):
                total += weight * value
                weights += weight
    return total / weights


@kernel
def sample(
    window: np.ndarray,
    top: int,
    left: int,
    levels: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    bilinear: bool,
) -> np.ndarray:
    """Values of a (level, y, x) window; NaN where the cell under the position has none."""
    out = np.full(rows.shape, np.nan, np.float32)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            level, row, column = levels[i, j], rows[i, j], columns[i, j]
            # The window has a margin of one cell. NaN positions fail these tests too.
            inside = top <= row < top + window.shape[1] - 1 and level >= 0
            if not (inside and left <= column < left + window.shape[2] - 1):
                continue
            value = _at_level(window, level, _nearest(row) - top, _nearest(column) - left)
            if bilinear and not np.isnan(value):
                north, west = np.floor(row), np.floor(column)
                value = _blend(
                    window, level, int(north) - top, int(west) - left, row - north, column - west
                )
            out[i, j] = value
    return out


@kernel
def nearest_valid(
    valid: np.ndarray,
    top: int,
    left: int,
    rows: np.ndarray,
    columns: np.ndarray,
    heights: np.ndarray,
    widths: np.ndarray,
    limit: float,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For wanted positions, the valid cell whose edge is nearest, or NaN past `limit` metres.

    `heights` and `widths` are the raster's cell sizes in metres at each of the window's rows.
    """
    before, after = _valid_neighbours(valid)
    found_rows, found_columns = np.full(rows.shape, np.nan), np.full(rows.shape, np.nan)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            row, column = rows[i, j], columns[i, j]
            if not (wanted[i, j] and np.isfinite(row) and np.isfinite(column)):
                continue
            home_row = min(max(_nearest(row) - top, 0), valid.shape[0] - 1)
            home_column = min(max(_nearest(column) - left, 0), valid.shape[1] - 1)
            least = limit * limit
            for direction in (-1, 1):
                other = home_row + max(direction, 0)
                while 0 <= other < valid.shape[0]:
                    down = (max(abs(other + top - row) - 0.5, 0.0) * heights[other]) ** 2
                    if down >= least:
                        break
                    for beside in (before[other, home_column], after[other, home_column]):
                        across = max(abs(beside + left - column) - 0.5, 0.0) * widths[other]
                        if beside >= 0 and down + across * across < least:
                            least = down + across * across
                            found_rows[i, j], found_columns[i, j] = other + top, beside + left
                    other += direction
    return found_rows, found_columns


@kernel
def _valid_neighbours(valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each row, the nearest valid column at or before, and at or after, each cell; or -1."""
    before, after = np.empty(valid.shape, np.int32), np.empty(valid.shape, np.int32)
    for row in range(valid.shape[0]):
        west = east = -1
        for column in range(valid.shape[1]):
            mirrored = valid.shape[1] - 1 - column
            west = column if valid[row, column] else west
            east = mirrored if valid[row, mirrored] else east
            before[row, column], after[row, mirrored] = west, east
    return before, after


@kernel
def summarise(samples: np.ndarray, per_side: int, mode: bool) -> np.ndarray:
    """The mean, or the commonest (then the lowest) value, of each square of samples."""
    out = np.full((samples.shape[0] // per_side, samples.shape[1] // per_side), np.nan, np.float32)
    values = np.empty(per_side * per_side)
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            count = 0
            for row in range(i * per_side, (i + 1) * per_side):
                for column in range(j * per_side, (j + 1) * per_side):
                    values[count] = samples[row, column]
                    count += not np.isnan(values[count])
            if count:
                out[i, j] = _commonest(values[:count]) if mode else values[:count].mean()
    return out


@inlined
def _commonest(values: np.ndarray) -> float:
    if values.min() == values.max():
        return values[0]
    values.sort()
    best, longest, start = values[0], 0, 0
    for index in range(len(values)):
        if values[index] != values[start]:
            start = index
        if index - start >= longest:
            best, longest = values[index], index - start + 1
    return best
