"""The times of delayed entry and of death, and how long the living are known to have lived."""

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, warn
from bayes_dcssl.data._clock import TimeColumns, years
from bayes_dcssl.data._dates import Ages, looks_like_a_date
from bayes_dcssl.data._onsets import Visits
from bayes_dcssl.data._outcome import Outcome, after, onto, typical
from bayes_dcssl.data._records import Landmark
from bayes_dcssl.data._table import locate, refuse
from bayes_dcssl.data._words import OLDEST

_NAME = "deaths_known_until"
# Deaths stop early if there is none in the last stretch of this share of their own spread. With
# fewer than so many deaths to tell that, the living must outlast them all by this factor.
_QUIET, _ENOUGH, _FAR = 0.25, 30, 2.0
# They also do if a stretch has none, and one as long just before it has enough. A stretch of under
# this share of their usual distance from the end hardly moves mortality.
_BRIEF = 0.05
# Mortality leaps if, in this share of follow-up after its end, it is so many times what it was.
# Ageing alone gives under four times, even over thirty years.
_SOON, _LEAP = 0.1, 5.0
# Deaths that are missing from less than this share of the follow-up hardly move a risk.
_UNREGISTERED = 0.05


# --- The times of delayed entry and of death, held against the visits and the reviewed onsets.


class ReviewedOnsets(NamedTuple):
    """The `labeled` rows, their `outcome`, and every row's onset as it was given."""

    labeled: Ints
    outcome: Outcome
    onsets: Ages


def read_entry(name: str, columns: TimeColumns, visits: Visits, charts: ReviewedOnsets) -> Floats:
    labeled, outcome, _ = charts
    column, ages = columns[name], columns.moments(name, is_start=True)
    entry = visits.placed(ages, at=0).copy()
    refuse(column, np.isnan(entry), "is blank", "Every patient needs a time of entry, or 0.")
    entry[labeled] = onto(entry[labeled], outcome.time, typical(outcome.time))
    if ages.is_vague:
        holds = ages[labeled].holds(charts.onsets[labeled])
        past = outcome.right & (entry[labeled] < outcome.time)
        entry[labeled] = np.where(holds & ~past, outcome.time, entry[labeled])
    if charts.onsets.is_vague and visits.window is None:  # a first visit in that year is the entry
        at_entry = outcome.left & charts.onsets[labeled].holds(ages[labeled])
        entry[labeled] = np.where(at_entry, outcome.upper, entry[labeled])
    question_straddling(columns, name, entry, charts)
    late = np.zeros(len(entry), dtype=bool)
    late[labeled] = outcome.right & (outcome.lower < entry[labeled])
    if late.sum() > len(labeled) / 2:
        remedy = "Give it on the outcome's own scale."
        columns.question(name, late, "is after the end of follow-up", remedy, "it is")
    elif late.any():
        warn(
            f"Column {column.name!r} is after the end of follow-up for {late.sum():,} labeled "
            f"patient(s), in {locate(column.index, late)}. They add nothing to a fit. If that "
            "is not meant, check that entry is on the outcome's own scale.",
            DataWarning,
        )
    return entry


def read_landmark(
    name: str, covariates: list[str], columns: TimeColumns, visits: Visits
) -> Landmark:
    end = visits.placed(columns.moments(name, is_start=True), at=0)
    remedy = "Give everyone the time by which the covariate was measured, or was found missing."
    refuse(columns[name], np.isnan(end), "is blank", remedy)
    return Landmark(name, covariates, end)


def question_straddling(
    columns: TimeColumns, name: str, entry: Floats, charts: ReviewedOnsets
) -> None:
    """Ask about onsets in the year of entry, in a table that has earlier ones too."""
    if not charts.onsets.is_vague:
        return
    labeled, outcome, _ = charts
    own = entry[labeled]
    vague = (charts.onsets[labeled].spread > 0) & ~outcome.right
    doubtful = np.zeros(len(entry), dtype=bool)
    earliest = charts.onsets[labeled].value - charts.onsets[labeled].spread
    doubtful[labeled] = vague & ((outcome.lower < own) | (earliest < 0)) & (own < outcome.upper)
    if (vague & (outcome.left | (outcome.upper <= own))).any():
        columns.question(
            name,
            doubtful,
            "is within the year or month of an onset, which may have come before it,",
            "Have those onsets dated, or move everyone's entry to the end of its year or month.",
            "those onsets all came after it",
        )


def read_death(name: str, columns: TimeColumns, visits: Visits, charts: ReviewedOnsets) -> Floats:
    """The times of death, inf for the living. An onset's interval is cut at the death, in place."""
    labeled, outcome, _ = charts
    column, ages = columns[name], columns.moments(name)
    death = visits.placed(ages, at=1).copy()
    if np.isin(death, (0, 1)).all():
        raise DataError(
            f"Column {column.name!r} is a yes or no, but death= takes the time of death, blank "
            "for the living. Make one, as in frame['time'].where(frame['died'] == 1)."
        )
    columns.question_words(name, True, "count as alive")
    death[labeled] = onto(death[labeled], outcome.time, typical(outcome.time))
    cut = outcome.interval & (outcome.lower < death[labeled])
    outcome.upper[cut] = np.minimum(outcome.upper, death[labeled])[cut]
    if ages.is_vague or charts.onsets.is_vague:
        own = death[labeled]
        meets = ages[labeled].meets(charts.onsets[labeled])
        at_end = meets & (outcome.right | (own < outcome.time))
        end = outcome.time if visits.window is None else visits.window.last[labeled]
        death[labeled] = np.where(at_end, np.maximum(outcome.time, np.minimum(end, own)), own)
    early = np.zeros(len(death), dtype=bool)
    early[labeled] = death[labeled] < outcome.time
    refuse(
        column,
        early | (visits.window is not None and death < visits.window.last),
        "is before the patient's onset or last visit",
        "Leave it blank for the living. Otherwise correct the times, or end the record at the "
        "competing event, with any later onset as none.",
    )
    return np.where(np.isnan(death), np.inf, death)


# --- `deaths_known_until`: how long the living are known to have lived.


def column_named(given: Any) -> str | None:
    """The column that the argument names, unless it is one time or date."""
    is_name = isinstance(given, str) and not (looks_like_a_date(given) or given.isdecimal())
    return given if is_name else None


def read_registry(
    given: Any,
    name: str | None,
    columns: TimeColumns,
    visits: Visits,
    death: Floats | None,
    charts: ReviewedOnsets,
) -> tuple[Floats | None, Floats | None]:
    """The deaths that count, and any time until which each patient was followed for death."""
    if death is None:
        if given is not None:
            raise DataError(f"{_NAME}= says how far death= is complete, so give that column too.")
        return None, None
    living = death == np.inf

    def check(problem: str | None) -> None:
        if problem and not columns.is_confirmed(name):
            doubt(f"{problem} If the deaths are right, pass placeholders={{{name!r}: []}}.")

    ends = death[charts.labeled], charts.outcome.time
    if visits.window is not None:
        ends = death, visits.window.last
    if given is not None or np.array_equal(*ends):
        check(_nobody_lives(name, living))
    if given is None:
        return death, None
    if (own := column_named(given)) is not None:
        until = visits.placed(columns.moments(own), at=1)
        remedy = "Give each living patient the time up to which a death would have been reported."
        refuse(columns[own], living & np.isnan(until), "is blank", remedy)
    else:
        until = np.broadcast_to(one_for_all(given, columns, _NAME), len(death))
    check(_stop_early(given, until, death))
    if visits.window is not None:
        check(_follow_the_stop(given, until, death, visits.window.first, columns.index))
        check(_start_late(name, until, death, visits.window.first))
    living |= after(death, until, typical(death))
    return np.where(living, np.inf, death), np.where(living, until.clip(min=0), death)


def _nobody_lives(name: Any, living: Mask) -> str | None:
    if living.any() or len(living) < _ENOUGH:
        return None
    return (
        f"Column {name!r} has a time of death for every patient. If it also holds the end of "
        "follow-up of the living, blank those, as in frame['time'].where(frame['died'] == 1)."
    )


def _follow_the_stop(
    given: Any, until: Floats, death: Floats, first: Floats, index: pd.Index
) -> str | None:
    """The doubt if mortality leaps once deaths stop counting, as it does after a last visit."""
    later = after(death, until, typical(death))
    soon = later & (death <= until + _SOON * (until - first))
    if soon.sum() < max(_ENOUGH / 3, _LEAP * _SOON * np.sum(~later & (death < np.inf))):
        return None
    return (
        f"{soon.sum():,} deaths come just after {_NAME}={given!r}, in {locate(index, soon)}, and "
        "far fewer before it. They would not count, and risks would be too high. Give the time to "
        "which the record of deaths is complete, and not the last visit."
    )


def _start_late(name: Any, until: Floats, death: Floats, first: Floats) -> str | None:
    """The doubt if the deaths begin all at once, long after the visits, as a registry does."""
    died = after(until, death, typical(death))
    if died.sum() < max(_ENOUGH, np.sum(death <= until) / 2):
        return None
    # Counted back from the registry's end, time is the same for all.
    ago = np.sort((until - death)[died])[::-1]
    start, end = until - first, (until - death).clip(min=0)
    missed, then, whole = (
        np.nansum((start - np.maximum(end, x)).clip(min=0)) for x in (ago[0], ago[_ENOUGH - 1], 0)
    )
    if missed < max(2 * (then - missed), _UNREGISTERED * whole):
        return None
    return (
        f"Column {name!r} has no death in the earliest {missed / whole:.0%} of the follow-up, and "
        "then many, so mortality would be understated. If deaths were recorded only from some "
        "date, begin each window= at the first visit after it."
    )


def _stop_early(given: Any, until: Floats, death: Floats) -> str | None:
    """The doubt if the deaths stop well before the registry closes."""
    living = death == np.inf
    if living.all() or not living.any():
        return None
    stops = np.median(until[living]) > _FAR * death[~living].max()
    before = (until - death)[until >= death]
    if len(before) >= _ENOUGH:
        gap, median = before.min(), np.median(before)
        quiet = max(_QUIET, _ENOUGH / len(before)) * (median - gap)
        stops = gap > quiet > 0
        if gap > _BRIEF * median:
            stops |= np.sum((before > (1 + _BRIEF) * gap) & (before < 2 * gap)) >= _ENOUGH
    if not stops:
        return None
    return (
        f"The deaths stop well before {_NAME}={given!r}, so mortality would be understated. Give "
        "the time to which they are complete: a number is a time on the outcome's own scale, and "
        "a date is written as '2024-12-31'."
    )


def one_for_all(given: Any, columns: TimeColumns, name: str) -> Floats | float:
    if isinstance(given, datetime.timedelta | np.timedelta64):
        given = years(pd.Series([given])).item()
    if isinstance(given, str | datetime.date | np.datetime64) and not pd.isna(given):
        return columns.clock.at(_as_date(given, name), name)
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < np.inf
    ):
        raise DataError(f"{name} must be a column's name, a time or a date, not {given!r}.")
    if columns.clock.in_years and float(given) > OLDEST:
        raise DataError(
            f"{name}={given!r} would be a time in years since the origin. Write a date in full, "
            "as in '2024-12-31'."
        )
    return float(given)


def _as_date(given: Any, name: str) -> pd.Timestamp:
    try:
        day = datetime.datetime.fromisoformat(given.strip()) if isinstance(given, str) else given
    except ValueError:
        raise DataError(
            f"Write {name}={given!r} in full as a real date, as in '2024-12-31'."
        ) from None
    return pd.Timestamp(day).tz_localize(None).normalize()
