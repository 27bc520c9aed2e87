"""What a column's name says about its unit."""

import re

from habitatrf.tables.columns import plain_label

_SPELLINGS = {
    r"kilomet(?:er|re)s?": "km",
    r"met(?:er|re)s?": "m",
    r"feet|foot": "ft",
    r"nautical miles?|n mi|nm": "nmi",
    r"miles?": "mi",
    r"hectares?": "ha",
    r"acres": "acre",
    r"(?:square|sq) ?(km|m|ft|nmi?|mi)": r"\g<1>2",
    r"(km|m|ft|nmi?|mi) ?(?:squared|sq|2)": r"\g<1>2",
    r"nm2": "nmi2",
}
_DURATIONS = {
    "seconds": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "days?|nights?",
    "time": "dur|duration|time|soak",
}


def plain_unit(text: str) -> str:
    """A name or a unit, with each unit in it spelt one way.

    >>> [plain_unit(name) for name in ("Area (km²)", "AreaSweptSqKm", "square nautical miles")]
    ['area km2', 'area swept km2', 'nmi2']
    """
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", str(text)).replace("^", "")
    words = plain_label(re.sub(r"[()\[\].,-]", " ", words))
    for spelling, unit in _SPELLINGS.items():
        words = re.sub(rf"\b(?:{spelling})\b", unit, words)
    return words


def duration_in(name: str) -> str | None:
    """The unit of time that a name states; "time" for a duration in no stated unit.

    >>> duration_in("tow_duration_min"), duration_in("SoakTime"), duration_in("min_area")
    ('minutes', 'time', None)
    """
    words = plain_unit(name)
    found = (unit for unit, said in _DURATIONS.items() if re.search(rf"\b(?:{said})\b", words))
    return None if "area" in words.split() else next(found, None)


def is_multiple(name: str) -> bool:
    """Whether it counts in hundreds or thousands of its unit, as area_1000_km2 does."""
    return bool(re.search(r"\b(?:x?10+|000s?|hundreds?|thousands?|millions?)\b", plain_unit(name)))
