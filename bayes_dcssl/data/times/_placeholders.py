"""Dates and ages that cannot be real, as a database writes them where it has no value."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._table import locate, refuse
from bayes_dcssl.data.times._precision import Dates

# Nobody is known to have lived longer.
OLDEST = 123


def _days(*dates: str) -> Floats:
    return np.array(dates, "M8[D]").astype(np.int64)


# No record is from outside these, which are also the limits of pandas' own dates.
_EARLIEST, _LATEST = _days("1678-01-01", "2262-01-01")
# The zeros and ends of spreadsheets, databases and statistical packages.
_USUAL = _days(
    *("1753-01-01", "1800-01-01", "1840-12-31", "1858-11-17", "1899-12-30", "1899-12-31"),
    *("1900-01-01", "2099-01-01", "2099-12-31", "2100-01-01", "2199-12-31", "2200-01-01"),
)
# These are zeros too, but also many people's birthdays.
_EPOCHS = _days("1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01", "1999-09-09")
# What the usual ones become with two digits for the year.
_SHORTENED = _days("1999-01-01", "1999-12-30", "1999-12-31", "2000-01-01", "2053-01-01")
# A date is heaped if at least so many rows have it, and so many times as many as have any other.
_LEAST_HEAP, _HEAP_RATIO = 5, 3
# Numbers are ages if this share of at least so many is possible, and their median is an adult's.
_MOSTLY, _ENOUGH, _ADULT = 0.8, 20, 18
# A mask such as 300 or 9999 is at least this many times as large as any real value.
_APART = 1.5


def check_dates(column: pd.Series, dates: Dates, *, trusted: bool) -> bool:
    """Refuse impossible dates and, unless `trusted`, warn of placeholders. True if it warned."""
    if (impossible := (dates.day < _EARLIEST) | (dates.day >= _LATEST)).any():
        refuse(
            column,
            impossible,
            "has an impossible date",
            "Correct a typing error. If it stands for no date, declare it, as in placeholders="
            f"{{{column.name!r}: {str(column[impossible].iloc[0])!r}}}, and it is read as a blank.",
        )
    if trusted:
        return False
    days = np.where(dates.length == 1, dates.day, np.nan)
    suspect = usual_placeholders(days, dates.known, dates.lacks_century)
    return _warn(column, suspect, "a date that often stands for none")


def usual_placeholders(
    days: Floats, known: Mask | None = None, lacks_century: Mask | bool = False
) -> Mask:
    """The days that often stand for none, if they are heaped or far from the other `known`."""
    known = ~np.isnan(days) if known is None else known
    suspect = np.zeros(len(days), dtype=bool)
    usual = np.isin(days, [*_USUAL, *_EPOCHS]) | (np.isin(days, _SHORTENED) & lacks_century)
    for day in np.unique(days[usual]):
        own, others = days == day, days[known & (days != day)]
        if len(others):
            alone = day in _USUAL and not (np.abs(others - day) < 366).any()
            commonest = np.unique(others, return_counts=True)[1].max()
            heaped = own.sum() >= max(_LEAST_HEAP, _HEAP_RATIO * commonest)
            suspect |= own & (alone or heaped)
    return suspect


def check_ages(column: pd.Series, years: Floats) -> None:
    """Warn of ages beyond any life, among times that are known to be in years."""
    _warn(column, years > OLDEST, f"a time over {OLDEST} years after the origin")


def check_numbers(column: pd.Series, times: Floats) -> None:
    """Warn of a row of nines, or of a few times far beyond what otherwise look like ages."""
    greatest = np.fmax.reduce(times, initial=0.0)
    if greatest <= OLDEST:
        return
    nines = set(f"{greatest:.10g}") == {"9"}
    beyond = times == greatest if nines else times > OLDEST
    rest = times[(times <= greatest) & ~beyond]
    if len(rest) < _ENOUGH or times[beyond].min() < _APART * rest.max():
        return
    if nines or (len(rest) >= _MOSTLY * (len(rest) + beyond.sum()) and np.median(rest) >= _ADULT):
        _warn(column, beyond, f"a time far beyond all the others, which reach {rest.max():.4g}")


def _warn(column: pd.Series, suspect: Mask, what: str) -> bool:
    if suspect.any():
        warn(
            f"Column {column.name!r} has {what}, in {locate(column.index, suspect)} (found "
            f"{listing(column[suspect].unique(), 3)}). It is taken as it stands. If it is a "
            f"placeholder or a mask, name it in placeholders= to read it as a blank, or remove "
            f"these rows. If it is real, pass placeholders={{{column.name!r}: []}}.",
            DataWarning,
        )
    return bool(suspect.any())
