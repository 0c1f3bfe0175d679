"""Dates as they are written, how precise each is, and how two are compared."""

import datetime
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Ints, Mask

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

# Which comes first in a date such as 03/04/2020.
Order = Literal["day", "month"]

# Whole numbers in this range, beside dates, are calendar years.
YEARS = 1800, 2200
_SECONDS = 86_400
# As in POSIX, a two-digit year up to this is first taken to be after 2000.
_PIVOT = 68
_MONTHS = "january february march april may june july august september october november december"
_NUMBERED = {name[:k]: i for i, name in enumerate(_MONTHS.split(), 1) for k in range(3, 10)}

_Y, _YY, _M, _D = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"(?P<m>\d\d?)", r"(?P<d>\d\d?)"
_NAME, _NTH = r"(?P<name>[a-z]{3,9})\.?", rf"{_D}(?:st|nd|rd|th)?"
_TIME = (
    r"(?:[ t:,_]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?)?"
    r" *(?P<half>[ap]\.?m\.?)?)? *(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?"
_EITHER_WAY = rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]{_YY}{_TIME}"
_FORMS = [
    rf"{_Y}[-/. ]{_M}[-/. ]{_D}{_TIME}",
    rf"{_Y}(?P<m>\d\d)(?P<d>\d\d){_TIME}",
    rf"{_WEEKDAY}{_NTH}[-/. ]*{_NAME}[-/, ]*{_YY}{_TIME}",
    rf"{_WEEKDAY}{_NAME}[-/ ]*{_NTH}[-/, ]+{_YY}{_TIME}",
    rf"{_Y}[-/ ]{_NAME}[-/ ]{_D}{_TIME}",
    rf"{_Y}(?:\.0)?",
    rf"{_Y}[-/]{_M}",
    rf"{_M}[-/]{_Y}",
    rf"{_NAME}[-/, ]*{_Y}",
]
# What a column must mostly look like to be taken for dates. A bare year could be any number.
_EVIDENT = re.compile(
    r"\d{1,4}([-/.])(\d\d?|[a-z]{3,9})\1\d{1,4}|(1[89]|2[01])\d\d[-/](0\d|1[0-2])$"
    r"|\d\d?[-/](1[89]|2[01])\d\d$"
)
# A day or a month that is not known, as registries and clinical trials write it.
_UNKNOWN = re.compile(
    r"(?<![\da-z])(?:99|u[nk]|unk|nk|xxx?|\?\?\??)(?![\da-z])|^u[nk][a-z]{3}\d{4}$"
)
_IN_WORDS = [re.compile(form) for form in _FORMS if "<name>" in form]


# --- How precise a date is, and the one rule for comparing two: at the precision of the coarser.
#
# A date is a year, a month, a day or an instant, on its own clock. Instants are kept only if every
# column of a table has them. Otherwise each is the calendar day on which its own clock has it. A
# year or a month stands for all of its days, and is the same as any time that it holds.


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


# --- Dates from text, from numbers and from the types of pandas and of Python.


def looks_like_a_date(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, datetime.date | np.datetime64 | pd.Period)
    text = value.strip().lower()
    if _UNKNOWN.search(text) and _known_parts(text, None) != text:
        return True
    named = (form.match(text) for form in _IN_WORDS)
    return bool(_EVIDENT.match(text)) or any(x and x["name"] in _NUMBERED for x in named)


def orders_shown(values: list[Any]) -> set[Order] | None:
    """The orders that dates such as 31/12/2020 prove, or None if no value has that form."""
    parts = _match(_text(values), _EITHER_WAY)
    if not parts["matched"].any():
        return None
    sides: dict[str, Order] = {"a": "day", "b": "month"}
    return {order for name, order in sides.items() if (_numbers(parts[name]) > 12).any()}


def from_typed(column: pd.Series) -> Dates:
    """The dates in a column of timestamps or of periods."""
    out = Dates.blank(len(column))
    if isinstance(column.dtype, pd.PeriodDtype):
        known = column.notna().to_numpy()
        first, last = (
            column[known].dt.asfreq("D", how).array.asi8.astype(float) for how in ("start", "end")
        )
        out.day[known], out.length[known] = first, last - first + 1
        return out
    if isinstance(column.dtype, pd.ArrowDtype):
        return from_values(column.astype(object).where(column.notna(), None).tolist())
    local = column.dt.tz_localize(None)
    out.day[:], out.time[:] = _split(local.to_numpy())
    out.length[out.known] = 1.0
    if column.dt.tz is not None:
        out.offset[:] = (local - column.dt.tz_convert(None)).dt.total_seconds() / _SECONDS
    return out


def from_values(values: list[Any], order: Order | None = None, form: str | None = None) -> Dates:
    """The dates among values of any kind that a cell may hold. What is not a date is blank.

    A `form` for ``strptime`` comes first, and then decides the order of the day and the month.
    """
    text = _text(values, form, order)
    out = Dates.blank(len(values))
    if form is not None:
        # strptime would take 201211 for the first of January.
        whole = np.array([_width(form) in (0, len(each)) for each in text], dtype=bool)
        out = _from_format(np.where(whole, text, ""), form)
    patterns = list(_FORMS)
    if order is not None and form is None:
        patterns.append(_EITHER_WAY)
    if form == "%Y%m%d":
        patterns.append(rf"{_Y}(?P<m>\d\d)")
    for pattern in patterns:
        rows = np.flatnonzero(~out.known & (text != ""))
        if not len(rows):
            break
        parts = _match(text[rows], pattern)
        if "a" in parts:
            parts["d"], parts["m"] = (parts[k] for k in ("ab" if order == "day" else "ba"))
        own = parts.pop("matched")
        out[rows[own]] = _from_parts({name: each[own] for name, each in parts.items()})
    return out


def is_numeric_format(form: str) -> bool:
    """Whether it writes a date as one whole number."""
    return re.fullmatch("(%[Yymdj])+", form) is not None


def plain_days(values: list[Any]) -> Floats:
    """The day of each value that can be read as only one, and NaN for any other."""
    one, other = (from_values(values, order) for order in ("day", "month"))
    sure = (np.fmax(one.length, other.length) == 1) & ~(one.lacks_century | other.lacks_century)
    day = np.fmax(one.day, other.day)
    return np.where(sure & (day == np.fmin(one.day, other.day)), day, np.nan)


def months_shown(form: str) -> int:
    """How many months a date in this format stands for, or 0 if it has its day."""
    if "%" not in form or re.search("%[dejxcDF]", form):
        return 0
    return 1 if re.search("%[mbB]", form) else 12


@functools.cache
def _width(form: str | None) -> int:
    """The digits of a date in a numeric format, or 0 for any other."""
    return len(datetime.date(2000, 1, 1).strftime(form)) if form and is_numeric_format(form) else 0


def _known_parts(text: str, order: Order | None) -> str:
    """A date such as 2017-99-99 or UN-MAR-2017, as its year or its month."""
    parts = re.split("[-/. ]+", re.sub(r"^(u[nk]|nk)([a-z]{3})(\d{4})$", r"\1-\2-\3", text))
    if len(parts) != 3 or max(map(len, parts[::2])) < 4 or not any(map(_UNKNOWN.fullmatch, parts)):
        return text
    is_iso = len(parts[0]) == 4 and parts[0].isdigit()
    year, *rest = parts if is_iso else [parts[2], *parts[:2]]
    months = [x for x in rest if x in _NUMBERED]
    if not months and "unk" not in rest[1:] * (not is_iso):
        places = [0] if is_iso or order == "month" else [1] if order else [0, 1]
        months = [rest[k] for k in places if rest[k].isdigit() and int(rest[k]) <= 12]
    return "-".join([*months[:1], year])


def _text(values: list[Any], form: str | None = None, order: Order | None = None) -> Floats:
    """Everything as text in lower case, with a typed date in ISO form."""
    width = _width(form)
    if form is not None and re.match("%[md]", form):
        order = "day" if form.startswith("%d") else "month"

    def written(value: Any) -> str:
        if types.is_number(value) and not isinstance(value, bool) and value % 1 == 0:
            value = int(value)
        text = "" if value is None else str(value).strip().lower()
        if _UNKNOWN.search(text):
            text = _known_parts(text, order)
        lost_zero = text.isdigit() and not (form or "").startswith("%Y")
        return text.zfill(width) if lost_zero else text

    return np.array([written(value) for value in values], dtype=object)


def _match(text: Floats, pattern: str) -> dict[str, Floats]:
    """Each group's text, which is empty where it has none, and which rows ``matched``."""
    import pyarrow as pa
    from pyarrow import compute

    found = compute.extract_regex(pa.array(text, pa.string()), f"^(?:{pattern})$")
    groups = zip(found.type, found.flatten(), strict=True)
    parts = {field.name: each.fill_null("").to_numpy(False) for field, each in groups}
    return parts | {"matched": found.is_valid().to_numpy(False)}


def _numbers(text: Floats) -> Floats:
    return np.where(text == "", "0", text).astype(float)


def _from_parts(parts: dict[str, Floats]) -> Dates:
    nothing = np.full(len(parts["y"]), "", dtype=object)
    year, month, day, hour, minute, second = (
        _numbers(parts.get(name, nothing)) for name in ("y", "m", "d", "hour", "minute", "second")
    )
    if "name" in parts:
        month = np.array([_NUMBERED.get(name, 99) for name in parts["name"]], dtype=float)
    short = np.array([len(each) == 2 for each in parts["y"]], dtype=bool)
    out = Dates.of(year + short * np.where(year <= _PIVOT, 2000, 1900), month, day)
    out.lacks_century[:] = short
    if "hour" in parts:
        codes, halves = pd.factorize(parts["half"])
        half = np.array([each[:1] for each in halves], dtype=object)[codes]
        real = (hour <= np.where(half == "", 23, 12)) & (minute < 60) & (second < 61)
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "p"))
        timed = (parts["hour"] != "") & (out.length == 1)
        out.time[timed] = ((3600 * hour + 60 * minute + second) / _SECONDS)[timed]
        codes, zones = pd.factorize(parts["zone"])
        out.offset[:] = np.array([_offset(zone) for zone in zones], dtype=float)[codes]
        out.day[~real] = np.nan
    return out


def _offset(zone: str) -> float:
    if not zone.startswith(("+", "-")):
        return 0.0 if zone else np.nan
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    sign = -1 if zone.startswith("-") else 1
    return sign * minutes * 60 / _SECONDS


def _from_format(text: Floats, form: str) -> Dates:
    def parsed(form: str, **options: Any) -> pd.Series:
        cells = pd.Series(text, dtype=object).str.upper()
        return pd.to_datetime(cells, format=form, errors="coerce", utc=True, **options)

    moment = parsed(form).dt.tz_localize(None)
    local = re.sub(r"\s*%[zZ]", "", form)
    wall = moment if local == form else parsed(local, exact=False).dt.tz_localize(None)
    out = from_typed(wall.where(moment.notna()))
    if local != form:
        out.offset[:] = (wall - moment).dt.total_seconds() / _SECONDS
    if months := months_shown(form):
        out = out.for_months(months)
    out.lacks_century[:] = out.known & ("%y" in form)
    return out


def _split(moments: Floats) -> tuple[Floats, Floats]:
    """Whole days since 1970, and the share of a day that is left."""
    days: Floats = moments.astype("M8[D]")
    known: Mask = ~np.isnat(days)
    return np.where(known, days.astype(np.int64), np.nan), (moments - days) / np.timedelta64(1, "D")
