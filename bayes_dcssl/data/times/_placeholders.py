"""Dates and numbers that cannot be real, as a database writes them where it has no value."""

import re

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import doubt
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._table import fault, refuse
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
# Numbers are ages if this share of at least so many is possible, and nearly all are an adult's.
_MOSTLY, _ENOUGH, ADULT = 0.8, 20, 18
# A mask such as 300 or 9999 is at least this many times as large as any real value.
_APART = 1.5
# What questionnaires and databases write for no number, such as -1, 9, 98, 888 or 999.9.
_CODE = re.compile(r"-[1-9]|-?(9|9+[6-9]|77+|88+|666+)(\.9+)?")
# So many of the outermost values show how a column's tail thins out.
_TAIL = 10


def check_dates(column: pd.Series, dates: Dates, *, trusted: bool) -> bool:
    """Refuse impossible dates and, unless `trusted`, question placeholders. True if it did."""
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
    return _question(column, suspect, "a date that often stands for none")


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
    """Question ages beyond any life, among times that are known to be in years."""
    _question(column, years > OLDEST, f"a time over {OLDEST} years after the origin")


def check_numbers(column: pd.Series, times: Floats) -> bool:
    """Question a row of nines, or a few times far beyond what look like ages. True if it did."""
    greatest = np.fmax.reduce(times, initial=0.0)
    if greatest <= OLDEST:
        return False
    nines = set(f"{greatest:.10g}") == {"9"}
    beyond = times == greatest if nines else times > OLDEST
    rest = times[(times <= greatest) & ~beyond]
    if len(rest) < _ENOUGH or times[beyond].min() < _APART * rest.max():
        return False
    are_ages = len(rest) >= _MOSTLY * (len(rest) + beyond.sum()) and np.mean(rest < ADULT) < 0.05
    what = f"a time far beyond all the others, which reach {rest.max():.4g}"
    return _question(column, beyond & (nines or are_ages), what)


def stray_codes(values: Floats) -> list[float]:
    """The values of a quantity that look like codes for none, and stand apart from the rest."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not (ends[0] == 0 or any(map(is_code, ends)) or ends[1] > 999):
        return []
    found, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    coded = np.abs(found * 100 - np.round(found * 100)) < 0.01
    coded[coded] = [is_code(x) for x in found[coded]]
    real = np.repeat(found[~coded], counts[~coded])
    if len(real) < _TAIL or real[0] == real[-1]:
        return []
    strays = []
    for k in np.flatnonzero(coded):
        code, count = found[k], counts[k]
        if real[0] < code < real[-1]:
            beside = np.delete(counts, k)[max(k - _TAIL, 0) : k + _TAIL].max()
            is_stray = code >= 999 and count >= _LEAST_HEAP * beside
        elif code < 0 <= real[0] and len(found) > _LEAST_HEAP + 1:
            # Among amounts any is a code, unless whole numbers dwindle towards it.
            is_stray = not (code + 1 == found[k + 1] and count < counts[k + 1] < counts[k + 2])
            is_stray &= code < -9 or np.sum(found < 0) <= 2
        else:
            is_stray = _is_far(*((code, real) if code > real[0] else (-code, -real[::-1])), count)
        # One or two values of a single digit may be real, unless no other is near 0.
        is_slight = abs(code) <= 9 and count < _HEAP_RATIO and real[0] < np.median(real) / 4 + 1
        strays += [code] * bool(is_stray and not is_slight)
    # An amount, such as a dose, is often 0 or reaches down towards it. A measurement does neither.
    rest = real[real != 0]
    if real[0] == 0 and len(found) > _ENOUGH and np.mean(real == 0) < 0.25:
        strays += [0.0] * bool(np.quantile(rest, 0.01) > np.median(rest) / 2)
    return strays


def is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else f"{value:.15g}") is not None


def _is_far(code: float, real: Floats, count: int) -> bool:
    """Whether so many values lie further above the sorted `real` ones than their tail would reach.

    Below a heap of top-coded values the tail is dense, and below a lone extreme it is long.
    """
    top, step = real[-1], np.median(np.diff(np.unique(real)))
    tail = top - real[-min(max(count, _TAIL), len(real))]
    least = (top - np.median(real)) / 2 if count >= _HEAP_RATIO else 2 * (top - real[0])
    return bool(code - top > max(tail, least, _HEAP_RATIO * step))


def _shown(column: pd.Series, suspect: Mask) -> list[float | str]:
    values = column[suspect].unique()[:_LEAST_HEAP].tolist()
    return [x if isinstance(x, int | float) else str(x) for x in values]


def as_placeholder(column: pd.Series, suspect: Mask, what: str) -> str:
    """The doubt about some values that may stand for none."""
    shown = _shown(column, suspect)
    return fault(
        column,
        suspect,
        f"has {what},",
        f"If it stands for none, pass placeholders={{{column.name!r}: {shown}}} to read it as a "
        "blank, or where there can be no blank, as for a visit, correct the rows. If it is real, "
        f"pass placeholders={{{column.name!r}: []}}.",
    )


def _question(column: pd.Series, suspect: Mask, what: str) -> bool:
    if suspect.any():
        doubt(
            f"{as_placeholder(column, suspect, what)} Among onsets, say instead what it means, as "
            f"in codes={{{_shown(column, suspect)[0]!r}: 'left'}} for one before the first visit, "
            "or 'right' for none."
        )
    return bool(suspect.any())
