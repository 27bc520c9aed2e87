"""GRTS: lay a stratum's cells along a random space-filling curve, and sample the curve."""

from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.survey.strata_map import BLOCK, Block, StrataMap

_ORDERS = np.array(list(permutations(range(4))), np.int32)


def random_curve(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """A grid's flat cell numbers, quadrant within quadrant, each four in an order of their own.

    >>> sorted(random_curve((2, 3), np.random.default_rng(0)).tolist())
    [0, 1, 2, 3, 4, 5]
    """
    rows, columns = np.zeros((2, 1), np.int32)
    for level in reversed(range((max(shape) - 1).bit_length())):
        quadrants = _ORDERS[random.integers(len(_ORDERS), size=len(rows))]
        rows = (rows[:, None] + ((quadrants >> 1) << level)).ravel()
        columns = (columns[:, None] + ((quadrants & 1) << level)).ravel()
        inside = (rows < shape[0]) & (columns < shape[1])
        rows, columns = rows[inside], columns[inside]
    return rows * shape[1] + columns


def spread_positions(sites: int, count: int, random: np.random.Generator) -> np.ndarray:
    """`count` places along a curve of length 1, each uniform, and evenly spread in any first part.

    The first `sites` are a systematic sample; each further round falls between the earlier ones.
    """
    steps = np.argsort(_reversed_bits(np.arange(sites)))
    rounds = _reversed_bits(np.arange(-(-count // sites)))
    return (random.random() + (steps + rounds[:, None]).ravel()[:count] / sites) % 1


def _reversed_bits(numbers: np.ndarray) -> np.ndarray:
    """0, 1/2, 1/4, 3/4, 1/8... for 0, 1, 2, 3, 4..."""
    bits = np.arange(int(numbers.max()).bit_length())
    return ((numbers[:, None] >> bits) & 1) @ 0.5 ** (bits + 1)


def cells_at(
    strata: StrataMap, codes: np.ndarray, positions: np.ndarray, seed: np.random.SeedSequence
) -> pd.DataFrame:
    """`row`, `column` and `cell_area` at each position along the curve of its stratum.

    A cell's length on the curve is its area. Only blocks with a position are read.
    """
    shape = strata.codes.numblocks
    visits = np.argsort(random_curve(shape, np.random.default_rng(seed))).reshape(shape)
    tallies = strata.tallies.iloc[
        np.argsort(visits[strata.tallies["down"], strata.tallies["across"]])
    ]
    places, within = _along(
        tallies["code"].to_numpy(), tallies["area"].to_numpy(), codes, positions
    )
    members = tallies.iloc[places].groupby(["down", "across"]).indices
    members = {(int(down), int(across)): at for (down, across), at in members.items()}
    work: dict[Block, Callable[..., Any]] = {
        block: partial(_cells_in_block, codes[at], within[at], [*seed.generate_state(4), *block])
        for block, at in members.items()
    }
    cells = np.empty((len(codes), 3))
    for block, found in strata.map_blocks(work, "Drawing the sites").items():
        cells[members[block]] = found + np.array([*block, 0]) * BLOCK
    table = pd.DataFrame(cells, columns=["row", "column", "cell_area"])
    return table.astype({"row": int, "column": int})


def _cells_in_block(
    wanted: np.ndarray, positions: np.ndarray, seed: list[int], codes: np.ndarray, areas: np.ndarray
) -> np.ndarray:
    curve = random_curve(codes.shape, np.random.default_rng(seed))
    rows, columns = np.divmod(curve[codes.ravel()[curve] > 0], codes.shape[1])
    sizes = areas[rows, columns]
    places, _ = _along(codes[rows, columns], sizes, wanted, positions)
    return np.column_stack([rows[places], columns[places], sizes[places]])


def _along(
    codes: np.ndarray, sizes: np.ndarray, wanted: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lay each code's pieces end to end: the piece at each position, and how far into it."""
    places, within = np.empty(len(wanted), int), np.empty(len(wanted))
    for code in np.unique(wanted):
        pieces, asking = np.flatnonzero(codes == code), wanted == code
        ends = np.cumsum(sizes[pieces])
        distances = positions[asking] * ends[-1]
        found = np.searchsorted(ends, distances, side="right").clip(max=len(pieces) - 1)
        places[asking] = pieces[found]
        within[asking] = 1 - (ends[found] - distances) / sizes[pieces[found]]
    return places, within
