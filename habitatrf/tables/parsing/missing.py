"""The usual spellings of a missing value."""

import numpy as np

# These are missing wherever they stand.
BLANKS = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT", "\\N")
# These, in any case, are missing among numbers or dates, but among labels may be labels.
NO_VALUE = (
    *(blank.lower() for blank in BLANKS),
    *("-", "--", "---", "–", "—", ".", "..", "...", "?", "n.a.", "n.a", "nd", "n.d.", "n/d"),
    *("none", "missing", "unknown", "unk", "no data", "nodata", "not recorded", "<null>", "(null)"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#n/d"),
)
# These are missing if no other value of the column comes near them.
NUMBER_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)
# These may be values, so they are looked for only in the columns that are used.
_NINES = (99, 99.9, 99.99, 99.999, 99.9999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99)
_USUAL = (*_NINES, *(10**digits - 1 for digits in range(5, 10)), 888, 8888, 32767, 2**31 - 1)
_CODES = np.array([*_USUAL, 65535, -9, -9.9, -9.99, -88, -32768, *(-code for code in _USUAL)])
_FEWEST_OTHERS = 4


def far_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which values are codes for missing beyond doubt, and which only may be.

    >>> depths = np.array([20, 35, 50, 60, -9, 9999, np.nan])
    >>> depths[far_codes(depths)[0]].tolist()
    [-9.0, 9999.0]
    """
    sure, likely = np.zeros((2, len(values)), bool)
    known = ~np.isnan(values)
    if not known.any() or not _is_code(np.array([np.nanmin(values), np.nanmax(values)])).any():
        return sure, likely
    coded = _is_code(values)
    others = values[known & ~coded]
    if len(others) < _FEWEST_OTHERS:
        return sure, likely
    lowest, highest = others.min(), others.max()
    for code, times in zip(*np.unique(values[coded], return_counts=True), strict=True):
        gap, spread = max(lowest - code, code - highest), highest - lowest
        # Catches are skewed, and 99 fish among counts of 20 or fewer are no wonder.
        is_far = gap > max(3 * spread, abs(code) / 2) and spread > 0 and code != 99
        if is_far or code < 0 <= lowest:
            sure |= values == code
        elif gap > max(spread / 2, abs(code) * (0.75 if times < 3 else 0.1)):
            likely |= values == code
    return sure, likely


def _is_code(values: np.ndarray) -> np.ndarray:
    """Whether or not the file kept them in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _CODES.astype(np.float32))
