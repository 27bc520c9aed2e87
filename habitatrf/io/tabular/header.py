"""Finding the header among titles, export details and group names."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from habitatrf.errors import InputError, setting, warn
from habitatrf.io.tabular.cells import Cells
from habitatrf.tables.parsing.missing import NO_VALUE

_SAMPLE_ROWS = 200
_FIGURES = re.compile(r"[-+−(]?[NSEW]?\s*[.,]?\d[-+−\d\s.,:/°º'’′\"″)eETZ]*[NSW]?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|deg(ree)?s?([ _].*|[cnew])?|°.?|[kcm]?m\^?[23²³]?|[km]?g|ha|ft|t|h|hrs?|hours"
    r"|min|s|%|psu|ppt|dd|utc|-|#|n|no\.|count|number|fish|ind\.?|y{4}.*|\w{1,4}/\w{1,4}"
    r"|\w+ \w+-\d",
    re.IGNORECASE,
)


def is_figure(text: str) -> bool:
    """Whether a cell looks like a number, a date or a coordinate."""
    return bool(_FIGURES.fullmatch(text))


def is_units(row: np.ndarray) -> bool:
    filled = [text for text in row if text]
    units = [text for text in filled if _UNIT.fullmatch(text)]
    return 2 * len(units) > len(filled) and not any(map(is_figure, filled))


@dataclass(frozen=True)
class Shape:
    """Which columns the data mostly fill, and which of them with figures."""

    busy: np.ndarray
    numeric: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Shape":
        counts = (rows != "").sum(axis=1)
        wide = rows[2 * counts > counts.max()]
        data = wide[len(wide) // 2 :]
        figures = np.vectorize(is_figure, otypes=[bool])(data).sum(axis=0)
        values = np.vectorize(_is_value, otypes=[bool])(data).sum(axis=0)
        return cls((data != "").mean(axis=0) > 0.5, (figures > 0) & (2 * figures >= values))

    def is_spanned_by(self, row: np.ndarray) -> bool:
        """R and pandas leave the first column unnamed, and people the odd other one."""
        named = row[self.busy] != ""
        return bool(named[1:].mean() >= 0.8 if len(named) > 1 else named.all() and any(row))

    def is_named_by(self, row: np.ndarray) -> bool:
        names = [text for text in row[self.numeric] if text]
        words = all(_is_value(text) and not is_figure(text) for text in names)
        return bool(names) and words and not is_units(row)


def _is_value(text: str) -> bool:
    return text.lower() not in NO_VALUE


def find_header(cells: Cells, filled: np.ndarray, given: int | None) -> tuple[int, Shape]:
    """The header's row number, from those of the rows that are `filled`."""
    if given is not None and given not in filled:
        raise InputError(f"{cells.source}: header_row is {given}, but that row is empty.")
    numbers = filled[filled >= (given or 1)][:_SAMPLE_ROWS]
    rows = cells.text.loc[numbers].to_numpy(object)
    shape = Shape.of(rows)
    if given:
        return given, shape
    spanning = [place for place, row in enumerate(rows) if shape.is_spanned_by(row)] or [0]
    place = _header_among(spanning, rows, shape)
    if _is_data(rows[place], shape):
        if not place or not shape.is_named_by(rows[0]):
            raise InputError(
                f"{cells.source}: found no header above the data in row {numbers[place]}. Add a "
                f"row of column names, or set {setting('header_row', int(numbers[0]))}."
            )
        place = 0  # a header with fewer names than there are columns
    return int(numbers[place]), shape


def _header_among(spanning: list[int], rows: np.ndarray, shape: Shape) -> int:
    """The first row that spans the columns, unless it only introduces a row of names."""
    for place, following in pairwise(spanning):
        first_cell = next(text for text in rows[place] if text)
        is_remark = first_cell.startswith("#") or first_cell.endswith(":")
        if is_remark and not _is_data(rows[following], shape):
            continue
        plain_words = not any(re.search(r"\s\d|^\W*\d", text) for text in rows[following])
        is_group = len(set(rows[place])) < len(rows[place]) or plain_words
        if not (is_group and shape.is_named_by(rows[following])):
            return place
    return spanning[-1]


def _is_data(row: np.ndarray, shape: Shape) -> bool:
    """Figures may be names too, if they rise as years or length classes do."""
    figures = [text for text in row[shape.numeric] if is_figure(text)]
    if 2 * len(figures) <= sum(map(_is_value, row[shape.numeric])):
        return False
    whole = [int(text) for text in figures if text.isdecimal()]
    rising = len(whole) == len(figures) > 1 and whole == sorted(set(whole))
    return not (rising and row[0] and not is_figure(row[0]))


def column_names(header: np.ndarray, source: str) -> list[str]:
    """A distinct name for each column. Twins are both renamed, so that neither is used unasked."""
    names = [" ".join(text.split()) for text in header]
    names[0] = re.sub(r"^# (?=\w+$)", "", names[0])
    uses = Counter(names)
    for name in [name for name in uses if name and uses[name] > 1]:
        warn(f"{source} has {uses[name]} columns called {name!r}; each got its column's number.")
    return [
        name if name and uses[name] == 1 else f"{name} column {place}".strip()
        for place, name in enumerate(names, start=1)
    ]
