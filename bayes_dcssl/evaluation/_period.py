"""Who can be evaluated at one horizon, and what their charts say."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.times._roundoff import after, onto, typical
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.frequentist.multistate._imputation import histories_of
from bayes_dcssl.illness_death._gaps import GapModel, UnseenOnsets

# The first moment after the horizon.
PAST = np.nextafter(0.0, 1.0)


@dataclass(frozen=True)
class Status:
    """The shares of each patient that are a case and a control, before any weighting.

    `onset` is when the case would have been seen, on the period's clock.
    """

    case: Floats
    control: Floats
    onset: Floats


@dataclass(frozen=True, eq=False)
class Gaps:
    """A `model` of unseen onsets, and its `predictors` for a period's patients.

    `places` are those of the period's charts among the charts that it was fitted to.
    """

    model: GapModel
    predictors: Floats
    places: Ints


def absences(records: Records, since: Floats, time: Floats, gaps: bool) -> dict[str, Mask]:
    """By reason, the patients who are known without a chart not to be at risk in a period.

    With `gaps`, a patient is under observation for as long as they are known to be alive.
    """
    scale, window = typical(time), records.window
    entry = 0.0 if records.entry is None else records.entry
    late = np.zeros(len(time), dtype=bool) | after(entry, since.clip(min=0), scale)
    gone = np.zeros(len(time), dtype=bool)
    if window is not None:
        # Nobody has had the onset by their entry, so a risk from then needs no visit until later.
        late |= after(window.first, np.where(after(since, entry, scale), since, time), scale)
        gone |= ~after(window.last, since, scale)
    if gaps:
        gone = ~after(records.vital_end, since, scale)
    elif records.death is not None:
        gone |= ~after(records.death, since, scale)
    late |= ~after(time, since, scale)
    return {"not yet under observation": late, "no longer under observation": gone & ~late}


@dataclass(frozen=True, eq=False)
class Period:
    """The patients at risk from `since`, which is −inf for no condition, until `time`.

    Its clock counts from each patient's own `time`, so that the horizon is 0 for all. With a model
    of the `gaps` after the last visits, follow-up is that of deaths.
    """

    records: Records
    since: Floats
    time: Floats
    gaps: Gaps | None = None

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: Ints) -> "Period":
        return Period(self.records.take(rows), self.since[rows], self.time[rows])

    def clock(self, times: Floats, rows: Ints | slice = slice(None)) -> Floats:
        since, time, scale = self.since[rows], self.time[rows], typical(self.time)
        return onto(onto(times, since, scale), time, scale) - time

    @cached_property
    def opening(self) -> Floats:
        return self.since - self.time

    @cached_property
    def start(self) -> Floats:
        """When follow-up in the period begins."""
        window = self.records.window
        return self.opening if window is None else self.clock(window.first).clip(min=self.opening)

    @cached_property
    def death(self) -> Floats:
        death = self.records.death
        return np.full(len(self), np.inf) if death is None else self.clock(death)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The bounds of the labeled patients' onsets. No onset is before entry, or time 0."""
        records, rows = self.records, self.records.labeled
        outcome = records.outcome
        earliest = np.zeros(len(rows)) if records.entry is None else records.entry[rows]
        lower = np.where(outcome.right, outcome.lower, outcome.lower.clip(earliest, outcome.upper))
        return self.clock(lower, rows), self.clock(outcome.upper, rows)

    @cached_property
    def prevalent(self) -> Floats:
        """The share of each labeled patient that had the onset before the period."""
        return self._by(self.opening[self.records.labeled])

    @cached_property
    def straddling(self) -> Mask:
        """The labeled patients whose onset may be on either side of an end of the period."""
        return (self.prevalent % 1 > 0) | (self._by(0.0) % 1 > 0)

    @cached_property
    def onset(self) -> Floats:
        """When a labeled patient's onset, or its part in the period, came to light."""
        lower, upper = self.bounds
        middle = (lower.clip(min=self.opening[self.records.labeled]) + upper.clip(max=0)) / 2
        return np.where(self.records.outcome.interval, middle, upper.clip(max=0))

    def charted(self, seen_past: float) -> Status:
        """The labeled patients' shares. A record that reaches `seen_past` outlasts the horizon."""
        rows = self.records.labeled
        lower, _ = self.bounds
        outlasts = (lower >= seen_past) | (self.death[rows] <= lower)
        by_horizon = self._by(0.0)
        event_free = Status(np.zeros(len(rows)), outlasts * 1.0, self.onset)
        if self.gaps is not None:
            event_free = self._after_last_visit(self.unseen, rows)
        ill = Status(by_horizon - self.prevalent, 1 - by_horizon, self.onset)
        pairs = zip(vars(event_free).values(), vars(ill).values(), strict=True)
        return Status(*(np.where(self.records.outcome.right, *pair) for pair in pairs))

    @cached_property
    def outlasts(self) -> Mask:
        """Whose death is known, or else that they lived until the horizon."""
        return (self.clock(self.records.vital_end) >= 0) | (self.death < np.inf)

    @cached_property
    def unseen(self) -> UnseenOnsets:
        """The labeled patients' onsets after the last visit."""
        rows, histories = self.records.labeled, self.records.histories()
        assert self.gaps is not None
        assert histories is not None
        ends = np.array([self.since[rows], self.time[rows]])
        return self.gaps.model.unseen(histories, self.gaps.predictors[rows], ends)

    def if_event_free(self, charts: ChartModel) -> Status:
        """Everyone's shares, were they event-free at the last visit."""
        assert self.gaps is not None
        ends = np.array([self.since, self.time])
        unseen = self.gaps.model.roughly(histories_of(charts), self.gaps.predictors, ends)
        return self._after_last_visit(unseen, slice(None))

    def _after_last_visit(self, unseen: UnseenOnsets, rows: Ints | slice) -> Status:
        control = (1 - unseen.before - unseen.inside) * self.outlasts[rows]
        return Status(unseen.inside, control, self.clock(unseen.time, rows).clip(max=0))

    def _by(self, time: Floats | float) -> Floats:
        """The share of each onset that is at or before a time, if it is uniform in its bounds."""
        lower, upper = self.bounds
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(time > lower, (time - lower) / (upper - lower), 0.0)
        return np.where(upper <= time, 1.0, share)
