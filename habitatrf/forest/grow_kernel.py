"""Growing one two-class tree by Gini impurity, without sorting.

Each covariate is sorted once for the whole forest. An *entry* is a uint64 that holds a value's
rank, its row and the row's weight: how often the bag drew it, negative for an absence. A node owns
the same span of every covariate's list of entries, and splitting it keeps each list in order. The
node being split is always the last in the lists, so whatever lies beyond it may be overwritten.
"""

import numpy as np

from habitatrf.forest.grow_simd import (
    LANES,
    MOVES,
    RANK_SHIFT,
    ROW_SHIFT,
    copy_eight,
    split_four,
    write_gains,
)
from habitatrf.forest.simd import count_bits
from habitatrf.forest.trees import ABSENT, PRESENT, SPLIT, covariate_of
from habitatrf.jit import inlined, kernel

_ROW = np.uint64((1 << RANK_SHIFT - ROW_SHIFT) - 1)
_HALF = np.uint64(32)
_NEARLY = 1 - 1e-5  # of the best gain in float32: within this, cuts are compared in float64


def sorted_entries(values: np.ndarray) -> np.ndarray:
    """A (covariate, row) array of entries without weights, from a (row, covariate) table.

    It is padded with a row that no bag draws.
    """
    rows = np.arange(len(values) + 1, dtype=np.uint64) << ROW_SHIFT
    entries = np.full((values.shape[1], len(values) // LANES * LANES + LANES), rows[-1])
    for covariate, column in enumerate(values.T):
        ranks = np.unique(column, return_inverse=True)[1].astype(np.uint64)
        entries[covariate, : len(values)] = np.sort(ranks << RANK_SHIFT | rows[:-1])
    return entries


@kernel
def grow_tree(
    values: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray,
    max_features: int,
    min_leaf: int,
    seed: int,
    thresholds: np.ndarray,
    codes: np.ndarray,
) -> int:
    """Write the tree in the form of `trees.py`, and return its number of splits.

    `weights` is int8. `thresholds` and `codes` need a place for each row of the bag, and one more.
    """
    size = len(codes) - 1
    width = size + 2 * LANES
    lists, spare = np.zeros((len(entries), width), np.uint64), np.zeros(width, np.uint64)
    goes_left = np.zeros(len(weights) + 1, np.uint8)
    total, balance = _fill_bag(entries, weights, goes_left, lists, spare)
    covariates = np.arange(len(entries))
    gains, bests = np.empty((len(entries), width), np.float32), np.empty(len(entries))
    below, above = np.empty(size, np.uint64), np.empty(size, np.uint64)  # either side of each cut
    random = np.uint64(seed)
    # Rows of: start, stop, total weight, presences less absences, parent, side.
    pending = np.empty((size + 1, 6), np.int64)
    _push(pending, 0, 0, size, total, balance, size, 0)
    codes[size] = 0
    height, count = 1, 0
    while height:
        height -= 1
        start, stop, total, balance, parent, side = pending[height]
        best, tried = -1.0, 0
        while abs(balance) < total and tried < len(entries) and (tried < max_features or best < 0):
            random = _draw_next(covariates, tried, random)
            first, last = min_leaf - 1, stop - start - min_leaf
            own = covariates[tried] * width + start
            bests[tried] = write_gains(
                lists, own, gains, tried * width, first, last, total, balance
            )
            best, tried = max(best, bests[tried]), tried + 1
        if best < 0:
            codes[parent] |= (PRESENT if balance > 0 else ABSENT) << side
            continue
        gain, chosen, middle, left_total, left_balance = -1.0, 0, 0, 0, 0
        for turn in range(tried):
            if bests[turn] >= _NEARLY * best:
                ordered = lists[covariates[turn], start : stop - min_leaf]
                cut = _best_cut(ordered, gains[turn], _NEARLY * best, total, balance)
                if cut[0] > gain:
                    gain, middle, left_total, left_balance = cut
                    chosen, middle = covariates[turn], start + middle
        codes[parent] |= SPLIT << side
        codes[count] = chosen << 4
        below[count], above[count] = lists[chosen, middle - 1], lists[chosen, middle]
        right_total, right_balance = total - left_total, balance - left_balance
        between = start + stop - middle  # the left side is split first, so it goes last
        if abs(left_balance) < left_total or abs(right_balance) < right_total:
            for place in range(start, stop):
                goes_left[_row(lists[chosen, np.uint64(place)])] = place < middle
            _partition(lists, start, between, stop, goes_left, spare)
        _push(pending, height, start, between, right_total, right_balance, count, 0)
        _push(pending, height + 1, between, stop, left_total, left_balance, count, 2)
        height, count = height + 2, count + 1
    for split in range(count):  # together, so that they wait for memory together
        column = covariate_of(codes[split])
        thresholds[split] = _halfway(
            values[_row(below[split]), column], values[_row(above[split]), column]
        )
    if count == 0:  # no covariate varies, so both sides of one split carry the root's vote
        thresholds[0], codes[0] = 0, codes[size] << 2 | codes[size]
    return max(count, 1)


@inlined
def _row(entry: np.uint64) -> np.uint64:
    return entry >> np.uint64(ROW_SHIFT) & _ROW


@inlined
def _fill_bag(
    entries: np.ndarray,
    weights: np.ndarray,
    is_drawn: np.ndarray,
    lists: np.ndarray,
    spare: np.ndarray,
) -> tuple[int, int]:
    total = balance = 0
    for row, weight in enumerate(weights):
        total, balance, is_drawn[row] = total + abs(weight), balance + weight, weight != 0
    for covariate in range(len(entries)):
        kept, source, target = 0, entries[covariate], lists[covariate]
        for place in range(0, len(source), 4):
            bits = 0
            for lane in range(4):
                bits |= is_drawn[_row(source[np.uint64(place + lane)])] << lane
            split_four(source, place, MOVES, bits, target, kept, spare, 0)
            kept += count_bits(bits)
        for place in range(kept):
            target[place] |= np.uint8(weights[_row(target[place])])
    return total, balance


@inlined
def _push(
    pending: np.ndarray,
    height: int,
    start: int,
    stop: int,
    total: int,
    balance: int,
    parent: int,
    side: int,
) -> None:
    for place, number in enumerate((start, stop, total, balance, parent, side)):
        pending[height, place] = number


@inlined
def _draw_next(covariates: np.ndarray, drawn: int, random: np.uint64) -> np.uint64:
    """Swap a random one of the covariates not yet drawn into the next place."""
    random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's
    other = drawn + np.int64((random >> _HALF) * np.uint64(len(covariates) - drawn) >> _HALF)
    covariates[drawn], covariates[other] = covariates[other], covariates[drawn]
    return random


@inlined
def _best_cut(
    ordered: np.ndarray, gains: np.ndarray, least: float, total: int, balance: int
) -> tuple[float, int, np.int64, np.int64]:
    """Among cuts that gain at least `least`: the gain, and the left side's rows and sums.

    With two classes, the fall in Gini impurity is in proportion to `excess` squared over the
    product of the sides' weights.
    """
    best, middle, best_total, best_balance = -1.0, 0, np.int64(0), np.int64(0)
    left_total = left_balance = np.int64(0)
    for place in range(len(ordered)):
        weight = np.int64(np.int8(ordered[place]))
        left_total, left_balance = left_total + abs(weight), left_balance + weight
        if gains[place] >= least:
            excess = float(left_balance * total - balance * left_total)
            sides = float(left_total * (total - left_total))
            if excess * excess > best * sides:
                best, middle = excess * excess / sides, place + 1
                best_total, best_balance = left_total, left_balance
    return best, middle, best_total, best_balance


@inlined
def _halfway(below: np.float32, above: np.float32) -> np.float32:
    """The greatest float32 that is no more than the midpoint."""
    exact = np.float64(below) / 2 + np.float64(above) / 2
    rounded = np.float32(exact)
    return np.nextafter(rounded, np.float32(-np.inf)) if rounded > exact else rounded


@inlined
def _partition(
    lists: np.ndarray, start: int, between: int, stop: int, goes_left: np.ndarray, spare: np.ndarray
) -> None:
    """In every list, put the right side's entries before `between` and the left side's after."""
    for covariate in range(len(lists)):
        offset, left, right = covariate * lists.shape[1], 0, start
        for place in range(start, stop, 4):
            bits = 0
            for lane in range(4):
                bits |= goes_left[_row(lists[covariate, np.uint64(place + lane)])] << lane
            split_four(lists, offset + place, MOVES, bits, spare, left, lists, offset + right)
            left, right = left + count_bits(bits), right + 4 - count_bits(bits)
        for place in range(0, stop - between, LANES):
            copy_eight(spare, place, lists, offset + between + place)
