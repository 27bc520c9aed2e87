"""Numbers with either decimal mark, thousands separators, and any kind of minus."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa

TEXT = pd.StringDtype("pyarrow")
MARKS = (".", ",")
Readings = dict[str, np.ndarray]  # a column's values, under each decimal mark that fits it all
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_PLAIN = {mark: rf"-?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}" for mark in MARKS}
_GROUPED = {
    mark: rf"[1-9][0-9]{{0,2}}([{other} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?"
    for mark, other in (MARKS, MARKS[::-1])
}


def plain_characters(text: str) -> str:
    """Wide digits, ligatures and odd spaces as the ordinary ones. Footnote marks stay as they are.

    >>> plain_characters("１２¹ km²")
    '12¹ km2'
    """
    if text.isascii():
        return text
    # Only after a letter, as in km², can a raised, lowered or circled digit join no other.
    plain = ""
    for is_mark, run in groupby(text, lambda sign: unicodedata.category(sign) == "No"):
        part = "".join(run)
        plain += (
            part if is_mark and not plain[-1:].isalpha() else unicodedata.normalize("NFKC", part)
        )
    return plain


def tidy_signs(text: str) -> str:
    """Ordinary digits and spaces, and a minus in front for -1, −1, 1- and (1)."""
    text = re.sub("[−–‐‑]", "-", plain_characters(text)).strip()
    if negative := re.fullmatch(r"\((\d[^()]*)\)|(\d.*)-|-\s+(\d.*)", text):
        return "-" + "".join(negative.groups("")).strip()
    return text.removeprefix("+")


def parse_number(text: str, mark: str) -> float | None:
    """The number, if the text is one with this decimal mark.

    >>> parse_number("1.234,5", ","), parse_number("(1,234)", "."), parse_number("1,5", ".")
    (1234.5, -1234.0, None)
    """
    text = tidy_signs(text)
    if grouped := re.fullmatch(_GROUPED[mark], text.removeprefix("-")):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".")) if re.fullmatch(_PLAIN[mark], text) else None


def read_numbers(texts: pd.Series, marks: Collection[str] = MARKS) -> Readings:
    readings = {mark: _read_all(texts.astype(TEXT), mark) for mark in marks}
    return {mark: values for mark, values in readings.items() if values is not None}


def _read_all(texts: pd.Series, mark: str) -> np.ndarray | None:
    if any(parse_number(text, mark) is None for text in texts.iloc[:3]):
        return None
    plain = texts.str.fullmatch(_PLAIN[mark]).to_numpy(bool)
    values = np.empty(len(texts))
    values[plain] = pa.array(texts[plain].str.replace(",", ".")).cast(pa.float64())
    for place, text in zip(np.flatnonzero(~plain), texts[~plain], strict=True):
        if (value := parse_number(text, mark)) is None:
            return None
        values[place] = value
    return values


def lone_mark_meanings(shown: set[str], delimiter: str | None) -> dict[str, str]:
    """The decimal mark by which to read 1.234 (key ".") and 1,234 (key ","), where it is clear.

    `shown` are the decimal marks that the table's other columns prove.
    """
    if shown == {"."} or (not shown and delimiter == ","):
        return {".": ".", ",": "."}
    if shown == {","}:
        return {",": ","} if delimiter == "," else {".": ",", ",": ","}
    if delimiter == ";":
        return {} if shown else {",": ","}
    return {".": "."} if delimiter else {}


def lone_mark(readings: Readings) -> str | None:
    """The mark in a column, such as 1,234, that reads differently under the two decimal marks."""
    if len(readings) < 2 or np.array_equal(readings["."], readings[","]):
        return None
    return "." if (abs(readings["."]) < abs(readings[","])).any() else ","


def settle(readings: Readings, meanings: Mapping[str, str]) -> np.ndarray | None:
    """The one reading that holds, or None if there is none or there are two."""
    if mark := lone_mark(readings):
        return readings[meanings[mark]] if mark in meanings else None
    return next(iter(readings.values()), None)
