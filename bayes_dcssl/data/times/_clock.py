"""Reading times: numbers as they are, and dates and durations as years."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, DataWarning, doubt, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    distinct,
    locate,
    numbers,
    parse_numbers,
    refuse,
)
from bayes_dcssl.data.times import _placeholders, _written
from bayes_dcssl.data.times._precision import DAYS_A_YEAR, Ages, Dates, Resolution, resolution_of
from bayes_dcssl.data.times._roundoff import same, typical
from bayes_dcssl.data.times._words import CLEARED

DateFormat = str | Mapping[str, str] | None
# The key in a frame's ``attrs`` for the columns whose dates each stand for some months, by name.
MONTHS = "bayes_dcssl.months"
# In place of a column's format, it says that onsets are not rounded, though they look it.
NOT_ROUNDED = "exact"

# Enough values to tell dates from other text, without parsing a whole column twice.
_SAMPLE_VALUES = 1000
# No span in years reaches this, and every date as a spreadsheet's number does.
TOO_MANY_YEARS = 1000
# Below this age, a two-digit year of birth could as well be that of a centenarian.
_CHILD = 10
# In records that typically last fewer days than this, the time of day matters.
_SHORT_RECORD = 30
# So many dates are all in the first 12 days of their months by chance once in a hundred.
_FEW_SWAPS = 5
# Among calendar years, these usually stand for none.
_NO_YEAR = (99, 999, 9998, 9999)
AS_NUMBERS = (
    "If they are a spreadsheet's day numbers, format the cells as dates, or convert them with "
    "pandas.to_datetime(column, unit='D', origin='1899-12-30'). SAS and Stata count from 1960. For "
    "numbers such as 20201231, pass date_format='%Y%m%d'."
)


class Dating(NamedTuple):
    """The rule by which dates were read: the column that they count from, and in what way."""

    origin: str | None = None
    date_format: DateFormat = None
    resolution: Resolution | None = None


def holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (
        column.dtype == object and types.infer_dtype(column).startswith("timedelta")
    )


def years(durations: pd.Series) -> Floats:
    days = durations.astype("timedelta64[us]") / np.timedelta64(1, "D")
    return days.to_numpy(dtype=float) / DAYS_A_YEAR


def holds_dates(column: pd.Series) -> bool:
    """Whether the values are evidently dates. Some may be years alone."""
    if _is_typed(column):
        return bool(column.notna().any())
    if types.is_numeric_dtype(column):
        return False
    values = _some_values(column)
    dated = sum(map(_written.looks_like_a_date, values))
    return dated > 0 and dated + _are_years(parse_numbers(values)).sum() > len(values) / 2


def holds_times_as_dates(column: pd.Series, dating: Dating) -> bool:
    """Whether a column of times is to be read as dates, given what else is known of the table."""
    if holds_durations(column):
        return False
    if holds_dates(column):
        return True
    form = _format_of(column, dating.date_format)
    numeric = types.is_numeric_dtype(column)
    if form is not None and (not numeric or isinstance(dating.date_format, Mapping)):
        return True
    if dating.origin is None:
        return False
    values = _some_values(column)
    found = parse_numbers(values)
    if np.isnan(found).sum() > len(values) / 2:
        return True  # in a spelling that needs its format
    if form is not None and _written.is_numeric_format(form):
        fits = _written.from_values(values, form=form).known & (found > TOO_MANY_YEARS)
        if fits.sum() > len(values) / 2:
            return True
    # A column of days may pass through these numbers, but it does not keep to them.
    odd = np.isnan(found) | (found <= 0) | np.isin(found, _NO_YEAR)
    return bool(_are_years(found).any() and (_are_years(found) | odd).all())


def _some_values(column: pd.Series) -> list[Any]:
    """The distinct values among the first that are not blank."""
    return distinct(column.dropna().iloc[:_SAMPLE_VALUES], MISSING_VALUE)[1]


def _are_years(values: Floats) -> Mask:
    earliest, latest = _written.YEARS
    return (values >= earliest) & (values <= latest) & (values == values.round())


def _is_typed(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _format_of(column: pd.Series, date_format: DateFormat) -> str | None:
    if not isinstance(date_format, Mapping):
        return date_format or None
    own = (x for name, x in date_format.items() if answering([column.name], name))
    return next((x for x in own if x != NOT_ROUNDED), None)


class Clock:
    """A table's time scale, inferred from all of its columns of times together.

    `origin` is the column that `dating` names. The columns that are `trusted` have no placeholder
    left in them. `months` has the length of the dates of any column that stand for some months.

    Attributes
    ----------
    in_years : bool
        Whether any column so far held dates or durations.
    numeric : dict
        The columns so far that held plain numbers other than 0, with their times, by name.
    dating : Dating
        With the resolution at which the dates are compared.
    """

    def __init__(
        self,
        columns: Sequence[pd.Series],
        origin: pd.Series | None,
        dating: Dating,
        trusted: Collection[Any] = (),
        months: Mapping[Any, int] | None = None,
    ) -> None:
        self.dating = dating
        self.in_years = False
        self.numeric: dict[Any, tuple[pd.Series, Floats]] = {}
        self._origin = origin
        self._trusted = {*trusted, *(name for x in columns for name in x.attrs.get(CLEARED, ()))}
        self._months = months or {}
        self._named_as_vague: set[Any] = set()
        dated = {x.name: x for x in columns if holds_times_as_dates(x, dating)}
        if origin is None:
            if dated:
                name = next(iter(dated))
                raise DataError(
                    f"Column {name!r} holds dates. Name the column to count from, such as "
                    "origin='birth_date', and they become ages in years."
                )
            self._dates: dict[Any, Dates] = {}
            return
        if not (holds_times_as_dates(origin, dating) or _format_of(origin, dating.date_format)):
            found = listing(origin.dropna().unique(), 2) or "none"
            cause = f"It has {found}. Pass their format, as in date_format='%Y%m%d'."
            if types.is_numeric_dtype(origin):
                cause = f"It holds numbers. {AS_NUMBERS}"
            raise DataError(
                f"Column {origin.name!r} should hold dates, such as birth dates. {cause}"
            )
        dates = self._read_dates(dated | {origin.name: origin})
        events = {name: dates[name] for name in dated}
        self._start = self._with_centuries(origin, dates[origin.name], events)
        self._dates = events
        self._resolution = resolution_of(list(events.values()))
        if dating.resolution is None:
            self.dating = Dating(dating.origin, dating.date_format, self._resolution)
            self._warn_of_lost_hours()
        elif dating.resolution == "day" or self._resolution == "utc":
            self._resolution = dating.resolution
        if events:
            self.warn_if_vague(origin, self._start.length > 1)

    def read(self, column: pd.Series, *, open_end: float = np.nan, signed: bool = False) -> Ages:
        """The times, with NaN for blanks and for the infinity `open_end`.

        They may be negative only if `signed`.
        """
        if self._origin is not None and column.name in self._dates:
            self.in_years = True
            dates = self._dates[column.name]
            unplaced = dates.known & ~self._start.known
            refuse(self._origin, unplaced, "is blank", "Fill it in or remove these rows.")
            ages = Ages.since(self._start, dates, self._resolution)
            self.check_ages(column, ages.value)
        else:
            ages = Ages(self._numbers(column, open_end))
        refuse(
            column,
            (ages.value < 0) & (not signed),
            "has a negative time",
            "Times count from an origin such as birth. Correct these, or name a value that stands "
            "for none in placeholders=. An onset may precede an index date if entry= is 0 for all.",
        )
        return ages

    @property
    def spans_adulthood(self) -> bool:
        """Whether some column's dates are typically too long after the origin for a follow-up."""
        spans = (typical((x.day - self._start.day).clip(min=0)) for x in self._dates.values())
        return any(_placeholders.ADULT <= x / DAYS_A_YEAR <= _placeholders.OLDEST for x in spans)

    def trusts(self, column: pd.Series) -> bool:
        return column.name in self._trusted

    def check_ages(self, column: pd.Series, years: Floats) -> None:
        if not self._trusted & {column.name, getattr(self._origin, "name", None)}:
            _placeholders.check_ages(column, years)

    def unrounded(self, column: pd.Series, rows: Mask) -> Ages | None:
        """A column of dates as years or months, if some `rows` show it to be rounded to those."""
        periods = self._dates[column.name].unrounded(rows)
        return None if periods is None else Ages.since(self._start, periods, self._resolution)

    def at(self, date: Any, argument: str) -> Floats:
        """Each patient's time on one date, which is negative if it precedes their origin."""
        if self._origin is None:
            raise DataError(
                f"{argument}={date!r} is a date. Name the column to count from, such as "
                "origin='birth_date', or give a time on the outcome's own scale."
            )
        self.in_years = True
        dates = _written.from_typed(pd.Series([date]))[np.zeros(len(self._origin), dtype=np.int64)]
        refuse(self._origin, ~self._start.known, "is blank", "Fill it in or remove these rows.")
        return Ages.since(self._start, dates, "day").value

    def warn_if_vague(self, column: pd.Series, vague: Any) -> None:
        """Warn, once a column, of years or months that are taken at their middle."""
        form = _format_of(column, self.dating.date_format)
        confirmed = column.name in self._named_as_vague or _written.months_shown(form or "")
        if np.any(vague) and not confirmed:
            self._named_as_vague.add(column.name)
            warn(
                f"Column {column.name!r} has only a year or a month in "
                f"{locate(column.index, vague)}, so its middle is taken, such as mid-year. To "
                f"confirm that, give its format, as in date_format={{{column.name!r}: '%Y'}}, "
                "or '%Y-%m'.",
                DataWarning,
            )

    def _numbers(self, column: pd.Series, open_end: float) -> Floats:
        durations = holds_durations(column)
        self.in_years |= durations
        times = years(column) if durations else numbers(column)
        times = times.copy()
        times[times == open_end] = np.nan
        refuse(column, np.isinf(times), "is infinite", "Give a finite time, or leave it blank.")
        if (negative := times < 0).any():
            times[negative & same(times, 0.0, typical(times))] = 0.0
        if not durations and (times > 0).any():
            self.numeric[column.name] = column, times
        if self._origin is not None and typical(times) > TOO_MANY_YEARS:
            self._trusted.add(column.name)
            doubt(
                f"Column {column.name!r} holds numbers such as {typical(times):,.0f}, which "
                f"cannot be years since {self._origin.name!r}. If they count from it in another "
                f"unit, leave out origin= and give all times in that unit. {AS_NUMBERS}"
            )
        elif not self.trusts(column) and _placeholders.check_numbers(column, times):
            self._trusted.add(column.name)
        return times

    def _read_dates(self, columns: Mapping[Any, pd.Series]) -> dict[Any, Dates]:
        cells = {k: distinct(x, MISSING_VALUE) for k, x in columns.items() if not _is_typed(x)}
        forms = {name: _format_of(x, self.dating.date_format) for name, x in columns.items()}
        shown = {k: _written.orders_shown(x) for k, (_, x) in cells.items() if forms[k] is None}
        everywhere = {order for orders in shown.values() for order in orders or ()}
        out = {}
        for name, column in columns.items():
            if name in cells:
                codes, values = cells[name]
                order = None
                if (own := shown.get(name)) is not None:
                    order = _one_order(column, values, own or everywhere)
                    _question_swaps(column, codes, values)
                dates = _written.from_values([*values, None], order, forms[name])[codes]
                refuse(
                    column,
                    (codes >= 0) & ~dates.known,
                    "has dates that cannot be read",
                    "Write them as 2020-12-31, or pass their format, as in date_format='%d/%m/%Y'. "
                    "Explain any words among onsets, as in codes={'before first visit': 'left', "
                    "'none': 'right'}, and name any that stand for no date in placeholders=.",
                )
            else:
                dates = _written.from_typed(column)
                months = _written.months_shown(forms[name] or "")
                if months and isinstance(self.dating.date_format, Mapping):
                    dates = dates.for_months(months)
            if name in self._months and dates.are_month_starts:
                dates = dates.for_months(self._months[name])
            if _placeholders.check_dates(column, dates, trusted=name in self._trusted):
                self._trusted.add(name)  # it need not be named again for its ages
            out[name] = dates
        return out

    def _with_centuries(self, origin: pd.Series, start: Dates, events: dict[Any, Dates]) -> Dates:
        """The `start` with centuries for its two-digit years. The `events` get theirs in place.

        No event is to come, and none precedes its origin.
        """
        if not (events and any(x.lacks_century.any() for x in (start, *events.values()))):
            return start
        # A year from today, in days since 1970.
        next_year = (datetime.date.today() - datetime.date(1969, 1, 1)).days
        first = np.fmin(np.fmin.reduce([dates.day for dates in events.values()]), next_year)
        start = start.in_century(-1 * (start.lacks_century & (start.day > first)))
        for name, dates in events.items():
            possible = dates.in_century(np.full(len(dates.day), -1)).day >= start.day
            to_come = dates.lacks_century & (dates.day > next_year)
            events[name] = dates.in_century(-1 * (to_come & possible))
        days = np.array([dates.day for dates in events.values()])
        if not self.dating.date_format:
            refuse(
                origin,
                start.lacks_century & (np.fmax.reduce(days) - start.day < _CHILD * DAYS_A_YEAR),
                "has a two-digit year that could be in either of two centuries",
                "Write years in full, or give the format, such as date_format='%d-%b-%y', to take "
                "the later one.",
            )
        return start

    def _warn_of_lost_hours(self) -> None:
        timed = [dates.day for dates in self._dates.values() if np.any(dates.time > 0)]
        if self._resolution != "day" or not timed:
            return
        days = np.array([self._start.day, *(dates.day for dates in self._dates.values())])
        if np.nanmedian(np.fmax.reduce(days) - np.fmin.reduce(days)) < _SHORT_RECORD:
            plain = [k for k, x in self._dates.items() if x.known.any() and not x.has_times]
            warn(
                f"Column {listing(plain)} has dates without a time of day, so every time is taken "
                "as its calendar day, though the records are short. Give times throughout.",
                DataWarning,
            )


def read_dates(column: pd.Series, form: str | None, *, of_birth: bool = False) -> Dates:
    """The dates of one column on its own. Only a date `of_birth` may be just a year or a month."""
    if _is_typed(column):
        return _written.from_typed(column)
    codes, values = distinct(column, MISSING_VALUE)
    order = None
    if form is None and (shown := _written.orders_shown(values)) is not None:
        order = _one_order(column, values, shown)
    dates = _written.from_values([*values, None], order, form)[codes]
    too_vague = (dates.length > 1) & (not of_birth)
    refuse(
        column,
        (codes >= 0) & (~dates.known | dates.lacks_century | too_vague),
        "has dates that are not whole, or cannot be read,",
        "Write them as 2020-12-31, or pass their format, as in date_format='%d/%m/%Y'.",
    )
    return dates


def _one_order(column: pd.Series, values: list[Any], orders: set[_written.Order]) -> _written.Order:
    if len(orders) != 1:
        example = next(x for x in values if _written.orders_shown([x]) is not None)
        raise DataError(
            f"Column {column.name!r} has dates such as {example!r}, which could be day/month or "
            "month/day. Pass date_format='%d/%m/%Y' or '%m/%d/%Y', or write them as 2020-12-31."
        )
    return next(iter(orders))


def _question_swaps(column: pd.Series, codes: Ints, values: list[Any]) -> None:
    """Ask if a spreadsheet in another locale seems to have read some dates the wrong way."""
    typed = [i for i, value in enumerate(values) if isinstance(value, datetime.date)]
    if len(typed) >= _FEW_SWAPS and all(values[i].day <= 12 for i in typed):
        doubt(
            f"Column {column.name!r} has dates as text, but as real dates where the day is up to "
            f"12, in {locate(column.index, np.isin(codes, typed))}. A spreadsheet may have swapped "
            "the day and the month of those. Read the file that it was opened from. If they are "
            f"right, give the format of the others, as in date_format={{{column.name!r}: "
            "'%d/%m/%Y'}."
        )
