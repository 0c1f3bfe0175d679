"""How precise a date is, and the one rule for comparing two: at the precision of the coarser.

A date is a year, a month, a day or an instant, on its own clock. Instants are kept only if every
column of a table has them. Otherwise each is the calendar day on which its own clock has it. A year
or a month stands for all of its days, and is the same as any time that it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask

# The Julian year, as in R and Stata: ages stay within a day of birthdays over a lifetime.
DAYS_A_YEAR = 365.25
ONE_DAY = 1 / DAYS_A_YEAR
# Among times of day, midnight means that none was recorded if it is at least this share of them,
# and this many times as common as the others.
_MIDNIGHT_SHARE, _MIDNIGHT_RATIO = 0.05, 2.0
# So many onsets are not all whole years, or all on one day of the month, by chance.
MANY_ROUND = 10

# What a table's dates are compared as: calendar days, times on the wall, or moments.
Resolution = Literal["day", "local", "utc"]


@dataclass(frozen=True, eq=False)
class Dates:
    """Dates as they were written. Each array has NaN for a blank.

    Attributes
    ----------
    day : ndarray
        The first day that each may be, counted from 1970 on its own clock.
    length : ndarray
        How many days it may be, which is 1 unless it is a month, say, or a year.
    time : ndarray
        The share of the day that had passed, or NaN if no time of day was given.
    offset : ndarray
        How far its clock is ahead of UTC, in days, or NaN if it has no zone.
    lacks_century : ndarray of bool
    """

    day: Floats
    length: Floats
    time: Floats
    offset: Floats
    lacks_century: Mask

    @classmethod
    def blank(cls, n: int) -> "Dates":
        day, length, time, offset = np.full((4, n), np.nan)
        return cls(day, length, time, offset, np.zeros(n, dtype=bool))

    @classmethod
    def of(cls, year: Floats, month: Floats, day: Floats) -> "Dates":
        """Dates from their parts. A month or a day of 0 is not known. An unreal date is blank."""
        out = cls.blank(len(year))
        first = (year - 1970) * 12 + np.maximum(month, 1) - 1
        start, end = _start_of(first), _start_of(first + np.where(month == 0, 12, 1))
        real = (month <= 12) & (day <= end - start) & ((month > 0) | (day == 0))
        out.day[real] = (start + np.maximum(day, 1) - 1)[real]
        out.length[real] = np.where(day == 0, end - start, 1)[real]
        return out

    def __getitem__(self, rows: Ints | Mask) -> "Dates":
        return Dates(*(each[rows] for each in vars(self).values()))

    def __setitem__(self, rows: Ints | Mask, dates: "Dates") -> None:
        for own, new in zip(vars(self).values(), vars(dates).values(), strict=True):
            own[rows] = new

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.day)

    @property
    def has_times(self) -> bool:
        """Whether every date has its time of day. A date is often stored as its midnight."""
        times = self.time[self.known]
        later = times[times > 0]
        if np.isnan(times).any() or not len(later):
            return False
        midnights = len(times) - len(later)
        if midnights < _MIDNIGHT_SHARE * len(times):
            return True
        return midnights <= _MIDNIGHT_RATIO * len(later) / len(np.unique(later))

    @property
    def _months(self) -> Ints:
        """The month of each, counted from 1970."""
        days = np.nan_to_num(self.day).astype(np.int64).astype("M8[D]")
        return days.astype("M8[M]").astype(np.int64)

    def in_century(self, shift: Ints) -> "Dates":
        """The dates moved on by so many centuries."""
        months = self._months
        day = self.day - _start_of(months) + _start_of(months + 1200 * shift)
        return Dates(day, self.length, self.time, self.offset, self.lacks_century)

    def for_months(self, count: int) -> "Dates":
        """Each as the whole month, quarter or year in which it lies, of so many months."""
        first = self._months // count * count
        day = np.where(self.known, _start_of(first), np.nan)
        length = _start_of(first + count) - day
        return Dates(day, length, np.nan * day, np.nan * day, self.lacks_century)

    @property
    def are_month_starts(self) -> bool:
        """Whether each is the first of a month."""
        return not (self.day > _start_of(self._months)).any()

    def unrounded(self, rows: Mask) -> "Dates | None":
        """As years, quarters or months, if some `rows` are all on one day of those."""
        rows = rows & (self.length == 1)
        if rows.sum() < MANY_ROUND or not np.ptp(self.day[rows]):
            return None
        months = self._months
        for place in (self.day - _start_of(months + k) for k in (0, 1)):  # from either end
            if not np.ptp(place[rows]):
                count = next(x for x in (12, 3, 1) if not np.ptp(months[rows] % x))
                alike = (place == place[rows][0]) & ((months - months[rows][0]) % count == 0)
                out = self[np.arange(len(rows))]
                out[alike & (self.length == 1)] = self[alike & (self.length == 1)].for_months(count)
                return out
        return None

    def start(self, resolution: Resolution) -> Floats:
        """When each begins, in days since 1970."""
        if resolution == "day":
            return self.day
        local = self.day + np.nan_to_num(self.time)
        return local if resolution == "local" else local - np.nan_to_num(self.offset)


def _start_of(months: Floats) -> Floats:
    """The first day of each month since 1970."""
    return months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64).astype(float)


def resolution_of(columns: Sequence[Dates]) -> Resolution:
    """The finest resolution at which all of these can be compared."""
    columns = [dates for dates in columns if dates.known.any()]
    if not all(dates.has_times for dates in columns):
        return "day"
    return "utc" if all(np.isfinite(x.offset[x.known]).all() for x in columns) else "local"


@dataclass(frozen=True, eq=False)
class Ages:
    """Times from an origin. A year or a month has its middle as its `value`.

    `spread` is how far its first and last days lie from that, and is 0 for any other time.
    Times that are `from_dates` have no round-off.
    """

    value: Floats
    spread: Floats | float = 0.0
    from_dates: bool = False

    @classmethod
    def since(cls, origin: Dates, dates: Dates, resolution: Resolution) -> "Ages":
        """The years since an origin. One known only to its year, say, is taken at its middle."""
        start = origin.start(resolution if origin.has_times else "day") + (origin.length - 1) // 2
        spread = np.nan_to_num(dates.length - 1) / 2
        days = dates.start(resolution) + spread - start
        # What may be at the origin is not before it.
        alike = (days < 0) & (dates.day + 2 * spread >= origin.day)
        alike &= (resolution == "day") or not origin.has_times
        return cls(np.where(alike, 0.0, days) / DAYS_A_YEAR, spread / DAYS_A_YEAR, True)

    def __getitem__(self, rows: Ints) -> "Ages":
        spread = self.spread[rows] if isinstance(self.spread, np.ndarray) else self.spread
        return Ages(self.value[rows], spread, self.from_dates)

    @property
    def is_vague(self) -> bool:
        """Whether any is coarser than a day."""
        return bool(np.any(self.spread))

    @property
    def lower(self) -> Floats:
        """The last time that is known to be before each vague one, and any other itself."""
        day_before = np.maximum(self.value - self.spread - ONE_DAY * self.from_dates, 0)
        return np.where(self.spread > 0, day_before, self.value)

    def holds(self, other: "Ages") -> Mask:
        """Where this is vague, and the other is the same at its precision."""
        apart = np.abs(self.value - other.value) + other.spread
        return (self.spread > 0) & (apart <= self.spread + ONE_DAY / 4)

    def meets(self, other: "Ages") -> Mask:
        """Where one of the two is vague, and they are the same at the precision of the coarser."""
        return self.holds(other) | other.holds(self)
