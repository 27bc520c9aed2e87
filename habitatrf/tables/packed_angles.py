"""Degrees and minutes written as one number, as ships' logs have them."""

import re

import numpy as np
import pandas as pd

from habitatrf.errors import InputError, note, setting, warn
from habitatrf.tables.columns import name_rows, refuse_rows, source_of

# What stands for one degree in each form, and whether its last digits are seconds.
_FORMS = {
    "ddmm": (100, False),
    "ddmmss": (10_000, True),
    "ddmmmm": (10_000, False),
    "dd.mm": (1, False),
    "dd.mmss": (1, True),
}
_ENOUGH = 15  # fractions; all fall below 0.6 by chance once in 2,000 columns


def unpacked(table: pd.DataFrame, names: str, angles: np.ndarray) -> np.ndarray:
    """Rows of longitude and latitude as decimal degrees, whichever way they are written."""
    form = table.attrs.get("angles") or _form(table, names, angles)
    if form == "decimal":
        return angles
    converted, wrong = _convert(angles, form)
    refuse_rows(table, wrong, f"{names} are not degrees and minutes as {form}. Correct them.")
    return converted


def _convert(angles: np.ndarray, form: str) -> tuple[np.ndarray, np.ndarray]:
    degree, has_seconds = _FORMS[form]
    whole, minutes = np.divmod((abs(angles) * (100 / degree)).round(9), 100)
    wrong = minutes > 60
    if has_seconds:
        minutes, seconds = np.divmod((minutes * 100).round(7), 100)
        minutes, wrong = minutes + seconds / 60, wrong | (seconds > 60)
    converted = np.sign(angles) * (whole + minutes / 60)
    return converted, (wrong | _off_earth(converted)).any(axis=1)


def _off_earth(angles: np.ndarray) -> np.ndarray:
    return abs(angles) > [360, 90]


def _form(table: pd.DataFrame, names: str, angles: np.ndarray) -> str:
    impossible = _off_earth(angles).any(axis=1)
    if not impossible.any():
        if all(map(_minutes_after_the_point, angles.T)):
            warn(
                f"{source_of(table)}: no fraction in {names} reaches .6, as if 28.3050 meant "
                f"28° 30.50'. They are read as decimal degrees. Set {setting('angles', 'dd.mm')}, "
                'or "decimal" if that is right.'
            )
        return "decimal"
    where = f"{name_rows(table, impossible)}: {names}"
    if not _off_earth(angles[impossible, ::-1]).any():
        raise InputError(
            f"{where} look swapped, as the latitude is beyond 90. Exchange them, or set "
            "`x` and `y`."
        )
    placed = angles[~np.isnan(angles).any(axis=1)]
    forms = ["ddmm", *["ddmmss", "ddmmmm"] * bool((abs(placed) >= 10_000).any())]
    fitting = [form for form in forms if not _convert(angles, form)[1].any()]
    are_named = re.search("lat|lon", names.lower())  # x and y are as likely to be kilometres
    if not (fitting and are_named and len(placed) and _off_earth(placed).any(axis=1).all()):
        raise InputError(
            f"{where} are not longitude and latitude. Correct them; or set `crs` if they are "
            f"metres or feet, or {setting('angles', 'ddmm')} if they are degrees and minutes, "
            "as 2830.5."
        )
    example = _convert(placed[:1], fitting[0])[0][0]
    is_clear = fitting[0] == "ddmm" and len(np.unique(placed[:, 1])) >= _ENOUGH
    (note if is_clear and _off_earth(placed).all() else warn)(
        f"{source_of(table)}: {names} are read as packed degrees and minutes ({fitting[0]}), so "
        f"{placed[0, 0]:.10g}, {placed[0, 1]:.10g} is {example[0]:.4f}, {example[1]:.4f}. Set "
        "`angles` to settle it."
    )
    return fitting[0]


def _minutes_after_the_point(angles: np.ndarray) -> bool:
    whole, fraction = np.divmod(abs(angles[~np.isnan(angles)]), 1)
    spread_out = len(np.unique(whole)) > 1 and len(np.unique(fraction.round(2))) >= _ENOUGH
    return spread_out and fraction.max() < 0.6 + 1e-9
