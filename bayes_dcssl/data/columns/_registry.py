"""`deaths_known_until`: how long the living are known to have lived."""

import datetime
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._table import locate, refuse
from bayes_dcssl.data.columns._visits import Visits
from bayes_dcssl.data.times._clock import years
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._placeholders import OLDEST
from bayes_dcssl.data.times._written import looks_like_a_date

_NAME = "deaths_known_until"
# Time in which no death could be reported lowers mortality by about its share of all follow-up.
_MOST_UNLINKED = 0.02
# Deaths that are this share of all, and come after the date, show that it is not the registry's.
_MOST_LATE = 0.02
# Deaths stop early if there is none in the last stretch of this share of their own spread. With
# fewer than so many deaths to tell that, the living must outlast them all by this factor.
_QUIET, _ENOUGH, _FAR = 0.25, 30, 2.0
# They also do if a stretch has none, and one as long just before it has enough. A stretch of under
# this share of their usual distance from the end hardly moves mortality.
_BRIEF = 0.05


def column_named(given: Any) -> str | None:
    """The column that the argument names, unless it is one time or date."""
    is_name = isinstance(given, str) and not (looks_like_a_date(given) or given.isdecimal())
    return given if is_name else None


def read_alive_until(
    given: Any, columns: TimeColumns, visits: Visits, death: Floats | None
) -> Floats | None:
    """The time until which each patient is known to have lived. None stands for the last visit."""
    if given is None:
        return None
    if death is None:
        raise DataError(f"{_NAME}= says how far death= is complete, so give that column too.")
    living = death == np.inf
    index, window = columns.index, visits.window
    if (name := column_named(given)) is not None:
        until = visits.placed(columns.moments(name), at=1)
        remedy = "Give each living patient the time up to which a death would have been reported."
        refuse(columns[name], living & np.isnan(until), "is blank", remedy)
        if window is not None and (until == window.last).all():
            return None
    else:
        until = np.broadcast_to(_one_for_all(given, columns), len(death))
        late = ~living & (death > until)
        if late.sum() > _MOST_LATE * np.sum(~living):
            warn(
                f"{late.sum():,} deaths are after {_NAME}={given!r}, in {locate(index, late)}. "
                "They count, while the living count only until then, which overstates mortality. "
                "Give a later time if deaths are complete to it, or else blank these.",
                DataWarning,
            )
    _warn_of_missing_deaths(given, until, death)
    if window is not None:
        beyond = living * (window.last - np.fmax(until, window.first)).clip(min=0)
        if beyond.sum() > _MOST_UNLINKED * np.sum(window.last - window.first):
            warn(
                f"{_NAME}={given!r} is before the last visit in {locate(index, beyond > 0)}. These "
                "patients count as alive until that visit, which understates mortality if deaths "
                "were not reported by then. Check its scale, or end the records at it.",
                DataWarning,
            )
    return np.where(living, until.clip(min=0), death)


def _warn_of_missing_deaths(given: Any, until: Floats, death: Floats) -> None:
    """Warn if nobody outlives the registry, or if the deaths stop well before it closes."""
    living = death == np.inf
    if not living.any() and len(death) >= _ENOUGH:
        warn(
            "Every patient has a time of death. If that column also holds the end of follow-up of "
            "the living, blank those, as in frame['time'].where(frame['died'] == 1).",
            DataWarning,
        )
    if living.all() or not living.any():
        return
    stops = np.median(until[living]) > _FAR * death[~living].max()
    before = (until - death)[until >= death]
    if len(before) >= _ENOUGH:
        gap, median = before.min(), np.median(before)
        quiet = max(_QUIET, _ENOUGH / len(before)) * (median - gap)
        stops = gap > quiet > 0
        if gap > _BRIEF * median:
            stops |= np.sum((before > (1 + _BRIEF) * gap) & (before < 2 * gap)) >= _ENOUGH
    if stops:
        warn(
            f"The deaths stop well before {_NAME}={given!r}. If they are not complete until then, "
            "mortality is understated. Check its value and its unit: a number is a time on the "
            "outcome's own scale, and a date is written as '2024-12-31'.",
            DataWarning,
        )


def _one_for_all(given: Any, columns: TimeColumns) -> Floats | float:
    if isinstance(given, datetime.timedelta | np.timedelta64):
        given = years(pd.Series([given])).item()
    if isinstance(given, str | datetime.date | np.datetime64) and not pd.isna(given):
        return columns.clock.at(_as_date(given), _NAME)
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < np.inf
    ):
        raise DataError(f"{_NAME} must be a column's name, a time or a date, not {given!r}.")
    if columns.clock.in_years and float(given) > OLDEST:
        raise DataError(
            f"{_NAME}={given!r} would be a time in years since the origin. Write a date in full, "
            "as in '2024-12-31'."
        )
    return float(given)


def _as_date(given: Any) -> pd.Timestamp:
    try:
        day = datetime.datetime.fromisoformat(given.strip()) if isinstance(given, str) else given
    except ValueError:
        raise DataError(
            f"Write {_NAME}={given!r} in full as a real date, as in '2024-12-31'."
        ) from None
    return pd.Timestamp(day).tz_localize(None).normalize()
