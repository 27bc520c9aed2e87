"""Delimited text to cells: finding the delimiter, and surviving stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice

from habitatrf.errors import InputError
from habitatrf.io.size_limits import require_within_limit
from habitatrf.io.tabular.cells import Cells, tabulate

_DELIMITERS = ("\t", ";", "|", ",")  # a tie goes to the first: commas have other uses too
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200
_CHARACTERS_AT_ONCE = 1 << 20
_LONGEST_FIELD = 1 << 24


def split_text(text: str, source: str, delimiter: str | None) -> Cells:
    if re.match(r"\s*(<(!doctype|html|\?xml)|\{\s*\"|\[\s*\{)", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is a web page, XML or JSON, not a table. Save it as CSV.")
    require_within_limit(source, text.count("\n"), "rows")
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
    rest = _lines_of(text)
    lines = list(islice(rest, _SAMPLE_LINES))
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    sample = [line for line in lines if line.strip()]
    for line in sample:
        require_within_limit(source, max(map(line.count, _DELIMITERS)), "columns")
    delimiter = _checked(delimiter) if delimiter else _find_delimiter(sample)
    if delimiter == " ":
        lines, sample = ([line.strip() for line in part] for part in (lines, sample))
        rest = map(str.strip, rest)
    if _has_row_names(sample, delimiter):
        lines[0] = f'""{delimiter}{lines[0]}'
    _, width = _longest_run(sample, delimiter)
    text_cells, widths = tabulate(_records(chain(lines, rest), delimiter, width, source), source)
    is_open = bool(text[text.rfind("\n") + 1 :].strip())
    return Cells(source, text_cells, widths, delimiter, ends_mid_line=is_open)


def _lines_of(text: str) -> Iterator[str]:
    """A few at a time: as Python's strings, they would all take twice the file's size."""
    start = 0
    while (end := text.find("\n", start + _CHARACTERS_AT_ONCE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _checked(delimiter: str) -> str:
    delimiter = _NAMED.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'delimiter cannot be {delimiter!r}. Give one character, or "tab".')
    return delimiter


def _fields(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:_LONGEST_FIELD]], delimiter=delimiter, skipinitialspace=True))


def _longest_run(sample: list[str], delimiter: str) -> tuple[int, int]:
    """The most lines in a row that split into equally many fields, and that many."""
    widths = (len(_fields(line, delimiter)) for line in sample)
    runs = [(len(list(run)), width) for width, run in groupby(widths) if width > 1]
    return max(runs, default=(0, 1))


def _find_delimiter(sample: list[str]) -> str:
    best = max(_DELIMITERS, key=lambda delimiter: _longest_run(sample, delimiter)[0])
    if _longest_run(sample, best)[0]:
        return best
    trimmed = [line.strip() for line in sample]
    aligned = _longest_run(trimmed, " ")[0] == len(sample) or _has_row_names(trimmed, " ")
    return " " if aligned and re.search(r"(^|\s)-?\d", "".join(sample[-1:])) else ","


def _has_row_names(sample: list[str], delimiter: str) -> bool:
    """R's write.table numbers the rows, in quotes, and gives that column no header."""
    if len(sample) < 2 or not sample[0].startswith('"'):
        return False
    width = len(_fields(sample[0], delimiter)) + 1
    return all(
        re.match(r'"\d+"', line) and len(_fields(line, delimiter)) == width for line in sample[1:]
    )


def _records(lines: Iterator[str], delimiter: str, width: int, source: str) -> Iterator[list[str]]:
    ahead: deque[str] = deque()  # read to find where a quote closes, and not used yet
    place = 0

    def following(seen: list[str]) -> Iterator[str]:
        yield seen[0] + "\n"
        while (line := ahead.popleft() if ahead else next(lines, None)) is not None:
            seen.append(line)
            yield line + "\n"

    while (line := ahead.popleft() if ahead else next(lines, None)) is not None:
        if '"' not in line and delimiter != " ":
            record, used = line.split(delimiter), 1
        else:
            record, used = _quoted_record(following(seen := [line]), seen, delimiter, width)
            ahead.extendleft(reversed(seen[used:]))
        if not used:
            raise InputError(
                f'{source}, line {place + 1}: a quote (") opens and does not close where its '
                "field ends. Close or remove it; if the file is cut short, fetch it again."
            )
        yield record
        place += used


def _quoted_record(
    following: Iterator[str], spanned: list[str], delimiter: str, width: int
) -> tuple[list[str], int]:
    """The record that starts at a line, and how many lines it takes; 0 if it cannot be read.

    `spanned` gathers the lines as they are taken from `following`.
    GBIF and others never quote, so a quote in their text must not swallow the rows after it.
    """
    reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        record = next(reader)
    except csv.Error:
        return _loosely_quoted(spanned[0], delimiter, width)
    if (len(spanned) > 1 or (delimiter == "\t" and len(record) < width)) and all(
        _is_whole_row(line, delimiter, width) for line in spanned if line
    ):
        return _loosely_quoted(spanned[0], delimiter, width)
    return record, len(spanned)


def _is_whole_row(line: str, delimiter: str, width: int) -> bool:
    return width > 1 and width in (line.count(delimiter) + 1, len(_fields(line, delimiter)))


def _loosely_quoted(line: str, delimiter: str, width: int) -> tuple[list[str], int]:
    if line.count(delimiter) + 1 == width or delimiter not in line:
        return _unwrapped(line.split(delimiter)), 1
    return _fields(line, delimiter), int(line.count('"') % 2 == 0)


def _unwrapped(fields: Iterable[str]) -> list[str]:
    return [re.sub(r'^\s*"([^"]*)"\s*$', r"\1", field) for field in fields]
