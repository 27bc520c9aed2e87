"""Telling a table's records from its units, totals and footnotes."""

import re

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, listing, setting, warn
from habitatrf.io.tabular.cells import Cells, take_numbered
from habitatrf.io.tabular.header import Shape, is_figure, is_units
from habitatrf.tables.parsing.numbers import MARKS, parse_number

_TOTAL = r"(?i)((grand |sub-? ?)?totals?|sum|summe|gesamt|.+ total|total (for|of|all) .+):?"
_SUMMARY = re.compile(rf"{_TOTAL}|(mean|average|avg):?")
_REMARK = re.compile(r"(?i)(notes?|sources?|citation|credits?|exported|generated)\b[^:]{0,12}:|```")
_MARKER = re.compile(r"[*†‡§#©¹²³]|[(\[]\w[)\]] |\(\d+ rows?")
_LONGEST_FOOTER = 50


def record_rows(cells: Cells, filled: np.ndarray, header: int, shape: Shape) -> np.ndarray:
    """The numbers of the rows that are records. The others are reported."""
    body = take_numbered(cells.text, filled[filled > header])
    asides = dict.fromkeys(_repeated_headers(body, cells.text.loc[header]), "the header again")
    asides |= dict.fromkeys(_comments(body), "a comment")
    if len(body) > 1 and shape.numeric.any() and is_units(body.iloc[0].to_numpy(object)):
        asides[body.index[0]] = "units"

    def rest() -> pd.DataFrame:
        return take_numbered(body, body.index.difference(list(asides)).to_numpy())

    asides |= _footer(rest(), shape)
    asides |= dict.fromkeys(_subtotals(rest(), shape), "a total")
    if asides:
        described = [f"row {number} ({asides[number]})" for number in sorted(asides)]
        warn(f"{cells.source}: left out, as not data: {listing(described, most=8)}.")
    records = body.index.difference(list(asides)).to_numpy()
    if cells.delimiter and len(records):
        _check_widths(cells, header, records)
    return records


def _repeated_headers(body: pd.DataFrame, header: pd.Series) -> pd.Index:
    """Files that were joined end to end keep them."""
    for place, name in header.items():
        body = body[body[place] == name]
    return body.index


def _comments(body: pd.DataFrame) -> list[int]:
    marked = body[body[0].str.startswith("# ")]
    return [number for number, *row in marked.itertuples() if not any(map(is_figure, row))]


def _footer(body: pd.DataFrame, shape: Shape) -> dict[int, str]:
    found = {}
    for place in range(len(body) - 1, max(len(body) - _LONGEST_FOOTER, 0), -1):
        row, above = body.iloc[place].to_numpy(object), body.iloc[:place]
        if _is_footnote(row, above, shape, set_apart=_is_set_apart(body.index, place)):
            found[body.index[place]] = "a footnote"
        elif _is_summary(row, above, shape):
            found[body.index[place]] = "a total"
        else:
            break
    return found


def _is_set_apart(numbers: pd.Index, place: int) -> bool:
    """Whether the table's only gap lies a little above this row."""
    gaps = np.flatnonzero(np.diff(numbers[: place + 1]) > 1)
    return len(gaps) == 1 and place - gaps[0] <= min(5, gaps[0] + 1)


def _is_footnote(row: np.ndarray, above: pd.DataFrame, shape: Shape, *, set_apart: bool) -> bool:
    places = np.flatnonzero(row != "")
    text = row[places[0]]
    if _REMARK.match(text) and not above[places[0]].iloc[:1].str.startswith(text[:4]).all():
        return True
    if shape.busy.sum() < 2 or any(map(is_figure, row)) or len(places) > max(1, len(row) / 2):
        return False
    is_sentence = (
        len(text.split()) > 2 and len(text) > above[places[0]].iloc[:1000].str.len().median() * 2
    )
    is_out_of_place = len(places) == 1 and (set_apart or shape.numeric[places[0]])
    return bool(_MARKER.match(text) or (places[0] < 2 and (is_sentence or is_out_of_place)))


def _is_summary(row: np.ndarray, above: pd.DataFrame, shape: Shape) -> bool:
    words = [place for place, text in enumerate(row) if text and not is_figure(text)]
    has_gaps = (row[shape.busy] == "").any()
    if not words:
        return bool(has_gaps) and len(above) > 2 and all(_sums_agree(row, above, shape) or [False])
    label = row[words[0]]
    if not _SUMMARY.fullmatch(label) or any(row[: words[0]][~shape.numeric[: words[0]]]):
        return False
    is_unique = words[0] == np.flatnonzero(row != "")[0] and not (above[words[0]] == label).any()
    is_bare = len(words) == 1 and (has_gaps or " " not in label or label.lower() == "grand total")
    return bool(is_unique and is_bare) or any(_sums_agree(row, above, shape))


def _subtotals(body: pd.DataFrame, shape: Shape) -> list[int]:
    """Rows that are called a total, and are the sum of those since the last one."""
    called = np.zeros(len(body), bool)
    for place in body.columns[:2]:
        called |= body[place].str.fullmatch(_TOTAL).to_numpy(bool)
    places = np.flatnonzero(called)
    return [
        body.index[place]
        for previous, place in zip([-1, *places], places, strict=False)
        if any(_sums_agree(body.iloc[place].to_numpy(object), body[previous + 1 : place], shape))
    ]


def _sums_agree(row: np.ndarray, above: pd.DataFrame, shape: Shape) -> list[bool]:
    """For each of the row's numbers but zeros, whether it is the sum of those above it."""
    agree = []
    for place in np.flatnonzero(shape.numeric):
        totals = {mark: total for mark in MARKS if (total := parse_number(row[place], mark))}
        if totals:
            uses = above[place].value_counts()
            sums = {
                mark: sum((parse_number(text, mark) or 0) * count for text, count in uses.items())
                for mark in totals
            }
            agree.append(any(np.isclose(sums[mark], totals[mark], rtol=1e-4) for mark in totals))
    return agree


def _check_widths(cells: Cells, header: int, records: np.ndarray) -> None:
    """A row with a field too many or too few has its values under the wrong names."""
    named, widths = int(cells.widths[header]), cells.widths[records]
    usual = int(widths.mode().iloc[0])
    shifted = (take_numbered(cells.text.iloc[:, named:], records) != "").any(axis=1)
    if (cells.text[named - 1] == "").loc[records[widths <= usual]].any():
        shifted |= widths > max(named, usual)  # the field that fell off the end may be blank
    if shifted.any():
        number = shifted.idxmax()
        raise InputError(
            f"{cells.source}, row {number}: {widths[number]} fields, under a header of {named} in "
            f"row {header}. Put quotes around values that hold {cells.delimiter!r}, name every "
            f"column, or set `header_row` or {setting('delimiter', ';')}."
        )
    last_named = np.flatnonzero(cells.text.loc[header] != "")[-1] + 1
    short = widths.index[widths < last_named]
    if cells.ends_mid_line and short.tolist() == [cells.text.index[-1]]:
        raise InputError(
            f"{cells.source} stops in the middle of row {short[0]}, as if cut short. "
            "Fetch it again, or complete that row."
        )
    if len(short):
        warn(
            f"{cells.source}: fewer fields than the header, so the last columns are taken as "
            f"blank, in row{'s' * (len(short) > 1)} {listing(short, most=8)}."
        )
