"""The options that settle what a table leaves unclear."""

from collections.abc import Sequence
from typing import Literal, TypedDict

Angles = Literal["decimal", "ddmm", "ddmmss", "ddmmmm", "dd.mm", "dd.mmss"]


class TableOptions(TypedDict, total=False):
    """The keywords of `read_table`, as commands and study files hand them on."""

    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    header_row: int | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    missing: Sequence[str | float] | None
    angles: Angles | None
    position: Literal["start", "midpoint", "end"] | None
