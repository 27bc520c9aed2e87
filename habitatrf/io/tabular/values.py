"""Giving each column its type: numbers, dates, true and false, or text."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from habitatrf.errors import warn
from habitatrf.tables.parsing.dates import read_dates
from habitatrf.tables.parsing.missing import BLANKS, NO_VALUE, NUMBER_CODES
from habitatrf.tables.parsing.numbers import Readings, parse_number, read_numbers, settle

# Leading zeros, more digits than a float holds, or a code such as 12E3.
_IDENTIFIER = r"(?:0[0-9]+|[0-9]{16,}|[0-9]+E[0-9]+)"  # pandas before 2.3.3 needs the group
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-.]\d\d?[-.]\d{4}|\d\d?/\d\d?/(\d\d){1,2}"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ](\d\d){1,2}|[A-Za-z]{3,9}\.? \d\d?, \d{4}"
)
_DATE = rf"({_DAY})([T ]\d\d?:\d\d(:\d\d(\.0+)?)?( ?[AaPp][Mm])?Z?)?"


@dataclass(frozen=True)
class Column:
    """A column as its distinct texts, so that each is parsed once."""

    texts: pd.Series
    codes: np.ndarray  # each row's place among the texts
    declared: np.ndarray  # which texts the user named as missing
    present: np.ndarray  # which texts hold a value, if this is a column of numbers or dates
    stored: np.ndarray  # each text's number, if a workbook held it as one
    readings: Readings  # of the present texts that are not stored

    @classmethod
    def of(
        cls,
        cells: pd.Series,
        stored_cells: pd.Series | None,
        marks: Collection[str],
        missing: Sequence[str | float],
    ) -> "Column":
        codes, distinct = pd.factorize(cells)
        # Undo the two ways to keep a spreadsheet from interpreting a text: ="007" and '=A1.
        texts = pd.Series(distinct).str.replace(r"""^="(.*)"$|^'([-=+@])""", r"\1\2", regex=True)
        declared = _declared_missing(texts, missing)
        present = ~(declared | texts.str.lower().isin(NO_VALUE).to_numpy(bool))
        stored = np.full(len(texts), np.nan)
        if stored_cells is not None:
            np.fmax.at(stored, codes, stored_cells.to_numpy())
        readings = read_numbers(texts[present & np.isnan(stored)], marks)
        return cls(texts, codes.astype(np.int32), declared, present, stored, readings)

    @property
    def proven_mark(self) -> str | None:
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    def values(self, meanings: Mapping[str, str], date_order: str | None, where: str) -> pd.Series:
        typed = None
        if self.present.any() and not self.texts.str.fullmatch(_IDENTIFIER).any():
            typed = self._numbers(meanings, where) if self.readings else self._dates(date_order)
        if typed is None:
            typed = self._labels(where)
        return typed.take(self.codes).reset_index(drop=True)

    def _numbers(self, meanings: Mapping[str, str], where: str) -> pd.Series | None:
        written = settle(self.readings, meanings)
        if written is None:
            return None
        values = np.where(self.present, self.stored, np.nan)
        values[self.present & np.isnan(self.stored)] = written
        codes = np.isin(values, NUMBER_CODES)
        codes &= values < 4 * values[~codes & self.present].min(initial=0)
        if codes.any():
            warn(
                f"{where}: {values[codes][0]:g} is taken as missing ({codes[self.codes].sum():,})."
            )
            values[codes] = np.nan
        is_whole = (values == np.trunc(values)).all() and abs(values).max() < 2**53
        if is_whole and not self.texts.str.contains(r"[.,]0{1,2}$").any():
            return pd.Series(values.astype(np.int64))
        return pd.Series(values)

    def _dates(self, order: str | None) -> pd.Series | None:
        texts = self.texts[self.present]
        if not texts.str.fullmatch(_DATE).all():
            return None
        reading, *others = read_dates(texts.tolist(), order)
        if others or None in reading.values():
            return None
        return self.texts.astype(object).map(reading).astype("datetime64[s]")

    def _labels(self, where: str) -> pd.Series:
        blank = self.declared | self.texts.isin(BLANKS).to_numpy(bool)
        if blank.all():
            return pd.Series(np.full(len(blank), np.nan))
        if not blank.any() and self.texts.str.lower().isin(["true", "false"]).all():
            return (self.texts.str.lower() == "true").astype(bool)
        na = (self.texts == "NA").to_numpy(bool) & ~self.declared
        if na.any() and self.texts[~blank].str.fullmatch("[A-Z]{2}").all():
            warn(f'{where}: NA is kept as a code like the others. If wrong, set missing = "NA".')
            blank &= ~na
        return pa.array(self.texts.mask(blank)).to_pandas()


def _declared_missing(texts: pd.Series, missing: Sequence[str | float]) -> np.ndarray:
    """The code -9 also stands for -9.0 and -9,00."""
    declared = np.zeros(len(texts), bool)
    for code in missing:
        declared |= (texts.str.lower() == str(code).strip().lower()).to_numpy(bool)
        if (amount := parse_number(str(code), ".")) is not None:
            amounts = pd.to_numeric(texts.str.replace(",", ".").astype(object), errors="coerce")
            declared |= (amounts == amount).to_numpy(bool)
    return declared
