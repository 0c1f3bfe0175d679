"""The three ways to describe an onset in a table: time and status, a bare time, or bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, doubt, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import flags, refuse
from bayes_dcssl.data.columns._roles import Event, Interval, Roles
from bayes_dcssl.data.columns._status import BLANK, EXACT, LEFT, RIGHT, is_explained, read_status
from bayes_dcssl.data.columns._visits import Visits
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._placeholders import as_placeholder, is_code
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._roundoff import same, typical
from bayes_dcssl.data.times._words import NOT_A_WORD, refuse_no_onset

# An event's column, each row's outcome, the rows that have one, and their times as they were given.
_Read = tuple[pd.Series, Outcome, Mask, Ages]
_UNREVIEWED = "count as not reviewed, which is sound only if they are like the others"
_EITHER = "right", "unreviewed"
# A column that is never blank is censored already if this share is at the last visit. Less will do
# for a surrogate, whose errors bias no fit.
_MOST, _MANY = 0.5, 0.1
# Onsets are heaped at a time if it has this many times its due, and at least so many of them.
_HEAP_RATIO, _LEAST_HEAP = 2, 5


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
        self.columns = TimeColumns(
            frame, words, roles.others, dating, placeholders, elsewhere, roles.starts
        )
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
            if isinstance(event, str):  # any other outcome shows which charts were read
                columns.question_words(marks, ~labeled, _UNREVIEWED)
        column, outcome, filled, onsets = self._read(event, labeled, is_outcome=True)
        if isinstance(event, str):
            said = columns.said(event)
            columns.question(
                event,
                outcome.right & filled & (onsets.value > outcome.lower),
                "has a reviewed onset after the last visit",
                "Correct the onset or the visit.",
                "these are to count as no onset by that visit",
            )
            if labeled is not None:
                labeled = labeled & (said != BLANK)
                columns.question_words(event, labeled, "count as having no onset", *_EITHER)
                if (said == RIGHT).any():
                    columns.question(
                        event,
                        labeled & ~filled,
                        "has neither a time nor a word of codes= for reviewed charts",
                        "Fill them in, or clear their marks.",
                        "they had no onset",
                    )
            elif (said == RIGHT).any():
                refuse_no_onset(columns[event], ~filled)
                columns.question_words(event, True, _UNREVIEWED, *_EITHER)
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
            columns.question_words(event[1], unexplained, _UNREVIEWED, *_EITHER)
        if labeled is None:
            return outcome, filled, onsets
        refuse(column, filled & ~labeled, "has an outcome for a chart not marked as reviewed",
               "Mark the chart or blank the outcome.")  # fmt: skip
        return outcome, labeled, onsets

    def surrogate(self, event: Event) -> Outcome:
        column, outcome, filled, _ = self._read(event, None, is_outcome=False)
        if isinstance(event, str):
            self.columns.question_words(event, True, "count as having no code", "right")
        else:
            refuse(
                column,
                ~filled,
                "is a surrogate but is blank",
                "Every patient needs one. If blank means no code, give the time column alone "
                "together with window=.",
            )
        return outcome

    def _read(self, event: Event, relevant: Mask | None, *, is_outcome: bool) -> _Read:
        if isinstance(event, Interval):
            return self._from_bounds(event)
        if isinstance(event, str):
            return self._from_time(event, relevant, is_outcome=is_outcome)
        return self._from_status(*event)

    def _onsets(self, name: str, is_onset: Mask | bool = True) -> Ages:
        """A column's ages, with any rounding undone. A time at a visit shows none."""
        ages, window = self.columns.ages(name), self.window
        rows = ~np.isnan(ages.value) & is_onset
        if window is not None:
            placed = self.visits.placed(ages)
            rows &= (placed != window.first) & (placed != window.last)
        return self.columns.unrounded(name, ages, rows, None if window is None else window.last)

    def _question_earliest(self, name: str, is_onset: Mask, has_others: bool) -> None:
        """Ask about onsets that are all at one time up to 0, which may stand for none.

        In a study that starts at 0 they came before it, if the column `has_others` without one.
        """
        columns = self.columns
        ages = np.where(is_onset, columns.ages(name).value, np.nan)
        early, later = ages <= 0, ages[ages > 0]
        if not early.any() or np.ptp(ages[early]) or columns.clock.trusts(columns[name]):
            return
        is_apart = is_code(value := ages[early][0]) and value != -1
        if not columns.from_index and len(later) >= _LEAST_HEAP:
            is_apart = np.quantile(later, 0.02) > np.median(later) / 4
        if is_apart or (not has_others and early.sum() >= _LEAST_HEAP):
            doubt(as_placeholder(columns[name], early, "a time that often stands for none"))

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
        said = self.columns.said(time_name)
        is_onset = self.window is not None or read_status(statuses, self._codes, None) == EXACT
        ages = self._onsets(time_name, is_onset)
        by_when = self.visits.by_when(ages)
        before = (ages.value < 0) & (by_when <= 0)

        def time_of(status: Ints) -> Floats:
            if self.window is None:
                return np.where(status == RIGHT, ages.lower, by_when) if ages.is_vague else by_when
            if not any(x.is_vague for x in (ages, *self.visits.ages)):
                return by_when
            censored = [self.visits.placed(ages, at=0), self.visits.placed(ages, at=1)]
            return np.select([status == LEFT, status == RIGHT], censored, by_when)

        def contradicts(status: Ints) -> Mask:
            assert self.window is not None
            return self.window.contradicts(time_of(status).clip(min=0), status)

        status = read_status(statuses, self._codes, None if self.window is None else contradicts)
        refuse(times, before & (status == RIGHT), "has a negative time of censoring", "Correct it.")
        if self.columns.are_ages or before.any():
            self._question_earliest(time_name, status != LEFT, has_others=True)
        status[before & (status == EXACT)] = LEFT
        time = time_of(status).clip(min=0)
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

    def _from_time(self, name: str, relevant: Mask | None, *, is_outcome: bool) -> _Read:
        column, said = self.columns.as_given(name), self.columns.said(name)
        if self.window is None:
            raise DataError(
                f"Column {name!r} is a time without a status. Give the pair (time, status), or "
                "window=(first_visit, last_visit) so that the status can be derived."
            )
        refuse(column, said == EXACT, "has a word for an exact onset", "Give its time instead.")
        ages = self._onsets(name)
        time = self.visits.by_when(ages)
        first, last = self.window.first, self.window.last
        status = np.where(time <= first, LEFT, np.where(time <= last, EXACT, RIGHT))
        status[said == LEFT] = LEFT
        rows = slice(None) if relevant is None else relevant
        at_last = (status == EXACT) & (time == last) & (ages.spread == 0)
        has_others = (status[rows] == RIGHT).any()
        share = 0.0 if has_others else at_last[rows].sum() / max(len(status[rows]), 1)
        is_censored = share > (_MOST if is_outcome else _MANY)
        self._question_earliest(name, said == NOT_A_WORD, has_others or is_censored)
        if is_censored:
            warn(
                f"Column {name!r} is never blank, and equals the last visit in "
                f"{at_last[rows].sum():,} rows. Those are read as right-censored. If they are "
                "onsets, give the pair (time, status).",
                DataWarning,
            )
            status[at_last] = RIGHT
        elif share and is_outcome:
            remedy = "If these had no onset, blank them, or give the pair (time, status)."
            problem = "is never blank, and equals the last visit"
            self.columns.question(name, at_last, problem, remedy, "they are onsets")
        seen = np.where(status == RIGHT, last, np.fmax(time, first))
        # If old onsets have years too, one in the year of the first visit may be on either side.
        clipped = not (
            ages.is_vague and np.any((time <= first) & (first < last) & (ages.spread > 0))
        )
        if ages.is_vague and clipped:
            status[_hides_old_onsets(ages, seen, status, first, rows)] = LEFT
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
        lower, upper = np.where(lower < 0, np.nan, lower), upper.clip(min=0)
        self.columns.question_words(event.lower, filled, "count as left-censored")
        self.columns.question_words(event.upper, filled, "count as having no onset")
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


def _hides_old_onsets(ages: Ages, seen: Floats, status: Ints, first: Floats, rows: Any) -> Mask:
    """The onsets in the year of the first visit, if there are too many for all to be new.

    Old ones were then dated at that visit, and all that is known is that each came by its end.
    """
    period = 2 * np.max(ages.spread)
    opening = (status == EXACT) & (ages.spread > 0) & (ages.lower <= first)
    followed = (seen - first)[rows]
    share = np.minimum(followed, period / 2).sum() / max(followed.sum(), period)
    due = share * np.sum(status[rows] == EXACT)
    return opening & (opening[rows].sum() >= _HEAP_RATIO * due + _LEAST_HEAP)
