"""Degrees, minutes and seconds as people write them."""

import re
from typing import NamedTuple

_NUMBER = r"\d+(?:[.,]\d*)?|[.,]\d+"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW]?)\s*(?P<sign>[-+]?)\s*(?P<degrees>{_NUMBER})"
    rf"(?:(?:\s*[°:]\s*|\s+|-)(?P<minutes>{_NUMBER})"
    rf"(?:(?:\s*[':]\s*|\s+|-)(?P<seconds>{_NUMBER}))?)?"
    r"""[\s°'"]*(?P<after>[NSEW]?)"""
)
_SPELLINGS = {
    "[−–—]": "-",
    r"[º˚*]|DEG(REES?)?\.?|(?<=\d)D(?=[\s\d])": "°",
    r"[′’‘´`]|MIN(UTES?)?\.?": "'",
    r"[″”“]|SEC(ONDS?)?\.?": '"',
    r"(?<=[NS])(ORTH|OUTH)|(?<=[EW])(AST|EST)": "",
}


class Angle(NamedTuple):
    degrees: float  # negative to the west and south
    hemisphere: str  # the letter written, if any


def parse_angle(text: str) -> Angle | None:
    """The angle, or None if the text is not one.

    >>> [parse_angle(text).degrees for text in ("30 15.0N", "W88° 7.5'", "-0:30:00", "27,5")]
    [30.25, -88.125, -0.5, 27.5]
    """
    text = text.upper().strip()
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    match = _ANGLE.fullmatch(text)
    if not match or (match["before"] and match["after"]):
        return None
    written = [part for part in match.group("degrees", "minutes", "seconds") if part]
    parts = [float(part.replace(",", ".")) for part in written]
    letter, minus = match["before"] or match["after"], match["sign"] == "-"
    fraction_before_the_end = any(part % 1 for part in parts[:-1])
    if fraction_before_the_end or any(part > 60 for part in parts[1:]):
        return None
    if minus and letter in ("N", "E"):
        return None
    size = sum(part / 60**place for place, part in enumerate(parts))
    return Angle(-size if minus or letter in ("S", "W") else size, letter)
