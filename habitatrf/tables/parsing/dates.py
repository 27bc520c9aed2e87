"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Collection
from datetime import date, datetime, timedelta

ORDERS = ("mdy", "dmy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in range(3, 10)
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = re.compile(
    r"(?:[t\s,:]+|\s+at\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt|[a-z]{1,2}[sd]t)?\s*(?:[-+]\d\d(?::?\d\d)?)?$"
)
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_SERIAL_ZERO = datetime(1899, 12, 30)


def parse_date(text: str, order: str) -> datetime | None:
    """The clock time written, or None. `order` matters only where the text leaves it open.

    >>> [str(parse_date(text, "dmy")) for text in ("2/1/2024", "Jan 2, 2024 3:30 PM", "45293")]
    ['2024-01-02 00:00:00', '2024-01-02 15:30:00', '2024-01-02 00:00:00']
    """
    text = _WEEKDAY.sub("", " ".join(text.lower().split()))
    if _SERIAL.fullmatch(text):
        return _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
    hour = minute = second = 0
    if time := _TIME.search(text):
        text = text[: time.start()]
        hour, minute, second = (int(part or 0) for part in time.groups()[:3])
        if time[4]:
            hour = hour % 12 + 12 * (time[4] == "p")
    try:
        return datetime(*_year_month_day(text, order), hour, minute, second)
    except (ValueError, OverflowError):
        return None


def read_dates(texts: Collection[str], order: str | None) -> list[dict[str, datetime | None]]:
    """A column's dates under the order that fits most of it; two readings if that is unclear."""
    readings = [
        {text: parse_date(text, tried) for text in texts}
        for tried in ([order] if order else ["mdy", "dmy"])
    ]
    best, *others = sorted(readings, key=lambda reading: list(reading.values()).count(None))
    if not order and all(re.match(r"\d\d?\.\d\d?\.", text) for text in texts):
        return [best] if None in readings[1].values() else readings[1:]  # dots put the day first
    return [best, *(other for other in others if other != best and None not in other.values())]


def _year_month_day(text: str, order: str) -> tuple[int, int, int]:
    if re.fullmatch(r"(1[89]|20)\d{6}", text):
        return int(text[:4]), int(text[4:6]), int(text[6:])
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b", "", text))
    if len(parts[0] if parts else "") == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts and parts[0].isalpha():
        order = "mdy"
    elif len(parts) == 3 and parts[1].isalpha() and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    written = dict(zip(order, parts, strict=True))
    if len(written["d"]) > 2:
        raise ValueError(text)
    return _year(written["y"]), _month(written["m"]), int(written["d"])


def _year(text: str) -> int:
    if len(text) == 2:  # surveys lie in the past, and regulations only a little ahead
        return int(text) + (2000 if 2000 + int(text) <= date.today().year + 10 else 1900)
    if not 1700 <= int(text) <= 9999:
        raise ValueError(text)
    return int(text)


def _month(text: str) -> int:
    return _MONTH_NUMBERS.get(text) or int(text)
