"""Sampling a window of a raster at fractional positions. NaN is never blended into a value.

Positions count from the raster's first cell and `top`, `left` say where the window starts, so the
arithmetic is the same whatever the window. Arrays of positions broadcast to the output's shape.
"""

import numpy as np

from habitatrf.jit import inlined, kernel

_ONE = np.uint64(1)


@inlined
def _nearest(position: float) -> int:
    return int(np.floor(position + 0.5 + 1e-9))


@inlined
def _broadcast(array: np.ndarray, i: int, j: int) -> float:
    return array[np.uint64(i * (array.shape[0] > 1)), np.uint64(j * (array.shape[1] > 1))]


@inlined
def _square(window: np.ndarray, level: np.uint64, row: np.uint64, column: np.uint64) -> tuple:
    return (
        np.float64(window[level, row, column]),
        np.float64(window[level, row, column + _ONE]),
        np.float64(window[level, row + _ONE, column]),
        np.float64(window[level, row + _ONE, column + _ONE]),
    )


@kernel
def _blend_known(values: tuple, down: float, across: float) -> float:
    """Bilinear interpolation among those of four values that are not NaN."""
    total = weights = 0.0
    for corner in range(4):
        weight = (down if corner >> 1 else 1 - down) * (across if corner & 1 else 1 - across)
        if not np.isnan(values[corner]):
            total += weight * values[corner]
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
    out: np.ndarray,
) -> None:
    """Values of a (level, y, x) window; NaN where the cell under the position has none."""
    bottom, right = top + window.shape[1] - 1, left + window.shape[2] - 1
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            level = _broadcast(levels, i, j)
            row, column = _broadcast(rows, i, j), _broadcast(columns, i, j)
            # The window has a margin of one cell. NaN positions fail these tests too.
            if not (top <= row < bottom and left <= column < right and level >= 0):
                out[i, j] = np.nan
                continue
            above, north, west = int(level), np.floor(row), np.floor(column)
            deeper, down, across = level - above, row - north, column - west
            place = np.uint64(int(north) - top), np.uint64(int(west) - left)
            nw, ne, sw, se = _square(window, np.uint64(above), place[0], place[1])
            if deeper:
                below = _square(window, np.uint64(above + 1), place[0], place[1])
                nw, ne = nw + deeper * (below[0] - nw), ne + deeper * (below[1] - ne)
                sw, se = sw + deeper * (below[2] - sw), se + deeper * (below[3] - se)
            upper, lower = nw + across * (ne - nw), sw + across * (se - sw)
            value = upper + down * (lower - upper)
            if np.isnan(value) or not bilinear:
                upper, lower = (ne, se) if _nearest(across) else (nw, sw)
                value = lower if _nearest(down) else upper
                if bilinear and not np.isnan(value):
                    value = _blend_known((nw, ne, sw, se), down, across)
            out[i, j] = value


@kernel
def fill_from_nearest(
    window: np.ndarray,
    top: int,
    left: int,
    levels: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    heights: np.ndarray,
    widths: np.ndarray,
    limit: float,
    out: np.ndarray,
) -> None:
    """Give each NaN of `out` the valid cell whose edge is nearest, if within `limit` metres.

    `heights` and `widths` are the raster's cell sizes in metres at each of the window's rows.
    """
    before, after = _valid_neighbours(window[0])
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            if not np.isnan(out[i, j]):
                continue
            level = _broadcast(levels, i, j)
            row, column = _broadcast(rows, i, j), _broadcast(columns, i, j)
            if not (level >= 0 and np.isfinite(row) and np.isfinite(column)):
                continue
            home_row = min(max(_nearest(row) - top, 0), window.shape[1] - 1)
            home_column = min(max(_nearest(column) - left, 0), window.shape[2] - 1)
            least, donor_row, donor_column = limit * limit, -1, -1
            for direction in (-1, 1):
                other = home_row + max(direction, 0)
                while 0 <= other < window.shape[1]:
                    down = (max(abs(other + top - row) - 0.5, 0.0) * heights[other]) ** 2
                    if down >= least:
                        break
                    for beside in (before[other, home_column], after[other, home_column]):
                        across = max(abs(beside + left - column) - 0.5, 0.0) * widths[other]
                        if beside >= 0 and down + across * across < least:
                            least, donor_row, donor_column = down + across * across, other, beside
                    other += direction
            if donor_row >= 0:
                above = int(level)
                value = np.float64(window[above, donor_row, donor_column])
                if level > above:
                    value += (level - above) * (window[above + 1, donor_row, donor_column] - value)
                out[i, j] = value


@kernel
def _valid_neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each row, the nearest valid column at or before, and at or after, each cell; or -1."""
    before, after = np.empty(values.shape, np.int32), np.empty(values.shape, np.int32)
    for row in range(values.shape[0]):
        west = east = -1
        for column in range(values.shape[1]):
            mirrored = values.shape[1] - 1 - column
            west = west if np.isnan(values[row, column]) else column
            east = east if np.isnan(values[row, mirrored]) else mirrored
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
