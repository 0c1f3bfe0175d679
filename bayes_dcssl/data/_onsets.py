"""Reading an onset from a time and a status, a bare time or bounds, against the visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, warn
from bayes_dcssl.data._clock import Dating, TimeColumns
from bayes_dcssl.data._dates import Ages
from bayes_dcssl.data._outcome import Outcome, onto, same, typical
from bayes_dcssl.data._records import Records, Window
from bayes_dcssl.data._table import check_name, flags, refuse
from bayes_dcssl.data._words import (
    ASIDE,
    BLANK,
    EXACT,
    LEFT,
    NOT_A_WORD,
    RIGHT,
    UNDATED,
    UNDETERMINED,
    as_placeholder,
    is_code,
    is_explained,
    read_status,
    refuse_no_onset,
    said_aside,
    words_of,
)

# An event's column, each row's outcome, the rows that have one, and their times as they were given.
_Read = tuple[pd.Series, Outcome, Mask, Ages]
_UNREVIEWED = "count as not reviewed, which is sound only if they are like the others"
_EITHER = "right", "undetermined", "unreviewed"
# A column that is never blank is censored already if this share is at the last visit. Less will do
# for a surrogate, whose errors bias no fit.
_MOST, _MANY = 0.5, 0.1
# Onsets are heaped at a time if it has this many times its due, and at least so many of them.
_HEAP_RATIO, _LEAST_HEAP = 2, 5

# If this many patients, and this share of those who arrived with a code, have no onset in their
# charts, something has more likely been lost than are all those codes false.
_FEW_PREVALENT, _NEARLY_ALL = 10, 0.8
# Onsets are heaped at the start if it has this share of them, and so many times as many as any
# other time since the start. A few prevalent cases do no harm.
_START_SHARE, _START_RATIO = 0.05, 2
# Nobody reviews every one of so many charts to find that a code is this many times too common.
_MANY_CHARTS, _TOO_COMMON = 1_000, 3


# --- The ways to name an onset's columns, and the part that each column of a table plays.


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


@dataclass(frozen=True)
class Roles:
    """The part that each of a table's columns plays, as `Cohort` is told them."""

    events: Sequence[Event]
    window: tuple[str, str] | None = None
    labeled: str | None = None
    entry: str | None = None
    death: str | None = None
    alive_until: str | None = None
    known_from: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.window is not None and not _is_pair(self.window):
            raise DataError(
                f"window must name two columns, first and last visit, not {self.window!r}."
            )
        for event in self.events:
            if not (isinstance(event, str | Interval) or _is_pair(event)):
                raise DataError(
                    "An outcome or surrogate is a time column, a (time, status) pair of columns, "
                    f"or Interval(lower, upper), not {event!r}."
                )
        for name in [*self.times, *self.others]:
            check_name(name)

    @property
    def onsets(self) -> list[str]:
        """The columns in which `codes` may explain words."""
        return [
            x if isinstance(x, str) else x[0] for x in self.events if not isinstance(x, Interval)
        ]

    @property
    def bounds(self) -> list[str]:
        return [name for x in self.events if isinstance(x, Interval) for name in (x.lower, x.upper)]

    @property
    def statuses(self) -> list[str]:
        return [x[1] for x in self.events if isinstance(x, tuple | list)]

    @property
    def times(self) -> list[str]:
        rest = [name for name in (self.entry, self.death, self.alive_until) if name is not None]
        return [*(self.window or ()), *self.onsets, *self.bounds, *rest, *self.known_from]

    @property
    def starts(self) -> list[str]:
        """Any first visit and entry."""
        return [x for x in (self.window and self.window[0], self.entry) if x is not None]

    @property
    def others(self) -> list[str]:
        """The columns that hold no times: the statuses, and any that marks the reviewed charts."""
        return self.statuses if self.labeled is None else [*self.statuses, self.labeled]

    def words(self, codes: Mapping[Any, str] | None) -> dict[str, dict[str, int]]:
        """For each column of times, what the words that may stand in it mean."""
        words = words_of(codes, has_statuses=bool(self.statuses))
        out: dict[str, dict[str, int]] = {name: {} for name in self.times}
        if self.death is not None:
            out[self.death] = {word: x for word, x in words.items() if x == RIGHT}
        return out | dict.fromkeys(self.onsets, ASIDE | words)


def _is_pair(names: Any) -> bool:
    return isinstance(names, tuple | list) and len(names) == 2


# --- A table's first and last visits, and where other times lie against them.


class Visits:
    """The `ages` at the two visits as they were given, and their `window`, if there is one."""

    def __init__(self, columns: TimeColumns, names: tuple[str, str] | None) -> None:
        self.ages = [columns.moments(x, is_start=not k) for k, x in enumerate(names or ())]
        self.window = None
        if names is not None:
            self.window = _window_of(self.ages, [columns.as_given(name) for name in names])

    def placed(self, ages: Ages, at: int | None = None) -> Floats:
        """The times, with any that is the same as a visit made so.

        That is to round-off, or for the visit `at` 0 or 1, at the precision of the coarser.
        """
        if self.window is None:
            return ages.value
        if at is not None and (ages.is_vague or self.ages[at].is_vague):
            visit = (self.window.first, self.window.last)[at]
            return np.where(ages.meets(self.ages[at]), visit, ages.value)
        exact = ages.from_dates and all(visit.from_dates for visit in self.ages)
        return ages.value if exact else self.window.onto(ages.value)

    def by_when(self, ages: Ages) -> Floats:
        """The time by which each onset had come. One in the year of the last visit was by then."""
        time = self.placed(ages) + ages.spread if ages.is_vague else self.placed(ages)
        if self.window is None or not any(x.is_vague for x in (ages, *self.ages)):
            return time
        time = np.where(ages.meets(self.ages[1]), np.minimum(time, self.window.last), time)
        return np.where(self.ages[0].holds(ages), self.window.first, time)


def _window_of(ages: list[Ages], columns: list[pd.Series]) -> Window:
    first, last = ages
    for column, own in zip(columns, ages, strict=True):
        refuse(column, np.isnan(own.value), "is blank", "Every patient needs both visits.")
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


# --- The three ways to describe an onset in a table: time and status, a bare time, or bounds.


class Charts(NamedTuple):
    """Each row's `outcome` and its time as given, which rows have one, and what else was said."""

    outcome: Outcome
    answered: Mask
    onsets: Ages
    undetermined: Mask
    undated: Mask


class EventReader:
    """A reader of the window, and then of any number of events, from one table.

    Where `stopped` is a time above 0, an outcome may go on until it, and is cut at the last visit.
    If it `takes_early_dates`, an exact onset before the first visit is left-censored.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        roles: Roles,
        codes: Mapping[Any, str] | None,
        dating: Dating,
        placeholders: Any,
        elsewhere: Sequence[str] = (),
        stopped: Floats | float = 0.0,
        *,
        takes_early_dates: bool = False,
    ) -> None:
        self._codes, self._takes_early_dates = codes, takes_early_dates
        self._latest = np.broadcast_to(stopped, len(frame))
        self._stopped = self._latest > 0
        words = roles.words(codes)
        self.columns = TimeColumns(
            frame, words, roles.others, dating, placeholders, elsewhere, roles.starts
        )
        self.visits = Visits(self.columns, roles.window)
        self.window = self.visits.window

    def outcome(self, event: Event | None, marks: str | None, may_be_whole: bool) -> Charts:
        """`marks` names the charts. If they were read for covariates, an outcome `may_be_whole`."""
        columns = self.columns
        if event is None:
            unknown = np.full(len(columns.index), np.nan)
            none = np.isfinite(unknown)
            return Charts(Outcome(unknown, unknown), none, Ages(unknown), none, none)
        undetermined, undated = (self._aside(event) == x for x in (UNDETERMINED, UNDATED))
        outcome, answered, onsets = self._answers(event, marks, may_be_whole, undetermined)
        return Charts(outcome, answered, onsets, undetermined, undated & answered)

    def _aside(self, event: Event) -> Ints:
        """The meaning of each row's word or status, if it is one of `ASIDE`."""
        if isinstance(event, Interval):
            return np.full(len(self.columns.index), NOT_A_WORD)
        if isinstance(event, str):
            return self.columns.said(event)
        return said_aside(self.columns[event[1]], self._codes)

    def _answers(
        self, event: Event, marks: str | None, may_be_whole: bool, undetermined: Mask
    ) -> tuple[Outcome, Mask, Ages]:
        columns, labeled = self.columns, None
        if marks is not None:
            labeled = flags(columns[marks]) & ~undetermined
            if isinstance(event, str):  # any other outcome shows which charts were read
                columns.question_words(marks, ~labeled, _UNREVIEWED)
        column, outcome, filled, onsets = self._read(event, labeled, is_outcome=True)
        if self.window is not None and self._stopped.any():
            too_late = self._stopped & filled & (onsets.value > self._latest)
            remedy = "Correct it. A time is a date, or years since the index."
            refuse(column, too_late, "is long after the tables end", remedy)
            outcome = outcome.until(np.where(self._stopped & filled, self.window.last, np.inf))
        if isinstance(event, str):
            said = columns.said(event)
            columns.question(
                event,
                outcome.right & filled & (onsets.value > outcome.lower) & ~self._stopped,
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
                    ~filled & (said != BLANK) & ~undetermined,
                    "is blank",
                    "That could mean no onset or no chart review. Name the column that marks "
                    "the reviewed charts, as in labeled='reviewed', or explain the word that "
                    "reviewers wrote for no onset, as in codes={'none': 'right'}.",
                )
        elif labeled is not None:
            refuse(column, labeled & ~filled, "is blank for a chart marked as reviewed",
                   "Fill in the outcome or clear the mark.")  # fmt: skip
        elif not isinstance(event, Interval):
            unexplained = ~(filled | undetermined | is_explained(columns[event[1]], self._codes))
            columns.question_words(event[1], unexplained, _UNREVIEWED, *_EITHER)
        if labeled is None or (may_be_whole and filled.all()):
            return outcome, filled, onsets
        refuse(column, filled & ~labeled, "has an outcome for a chart not marked as reviewed",
               "Mark the chart or blank the outcome.")  # fmt: skip
        return outcome, labeled, onsets

    def surrogate(self, event: Event) -> Outcome:
        """Its bounds are NaN where it was not read. Where it could not tell, there is no code."""
        aside, name = self._aside(event), event if isinstance(event, str) else None
        unread = aside == BLANK
        column, outcome, filled, _ = self._read(event, ~unread, is_outcome=False)
        if name is None:
            refuse(
                column,
                ~(filled | unread) & ((aside != UNDETERMINED) | (self.window is None)),
                "is a surrogate but is blank",
                "If it was not read for these, give them the status 'unreviewed'. If blank means "
                "no code, give the time column alone together with window=.",
            )
            if self.window is not None:
                lower = np.where(filled, outcome.lower, self.window.last)
                outcome = Outcome(lower, np.where(filled, outcome.upper, np.inf))
        else:
            self.columns.question_words(
                name, True, "count as having no code", "right", "unreviewed"
            )
            blank = ~filled & (aside == NOT_A_WORD) & (aside == RIGHT).any()
            if (said_aside(column, self._codes)[blank] == BLANK).all():
                unread |= blank
            else:
                remedy = "If it was not read for these, write 'unreviewed'."
                problem = "has a word for no onset, and yet is blank"
                self.columns.question(name, blank, problem, remedy, "they have no code")
        return outcome.map(lambda x: np.where(unread, np.nan, x)) if unread.any() else outcome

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
            time = time_of(status).clip(min=0)
            goes_on = self._stopped & (time > self.window.last) & (status != LEFT)
            return self.window.contradicts(time, status) & ~goes_on

        status = read_status(statuses, self._codes, None if self.window is None else contradicts)
        refuse(
            times,
            (said != NOT_A_WORD) & (said != status),
            f"has a word that disagrees with {statuses.name!r}",
            "Correct one of them.",
        )
        undated, undetermined = status == UNDATED, status == UNDETERMINED
        status[undated], status[undetermined] = EXACT, BLANK
        if self.window is not None and self._takes_early_dates:
            status[(status == EXACT) & (by_when < self.window.first)] = LEFT
        refuse(times, before & (status == RIGHT), "has a negative time of censoring", "Correct it.")
        if self.columns.are_ages or before.any():
            self._question_earliest(time_name, status != LEFT, has_others=True)
        status[before & (status == EXACT)] = LEFT
        time = time_of(status).clip(min=0)
        filled = status != BLANK
        if self.window is not None:  # a prevalent onset may have its real date beside it
            early = (status == LEFT) & (time < self.window.first)
            time = np.select([early, undated], [self.window.first, self.window.last], time)
        if self.window is not None and (filled & np.isnan(time)).any():
            visit = np.where(status == LEFT, self.window.first, self.window.last)
            time = np.where(np.isnan(time) & np.isin(status, (LEFT, RIGHT)), visit, time)
        refuse(
            statuses,
            ~(filled | undetermined | np.isnan(time)),
            f"is blank beside a time in {times.name!r}",
            "Give the status, or blank both if the chart was not reviewed.",
        )
        refuse(
            times,
            filled & np.isnan(time),
            f"is blank beside a status in {statuses.name!r}",
            "An onset needs its time, or else the status 'undated', or 'left' if it was before the "
            "first visit. A time may be blank only if there is a window= to supply it.",
        )
        if self.window is not None:
            refuse(
                statuses,
                contradicts(status) & ~(early | undated),
                f"and its time in {times.name!r} contradict the window",
                "A left-censored time is the first visit, a right-censored time is the last, and "
                "an exact time lies between. Correct the rows or codes=, or leave out window=.",
            )
        outcome = _undated(self._bounds(time, status, ages, clipped=True), undated, time)
        return times, outcome, filled, ages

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
        outcome = _undated(outcome, said == UNDATED, last)
        filled = ~np.isnan(time) | np.isin(said, (LEFT, RIGHT, UNDATED))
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


def _undated(outcome: Outcome, rows: Mask, by_when: Floats) -> Outcome:
    lower = np.where(by_when > 0, 0.0, -np.inf)
    return Outcome(np.where(rows, lower, outcome.lower), np.where(rows, by_when, outcome.upper))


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


# --- Doubts about the reviewed onsets that arise when they are set beside the visits and the codes.


def question_charts(
    event: Event | None, is_marked: bool, records: Records, columns: TimeColumns
) -> None:
    """Ask about an outcome. It `is_marked` if a column says which charts were read."""
    if event is None:
        return
    name = event.lower if isinstance(event, Interval) else event
    name = name if isinstance(name, str) else name[0]
    if isinstance(event, str):
        _question_lost_prevalence(name, records, columns)
    else:
        _question_heap_at_start(name, records, columns)
    if not is_marked:
        _question_filled_blanks(name, records, columns)


def _among_all(records: Records, charts: Mask) -> Mask:
    return np.isin(np.arange(len(records.frame)), records.labeled[charts])


def _question_heap_at_start(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if prevalent cases were written as events at the start of their records."""
    outcome = records.outcome
    if outcome.left.any():
        return
    start = 0.0 if records.window is None else records.window.first[records.labeled]
    dated = outcome.exact & outcome.counted
    heap = dated & (outcome.upper == start)
    ties = np.unique((outcome.upper - start)[dated & ~heap], return_counts=True)[1].max(initial=0)
    if heap.sum() >= max(_START_RATIO * ties + _FEW_PREVALENT, _START_SHARE * dated.sum()):
        columns.question(
            name,
            _among_all(records, heap),
            "has far more onsets at the very start of a record than at any other time,",
            "If these patients had the disease by then, give them the status 'left', or make the "
            "start everyone's entry=.",
            "they are new onsets",
        )


def _question_filled_blanks(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if the charts that nobody read were filled in as having no onset."""
    ill = ~records.outcome.right
    if len(ill) < max(len(records.frame), _MANY_CHARTS) or not (records.surrogates and ill.any()):
        return
    coded = min((~code.right for code in records.surrogates.values()), key=np.sum)
    if coded.sum() > _TOO_COMMON * ill.sum() and coded[ill].mean() > (1 + coded.mean()) / 2:
        columns.question(
            name,
            coded & ~ill,
            "has an outcome for every patient, and no onset for most of those with a code,",
            "Leave it blank where a chart was not reviewed, or mark the reviewed with labeled=.",
            "every chart was read",
        )


def _question_lost_prevalence(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if a sheet's words for old onsets were blanked in a conversion to dates."""
    if records.outcome.left.any() or records.entry is not None:
        return
    for surrogate, code in records.surrogates.items():
        early = code.left[records.labeled]
        lost = early & records.outcome.right
        if lost.sum() >= max(_FEW_PREVALENT, _NEARLY_ALL * early.sum()):
            columns.question(
                name,
                _among_all(records, lost),
                f"has no onset before a first visit, nor any for those with {surrogate!r} then,",
                "If a conversion to dates blanked words for old onsets, give the column as it was "
                "written, with codes={'before first visit': 'left', 'none': 'right'}.",
                "those codes are all false",
            )
            return
