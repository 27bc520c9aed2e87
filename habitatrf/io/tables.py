"""Tables in and out."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from habitatrf.errors import InputError
from habitatrf.io.files import PathLike, existing, replacing

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xls", ".parquet")


def is_table(path: PathLike) -> bool:
    return Path(path).suffix.lower() in TABLE_SUFFIXES


def read_table(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    date_order: str | None = None,
    missing: Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file.

    The table remembers its file, so that later errors can name rows as a spreadsheet shows them.
    """
    path = existing(path)
    suffix = path.suffix.lower()
    try:
        if suffix in (".xlsx", ".xls"):
            table = pd.read_excel(path, sheet_name=sheet or 0)
        elif suffix == ".parquet":
            table = pd.read_parquet(path)
        else:
            separator = "\t" if ".tsv" in path.suffixes else ","
            table = pd.read_csv(
                path,
                sep=delimiter or separator,
                low_memory=False,
                index_col=False,
                encoding=encoding,
                decimal=decimal or ".",
                skiprows=(header_row or 1) - 1,
                na_values=missing,
            )
    except (ValueError, OSError) as error:
        raise InputError(f"{path} cannot be read as a table ({error}). Save it as CSV.") from None
    table.attrs.update(source=str(path), first_row=(header_row or 1) + 1, date_order=date_order)
    return table


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a CSV in which no label can run as a spreadsheet formula."""
    safe = table.rename(columns=_as_text)
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = safe[name].astype(object).map(_as_text)
    with replacing(path) as temporary:
        safe.to_csv(temporary, index=False, lineterminator="\n")


def read_own_table(path: PathLike) -> pd.DataFrame:
    """Read back what `write_table` wrote: every digit, and labels such as "NA" as they were."""
    table = pd.read_csv(
        existing(path), keep_default_na=False, na_values=[""], float_precision="round_trip"
    )
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].str.replace(r"^'(?=[-=+@\t\r])", "", regex=True)
    return table


def _as_text(value: object) -> object:
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
