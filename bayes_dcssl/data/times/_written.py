"""Dates from text, from numbers and from the types of pandas and of Python."""

import datetime
import functools
import re
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data.times._precision import Dates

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
_IN_WORDS = [re.compile(form) for form in _FORMS if "<name>" in form]


def looks_like_a_date(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, datetime.date | np.datetime64 | pd.Period)
    text = value.strip().lower()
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
    text = _text(values, form)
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


def _text(values: list[Any], form: str | None = None) -> Floats:
    """Everything as text in lower case, with a typed date in ISO form."""
    width = _width(form)

    def written(value: Any) -> str:
        if types.is_number(value) and not isinstance(value, bool) and value % 1 == 0:
            value = int(value)
        text = "" if value is None else str(value).strip().lower()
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
