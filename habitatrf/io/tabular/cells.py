"""A table as it stands in its file, before anything is known of its header or types."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from habitatrf.io.size_limits import require_within_limit
from habitatrf.tables.parsing.numbers import TEXT

_BATCH = 20_000  # rows held as Python objects at once
_BLANK = pa.scalar("", pa.large_string())


@dataclass(frozen=True)
class Cells:
    """`text` is trimmed, "" where blank, and indexed by row number as a spreadsheet shows it."""

    source: str
    text: pd.DataFrame
    widths: pd.Series  # how many fields each row has
    delimiter: str | None = None  # None in a workbook
    stored: pd.DataFrame | None = None  # a workbook's true numbers, NaN elsewhere
    ends_mid_line: bool = False


def tabulate(rows: Iterable[Sequence[str]], source: str) -> tuple[pd.DataFrame, pd.Series]:
    """The `text` and `widths` of rows of any lengths."""
    remaining, batches, lengths, widest = iter(rows), [], [np.zeros(0, np.int64)], 0
    while batch := list(islice(remaining, _BATCH)):
        lists = pa.array(batch, pa.large_list(pa.large_string()))
        lengths.append(widths := lists.value_lengths().to_numpy())
        widest = max(widest, int(widths.max()))
        require_within_limit(source, widest, "columns")
        require_within_limit(source, widest * sum(map(len, lengths)), "cells")
        fields, starts = pc.utf8_trim_whitespace(lists.flatten()), np.cumsum(widths) - widths
        places = (pa.array(starts + place, mask=widths <= place) for place in range(widths.max()))
        batches.append([fields.take(own).fill_null("") for own in places])
    columns = {}
    for place in range(widest):
        parts = [
            batch[place] if place < len(batch) else pa.repeat(_BLANK, len(widths))
            for batch, widths in zip(batches, lengths[1:], strict=True)
        ]
        columns[place] = pd.array(pa.chunked_array(parts), dtype=TEXT)
    numbers = pd.RangeIndex(1, sum(map(len, lengths)) + 1)
    return pd.DataFrame(columns, numbers, copy=False), pd.Series(np.concatenate(lengths), numbers)


def take_numbered(table: Any, numbers: np.ndarray) -> Any:
    """The rows of these numbers, in order: without a copy where they follow one another."""
    if len(numbers) and numbers[-1] - numbers[0] + 1 == len(numbers):
        return table.loc[numbers[0] : numbers[-1]]
    return table.loc[numbers]
