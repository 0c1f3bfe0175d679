"""Reading a cohort's columns of times: numbers as they are, and dates and durations as years."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, independently, listing, warn
from bayes_dcssl.data import _dates, _words
from bayes_dcssl.data._dates import DAYS_A_YEAR, MANY_ROUND, Ages, Dates, Resolution, resolution_of
from bayes_dcssl.data._outcome import same, typical
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    distinct,
    find,
    in_words,
    locate,
    numbers,
    parse_numbers,
    question,
    refuse,
)
from bayes_dcssl.data._words import (
    ADULT,
    CLEARED,
    NOT_A_WORD,
    OLDEST,
    check_declared,
    confirmation,
    split_words,
    typed_blanks,
    without_placeholders,
)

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

_BIRTH = re.compile(r"birth|born|\b(dob|b ?date|brthdtc?)\b")
_AGE, _SHORTER_UNIT = re.compile(r"\bage\b"), re.compile(r"day|week|month|\b(wks?|mos?)\b")


# --- Reading times: numbers as they are, and dates and durations as years.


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
    dated = sum(map(_dates.looks_like_a_date, values))
    return dated > 0 and dated + _are_years(parse_numbers(values)).sum() > len(values) / 2


def holds_times_as_dates(column: pd.Series, dating: Dating) -> bool:
    """Whether a column of times is to be read as dates, given what else is known of the table."""
    if holds_durations(column):
        return False
    if holds_dates(column):
        return True
    form = format_of(column, dating.date_format)
    numeric = types.is_numeric_dtype(column)
    if form is not None and (not numeric or isinstance(dating.date_format, Mapping)):
        return True
    if dating.origin is None:
        return False
    values = _some_values(column)
    found = parse_numbers(values)
    if np.isnan(found).sum() > len(values) / 2:
        return True  # in a spelling that needs its format
    if form is not None and _dates.is_numeric_format(form):
        fits = _dates.from_values(values, form=form).known & (found > TOO_MANY_YEARS)
        if fits.sum() > len(values) / 2:
            return True
    # A column of days may pass through these numbers, but it does not keep to them.
    odd = np.isnan(found) | (found <= 0) | np.isin(found, _NO_YEAR)
    return bool(_are_years(found).any() and (_are_years(found) | odd).all())


def _some_values(column: pd.Series) -> list[Any]:
    """The distinct values among the first that are not blank."""
    return distinct(column.dropna().iloc[:_SAMPLE_VALUES], MISSING_VALUE)[1]


def _are_years(values: Floats) -> Mask:
    earliest, latest = _dates.YEARS
    return (values >= earliest) & (values <= latest) & (values == values.round())


def _is_typed(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def format_of(column: pd.Series, date_format: DateFormat) -> str | None:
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
        if not (holds_times_as_dates(origin, dating) or format_of(origin, dating.date_format)):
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
        return any(_words.ADULT <= x / DAYS_A_YEAR <= _words.OLDEST for x in spans)

    def trusts(self, column: pd.Series) -> bool:
        return column.name in self._trusted

    def check_ages(self, column: pd.Series, years: Floats) -> None:
        if not self._trusted & {column.name, getattr(self._origin, "name", None)}:
            _words.check_ages(column, years)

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
        dates = _dates.from_typed(pd.Series([date]))[np.zeros(len(self._origin), dtype=np.int64)]
        refuse(self._origin, ~self._start.known, "is blank", "Fill it in or remove these rows.")
        return Ages.since(self._start, dates, "day").value

    def warn_if_vague(self, column: pd.Series, vague: Any) -> None:
        """Warn, once a column, of years or months that are taken at their middle."""
        form = format_of(column, self.dating.date_format)
        confirmed = column.name in self._named_as_vague or _dates.months_shown(form or "")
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
        elif not self.trusts(column) and _words.check_numbers(column, times):
            self._trusted.add(column.name)
        return times

    def _read_dates(self, columns: Mapping[Any, pd.Series]) -> dict[Any, Dates]:
        cells = {k: distinct(x, MISSING_VALUE) for k, x in columns.items() if not _is_typed(x)}
        forms = {name: format_of(x, self.dating.date_format) for name, x in columns.items()}
        shown = {k: _dates.orders_shown(x) for k, (_, x) in cells.items() if forms[k] is None}
        everywhere = {order for orders in shown.values() for order in orders or ()}
        out = {}
        for name, column in columns.items():
            if name in cells:
                codes, values = cells[name]
                order = None
                if (own := shown.get(name)) is not None:
                    order = one_order(column, values, own or everywhere)
                    question_swaps(column, codes, values)
                dates = _dates.from_values([*values, None], order, forms[name])[codes]
                refuse(
                    column,
                    (codes >= 0) & ~dates.known,
                    "has dates that cannot be read",
                    "Write them as 2020-12-31, or pass their format, as in date_format='%d/%m/%Y'. "
                    "Explain any words among onsets, as in codes={'before first visit': 'left', "
                    "'none': 'right'}, and name any that stand for no date in placeholders=.",
                )
            else:
                dates = _dates.from_typed(column)
                months = _dates.months_shown(forms[name] or "")
                if months and isinstance(self.dating.date_format, Mapping):
                    dates = dates.for_months(months)
            if name in self._months and dates.are_month_starts:
                dates = dates.for_months(self._months[name])
            if _words.check_dates(column, dates, trusted=name in self._trusted):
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


def one_order(column: pd.Series, values: list[Any], orders: set[_dates.Order]) -> _dates.Order:
    if len(_dates.orders_shown(values) or ()) > 1:
        raise DataError(
            f"Column {column.name!r} has some dates as day/month and others as month/day, so the "
            "rest could be either. Write them as 2020-12-31."
        )
    if len(orders) != 1:
        example = next(x for x in values if _dates.orders_shown([x]) is not None)
        raise DataError(
            f"Column {column.name!r} has dates such as {example!r}, which could be day/month or "
            "month/day. Pass date_format='%d/%m/%Y' or '%m/%d/%Y', or write them as 2020-12-31."
        )
    return next(iter(orders))


def question_swaps(column: pd.Series, codes: Ints, values: list[Any]) -> None:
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


# --- A cohort's columns of times, with their placeholders and words taken out.


class TimeColumns:
    """A table's columns of times. `times` has, by name, the words that may stand in each.

    `others` are the further columns that may have `placeholders`. So may some that are `elsewhere`,
    in another table, and they may have a format too. `starts` are any first visit and entry.

    Attributes
    ----------
    are_ages : bool
        Whether the times are evidently years since birth.
    from_index : bool
        Whether they count from a start of follow-up, which an onset may precede.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        times: Mapping[Any, Mapping[str, int]],
        others: Sequence[Any],
        dating: Dating,
        placeholders: Any,
        elsewhere: Sequence[str] = (),
        starts: Sequence[str] = (),
    ) -> None:
        _check_formats(frame, dating, elsewhere)
        self.index, self.elsewhere = frame.index, elsewhere
        self._placeholders = placeholders
        origin = [] if dating.origin is None else [dating.origin]
        self._given = independently(
            {x: partial(find, frame, x) for x in [*origin, *others, *times]}
        )
        self._columns, self._said, self._explained = {}, {}, {}
        trusted = []
        for name, given in self._given.items():
            column, blanked, named = without_placeholders(given, placeholders)
            self._columns[name], self._said[name] = split_words(column, times.get(name, {}))
            self._explained[name] = blanked | (self._said[name] != NOT_A_WORD)
            trusted += named
        check_declared(placeholders, [*frame.columns, *elsewhere])
        self.clock = Clock(
            [self._columns[name] for name in times],
            self._columns[origin[0]] if origin else None,
            dating,
            trusted,
            frame.attrs.get(MONTHS),
        )
        begun = [self.clock.read(self._columns[name], signed=True).value for name in starts]
        names = [in_words(self._columns[name].name) for name in times]
        self.are_ages = (
            any(_BIRTH.search(in_words(name)) for name in origin)
            or any(_AGE.search(name) and not _SHORTER_UNIT.search(name) for name in names)
            or any(np.mean((x >= ADULT) & (x <= OLDEST)) > 0.5 for x in begun)
            or self.clock.spans_adulthood
        )
        self.from_index = not self.are_ages and (bool(origin) or any((x <= 0).all() for x in begun))

    def __getitem__(self, name: Any) -> pd.Series:
        """The column with blanks for its placeholders and words."""
        return self._columns[name]

    def as_given(self, name: Any) -> pd.Series:
        return self._given[name]

    def is_confirmed(self, name: Any) -> bool:
        """Whether the user says that the column has no placeholder, and is right as it stands."""
        return confirmation(self._placeholders, self._given[name].name) is None

    def question(self, name: Any, rows: Mask, problem: str, remedy: str, reading: str) -> None:
        """Refuse some `rows` unless the column is confirmed, and they are to have a `reading`."""
        column = self._given[name]
        if argument := confirmation(self._placeholders, column.name):
            question(column, rows, problem, f"{remedy} If {reading}, pass {argument}.")

    def said(self, name: Any) -> Ints:
        """The status that each row's word means."""
        return self._said[name]

    def ages(self, name: Any, *, open_end: float = np.nan) -> Ages:
        """The ages of an onset."""
        return self.clock.read(self._columns[name], open_end=open_end, signed=self.from_index)

    def unrounded(self, name: Any, ages: Ages, rows: Mask, visits: Floats | None) -> Ages:
        """The `ages` as whole years or months, if the onsets in some `rows` are rounded to those.

        Whole numbers are taken as completed years if they are ages, or if the `visits` are finer.
        """
        column, forms = self._columns[name], self.clock.dating.date_format
        for key, form in forms.items() if isinstance(forms, Mapping) else ():
            if form == NOT_ROUNDED and answering([column.name], key):
                return ages
        found = None
        if ages.from_dates:
            found = self.clock.unrounded(column, rows)
        elif len(own := ages.value[rows & (ages.value >= 0)]) >= MANY_ROUND and not (own % 1).any():
            is_finer = visits is not None and np.mean(visits % 1 != 0) > 0.5
            if own.max() <= OLDEST and (self.are_ages or is_finer):
                half = (ages.value % 1 == 0) / 2
                found = Ages(ages.value + half, half)
        if found is not None:
            unit = "on one day of a year or month" if ages.from_dates else "whole numbers"
            period = "that period" if ages.from_dates else "that number and the next"
            warn(
                f"The onsets in column {column.name!r} are all {unit}, so each is taken to lie "
                f"{'within' if ages.from_dates else 'between'} {period}. If they are exact, pass "
                f"date_format={{{column.name!r}: {NOT_ROUNDED!r}}}.",
                DataWarning,
            )
        return found or ages

    def moments(self, name: Any, *, is_start: bool = False) -> Ages:
        """The ages of something that, unlike an onset, cannot be given as an interval.

        Follow-up that starts before an index date counts from that date.
        """
        ages = self.clock.read(self._columns[name], signed=is_start and self.from_index)
        self.clock.warn_if_vague(self._columns[name], ages.spread > 0)
        return replace(ages, value=ages.value.clip(min=0)) if is_start else ages

    def of_events(self, column: pd.Series, rows: Ints) -> Floats:
        """The times in a column of another table, each of which is of one of these `rows`."""
        if column.empty:
            return np.empty(0)
        dating = self.clock.dating
        origin = None if dating.origin is None else self._columns[dating.origin].iloc[rows]
        column, _, trusted = without_placeholders(column, self._placeholders)
        clock = Clock([column], origin, dating, trusted + ([] if origin is None else [origin.name]))
        ages = clock.read(column, signed=not self.are_ages)
        clock.warn_if_vague(column, ages.spread > 0)
        self.clock.in_years |= clock.in_years
        self.clock.numeric = clock.numeric | self.clock.numeric
        return ages.value

    def check_unit(self, unit: str | None) -> None:
        """Once all are read, refuse numbers beside dates or durations, unless they are years."""
        if not (self.clock.in_years and self.clock.numeric):
            return
        if self.are_ages or in_words(unit).startswith("y"):
            for column, times in self.clock.numeric.values():
                self.clock.check_ages(column, times)
        else:
            doubt(
                f"Column {listing(self.clock.numeric)} holds numbers in a unit that is not known, "
                "and other times are dates or durations, which become years. Give all times in one "
                "way or, if the numbers are years, pass time_unit='years'."
            )

    def question_words(self, name: Any, rows: Mask | bool, reading: str, *codes: str) -> None:
        """Refuse words among some `rows` that would be blanks, and so have this `reading`.

        The meanings of `codes` settle it, if the column takes any.
        """
        column = self._columns[name]
        if (found := typed_blanks(column, ~self._explained[name] & rows)).any():
            words = list(column[found].unique())
            remedy = f"To confirm that, pass placeholders={{{column.name!r}: {words}}}."
            if codes:
                ways = " or ".join(f"codes={dict.fromkeys(words, code)}" for code in codes)
                remedy = f"Say what is meant: {ways}."
            question(column, found, "has a word", f"These patients would {reading}. {remedy}")


def _check_formats(frame: pd.DataFrame, dating: Dating, elsewhere: Sequence[str]) -> None:
    """Refuse a ``date_format`` that names no column, or that is not a format."""
    given = dating.date_format
    if isinstance(given, Mapping):
        for name in given:
            if name not in elsewhere:
                find(frame, name)
    check_formats(given)


def check_formats(given: Any) -> None:
    for form in given.values() if isinstance(given, Mapping) else filter(None, [given]):
        try:
            pd.to_datetime(["1"], format=form + "", errors="coerce")  # the sum fails unless text
        except (TypeError, ValueError, re.error) as error:
            raise DataError(
                f"date_format={form!r} is not a format such as '%d/%m/%Y': {error}"
            ) from None
