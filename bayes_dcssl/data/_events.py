"""The three ways to describe an onset in a table: time and status, a bare time, or bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._roundoff import onto, same, typical
from bayes_dcssl.data._status import BLANK, EXACT, LEFT, RIGHT, read_status
from bayes_dcssl.data._table import find, locate, refuse
from bayes_dcssl.data._times import Clock
from bayes_dcssl.data._words import NOT_A_WORD, check_blanks, split_words


@dataclass(frozen=True)
class Interval:
    """An onset known to lie in (lower, upper], given as the names of two columns.

    Equal bounds are an exact time. A lower bound that is 0 or blank is left censoring, and an
    upper bound that is blank or infinite is right censoring. Both blank is an unreviewed chart.

    Parameters
    ----------
    lower : str
        The last time the patient was known to be event-free.
    upper : str
        The first time the patient was known to have had the onset.
    """

    lower: str
    upper: str


Event = str | tuple[str, str] | Interval


@dataclass(frozen=True, eq=False)
class Window:
    """Each patient's first and last visit."""

    first: Floats
    last: Floats

    def __getitem__(self, rows: Ints | Mask | slice) -> "Window":
        return Window(self.first[rows], self.last[rows])

    @cached_property
    def scale(self) -> float:
        return typical(self.last)

    def onto(self, time: Floats) -> Floats:
        """The times, with any that is the same as the patient's first or last visit made so."""
        return onto(onto(time, self.last, self.scale), self.first, self.scale)

    def contradicts(self, time: Floats, status: Ints) -> Mask:
        """For times that have been put `onto` the window."""
        return (
            ((status != BLANK) & ((time < self.first) | (time > self.last)))
            | ((status == LEFT) & (time > self.first))
            | ((status == RIGHT) & (time < self.last))
        )


class EventReader:
    """Reads the window, then any number of events, from one table."""

    def __init__(
        self,
        frame: pd.DataFrame,
        clock: Clock,
        window: tuple[str, str] | None,
        codes: Mapping[Any, str] | None,
    ) -> None:
        self._frame, self._clock, self._codes = frame, clock, codes
        self.window = None if window is None else self._read_window(window)

    def outcome(self, event: Event, labeled: Mask | None) -> tuple[Outcome, Mask]:
        """The outcome of every row, and which rows have one."""
        column, outcome, filled = self._read(event, labeled)
        if isinstance(event, str):
            times, said = split_words(column, self._codes)
            self._warn_of_late_onsets(times, outcome.right & filled, outcome.lower)
            if labeled is not None:
                labeled = labeled & (said != BLANK)
                _warn_of_gaps(column, labeled & ~filled, said)
            elif (said == RIGHT).any():
                check_blanks(times, ~filled)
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
        if labeled is None:
            return outcome, filled
        refuse(column, filled & ~labeled, "has an outcome for a chart not marked as reviewed",
               "Mark the chart or blank the outcome.")  # fmt: skip
        return outcome, labeled

    def surrogate(self, event: Event) -> Outcome:
        column, outcome, filled = self._read(event, None)
        if not isinstance(event, str):
            refuse(
                column,
                ~filled,
                "is a surrogate but is blank",
                "Every patient needs one. If blank means no code, give the time column alone "
                "together with window=.",
            )
        return outcome

    def entry(self, name: str, outcome: Outcome, labeled: Ints) -> Floats:
        """`outcome` is that of the `labeled` rows."""
        column = find(self._frame, name)
        entry = self._time(column)
        refuse(column, np.isnan(entry), "is blank", "Every patient needs a time of entry, or 0.")
        entry[labeled] = onto(entry[labeled], outcome.time, typical(outcome.time))
        late = np.zeros(len(entry), dtype=bool)
        late[labeled] = outcome.right & (outcome.lower < entry[labeled])
        if late.any():
            warn(
                f"Column {column.name!r} is after the end of follow-up for {late.sum():,} labeled "
                f"patient(s), in {locate(column.index, late)}. They add nothing to a fit. If that "
                "is not meant, check that entry is on the outcome's own scale.",
                DataWarning,
            )
        return entry

    def death(self, name: str, outcome: Outcome, labeled: Ints) -> Floats:
        """Inf for the living. `outcome` is that of the `labeled` rows."""
        column = find(self._frame, name)
        death = self._time(column)
        if np.isin(death[~np.isnan(death)], (0, 1)).all() and not np.isnan(death).any():
            raise DataError(
                f"Column {column.name!r} is a yes or no, but death= takes the time of death, blank "
                "for the living. Make one, as in frame['time'].where(frame['died'] == 1)."
            )
        death[labeled] = onto(death[labeled], outcome.time, typical(outcome.time))
        early, gap = np.zeros((2, len(death)), dtype=bool)
        early[labeled] = death[labeled] < outcome.time
        refuse(
            column,
            early | (self.window is not None and death < self.window.last),
            "is before the patient's onset or last visit",
            "Leave it blank for the living. Otherwise correct the times, or end the record at the "
            "competing event, with any later onset as none.",
        )
        gap[labeled] = outcome.right & (death[labeled] > outcome.lower)
        if gap.any():
            warn(
                f"Column {column.name!r} has {gap.sum():,} death(s) of event-free labeled patients "
                f"after their follow-up ended, in {locate(column.index, gap)}. Onset in that gap "
                "is unknown, so they count as alive at the end of follow-up, which understates "
                "death and overstates risks. Where an onset would have been recorded, make the "
                "death the last visit.",
                DataWarning,
            )
        return np.where(np.isnan(death), np.inf, death)

    def _warn_of_late_onsets(self, column: pd.Series, censored: Mask, last: Floats) -> None:
        if censored.any() and (late := censored & (self._time(column) > last)).any():
            warn(
                f"Column {column.name!r} has {late.sum():,} reviewed onset(s) after the last "
                f"visit, in {locate(column.index, late)}. They are read as no onset by that visit. "
                "Correct the onset or the visit, or blank the onset if that is meant.",
                DataWarning,
            )

    def _read(self, event: Event, relevant: Mask | None) -> tuple[pd.Series, Outcome, Mask]:
        if isinstance(event, Interval):
            return self._from_bounds(event)
        if isinstance(event, str):
            return self._from_time(event, relevant)
        if isinstance(event, tuple | list) and len(event) == 2:
            return self._from_status(*event)
        raise DataError(
            "An outcome or surrogate is a time column, a (time, status) pair of columns, or "
            f"Interval(lower, upper), not {event!r}."
        )

    def _read_window(self, names: tuple[str, str]) -> Window:
        if not isinstance(names, tuple | list) or len(names) != 2:
            raise DataError(f"window must name two columns, first and last visit, not {names!r}.")
        columns = [find(self._frame, name) for name in names]
        first, last = times = [self._clock.read(column) for column in columns]
        for column, time in zip(columns, times, strict=True):
            refuse(column, np.isnan(time), "is blank", "Every patient needs both visits.")
        first = onto(first, last, typical(last))
        refuse(
            columns[0],
            first > last,
            f"is after {columns[1].name!r}",
            "The first visit cannot follow the last. Correct or remove these rows.",
        )
        return Window(first, last)

    def _time(self, column: pd.Series) -> Floats:
        time = self._clock.read(column)
        return time if self.window is None else self.window.onto(time)

    def _from_status(self, time_name: str, status_name: str) -> tuple[pd.Series, Outcome, Mask]:
        times, statuses = find(self._frame, time_name), find(self._frame, status_name)
        numbers, said = split_words(times, self._codes)
        time = self._time(numbers)
        contradicts = None if self.window is None else partial(self.window.contradicts, time)
        status = read_status(statuses, self._codes, contradicts)
        filled = status != BLANK
        refuse(
            times,
            (said != NOT_A_WORD) & (said != status),
            f"has a word that disagrees with {statuses.name!r}",
            "Correct one of them.",
        )
        if self.window is not None:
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
        if contradicts is not None:
            refuse(
                statuses,
                contradicts(status),
                f"and its time in {times.name!r} contradict the window",
                "A left-censored time is the first visit, a right-censored time is the last, and "
                "an exact time lies between. Correct the rows or codes=, or leave out window=.",
            )
        return times, _bounds(time, status), filled

    def _from_time(self, name: str, relevant: Mask | None) -> tuple[pd.Series, Outcome, Mask]:
        column = find(self._frame, name)
        if self.window is None:
            raise DataError(
                f"Column {name!r} is a time without a status. Give the pair (time, status), or "
                "window=(first_visit, last_visit) so that the status can be derived."
            )
        numbers, said = split_words(column, self._codes)
        refuse(column, said == EXACT, "has a word for an exact onset", "Give its time instead.")
        time, first, last = self._time(numbers), self.window.first, self.window.last
        status = np.where(time <= first, LEFT, np.where(time <= last, EXACT, RIGHT))
        status[said == LEFT] = LEFT
        rows = slice(None) if relevant is None else relevant
        at_last = (status == EXACT) & (time == last)
        if at_last[rows].any() and not (status[rows] == RIGHT).any():
            warn(
                f"Column {name!r} is never blank, and equals the last visit in "
                f"{at_last[rows].sum():,} rows. Those are read as right-censored. If they are "
                "onsets, give the pair (time, status).",
                DataWarning,
            )
            status[at_last] = RIGHT
        seen = np.where(status == RIGHT, last, np.fmax(time, first))
        return column, _bounds(seen, status), ~np.isnan(time) | np.isin(said, (LEFT, RIGHT))

    def _from_bounds(self, event: Interval) -> tuple[pd.Series, Outcome, Mask]:
        lowers, uppers = find(self._frame, event.lower), find(self._frame, event.upper)
        lower = self._clock.read(lowers, open_end=-np.inf)
        upper = self._clock.read(uppers, open_end=np.inf)
        if self.window is not None:
            lower, upper = self.window.onto(lower), self.window.onto(upper)
        scale = typical(np.append(lower, upper))
        lower = np.where(
            same(lower, upper, scale), upper, np.where(same(lower, 0, scale), 0, lower)
        )
        refuse(lowers, lower > upper, f"is above {uppers.name!r}", "Correct or swap the bounds.")
        filled = ~(np.isnan(lower) & np.isnan(upper))
        upper = np.where(np.isnan(upper), np.inf, upper)
        lower = np.where(np.isnan(lower) | ((lower == 0) & (upper > 0)), -np.inf, lower)
        # With no bound on either side, all that is known is that onset comes after time 0.
        lower[(lower == -np.inf) & (upper == np.inf)] = 0.0
        return lowers, Outcome(lower, upper), filled


def _warn_of_gaps(column: pd.Series, gaps: Mask, said: Ints) -> None:
    if gaps.any() and (said == RIGHT).any():
        warn(
            f"Column {column.name!r} has neither a time nor a word of codes= for reviewed charts "
            f"in {locate(column.index, gaps)}. They are read as having no onset. Fill them in, "
            "or clear their marks.",
            DataWarning,
        )


def _bounds(time: Floats, status: Ints) -> Outcome:
    return Outcome(np.where(status == LEFT, -np.inf, time), np.where(status == RIGHT, np.inf, time))
