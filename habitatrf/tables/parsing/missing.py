"""The usual spellings of a missing value."""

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
