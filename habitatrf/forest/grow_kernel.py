"""Growing one two-class tree by Gini impurity, without sorting.

Each covariate is sorted once for the whole forest. An *entry* is an int64 that holds a value's
rank above its row. A node owns the same span of every covariate's list of entries, and splitting
it keeps each list in order. A row's weight is how often the bag drew it, negative for an absence.
"""

import numpy as np

from habitatrf.forest.trees import ABSENT, PRESENT, SPLIT
from habitatrf.jit import inlined, kernel

_ROW = np.uint64(0xFFFFFFFF)
_RANK = np.uint64(32)
_ONE = np.uint64(1)


def sorted_entries(values: np.ndarray) -> np.ndarray:
    """A (covariate, row) array of entries, from a (row, covariate) table."""
    entries = np.empty(values.shape[::-1], np.uint64)
    for covariate, column in enumerate(values.T):
        ranks = np.unique(column, return_inverse=True)[1].astype(np.uint64)
        entries[covariate] = np.sort(ranks << _RANK | np.arange(len(column), dtype=np.uint64))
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

    `thresholds` and `codes` need a place for each row of the bag, and one more.
    """
    size = len(codes) - 1
    lists = np.empty((2, len(entries), size + 1), np.uint64)  # a node's sides go to the other one
    total, balance = _fill_bag(entries, weights, lists[0])
    covariates = np.arange(len(entries))
    goes_left = np.empty(len(weights), np.uint8)
    random = np.uint64(seed)
    # Rows of: start, stop, which lists, total weight, presences less absences, parent, side.
    pending = np.empty((size + 1, 7), np.int64)
    _push(pending, 0, 0, size, 0, total, balance, size, 0)
    codes[size] = 0
    height, count = 1, 0
    while height:
        height -= 1
        start, stop, which, total, balance, parent, side = pending[height]
        gain, chosen, middle, left_total, left_balance = -1.0, 0, 0, 0, 0
        for tried in range(len(covariates) if abs(balance) < total else 0):
            if tried >= max_features and gain >= 0:
                break
            random = _draw_next(covariates, tried, random)
            ordered = lists[which, covariates[tried]]
            cut = _best_cut(ordered, start, stop, min_leaf, weights, total, balance)
            if cut[0] > gain:
                gain, middle, left_total, left_balance = cut
                chosen = covariates[tried]
        if gain < 0:
            codes[parent] |= (PRESENT if balance > 0 else ABSENT) << side
            continue
        codes[parent] |= SPLIT << side
        ordered = lists[which, chosen]
        codes[count] = chosen << 4
        thresholds[count] = _halfway(
            values[ordered[middle - 1] & _ROW, chosen], values[ordered[middle] & _ROW, chosen]
        )
        right_total, right_balance = total - left_total, balance - left_balance
        if abs(left_balance) < left_total or abs(right_balance) < right_total:
            for place in range(start, stop):
                goes_left[ordered[np.uint64(place)] & _ROW] = place < middle
            _partition(lists, which, start, middle, stop, goes_left)
        _push(pending, height, middle, stop, 1 - which, right_total, right_balance, count, 0)
        _push(pending, height + 1, start, middle, 1 - which, left_total, left_balance, count, 2)
        height, count = height + 2, count + 1
    if count == 0:  # no covariate varies, so both sides of one split carry the root's vote
        thresholds[0], codes[0] = 0, codes[size] << 2 | codes[size]
    return max(count, 1)


@inlined
def _fill_bag(entries: np.ndarray, weights: np.ndarray, lists: np.ndarray) -> tuple[int, int]:
    for covariate in range(len(entries)):
        kept = np.uint64(0)
        for entry in entries[covariate]:
            lists[covariate, kept] = entry
            kept += np.uint64(weights[entry & _ROW] != 0)
    total = balance = 0
    for weight in weights:
        total, balance = total + abs(weight), balance + weight
    return total, balance


@inlined
def _push(
    pending: np.ndarray,
    height: int,
    start: int,
    stop: int,
    which: int,
    total: int,
    balance: int,
    parent: int,
    side: int,
) -> None:
    for place, number in enumerate((start, stop, which, total, balance, parent, side)):
        pending[height, place] = number


@inlined
def _draw_next(covariates: np.ndarray, drawn: int, random: np.uint64) -> np.uint64:
    """Swap a random one of the covariates not yet drawn into the next place."""
    random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's
    other = drawn + np.int64((random >> _RANK) * np.uint64(len(covariates) - drawn) >> _RANK)
    covariates[drawn], covariates[other] = covariates[other], covariates[drawn]
    return random


@inlined
def _best_cut(
    ordered: np.ndarray,
    start: int,
    stop: int,
    min_leaf: int,
    weights: np.ndarray,
    total: int,
    balance: int,
) -> tuple[float, int, np.int64, np.int64]:
    """The gain (-1 if no cut exists), the first place on the right, and the left side's sums.

    With two classes, the fall in Gini impurity is in proportion to `excess` squared over the
    product of the sides' weights.
    """
    best, middle, best_total, best_balance = -1.0, 0, np.int64(0), np.int64(0)
    left_total = left_balance = np.int64(0)
    entry = ordered[np.uint64(start)]
    if entry >> _RANK != ordered[np.uint64(stop - 1)] >> _RANK:
        for place in range(start + 1, stop - min_leaf + 1):
            weight = np.int64(weights[entry & _ROW])
            left_total, left_balance = left_total + abs(weight), left_balance + weight
            excess = float(left_balance * total - balance * left_total)
            sides = float(left_total * (total - left_total))
            following = ordered[np.uint64(place)]
            if (
                excess * excess > best * sides
                and (following ^ entry) > _ROW
                and place - start >= min_leaf
            ):
                best, middle = excess * excess / sides, place
                best_total, best_balance = left_total, left_balance
            entry = following
    return best, middle, best_total, best_balance


@inlined
def _halfway(below: np.float32, above: np.float32) -> np.float32:
    """The greatest float32 that is no more than the midpoint."""
    exact = np.float64(below) / 2 + np.float64(above) / 2
    rounded = np.float32(exact)
    return np.nextafter(rounded, np.float32(-np.inf)) if rounded > exact else rounded


@inlined
def _partition(
    lists: np.ndarray, which: int, start: int, middle: int, stop: int, goes_left: np.ndarray
) -> None:
    for covariate in range(lists.shape[1]):
        left, right = np.uint64(start), np.uint64(middle)
        for place in range(start, stop):
            entry = lists[which, covariate, np.uint64(place)]
            is_left = np.uint64(goes_left[entry & _ROW])
            lists[1 - which, covariate, right ^ ((left ^ right) & -is_left)] = entry
            left, right = left + is_left, right + _ONE - is_left
