"""Reading times: numbers as they are, and dates and durations as years."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._roundoff import same, typical
from bayes_dcssl.data._table import MISSING_VALUE, distinct, find, numbers, plain, refuse, spread

# The column that dates count from, and their format.
Dating = tuple[str | None, str | None]
# The Julian year, as in R and Stata: ages stay within a day of birthdays over a lifetime.
_DAY, _DAYS_A_YEAR = np.timedelta64(1, "D"), 365.25
# Enough values to tell dates from other text, without parsing a whole column twice.
_SAMPLE_VALUES = 1000
# No span in years reaches this, and every date as a spreadsheet's number does.
_TOO_MANY_YEARS = 1000
_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_DAY_NUMBER = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_IN_WORDS = [
    re.compile(rf"{_DAY_NUMBER}[-/. ]*{_MONTH}[-/, ]*(?P<year>\d{{4}})(?:[ :T,]+(?=\d)|$)", re.I),
    re.compile(rf"{_MONTH}[-/ ]*{_DAY_NUMBER}[-/, ]+(?P<year>\d{{4}})(?:[ :T,]+(?=\d)|$)", re.I),
]
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3,9})\1\d{2,4}|\d{1,2}[a-z]{3}\d{4}", re.I)
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[-/.](\d{1,2})[-/.]\d{4}")
_AS_NUMBERS = (
    "If they are a spreadsheet's day numbers, format the cells as dates, or convert them with "
    "pandas.to_datetime(column, unit='D', origin='1899-12-30'). SAS and Stata count from 1960."
)


def holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (
        column.dtype == object and types.infer_dtype(column).startswith("timedelta")
    )


def years(durations: pd.Series) -> Floats:
    return (durations.astype("timedelta64[us]") / _DAY).to_numpy(dtype=float) / _DAYS_A_YEAR


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return bool(column.notna().any())
    if types.is_numeric_dtype(column):
        return False
    values = distinct(column.dropna().iloc[:_SAMPLE_VALUES], MISSING_VALUE)[1]
    dated = sum(
        isinstance(v, datetime.date) or bool(_DATE.match(plain(_month_as_number(v))))
        for v in values
    )
    return dated > len(values) / 2


def dates(column: pd.Series, date_format: str | None) -> Floats:
    """A column of dates, as days since 1970, with NaN for blanks."""
    codes, values = distinct(column, MISSING_VALUE)
    if types.is_numeric_dtype(column):  # such as 20201231, with its format
        values = [f"{value:.0f}" for value in values]
    cells = pd.Series([v.strip() if isinstance(v, str) else v for v in values], dtype=object)
    if date_format is None:
        cells = _day_and_month_settled(column, cells.map(_month_as_number).astype(object))
    parsed = pd.to_datetime(cells, format=date_format or "ISO8601", errors="coerce", utc=True)
    refuse(
        column,
        spread(parsed.isna().to_numpy(), codes, False),
        "has dates that cannot be read",
        "Write them as 2020-12-31, or pass their format, such as date_format='%d/%m/%Y'. Explain "
        "any words among onsets, as in codes={'before first visit': 'left', 'none': 'right'}.",
    )
    days = (parsed - pd.Timestamp(0, tz="UTC")) / _DAY
    return spread(days.to_numpy(dtype=float), codes, np.nan)


def _month_as_number(value: Any) -> Any:
    """A date such as 8 Nov 2019 or November 8, 2019 in ISO form, and anything else as it is."""
    if not isinstance(value, str) or value[:4].isdigit():
        return value
    for pattern in _IN_WORDS:
        if found := pattern.match(value := value.strip()):
            for number, month in enumerate(_MONTHS.split(), 1):
                if month.startswith(found["month"].lower()):
                    date = f"{found['year']}-{number:02}-{found['day']:0>2}"
                    return f"{date} {value[found.end() :]}".strip()
    return value


def _day_and_month_settled(column: pd.Series, cells: pd.Series) -> pd.Series:
    """Rewrite dates like 31/12/2020 in ISO form, if the column shows which number is the day."""
    parts = cells.astype(str).str.extract(_DAY_AND_MONTH).astype(float)
    if parts[0].isna().all():
        return cells
    day_first, month_first = (parts > 12).any()
    if day_first == month_first:
        raise DataError(
            f"Column {column.name!r} has dates such as {cells[parts[0].notna()].iloc[0]!r}, which "
            "could be day/month or month/day. Pass date_format='%d/%m/%Y' or '%m/%d/%Y'."
        )
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    return cells.astype(str).str.replace(r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})", order, regex=True)


class Clock:
    """Reads time columns: numbers as they are, and dates as years since each row's origin.

    Attributes
    ----------
    in_years : bool
        Whether any column so far held dates or durations.
    """

    def __init__(self, frame: pd.DataFrame, origin: str | None, date_format: str | None) -> None:
        self._date_format, self.in_years = date_format, False
        self._origin = None if origin is None else find(frame, origin)
        if self._origin is not None:
            if not (date_format or holds_dates(self._origin)):
                cause = f" It holds numbers. {_AS_NUMBERS}" * types.is_numeric_dtype(self._origin)
                raise DataError(f"Column {origin!r} should hold dates, such as birth dates.{cause}")
            self._start = dates(self._origin, date_format)

    def read(self, column: pd.Series, *, open_end: float = np.nan) -> Floats:
        """The times, with NaN for blanks and for the infinity `open_end`."""
        if holds_durations(column):
            times, self.in_years = years(column), True
        elif holds_dates(column) or (self._date_format and not types.is_numeric_dtype(column)):
            times, self.in_years = self._ages(column), True
        else:
            times = numbers(column)
            if self._origin is not None and typical(times) > _TOO_MANY_YEARS:
                warn(
                    f"Column {column.name!r} holds numbers such as {typical(times):,.0f}, which "
                    f"are taken as years since {self._origin.name!r}. {_AS_NUMBERS}",
                    DataWarning,
                )
        times = np.where(times == open_end, np.nan, times)
        refuse(column, np.isinf(times), "is infinite", "Give a finite time, or leave it blank.")
        if (negative := times < 0).any():
            times[negative & same(times, 0.0, typical(times))] = 0.0
        refuse(
            column,
            times < 0,
            "has a negative time",
            "Times count from an origin such as birth. Correct these, or blank them if unknown.",
        )
        return times

    def _ages(self, column: pd.Series) -> Floats:
        if self._origin is None:
            raise DataError(
                f"Column {column.name!r} holds dates. Name the column to count from, such as "
                "origin='birth_date', and they become ages in years."
            )
        days = dates(column, self._date_format)
        unplaced = np.isnan(self._start) & ~np.isnan(days)
        refuse(self._origin, unplaced, "is blank", "Fill it in or remove these rows.")
        return (days - self._start) / _DAYS_A_YEAR
