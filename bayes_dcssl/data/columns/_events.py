"""The three ways to describe an onset in a table: time and status, a bare time, or bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import flags, locate, refuse
from bayes_dcssl.data.columns._roles import Event, Interval, Roles
from bayes_dcssl.data.columns._status import BLANK, EXACT, LEFT, RIGHT, is_explained, read_status
from bayes_dcssl.data.columns._visits import Visits
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._roundoff import same, typical
from bayes_dcssl.data.times._words import NOT_A_WORD, refuse_no_onset

# An event's column, each row's outcome, the rows that have one, and their times as they were given.
_Read = tuple[pd.Series, Outcome, Mask, Ages]
_UNREVIEWED = "count as not reviewed, which is sound only if they are like the others"
# It completes "codes={'N/A': ...}" in the remedy of `warn_of_words`.
_EITHER = "'right'} for no onset, or codes={'N/A': 'unreviewed'"


class EventReader:
    """A reader of the window, and then of any number of events, from one table."""

    def __init__(
        self,
        frame: pd.DataFrame,
        roles: Roles,
        codes: Mapping[Any, str] | None,
        dating: Dating,
        placeholders: Any,
        elsewhere: Sequence[str] = (),
    ) -> None:
        self._codes = codes
        words = roles.words(codes)
        self.columns = TimeColumns(frame, words, roles.others, dating, placeholders, elsewhere)
        self.visits = Visits(self.columns, roles.window)
        self.window = self.visits.window

    def outcome(self, event: Event | None, marks: str | None) -> tuple[Outcome, Mask, Ages]:
        """Each row's outcome, whether it has one, and its time. `marks` names the charts."""
        columns = self.columns
        if event is None:
            unknown = np.full(len(columns.index), np.nan)
            return Outcome(unknown, unknown), np.isfinite(unknown), Ages(unknown)
        labeled = None
        if marks is not None:
            labeled = flags(columns[marks])
            columns.warn_of_words(marks, ~labeled, _UNREVIEWED)
        column, outcome, filled, onsets = self._read(event, labeled)
        if isinstance(event, str):
            said = columns.said(event)
            _warn_of_late_onsets(column, outcome.right & filled & (onsets.value > outcome.lower))
            if labeled is not None:
                labeled = labeled & (said != BLANK)
                if not _warn_of_gaps(column, labeled & ~filled, said):
                    columns.warn_of_words(event, labeled, "count as having no onset", _EITHER)
            elif (said == RIGHT).any():
                refuse_no_onset(columns[event], ~filled)
                columns.warn_of_words(event, True, _UNREVIEWED, _EITHER)
            else:
                refuse(
                    column,
                    ~filled & (said != BLANK),
                    "is blank",
                    "That could mean no onset or no chart review. Name the column that marks "
                    "the reviewed charts, as in labeled='reviewed', or explain the word that "
                    "reviewers wrote for no onset, as in codes={'none': 'right'}.",
                )
        elif labeled is not None:
            refuse(column, labeled & ~filled, "is blank for a chart marked as reviewed",
                   "Fill in the outcome or clear the mark.")  # fmt: skip
        elif not isinstance(event, Interval):
            unexplained = ~filled & ~is_explained(columns[event[1]], self._codes)
            columns.warn_of_words(event[1], unexplained, _UNREVIEWED, _EITHER)
        if labeled is None:
            return outcome, filled, onsets
        refuse(column, filled & ~labeled, "has an outcome for a chart not marked as reviewed",
               "Mark the chart or blank the outcome.")  # fmt: skip
        return outcome, labeled, onsets

    def surrogate(self, event: Event) -> Outcome:
        column, outcome, filled, _ = self._read(event, None)
        if isinstance(event, str):
            self.columns.warn_of_words(event, True, "count as having no code", "'right'")
        else:
            refuse(
                column,
                ~filled,
                "is a surrogate but is blank",
                "Every patient needs one. If blank means no code, give the time column alone "
                "together with window=.",
            )
        return outcome

    def _read(self, event: Event, relevant: Mask | None) -> _Read:
        if isinstance(event, Interval):
            return self._from_bounds(event)
        if isinstance(event, str):
            return self._from_time(event, relevant)
        return self._from_status(*event)

    def _bounds(self, time: Floats, status: Ints, ages: Ages, *, clipped: bool) -> Outcome:
        """The onsets' bounds. A year or month is an interval, `clipped` at the first visit or 0."""
        lower = np.where(status == LEFT, -np.inf, time)
        if ages.is_vague:
            floor = self.window.first if clipped and self.window is not None else 0.0
            vague = (status == EXACT) & (ages.spread > 0)
            lower[vague] = np.minimum(np.maximum(ages.lower, floor), time)[vague]
        return Outcome(lower, np.where(status == RIGHT, np.inf, time))

    def _from_status(self, time_name: str, status_name: str) -> _Read:
        times, statuses = self.columns.as_given(time_name), self.columns[status_name]
        ages, said = self.columns.ages(time_name), self.columns.said(time_name)
        by_when = self.visits.by_when(ages)

        def time_of(status: Ints) -> Floats:
            if self.window is None:
                return np.where(status == RIGHT, ages.lower, by_when) if ages.is_vague else by_when
            if not any(x.is_vague for x in (ages, *self.visits.ages)):
                return by_when
            censored = [self.visits.placed(ages, at=0), self.visits.placed(ages, at=1)]
            return np.select([status == LEFT, status == RIGHT], censored, by_when)

        def contradicts(status: Ints) -> Mask:
            assert self.window is not None
            return self.window.contradicts(time_of(status), status)

        status = read_status(statuses, self._codes, None if self.window is None else contradicts)
        time = time_of(status)
        filled = status != BLANK
        refuse(
            times,
            (said != NOT_A_WORD) & (said != status),
            f"has a word that disagrees with {statuses.name!r}",
            "Correct one of them.",
        )
        if self.window is not None and (filled & np.isnan(time)).any():
            visit = np.where(status == LEFT, self.window.first, self.window.last)
            time = np.where(np.isnan(time) & np.isin(status, (LEFT, RIGHT)), visit, time)
        refuse(
            statuses,
            ~filled & ~np.isnan(time),
            f"is blank beside a time in {times.name!r}",
            "Give the status, or blank both if the chart was not reviewed.",
        )
        refuse(
            times,
            filled & np.isnan(time),
            f"is blank beside a status in {statuses.name!r}",
            "An exact onset needs its time, and one before the first visit has the status 'left'. "
            "A censored time may be blank if there is a window= to supply it.",
        )
        if self.window is not None:
            refuse(
                statuses,
                contradicts(status),
                f"and its time in {times.name!r} contradict the window",
                "A left-censored time is the first visit, a right-censored time is the last, and "
                "an exact time lies between. Correct the rows or codes=, or leave out window=.",
            )
        return times, self._bounds(time, status, ages, clipped=True), filled, ages

    def _from_time(self, name: str, relevant: Mask | None) -> _Read:
        column, said = self.columns.as_given(name), self.columns.said(name)
        if self.window is None:
            raise DataError(
                f"Column {name!r} is a time without a status. Give the pair (time, status), or "
                "window=(first_visit, last_visit) so that the status can be derived."
            )
        refuse(column, said == EXACT, "has a word for an exact onset", "Give its time instead.")
        ages = self.columns.ages(name)
        time = self.visits.by_when(ages)
        first, last = self.window.first, self.window.last
        status = np.where(time <= first, LEFT, np.where(time <= last, EXACT, RIGHT))
        status[said == LEFT] = LEFT
        rows = slice(None) if relevant is None else relevant
        at_last = (status == EXACT) & (time == last) & (ages.spread == 0)
        if at_last[rows].any() and not (status[rows] == RIGHT).any():
            warn(
                f"Column {name!r} is never blank, and equals the last visit in "
                f"{at_last[rows].sum():,} rows. Those are read as right-censored. If they are "
                "onsets, give the pair (time, status).",
                DataWarning,
            )
            status[at_last] = RIGHT
        seen = np.where(status == RIGHT, last, np.fmax(time, first))
        # If old onsets have years too, one in the year of the first visit may be on either side.
        clipped = not (ages.is_vague and np.any((time <= first) & (ages.spread > 0)))
        outcome = self._bounds(seen, status, ages, clipped=clipped)
        filled = ~np.isnan(time) | np.isin(said, (LEFT, RIGHT))
        return column, outcome, filled, ages if ages.is_vague else Ages(time)

    def _from_bounds(self, event: Interval) -> _Read:
        lowers, uppers = self.columns[event.lower], self.columns[event.upper]
        early = self.columns.ages(event.lower, open_end=-np.inf)
        late = self.columns.ages(event.upper, open_end=np.inf)
        lower, upper = self.visits.placed(early), self.visits.by_when(late)
        if early.is_vague:
            lower = np.where(early.spread > 0, early.lower, lower)
            if self.window is not None:
                at_last = np.isnan(upper) & early.meets(self.visits.ages[1])
                lower = np.where(at_last, self.window.last, lower)
        if not (early.from_dates and late.from_dates):
            scale = typical(np.append(lower, upper))
            is_exact, is_zero = same(lower, upper, scale), same(lower, 0, scale)
            lower = np.where(is_exact, upper, np.where(is_zero, 0, lower))
        refuse(lowers, lower > upper, f"is above {uppers.name!r}", "Correct or swap the bounds.")
        filled = ~(np.isnan(lower) & np.isnan(upper))
        self.columns.warn_of_words(event.lower, filled, "count as left-censored")
        self.columns.warn_of_words(event.upper, filled, "count as having no onset")
        upper = np.where(np.isnan(upper), np.inf, upper)
        lower = np.where(np.isnan(lower) | ((lower == 0) & (upper > 0)), -np.inf, lower)
        # With no bound on either side, all that is known is that onset comes after time 0.
        lower[(lower == -np.inf) & (upper == np.inf)] = 0.0
        unbounded = upper == np.inf
        last = Ages(
            np.where(unbounded, early.value, late.value),
            np.where(unbounded, early.spread, late.spread),
        )
        return lowers, Outcome(lower, upper), filled, last


def _warn_of_late_onsets(column: pd.Series, late: Mask) -> None:
    if late.any():
        warn(
            f"Column {column.name!r} has {late.sum():,} reviewed onset(s) after the last "
            f"visit, in {locate(column.index, late)}. They are read as no onset by that visit. "
            "Correct the onset or the visit, or blank the onset if that is meant.",
            DataWarning,
        )


def _warn_of_gaps(column: pd.Series, gaps: Mask, said: Ints) -> bool:
    """Warn of blank reviewed charts, if others have a word for no onset. True if it warned."""
    doubtful = bool(gaps.any() and (said == RIGHT).any())
    if doubtful:
        warn(
            f"Column {column.name!r} has neither a time nor a word of codes= for reviewed charts "
            f"in {locate(column.index, gaps)}. They are read as having no onset. Fill them in, "
            "or clear their marks.",
            DataWarning,
        )
    return doubtful
