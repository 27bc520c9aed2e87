"""A table's values, written for reading."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

MISSING = "–"


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    numeric: bool


def columns_of(table: pd.DataFrame) -> list[Column]:
    return [_column(str(name), values.infer_objects()) for name, values in table.items()]


def as_text(table: pd.DataFrame) -> str:
    """
    >>> print(as_text(pd.DataFrame({"reef": ["north", "east"], "fish": [12345.6, 7.0]})))
    reef     fish
    north  12,346
    east        7
    """
    columns = []
    for column in columns_of(table):
        cells = [column.name, *column.cells]
        width = max(map(len, cells))
        columns.append(
            [cell.rjust(width) if column.numeric else cell.ljust(width) for cell in cells]
        )
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def format_numbers(values: np.ndarray) -> list[str]:
    """One number of decimals for all, which gives the largest three or four digits.

    >>> format_numbers(np.array([12345.678, 20.2, 0.03, np.nan]))
    ['12,346', '20', '0.03', '–']
    >>> format_numbers(np.array([1999, 2018])), format_numbers(np.array([0.84321, 0.5]))
    (['1999', '2018'], ['0.843', '0.500'])
    """
    finite = values[np.isfinite(values)]
    largest = float(np.abs(finite).max(initial=0))
    whole = not (finite % 1).any()
    decimals = 0 if whole else max(0, (3 if largest >= 1 else 2) - math.floor(math.log10(largest)))
    while decimals > 1 and np.array_equal(finite, finite.round(decimals - 1)):
        decimals -= 1
    comma = "" if whole and largest < 10_000 else ","  # years have none

    def written(value: float) -> str:
        if math.isnan(value):
            return MISSING
        if value and (decimals > 6 or abs(value) < 10**-decimals):
            return f"{value:.2g}"
        return f"{value:z{comma}.{decimals}f}"

    return [written(value) for value in values.tolist()]


def _column(name: str, values: pd.Series) -> Column:
    if is_bool_dtype(values):
        values = values.map({True: "yes", False: "no"})
    elif is_numeric_dtype(values):
        return Column(name, format_numbers(values.to_numpy(float, na_value=np.nan)), True)
    return Column(name, ["" if pd.isna(value) else str(value) for value in values], False)
