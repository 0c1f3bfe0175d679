"""Who can be evaluated at one horizon, what their charts say, and what those cannot show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Histories, Outcome, after, onto, typical
from bayes_dcssl.data._records import Records
from bayes_dcssl.design._charts import STRONG, WEAK, ChartModel
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._multistate import (
    HistoryLikelihood,
    Observations,
    Parameters,
    Quadrature,
    quadrature,
)
from bayes_dcssl.frequentist._multistate_estimate import CHUNK, Problem, estimate, histories_of
from bayes_dcssl.frequentist._penalty import beta_covariance
from bayes_dcssl.numerics._newton import PriorBlock
from bayes_dcssl.numerics._whitening import whitener

# The accuracy of a chart's integrals, and the nodes for those that only serve an imputation.
_ACCURACY, _ROUGH_NODES = 1e-3, 3
# A combination of predictors that has less than this share of their variance is left out.
_COLLINEAR = 1e-4

# The first moment after the horizon.
PAST = np.nextafter(0.0, 1.0)

# A code's distance from a time is measured in the typical lag, and in this multiple of it.
_LONG_LAG = 4.0
# The log odds of a share of follow-up are held to about ±4.
_LEAST_SHARE = 0.02
_LOGISTIC_SD = np.pi / np.sqrt(3)


# --- The chance of an onset that no chart can show, because it came after the last visit.


@dataclass(frozen=True)
class UnseenOnsets:
    """The chances that some patients had an unseen onset `before` a period, and `inside` it.

    `time` is when the second would typically have been. `slopes` are the derivatives of the two in
    the parameters, (2, patients, parameters).
    """

    before: Floats
    inside: Floats
    time: Floats
    slopes: Floats


class GapModel:
    """The illness-death model of some charts, whose terms are any `predictors`."""

    def __init__(self, histories: Histories, predictors: Floats, weights: Floats | None) -> None:
        self._centre = predictors.mean(axis=0)
        varies = np.ptp(predictors, axis=0) > 0
        centred = (predictors - self._centre) * varies
        self._whiten = whitener(centred, _COLLINEAR) * varies[:, None]
        z = centred @ self._whiten
        stratum = np.zeros(len(z), np.int64)
        problem = Problem(
            Parameters.place(histories, stratum, z.shape[1], None),
            histories,
            EncodedRows(z, [], {}, stratum),
            np.ones(len(z)) if weights is None else weights,
            np.linalg.inv(beta_covariance(z, [])),
            held=True,
        )
        self._fit = estimate(problem)

    @property
    def influence(self) -> Influence:
        return self._fit.influence

    def roughly(self, histories: Histories, predictors: Floats, period: Floats) -> UnseenOnsets:
        """As `unseen`, for a whole cohort, and with no slopes."""
        chunks = np.array_split(np.arange(len(histories)), 1 + len(histories) // CHUNK)
        parts = (
            self.unseen(histories[rows], predictors[rows], period[:, rows], precisely=False)
            for rows in chunks
        )
        before, inside, time = np.hstack([[x.before, x.inside, x.time] for x in parts])
        return UnseenOnsets(before, inside, time, np.empty(0))

    def unseen(
        self, histories: Histories, predictors: Floats, period: Floats, precisely: bool = True
    ) -> UnseenOnsets:
        """The unseen onsets of some patients, the two ends of whose `period` are given."""
        parameters, theta, last = self._fit.problem.parameters, self._fit.theta, histories.lower
        opens, closes = period.clip(last, histories.end)
        possible = np.array([opens > last, closes > opens]) & ~histories.ill
        each = [histories.with_onset(last, opens), histories.with_onset(opens, closes), histories]
        wanted = np.flatnonzero(np.append(possible, possible.any(axis=0)))
        n = len(histories)
        z = (predictors - self._centre) @ self._whiten
        seen = Observations.of(each, z, np.zeros(n, np.int64))[wanted]
        if precisely:
            rule = quadrature(parameters, seen, theta, _ACCURACY)
        else:
            rule = Quadrature(np.full(len(wanted), _ROUGH_NODES))
        likelihood = HistoryLikelihood(parameters, seen, rule)
        logs = np.zeros((3, n))
        logs.flat[wanted] = likelihood.log_probabilities(theta)
        scores = np.zeros((3, n, len(theta) if precisely else 0))
        if precisely:
            scores[np.divmod(wanted, n)] = likelihood.each_score(theta)
        chances = np.exp(np.where(possible, logs[:2] - logs[2], -np.inf))
        chances /= np.maximum(chances.sum(axis=0), 1)
        slopes = chances[..., None] * (scores[:2] - scores[2])
        return UnseenOnsets(chances[0], chances[1], (opens + closes) / 2, slopes)


# --- Who can be evaluated at one horizon, and what their charts say.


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


# --- Every patient's status in a period, imputed from the surrogates.
#
# Three regressions follow each other: was there an onset by the last visit; if so, was it before
# the period; if not, was it by the horizon.


def impute_status(
    period: Period, charted: Status, seen_past: float, ranks: list[Floats], auxiliary: Floats
) -> Status:
    """Everyone's expected status, by regressions on the `charted` status of the labeled."""
    records, rows = period.records, period.records.labeled
    model = ChartModel(records, auxiliary)
    last = np.minimum(period.clock(model.window.last), period.death)
    start = np.maximum(period.start, -period.time)
    codes = [_Code(period, model, surrogate) for surrogate in model.codes]
    coded = model.coded

    # An unknown visit is infinite, and is taken as far beyond the others.
    last = np.minimum(last, 2 * np.max(np.abs([*(code.time for code in codes), period.time])))
    scores = [np.log(rank / (1 - rank)) / _LOGISTIC_SD for rank in ranks]
    risks = PriorBlock(scores + [x * coded for x in scores], WEAK)
    onsets = ~records.outcome.right * 1.0
    onset_in = onset = model.chance(onsets, np.ones(len(rows)), risks)
    if period.prevalent.any():
        near = PriorBlock([x for code in codes for x in code.around(period.opening)], STRONG)
        before = model.chance(period.prevalent, onsets, risks, near)
        onset_in = onset * (1 - before)
    outlasts = last >= seen_past
    share = (-start / np.maximum(last - start, -start)).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    near = PriorBlock([x for code in codes for x in code.around(0.0)], STRONG)
    evenly = PriorBlock([np.log(share / (1 - share)) * ~coded], 1.0)
    asked = outlasts[rows]
    in_time = model.chance(
        charted.case * asked, (onsets - period.prevalent) * asked, risks, near, evenly
    )
    case = onset_in * np.where(outlasts, in_time, 1.0)
    present = last > period.opening
    case, later = case * present, (onset_in - case) * present

    when = (start + last.clip(max=0)) / 2
    for code in reversed(codes):
        when = np.where(code.coded, (code.time - code.lag).clip(max=0), when)
    if period.gaps is None:
        followed = outlasts | (period.death <= last)
        return Status(case, later + (1 - onset) * followed * present, when)
    gap = period.if_event_free(model)
    unseen = (1 - onset) * gap.case
    when = np.where(unseen > case, gap.onset, when)
    return Status(case + unseen, later + (1 - onset) * gap.control, when)


class _Code:
    """A surrogate on a period's clock, with its typical lag after the onset."""

    def __init__(self, period: Period, model: ChartModel, code: Outcome) -> None:
        self.coded = ~code.right
        self.time = period.clock(code.time)
        lags = model.lags(code, ~(period.records.outcome.left & code.left[period.records.labeled]))
        self.lag = np.median(lags)
        self._width = np.median(np.abs(lags))

    def around(self, time: Floats | float) -> list[Floats]:
        """Which side of a time the code is on, sharply and with allowance for the lag."""
        rows = np.flatnonzero(self.coded)
        apart = (self.time - time)[rows]
        widths = [self._width, _LONG_LAG * self._width] if self._width else []
        sides = np.zeros((1 + len(widths), len(self.coded)))
        sides[:, rows] = [np.where(apart > 0, 1.0, -1.0), *(np.tanh(apart / x) for x in widths)]
        return list(sides)
