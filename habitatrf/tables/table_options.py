"""The options that settle what a table leaves unclear."""

from collections.abc import Sequence
from typing import TypedDict


class TableOptions(TypedDict, total=False):
    """The keywords of `read_table`, as commands and study files hand them on."""

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_row: int | None
    date_order: str | None
    missing: Sequence[str | float] | None


def how_to_set(option: str, value: object) -> str:
    """An option in both of its spellings, for a message.

    >>> how_to_set("date_order", "dmy")
    'date_order = "dmy" (--date-order dmy)'
    """
    written = f'"{value}"' if isinstance(value, str) else value
    typed = written if isinstance(value, str) and not value.isalnum() else value
    return f"{option} = {written} (--{option.replace('_', '-')} {typed})"
