"""Propensity weights from the whole cohort, and each arm's curve from the charts and the codes.

References
----------
Li and Li (2019), Annals of Applied Statistics 13, 2389-2415.
Lunceford and Davidian (2004), Statistics in Medicine 23, 2937-2960.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl.data._outcome import Histories, Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.design._charts import WEAK, ChartModel
from bayes_dcssl.evaluation._period import GapModel
from bayes_dcssl.frequentist._imputation import THIRDS
from bayes_dcssl.frequentist._influence import ReviewDesign, chances_of_review
from bayes_dcssl.frequentist._multistate_estimate import histories_of
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, PriorBlock, maximise
from bayes_dcssl.numerics._whitening import whitener

NONE, ONSET, DEATH = range(3)
TARGETS = "everyone", "treated", "overlap"
# The prior SD of a standardised confounder's coefficient, for the codes.
_PROGNOSTIC_SD = 0.3
# A curve ends where fewer charts than this are at risk, since one more would swing it.
LEAST_AT_RISK = 10


# --- The propensity score.


class Propensity:
    """A multinomial logistic regression of the `arm`, in which each patient has a `count`.

    Attributes
    ----------
    chances : ndarray, (patients, arms)
    weights : ndarray
        Those that make each arm stand for the `target`.
    """

    def __init__(self, confounders: Floats, arm: Ints, count: Floats, target: str) -> None:
        centred = confounders - confounders.mean(axis=0)
        x = np.column_stack([np.ones(len(arm)), centred @ whitener(centred) * np.sqrt(len(arm))])
        self._x, self._is_in = x, arm[:, None] == np.arange(arm.max() + 1)
        others = self._is_in.shape[1] - 1

        def logs(coef: Floats) -> Floats:
            return special.log_softmax(np.pad(x @ coef.reshape(others, -1).T, ((0, 0), (1, 0))), 1)

        def objective(coef: Floats) -> tuple[float, Floats, Floats]:
            own = logs(coef)
            p = np.exp(own[:, 1:]).T
            blocks = [
                [(x.T * (count * one * ((j == k) - other))) @ x for k, other in enumerate(p)]
                for j, one in enumerate(p)
            ]
            score = (count * (self._is_in[:, 1:].T - p)) @ x
            return count @ own[self._is_in], score.ravel(), np.block(blocks)

        start = np.zeros(others * x.shape[1])
        coef, self._covariance, _ = maximise(objective, start, LEAST_INFORMATION * len(arm))
        self.chances = chances = np.exp(logs(coef)).clip(min=np.sqrt(TINY))
        self._residuals = count[:, None] * (self._is_in - chances)[:, 1:]
        harmonic = 1 / np.sum(1 / chances, axis=1)
        # The target's density, and the slopes of its logarithm in the linear predictors.
        self.tilt, slopes = {
            "everyone": (np.ones(len(arm)), chances),
            "treated": (chances[:, 1], np.eye(others + 1)[1]),
            "overlap": (harmonic, harmonic[:, None] / chances),
        }[target]
        self._slopes = (slopes - self._is_in)[:, 1:]
        self.weights = self.tilt / chances[self._is_in]

    def influence(self, values: Floats) -> Floats:
        """What each patient adds through the score, to an estimate on which they have `values`."""
        pull = self._covariance @ ((self._slopes.T * values) @ self._x).ravel()
        return np.sum(self._residuals * (self._x @ pull.reshape(self._slopes.shape[1], -1).T), 1)


# --- Each patient's possible courses: an exit at some time, by an onset, a death or neither.


@dataclass(frozen=True, eq=False)
class Courses:
    """Some courses, each a `patient`'s, with its `chance`. The rest of that is earlier disease."""

    patient: Ints
    time: Floats
    kind: Ints
    chance: Floats

    @classmethod
    def of(cls, parts: Iterable[tuple[Any, ...]]) -> Self:
        columns = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        patient, time, kind, chance = map(np.concatenate, columns)
        kept = chance > 0
        return cls(patient[kept], time[kept], kind[kept], chance[kept])


class Outcomes:
    """The courses that the charts show, and those that everyone's codes suggest.

    Attributes
    ----------
    charted, imputed : Courses
    at_risk : ndarray
        Each patient's chance of being free of the disease at the start.
    gaps : tuple or None
        Where deaths follow the last visit, the `GapModel` and what it says of the charts.
    """

    def __init__(
        self, records: Records, auxiliary: Floats, arm: Ints, confounders: Floats, has_gaps: bool
    ) -> None:
        rows, outcome = records.labeled, records.outcome.from_entry()
        model, self._records = ChartModel(records, auxiliary), records
        self._last = last = model.window.last.copy()
        if records.window is None and not model.codes:
            last[rows] = outcome.time
        is_in = [1.0 * (arm == k) - np.mean(arm == k) for k in range(arm.max() + 1)]
        imputing = bool(model.codes) and len(rows) < len(arm)
        prognosis = _prognosis(model, confounders, is_in) if imputing else 0.0 * arm
        counted, ill = outcome.counted | records.outcome.right, ~outcome.right
        self.gaps, self._terms = None, np.column_stack([*is_in[1:], prognosis])
        histories = records.histories() if has_gaps else None
        if histories is not None:
            gap_model = GapModel(histories, self._terms[rows], records.weights)
            self.gaps = (
                gap_model,
                gap_model.unseen(histories, self._terms[rows], _halves(histories)),
            )
        times = [outcome.lower.clip(min=0) * (1 - x) + outcome.time * x for x in THIRDS]
        times = [np.where(outcome.interval, x, outcome.time) for x in times]
        onsets = [(rows, x, ONSET, ill / len(times)) for x in times]
        well = self._event_free(rows, outcome.lower, counted & ~ill, histories)
        self.charted = Courses.of(onsets + well)
        self.imputed = Courses.of([(rows[:0], 0.0, NONE, 0.0)])
        self.at_risk = np.full(len(arm), np.average(counted, weights=records.weights))
        if imputing:
            self._impute(model, outcome, counted, is_in, prognosis)
        self.at_risk[rows] = counted

    def _impute(
        self, model: ChartModel, outcome: Outcome, counted: Mask, is_in: list[Floats], score: Floats
    ) -> None:
        """A true code is likelier in those at high risk, and a missed onset in long records too."""
        coded, last, ill = model.coded, self._last, ~outcome.right
        everyone, rows = np.arange(len(coded)), model.records.labeled
        by_arm = [PriorBlock([x * side for x in is_in], 2 * WEAK) for side in (coded, ~coded)]
        if not counted.all():
            by_risk = PriorBlock([score * coded], 1.0)
            self.at_risk = model.chance(1.0 * counted, np.ones(len(rows)), *by_arm, by_risk)
        odds = score + np.log((last / last.mean()).clip(min=np.sqrt(TINY))) * ~coded
        onset = (
            self.at_risk * model.chance(1.0 * ill, 1.0 * counted, *by_arm, odds=odds) * (last > 0)
        )
        parts, unplaced = [], onset
        for code in model.codes:
            is_new = ~code.right & (code.time > 0)
            for lag in np.quantile(model.lags(code, ill & is_new[rows]), THIRDS):
                time = (code.time - lag).clip(code.time / 2, np.maximum(last, code.time / 2))
                parts.append((everyone, time, ONSET, unplaced * is_new / len(THIRDS)))
            unplaced = unplaced * ~is_new
        shares = np.quantile((outcome.time / last[rows].clip(min=TINY))[ill], THIRDS).clip(max=1)
        parts += [(everyone, x * last, ONSET, unplaced / len(shares)) for x in shares]
        histories = None if self.gaps is None else histories_of(model)
        well = self._event_free(everyone, last, self.at_risk - onset, histories)
        self.imputed = Courses.of(parts + well)

    def _event_free(
        self, rows: Ints, last: Floats, chance: Floats | Mask, histories: Histories | None
    ) -> list[tuple[Any, ...]]:
        """The courses of those with no onset by a `last` visit, who may have had one unseen."""
        death = self._records.death
        if histories is None or self.gaps is None:
            died = False if death is None else death[rows] <= last
            return [(rows, last, np.where(died, DEATH, NONE), 1.0 * chance)]
        model, unseen = self.gaps
        if len(rows) > len(unseen.time):
            unseen = model.roughly(histories, self._terms, _halves(histories))
        return _with_unseen(rows, histories, 1.0 * chance, unseen.before, unseen.inside)

    def through_gaps(self, value_of: Callable[[Ints, Floats, Any], Floats]) -> Floats | float:
        """Each chart's influence through the model of unseen onsets, given any course's value."""
        if self.gaps is None or (histories := self._records.histories()) is None:
            return 0.0
        (model, unseen), rows = self.gaps, self._records.labeled
        courses = _with_unseen(rows, histories, 1.0, 0.0, 0.0)
        *onsets, none = (value_of(*x[:3]) for x in courses)
        weights = 1.0 if self._records.weights is None else self._records.weights
        slope = sum((weights * (x - none)) @ s for x, s in zip(onsets, unseen.slopes, strict=True))
        return model.influence.values @ slope


def _halves(histories: Histories) -> Floats:
    return np.array([(histories.lower + histories.end) / 2, histories.end])


def _with_unseen(
    rows: Ints, histories: Histories, chance: Any, early: Any, late: Any
) -> list[tuple[Any, ...]]:
    """An onset in each half of a gap, and none."""
    lower, gap = histories.lower, histories.end - histories.lower
    return [
        (rows, lower + gap / 4, ONSET, chance * early),
        (rows, lower + gap * 3 / 4, ONSET, chance * late),
        (rows, histories.end, np.where(histories.died, DEATH, NONE), chance * (1 - early - late)),
    ]


def _prognosis(model: ChartModel, confounders: Floats, is_in: list[Floats]) -> Floats:
    """The part of each patient's log hazard of a code that their confounders give."""
    time = np.min([code.time for code in model.codes], axis=0)
    x = np.column_stack([confounders, *is_in[1:]])
    x = x - x.mean(axis=0)
    coded, x = model.coded & (time > 0), x @ whitener(x) * np.sqrt(len(x))
    exposure = time * coded.sum() / max(float(time.sum()), TINY)
    x = np.column_stack([np.ones(len(x)), x])

    def objective(coef: Floats) -> tuple[float, Floats, Floats]:
        mean, pull = exposure * np.exp(x @ coef), coef / _PROGNOSTIC_SD**2
        information = (x.T * mean) @ x + np.eye(len(coef)) / _PROGNOSTIC_SD**2
        value = coded @ (x @ coef) - mean.sum() - pull @ coef / 2
        return value, (coded - mean) @ x - pull, information

    score = x[:, 1:] @ maximise(objective, np.zeros(x.shape[1]), LEAST_INFORMATION)[0][1:]
    return score.clip(*np.quantile(score, [0.001, 0.999]))


# --- The augmented counting processes: the cohort's imputed, and the charts' less their imputed.


class Estimate(NamedTuple):
    """A `value`, and the influence on it of a course of unit weight, by arm, time and kind."""

    value: float
    influence: Callable[[Ints, Ints, Ints], Floats]


class Curves:
    """Each arm's weighted numbers at risk, onsets and deaths, on one grid of `times`.

    Each row of the table stands for `size` patients.
    """

    def __init__(
        self, records: Records, arm: Ints, propensity: Propensity, found: Outcomes, size: Floats
    ) -> None:
        self._records, self._arm, self._propensity, self._found = records, arm, propensity, found
        n, rows, self._size = len(arm), records.labeled, size
        self._design = ReviewDesign.of(records)
        self._standing = np.zeros(n)
        self._standing[rows] = self._design.weights * n / len(rows)
        each = found.charted, found.imputed
        self.times, places = np.unique(np.concatenate([x.time for x in each]), return_inverse=True)
        self._places = np.split(places, [len(found.charted.time)])
        self._counts = np.zeros((3, arm.max() + 1, len(self.times)))
        for own, at, share in zip(
            each, self._places, (self._standing, size - self._standing), strict=True
        ):
            weights = own.chance * (share * propensity.weights)[own.patient]
            cells = np.ravel_multi_index((own.kind, arm[own.patient], at), self._counts.shape)
            self._counts += np.bincount(cells, weights, self._counts.size).reshape(
                self._counts.shape
            )
        self._at_risk = np.cumsum(self._counts.sum(axis=0)[:, ::-1], axis=1)[:, ::-1]
        self._inverse = np.divide(
            1, self._at_risk, out=np.zeros(self._at_risk.shape), where=self._at_risk > 0
        )
        self._curves = [self._curve(k) for k in range(arm.max() + 1)]

    def risk(self, arm: int, time: float) -> Estimate:
        """Aalen and Johansen's, from the nearest curve that never falls."""
        end = int(np.searchsorted(self.times, time, "right"))
        hazards, staying, free, so_far, rising = (x[..., :end] for x in self._curves[arm])
        value = float(so_far[-1]) if end else 0.0
        later = np.divide(value - so_far, staying, out=np.zeros(end), where=staying != 0)
        slopes = np.array([0 * later, free - later, -later]) * self._inverse[arm, :end]
        spent = np.cumsum(np.sum(slopes * hazards, axis=0))
        table = np.pad(slopes - spent, ((0, 0), (0, 1)), constant_values=-spent[-1] if end else 0)
        return Estimate(
            float(rising[-1]) if end else 0.0,
            lambda own, at, kind: (own == arm) * table[kind, np.minimum(at, end)],
        )

    def _curve(self, arm: int) -> tuple[Floats, ...]:
        hazards = self._counts[:, arm] * self._inverse[arm]
        staying = 1 - hazards[ONSET] - hazards[DEATH]
        with np.errstate(over="ignore", invalid="ignore"):  # past the end, anything may happen
            free = np.append(1, np.cumprod(staying))[:-1]
            so_far = np.cumsum(free * hazards[ONSET])
        rising, end = so_far.copy(), self._end(arm)
        rising[:end] = optimize.isotonic_regression(so_far[:end]).x
        return hazards, staying, free, so_far, rising

    def _end(self, arm: int | None = None) -> int:
        """How many times have enough charts at risk, in one arm or in all."""
        charted = self._found.charted
        if not len(self._found.imputed.time):
            return len(self.times)
        exits = pd.Series(charted.time).groupby(charted.patient).max()
        exits = exits if arm is None else exits[self._arm[exits.index] == arm]
        return int(np.searchsorted(self.times, exits.nlargest(LEAST_AT_RISK).min(), "right"))

    def log_hazard_ratios(self) -> list[Estimate]:
        """Cox's, for onset, of each arm against the first."""
        end = self._end()
        at_risk, onsets = self._at_risk[:, :end].clip(min=0), self._counts[ONSET, :, :end]
        onsets = onsets * (at_risk.sum(axis=0) > 0)
        events = onsets.sum(axis=0)

        def shares(coef: Floats) -> tuple[Floats, Floats]:
            relative = np.exp(np.append(0, coef))[:, None] * at_risk
            total = relative.sum(axis=0).clip(min=TINY)
            return relative[1:] / total, total

        def objective(coef: Floats) -> tuple[float, Floats, Floats]:
            p, total = shares(coef)
            value = onsets[1:].sum(axis=1) @ coef - events @ np.log(total)
            return (
                value,
                onsets[1:].sum(axis=1) - p @ events,
                np.diag(p @ events) - (p * events) @ p.T,
            )

        coef, covariance, _ = maximise(objective, np.zeros(len(onsets) - 1), TINY, longest=1.0)
        p, total = shares(coef)
        out = []
        for value, row in zip(coef, covariance, strict=True):
            apart = np.append(0, row)[:, None] - row @ p
            spent = np.cumsum(apart * events / total, axis=1) * np.exp(np.append(0, coef))[:, None]
            table = np.array([-spent, apart - spent, -spent])
            table = np.concatenate([table, table[[NONE] * 3, :, -1:]], axis=2)
            out.append(Estimate(value, partial(_looked_up, table)))
        return out

    def error(self, influence: Callable[[Ints, Ints, Ints], Floats]) -> tuple[float, float]:
        """An estimate's SE, and Satterthwaite's degrees of freedom for it.

        A sample that happens to lack the charts that contradict their codes is far off, and has
        small residuals. So what the review adds is at least what the imputation expects.
        """
        arm, weights, standing = self._arm, self._propensity.weights, self._standing
        found, records, n = self._found, self._records, len(arm)
        totals = []
        for own, at in zip((found.charted, found.imputed), self._places, strict=True):
            values = influence(arm[own.patient], at, own.kind) * weights[own.patient]
            totals.append(np.bincount(own.patient, own.chance * values, n))
        charted, imputed = totals
        residual = standing * (charted - imputed)
        each: Any = self._size * imputed + residual
        each += self._propensity.influence(each)

        def value_of(rows: Ints, times: Floats, kind: Any) -> Floats:
            at = np.searchsorted(self.times, times).clip(max=len(self.times) - 1)
            return influence(arm[rows], at, kind) * weights[rows] * n / len(records.labeled)

        each[records.labeled] += found.through_gaps(value_of)
        shown = residual[records.labeled, None]
        most = np.inf
        if records.cluster is not None:  # a cluster's residual is shrunk by its share of an arm
            own_arm = [standing * weights * (arm == k) for k in range(arm.max() + 1)]
            shares = np.array([np.bincount(records.cluster, x) / x.sum() for x in own_arm])
            each = np.bincount(records.cluster, each) / np.sqrt(1 - shares.max(axis=0))
            most = max(1 / np.sum(shares.mean(axis=0) ** 2) - len(shares), 1)
        variance = each @ each - np.sum(self._design.projected(shown))
        lacking = 0.0
        if len(own.time):
            spread = np.bincount(own.patient, own.chance * values**2, n) - imputed**2
            expected = self._size * (1 / chances_of_review(records) - self._size) @ spread
            lacking = max(expected - self._design.phase_two(shown).item(), 0.0)
        variance = max(variance + lacking, TINY)
        freedom = 2 / max(np.sum((each**2 / variance) ** 2), TINY)
        return float(np.sqrt(variance)), float(min(freedom, most))


def _looked_up(table: Floats, arm: Ints, at: Ints, kind: Ints) -> Floats:
    return table[kind, arm, np.minimum(at, table.shape[2] - 1)]
