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
    width = out.shape[1]
    norths, wests = np.empty(width, np.int64), np.empty(width, np.int64)
    downs, acrosses = np.empty(width), np.empty(width)
    # Where the grids are aligned and there is one level, each pair of rows is interpolated once.
    is_plain = bilinear and rows.shape[1] == len(columns) == levels.size == 1 and levels[0, 0] == 0
    uppers, lowers, interpolated = np.empty(width), np.empty(width), -1
    for i in range(len(out)):
        _split(rows[i * (len(rows) > 1)], top, window.shape[1], norths, downs)
        if i == 0 or len(columns) > 1:
            _split(columns[i], left, window.shape[2], wests, acrosses)
        if is_plain and norths[0] >= 0:
            if interpolated != norths[0]:
                interpolated = norths[0]
                _between_columns(window[0, interpolated], wests, acrosses, uppers)
                _between_columns(window[0, interpolated + 1], wests, acrosses, lowers)
            down, missing = downs[0], 0
            for j in range(width):
                out[i, j] = value = uppers[j] + down * (lowers[j] - uppers[j])
                missing += value != value
            if not missing:
                continue
        held = (-1, -1, -1)  # neighbours mostly lie between the same eight values
        upper_square = changes = (0.0, 0.0, 0.0, 0.0)
        for j in range(width):
            if is_plain and norths[0] >= 0 and not np.isnan(out[i, j]):
                continue
            level = _broadcast(levels, i, j)
            if not (norths[j] >= 0 and wests[j] >= 0 and level >= 0):
                out[i, j] = np.nan
                continue
            above, north, west = int(level), np.uint64(norths[j]), np.uint64(wests[j])
            deeper, down, across = level - above, downs[j], acrosses[j]
            if above != held[0] or norths[j] != held[1] or wests[j] != held[2]:
                held = above, norths[j], wests[j]
                nw, ne, sw, se = upper_square = _square(window, np.uint64(above), north, west)
                below = _square(window, np.uint64(min(above + 1, len(window) - 1)), north, west)
                changes = below[0] - nw, below[1] - ne, below[2] - sw, below[3] - se
            nw, ne, sw, se = upper_square
            if deeper:
                nw, ne = nw + deeper * changes[0], ne + deeper * changes[1]
                sw, se = sw + deeper * changes[2], se + deeper * changes[3]
            upper, lower = nw + across * (ne - nw), sw + across * (se - sw)
            value = upper + down * (lower - upper)
            if np.isnan(value) or not bilinear:
                upper, lower = (ne, se) if _nearest(across) else (nw, sw)
                value = lower if _nearest(down) else upper
                if bilinear and not np.isnan(value):
                    value = _blend_known((nw, ne, sw, se), down, across)
            out[i, j] = value


@kernel
def _split(
    positions: np.ndarray, first: int, size: int, cells: np.ndarray, fractions: np.ndarray
) -> None:
    """The window's cell before each position, or -1, and how far the position is past it."""
    for j in range(len(positions)):
        before = np.floor(positions[j])
        # The window has a margin of one cell. NaN positions fail this test too.
        cells[j] = int(before) - first if first <= positions[j] < first + size - 1 else -1
        fractions[j] = positions[j] - before
    for j in range(len(positions), len(cells)):
        cells[j], fractions[j] = cells[0], fractions[0]


@kernel
def _between_columns(
    row: np.ndarray, wests: np.ndarray, acrosses: np.ndarray, out: np.ndarray
) -> None:
    for j, west in enumerate(wests):
        value = np.float64(row[west]) if west >= 0 else np.nan
        out[j] = value + acrosses[j] * (row[west + 1] - value)


@kernel
def fractional_levels(depth: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """As `np.interp` from rising `depths` to their numbers, but NaN where `depth` is below 0."""
    levels, slopes, level = np.empty(len(depth)), 1 / (depths[1:] - depths[:-1]), 0
    for cell in range(len(depth)):
        own = np.float64(depth[cell])
        if not own >= 0:
            levels[cell] = np.nan
        elif len(depths) < 2 or own <= depths[0]:
            levels[cell] = 0
        elif own >= depths[-1]:
            levels[cell] = len(slopes)
        else:
            while own >= depths[np.uint64(level + 1)]:
                level += 1
            while own < depths[np.uint64(level)]:
                level -= 1
            levels[cell] = slopes[np.uint64(level)] * (own - depths[np.uint64(level)]) + level
    return levels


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
