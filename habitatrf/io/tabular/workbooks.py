"""Excel workbooks to cells."""

import io
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note, setting, suggest
from habitatrf.io.size_limits import require_within_limit
from habitatrf.io.tabular.cells import Cells, tabulate

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
Rows = list[Sequence[Any]]
_SHIFTED = {"superscript": "⁰¹²³⁴⁵⁶⁷⁸⁹", "subscript": "₀₁₂₃₄₅₆₇₈₉"}
_GLANCE = 100  # rows enough to tell a sheet of data from one of notes


def read_sheet(content: bytes, source: str, sheet: str | None) -> Cells:
    """The named sheet, or the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and charts that are not read
            book = _OldWorkbook(content) if content.startswith(OLD_EXCEL) else _Workbook(content)
            name = _choose_sheet(book, source, sheet)
            rows = _within_limits(book.rows(name), source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zip, XML and both readers each report damage in their own way
        raise InputError(
            f"{source} is damaged, or locked by a password ({error}). Save it again, or as CSV."
        ) from None
    if len(book.names) > 1:
        source = f"{source} (sheet {name})"
    text, widths = tabulate(([_as_text(value) for value in row] for row in rows), source)
    stored = np.full(text.shape, np.nan)
    for place, row in enumerate(rows):
        stored[place, : len(row)] = [value if _is_number(value) else np.nan for value in row]
    return Cells(source, text, widths, stored=pd.DataFrame(stored, index=text.index, dtype=float))


class _Workbook:
    def __init__(self, content: bytes) -> None:
        import openpyxl

        self._book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, rich_text=True
        )
        self.names = [sheet.title for sheet in self._book.worksheets]
        self.visible = [name for name in self.names if self._book[name].sheet_state == "visible"]

    def rows(self, name: str, most: int | None = None) -> Iterable[Sequence[Any]]:
        sheet = self._book[name]
        sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
        return sheet.iter_rows(max_row=most, values_only=True)


class _OldWorkbook:
    def __init__(self, content: bytes) -> None:
        self._book = pd.ExcelFile(
            io.BytesIO(content), engine="xlrd", engine_kwargs={"logfile": io.StringIO()}
        )
        self.names = [str(name) for name in self._book.sheet_names]
        self.visible = [sheet.name for sheet in self._book.book.sheets() if not sheet.visibility]

    def rows(self, name: str, most: int | None = None) -> Iterable[Sequence[Any]]:
        sheet = self._book.parse(name, header=None, dtype=object, na_filter=False, nrows=most)
        return sheet.to_numpy().tolist()


def _choose_sheet(book: _Workbook | _OldWorkbook, source: str, sheet: str | None) -> str:
    if sheet is not None:
        for name in book.names:
            if name.strip().casefold() == str(sheet).strip().casefold():
                return name
        raise InputError(f"{source} has no sheet {sheet!r}. {suggest(sheet, book.names)}")
    likeness = {name: _table_likeness(book.rows(name, _GLANCE)) for name in book.visible}
    best = max(likeness.values())
    tables = [name for name in likeness if likeness[name] == best]
    if len(tables) > 1 and best:
        raise InputError(
            f"{source} has tables on several sheets: {', '.join(tables)}. "
            f"Name one, as in {setting('sheet', tables[0])}."
        )
    if len(likeness) > 1:
        note(f"{source}: read the sheet {tables[0]}; the others look like notes.")
    return tables[0]


def _table_likeness(rows: Iterable[Sequence[Any]]) -> int:
    """0 for an empty sheet, 1 for lines of text, 2 for columns of text, 3 with numbers too."""
    filled = [[text for value in row if (text := _as_text(value).strip())] for row in rows]
    wide = [row for row in filled if len(row) > 1]
    if len(wide) < 2:
        return int(any(filled))
    numbered = [row for row in wide[1:] if any(text.lstrip("-−(")[:1].isdigit() for text in row)]
    return 3 if 2 * len(numbered) > len(wide) - 1 else 2


def _within_limits(rows: Iterable[Sequence[Any]], source: str) -> Rows:
    """The rows without their empty ends, which formatting alone can stretch far."""
    kept: Rows = []
    widest = 0
    for row in rows:
        width = len(row)
        while width and row[width - 1] is None:
            width -= 1
        kept.append(row[:width])
        widest = max(widest, width)
        require_within_limit(source, len(kept), "rows")
        require_within_limit(source, widest * len(kept) * bool(width), "cells")
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_shown(run: Any) -> str:
    """Part of a cell's text. Digits that only their font raises or lowers are marks too."""
    shifted = _SHIFTED.get(getattr(getattr(run, "font", None), "vertAlign", None) or "")
    return str(run).translate(str.maketrans("0123456789", shifted)) if shifted else str(run)


def _as_text(value: object) -> str:
    if isinstance(value, list):
        value = "".join(map(_as_shown, value))
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else str(value)
