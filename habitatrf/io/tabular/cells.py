"""A table as it stands in its file, before anything is known of its header or types."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from habitatrf.io.size_limits import require_within_limit
from habitatrf.tables.parsing.numbers import TEXT

_BATCH = 20_000  # rows held as Python objects at once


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
    remaining, batches = iter(rows), []
    while batch := list(islice(remaining, _BATCH)):
        batches.append(pa.array(batch, pa.large_list(pa.large_string())))
    lists = pa.chunked_array(batches, pa.large_list(pa.large_string())).combine_chunks()
    widths = lists.value_lengths().to_numpy()
    widest = int(widths.max(initial=0))
    require_within_limit(source, widest, "columns")
    require_within_limit(source, widest * len(widths), "cells")
    fields, starts = lists.flatten(), np.cumsum(widths) - widths
    columns = {}
    for place in range(widest):
        column = fields.take(pa.array(starts + place, mask=widths <= place)).fill_null("")
        columns[place] = pd.array(pc.utf8_trim_whitespace(column), dtype=TEXT)
    numbers = pd.RangeIndex(1, len(widths) + 1)
    return pd.DataFrame(columns, index=numbers), pd.Series(widths, index=numbers)
