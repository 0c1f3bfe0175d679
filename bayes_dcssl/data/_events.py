"""The three ways to describe an onset in a table: time and status, a bare time, or bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._roles import Event, Interval, Roles
from bayes_dcssl.data._status import BLANK, EXACT, LEFT, RIGHT, is_explained, read_status
from bayes_dcssl.data._table import flags, locate, refuse
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._roundoff import onto, same, typical
from bayes_dcssl.data.times._words import NOT_A_WORD, refuse_no_onset

# An event's column, each row's outcome, the rows that have one, and their times as they were given.
_Read = tuple[pd.Series, Outcome, Mask, Ages]
_UNREVIEWED = "count as not reviewed, which is sound only if they are like the others"
_EITHER = "'right'} for no onset, or codes={'N/A': 'unreviewed'"


class EventReader:
    """Reads the window, then any number of events, from one table."""

    def __init__(
        self,
        frame: pd.DataFrame,
        roles: Roles,
        codes: Mapping[Any, str] | None,
        dating: Dating,
        placeholders: Any,
    ) -> None:
        others = [*roles.statuses, *[roles.labeled] * (roles.labeled is not None)]
        self._columns = TimeColumns(frame, roles.words(codes), others, dating, placeholders)
        self._codes, self.clock = codes, self._columns.clock
        self.window = None if roles.window is None else self._read_window(roles.window)

    def outcome(self, event: Event, marks: str | None) -> tuple[Outcome, Mask]:
        """The outcome of every row, and which rows have one. `marks` names the reviewed charts."""
        columns, labeled = self._columns, None
        if marks is not None:
            labeled = flags(columns[marks])
            columns.warn_of_words(marks, ~labeled, _UNREVIEWED)
        column, outcome, filled, self._onsets = self._read(event, labeled)
        if isinstance(event, str):
            said, late = columns.said(event), outcome.right & filled
            _warn_of_late_onsets(column, late & (self._onsets.value > outcome.lower))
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
            return outcome, filled
        refuse(column, filled & ~labeled, "has an outcome for a chart not marked as reviewed",
               "Mark the chart or blank the outcome.")  # fmt: skip
        return outcome, labeled

    def surrogate(self, event: Event) -> Outcome:
        column, outcome, filled, _ = self._read(event, None)
        if isinstance(event, str):
            self._columns.warn_of_words(event, True, "count as having no code", "'right'")
        else:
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
        column, ages = self._columns[name], self._columns.moments(name)
        entry = self._placed(ages, at=0).copy()
        refuse(column, np.isnan(entry), "is blank", "Every patient needs a time of entry, or 0.")
        entry[labeled] = onto(entry[labeled], outcome.time, typical(outcome.time))
        if ages.is_vague:
            holds = ages[labeled].holds(self._onsets[labeled])
            past = outcome.right & (entry[labeled] < outcome.time)
            entry[labeled] = np.where(holds & ~past, outcome.time, entry[labeled])
        self._warn_of_straddling(column, entry, outcome, labeled)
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

    def _warn_of_straddling(
        self, column: pd.Series, entry: Floats, outcome: Outcome, labeled: Ints
    ) -> None:
        """Of onsets in the year of entry, in a table that has earlier ones too."""
        if not self._onsets.is_vague:
            return
        onsets, own, doubtful = self._onsets[labeled], entry[labeled], np.zeros(len(entry), bool)
        vague = (onsets.spread > 0) & ~outcome.right
        doubtful[labeled] = vague & (outcome.lower < own) & (own < outcome.upper)
        if doubtful.any() and (vague & (outcome.upper <= own)).any():
            warn(
                f"Column {column.name!r} is within the year or month of {doubtful.sum():,} "
                f"onset(s), in {locate(column.index, doubtful)}. They count as after entry, which "
                "overstates risks if some were before it. To avoid that, move every patient's "
                "entry to the last day of its year or month.",
                DataWarning,
            )

    def death(self, name: str, outcome: Outcome, labeled: Ints) -> Floats:
        """Inf for the living. `outcome` is that of the `labeled` rows.

        An onset in the year of a death, say, is made to be no later than it.
        """
        column, ages = self._columns[name], self._columns.moments(name)
        death = self._placed(ages, at=1).copy()
        if np.isin(death[~np.isnan(death)], (0, 1)).all() and not np.isnan(death).any():
            raise DataError(
                f"Column {column.name!r} is a yes or no, but death= takes the time of death, blank "
                "for the living. Make one, as in frame['time'].where(frame['died'] == 1)."
            )
        self._columns.warn_of_words(name, True, "count as alive")
        death[labeled] = onto(death[labeled], outcome.time, typical(outcome.time))
        if ages.is_vague or self._onsets.is_vague:
            own, meets = death[labeled], ages[labeled].meets(self._onsets[labeled])
            cut = meets & outcome.interval & (own > outcome.lower)
            outcome.upper[cut] = np.minimum(outcome.upper, own)[cut]
            at_end = meets & (outcome.right | (own < outcome.time))
            end = outcome.time if self.window is None else self.window.last[labeled]
            death[labeled] = np.where(at_end, np.maximum(outcome.time, np.minimum(end, own)), own)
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

    def _read(self, event: Event, relevant: Mask | None) -> _Read:
        if isinstance(event, Interval):
            return self._from_bounds(event)
        if isinstance(event, str):
            return self._from_time(event, relevant)
        return self._from_status(*event)

    def _read_window(self, names: tuple[str, str]) -> Window:
        self._visits = first, last = [self._columns.moments(name) for name in names]
        columns = [self._columns.as_given(name) for name in names]
        for column, ages in zip(columns, self._visits, strict=True):
            refuse(column, np.isnan(ages.value), "is blank", "Every patient needs both visits.")
        start, end = first.value, last.value
        if not (first.from_dates and last.from_dates):
            start = onto(start, end, typical(end))
        if first.is_vague or last.is_vague:
            end = np.where(last.holds(first), np.maximum(start, end), end)
            start = np.where(first.holds(last), np.minimum(start, end), start)
        refuse(
            columns[0],
            start > end,
            f"is after {columns[1].name!r}",
            "The first visit cannot follow the last. Correct or remove these rows.",
        )
        return Window(start, end)

    def _placed(self, ages: Ages, at: int | None = None) -> Floats:
        """The times, with any that is the same as a visit made so.

        That is to round-off, or for the visit `at` 0 or 1, at the precision of the coarser.
        """
        if self.window is None:
            return ages.value
        if at is not None and (ages.is_vague or self._visits[at].is_vague):
            visit = (self.window.first, self.window.last)[at]
            return np.where(ages.meets(self._visits[at]), visit, ages.value)
        exact = ages.from_dates and all(visit.from_dates for visit in self._visits)
        return ages.value if exact else self.window.onto(ages.value)

    def _by_when(self, ages: Ages) -> Floats:
        """The time by which each onset had come. One in the year of the last visit was by then."""
        time = self._placed(ages) + ages.spread if ages.is_vague else self._placed(ages)
        if self.window is None or not any(x.is_vague for x in (ages, *self._visits)):
            return time
        time = np.where(ages.meets(self._visits[1]), np.minimum(time, self.window.last), time)
        return np.where(self._visits[0].holds(ages), self.window.first, time)

    def _bounds(self, time: Floats, status: Ints, ages: Ages, *, clipped: bool) -> Outcome:
        """An onset in a year or a month is an interval, perhaps `clipped` at the first visit."""
        lower = np.where(status == LEFT, -np.inf, time)
        if ages.is_vague:
            floor = self.window.first if clipped and self.window is not None else 0.0
            vague = (status == EXACT) & (ages.spread > 0)
            lower[vague] = np.minimum(np.maximum(ages.lower, floor), time)[vague]
        return Outcome(lower, np.where(status == RIGHT, np.inf, time))

    def _from_status(self, time_name: str, status_name: str) -> _Read:
        times, statuses = self._columns.as_given(time_name), self._columns[status_name]
        ages, said = self._columns.ages(time_name), self._columns.said(time_name)
        by_when = self._by_when(ages)

        def time_of(status: Ints) -> Floats:
            if self.window is None:
                return np.where(status == RIGHT, ages.lower, by_when) if ages.is_vague else by_when
            if not any(x.is_vague for x in (ages, *self._visits)):
                return by_when
            censored = [self._placed(ages, at=0), self._placed(ages, at=1)]
            return np.select([status == LEFT, status == RIGHT], censored, by_when)

        def contradicts(status: Ints) -> Mask:
            assert self.window is not None
            return self.window.contradicts(time_of(status), status)

        status = read_status(statuses, self._codes, None if self.window is None else contradicts)
        time, filled = time_of(status), status != BLANK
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
        column, said = self._columns.as_given(name), self._columns.said(name)
        if self.window is None:
            raise DataError(
                f"Column {name!r} is a time without a status. Give the pair (time, status), or "
                "window=(first_visit, last_visit) so that the status can be derived."
            )
        refuse(column, said == EXACT, "has a word for an exact onset", "Give its time instead.")
        ages = self._columns.ages(name)
        time, first, last = self._by_when(ages), self.window.first, self.window.last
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
        lowers, uppers = self._columns[event.lower], self._columns[event.upper]
        early = self._columns.ages(event.lower, open_end=-np.inf)
        late = self._columns.ages(event.upper, open_end=np.inf)
        lower, upper = self._placed(early), self._by_when(late)
        if early.is_vague:
            lower = np.where(early.spread > 0, early.lower, lower)
            if self.window is not None:
                at_last = np.isnan(upper) & early.meets(self._visits[1])
                lower = np.where(at_last, self.window.last, lower)
        if not (early.from_dates and late.from_dates):
            scale = typical(np.append(lower, upper))
            lower = np.where(
                same(lower, upper, scale), upper, np.where(same(lower, 0, scale), 0, lower)
            )
        refuse(lowers, lower > upper, f"is above {uppers.name!r}", "Correct or swap the bounds.")
        filled = ~(np.isnan(lower) & np.isnan(upper))
        self._columns.warn_of_words(event.lower, filled, "count as left-censored")
        self._columns.warn_of_words(event.upper, filled, "count as having no onset")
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
    if doubtful := bool(gaps.any() and (said == RIGHT).any()):
        warn(
            f"Column {column.name!r} has neither a time nor a word of codes= for reviewed charts "
            f"in {locate(column.index, gaps)}. They are read as having no onset. Fill them in, "
            "or clear their marks.",
            DataWarning,
        )
    return doubtful
