"""A user's cumulative hazard at its posterior draws, in NumPy, as a fitted model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._saving import saved
from bayes_dcssl.bayes._inputs import Splines
from bayes_dcssl.bayes._posterior import Bases, PatientDraws, Posterior, PosteriorModel
from bayes_dcssl.bayes._predictor import PredictorDraws
from bayes_dcssl.data._records import Episodes
from bayes_dcssl.data._table import locate
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.prediction._horizons import Horizons
from bayes_dcssl.prediction._incidence import RiskPeriod, Survival, Trapezoid, cumulative
from bayes_dcssl.prediction._intervals import SampledHazards, single

# Half the width of the interval that stands for an exact onset, as a share of its time. Its
# probability over its width is the density, by a central difference, to about 1 part in 10⁷.
_HALF_WIDTH = 1e-4
# A curve that has levelled off, as a cure model's may where chains start, rises by less than its
# rounding. The rise is held to this share of it, so that the sampler can leave such a place.
LEAST_RISE = 1e-14
# Values that are asked of the function at once: enough to repay building its graph.
VALUES_AT_ONCE = 3_000_000
# Times at which a whole curve is read: between the first and the last onset, and on either side.
_INSIDE, _BEFORE, _AFTER = 33, (1e-3, 0.1, 0.5), (1.1, 1.3, 1.6, 2.0)
# A fall of under this, relative to 1 + H, is rounding.
_ROUNDING = 1e-9
# The draws at which a fitted hazard is tried for a fall.
_TRIED = 40
# A variable with more entries than this, and than the formula has terms, is not printed.
_SHORT = 8
RISING = (
    "Return the cumulative hazard, which starts at 0 and never falls: not its logarithm, the "
    "hazard or the survival. It must do so for all that the priors allow, so keep a shape or rate "
    "positive, and let an effect that changes multiply the baseline's rise in each period. "
    "If it overflows or vanishes, centre the covariates, and suit the priors to the unit of time."
)


# --- The hazard that patients accrue by some times, as a sum of cumulative hazards.


@dataclass(frozen=True)
class Accrual:
    """The `matrix` takes the cumulative hazards of some `rows`, at their times, to what accrues."""

    rows: EncodedRows
    matrix: sparse.coo_array

    @classmethod
    def of(
        cls,
        bases: Bases,
        rows: EncodedRows,
        episodes: Episodes,
        entry: Floats | None,
        patients: Ints,
        times: Floats,
    ) -> Self:
        """From entry until the `times` of some `patients`, who may repeat."""
        own, places = episodes[patients], episodes.of(patients)
        start = np.full(len(places), -np.inf) if entry is None else own.repeat(entry[patients])
        end, slots = own.repeat(times), own.repeat(np.arange(len(times)))
        if own.start is not None:
            start, end = np.maximum(start, own.start), np.minimum(end, own.stop)
        strata = rows.stratum[places] if len(bases.parts) > 1 else None
        if not bases.is_spline:  # steps may end in an infinite one
            finite = np.nextafter([part.infinite_from for part in bases.parts], 0)
            end = np.minimum(end, finite[rows.stratum[places]])
        ends = np.flatnonzero((end > start) & bases.is_positive(end, strata))
        starts = np.flatnonzero((end > start) & bases.is_positive(start, strata))
        _, first, shared = np.unique(places[starts], return_index=True, return_inverse=True)
        points = replace(
            rows[np.append(places[ends], places[starts[first]])],
            times=np.append(end[ends], start[starts[first]]),
        )
        signs = np.repeat([1.0, -1.0], [len(ends), len(starts)])
        where = slots[np.append(ends, starts)], np.append(np.arange(len(ends)), len(ends) + shared)
        return cls(points, sparse.coo_array((signs, where), (len(times), len(points))))

    def at(self, draws: Posterior) -> Floats:
        """(draws, times)."""
        return draws.cumulative(self.rows) @ self.matrix.T


@dataclass(frozen=True)
class Intervals:
    """The charts' onsets, with each exact one as a narrow interval of this `log_width`.

    The `accrual` is until everyone's lower bound, and then the upper bounds of those `ill`.
    """

    accrual: Accrual
    ill: Ints
    log_width: Floats

    @classmethod
    def of(cls, bases: Bases, charts: LabeledRows) -> Self:
        outcome = charts.outcome
        ill, time = np.flatnonzero(~outcome.right), outcome.time
        is_dated = outcome.exact & (time > 0)
        half = is_dated * _HALF_WIDTH * np.minimum(time, np.ptp(_onset_times(bases, 2)))
        lower = np.where(outcome.exact & ~is_dated, -np.inf, outcome.lower - half)
        if outcome.entry is not None:
            lower = np.maximum(lower, outcome.entry)
        upper = (outcome.upper + half)[ill]
        patients, times = np.append(np.arange(len(lower)), ill), np.append(lower, upper)
        accrual = Accrual.of(bases, charts.encoded, Episodes(), outcome.entry, patients, times)
        return cls(accrual, ill, np.log(np.where(is_dated[ill], upper - lower[ill], 1.0)))

    def log_likelihood(self, accrued: Floats) -> Floats:
        """By draw and patient, from what the `accrual` gives."""
        out, (rise, least) = -accrued[:, : -len(self.ill) or None], self.rises(accrued)
        out[:, self.ill] += np.log(-np.expm1(-np.maximum(rise, least))) - self.log_width
        return out

    def rises(self, accrued: Floats) -> tuple[Floats, Floats]:
        """The rise over each onset's interval, and the least that is told from rounding."""
        upper = accrued[:, accrued.shape[1] - len(self.ill) :]
        return upper - accrued[:, self.ill], LEAST_RISE * np.abs(upper) + 2 * TINY


def _onset_times(bases: Bases, count: int) -> Floats:
    """So many times, evenly from the first onset to the last."""
    ends = np.array([part.times(2) for part in bases.parts])
    return np.linspace(max(ends.min(), _BEFORE[0] * ends.max()), ends.max(), count)


def _readings(bases: Bases) -> Floats:
    """Times between which log H is about linear in log t."""
    even = _onset_times(bases, _INSIDE)
    inside = np.union1d(even[::2], np.geomspace(even[0], even[-1], _INSIDE // 2 + 1)[1:-1])
    return np.r_[even[0] * np.array(_BEFORE), inside, even[-1] * np.array(_AFTER)]


def check_rises(eta: Any, bases: Bases, charts: LabeledRows, where: str) -> None:
    """Refuse a function that is no cumulative hazard. `eta` gives its logarithm for any rows."""
    times = _readings(bases)[: -len(_AFTER)]
    times = np.append(times, charts.outcome.time.max(initial=times[-1]))
    step = VALUES_AT_ONCE // (_TRIED * len(times))
    for start in range(0, len(charts.index), step):
        some = charts.take(np.arange(start, min(start + step, len(charts.index))))
        count = len(some.index)
        rows = some.encoded[np.arange(count).repeat(len(times))]
        hazard = np.exp(eta(replace(rows, times=np.tile(times, count)))).reshape(
            -1, count, len(times)
        )
        with np.errstate(invalid="ignore"):
            falls = np.diff(hazard, prepend=0.0) < -_ROUNDING * (1 + hazard)
        unusable = np.isnan(hazard).any(axis=0) | np.isinf(hazard).all(axis=0)
        for fault, found in {"is negative or not finite": unusable, "falls": falls.any(0)}.items():
            if found.any():
                at = found.any(axis=0).argmax()
                raise DataError(
                    f"The cumulative hazard {fault} by the time {times[at]:.4g} in "
                    f"{locate(some.index, found[:, at])}, {where}. {RISING}"
                )


def check_possible(eta: Any, bases: Bases, charts: LabeledRows, allowed: float = 0.0) -> None:
    """Refuse a hazard under which over an `allowed` share of the onsets could not have come."""
    intervals = Intervals.of(bases, charts)
    accrued = np.exp(eta(intervals.accrual.rows)) @ intervals.accrual.matrix.T
    with np.errstate(invalid="ignore"):
        flat = intervals.ill[np.less_equal(*intervals.rises(accrued)).all(axis=0)]
    if len(flat) > allowed * len(intervals.ill):
        where = locate(charts.index, np.isin(np.arange(len(charts.index)), flat))
        raise DataError(
            f"The cumulative hazard does not rise at the onset in {where}, the first of which is "
            f"at {charts.outcome.time[flat[0]]:.4g}. {RISING} For disease that is there at time 0, "
            "give the cohort entry=."
        )


# --- A cumulative hazard at posterior draws.


class HazardPosterior(Posterior):
    """The draws of a cumulative hazard H, which is all in the `predictor`.

    Its η is log H at a typical time, which only ranks the patients.
    """

    predictor: PredictorDraws

    def eta(self, patients: EncodedRows) -> Floats:
        typical = np.median(np.asarray(self.predictor.predictor.probes.times))
        return self.predictor.eta(replace(patients, times=np.full(len(patients), typical)))

    def cumulative(self, rows: EncodedRows) -> Floats:
        assert rows.times is not None
        out = np.zeros((len(self), len(rows)))
        out[:, rows.times == np.inf] = np.inf
        started = rows.times > -min(part.shift for part in self.bases.parts)
        inside = np.flatnonzero(started & (rows.times >= 0) & (rows.times < np.inf))
        step = VALUES_AT_ONCE // len(self.predictor.chosen)
        for some in np.split(inside, range(step, len(inside), step)) if len(inside) else ():
            out[:, some] = np.exp(self.predictor.eta(rows[some]))
        return out

    def along(self, patients: EncodedRows, times: Floats) -> Floats:
        """H as (times, patients, draws), where `times` has a column for each patient, or one."""
        times = np.broadcast_to(times, (len(times), len(patients)))
        is_new = np.vstack([np.ones(len(patients), dtype=bool), times[1:] != times[:-1]]).T
        rows = replace(patients[np.nonzero(is_new)[0]], times=times.T[is_new])
        hazard = self.cumulative(rows).T[np.cumsum(is_new).reshape(is_new.shape).T - 1]
        if (falls := np.diff(hazard, axis=0) < -_ROUNDING * (1 + hazard[1:])).any():
            raise DataError(
                f"The cumulative hazard falls for {falls.any(axis=(0, 2)).sum():,} of these "
                f"patients, by the time {times[1:][falls.any(axis=2)].min():.4g}. {RISING}"
            )
        return hazard

    def exposure(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        before, after = self.along(patients, np.array([since, np.maximum(time, since)]))
        return np.where(after > before, after - before, 1.0)

    def of(self, patients: LabeledRows) -> PatientDraws:
        rows = patients.encoded
        return _Patients(self, self.eta(rows), Episodes(), patients.outcome.stratum, rows)

    def log_likelihood(self, patients: LabeledRows) -> Floats:
        intervals = Intervals.of(self.bases, patients)
        return intervals.log_likelihood(intervals.accrual.at(self))


@dataclass(frozen=True)
class _Patients(PatientDraws):
    """Each of the `rows` has a log Λ of its own: log H less its η."""

    draws: HazardPosterior
    rows: EncodedRows

    def __getitem__(self, rows: Ints) -> Self:
        strata = None if self.strata is None else self.strata[rows]
        return replace(self, eta=self.eta[:, rows], strata=strata, rows=self.rows[rows])

    def level(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.draws.cumulative(replace(self.rows, times=times))) - self.eta

    def times_at(self, h: Floats, wanted: Mask | bool = True) -> Floats:
        """By interpolation. Past the readings, where H may level off, it grows as t does."""
        times = _readings(self.draws.bases)
        out, sought = np.empty(h.shape), (h + self.eta).T
        step = 1 + VALUES_AT_ONCE // (len(times) * len(self.draws.predictor.chosen))
        for start in range(0, len(self.rows), step):
            some = slice(start, start + step)
            curve = np.log(self.draws.along(self.rows[some], times[:, None]) + TINY)
            curve = np.concatenate([curve[:1] - 1, curve, curve[-1:] + 1])
            log_times = np.log(np.r_[times[0] / np.e, times, times[-1] * np.e])
            k = np.sum(curve[1:-1] < sought[some], axis=0)
            below, above = (np.take_along_axis(curve, k[None] + j, 0)[0] for j in (0, 1))
            along = (sought[some] - below) / (above - below)
            out[:, some] = np.exp(log_times[k] + along * np.diff(log_times)[k]).T
        return out


class _Hazards(SampledHazards):
    """Risks from a `HazardPosterior`. With death they are trapezoid sums, as for any other."""

    onset: Any

    def _draws(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats
    ) -> Iterator[tuple[slice, int, Floats]]:
        draws, n = self.onset.draws, len(patients)
        since = np.broadcast_to(horizons.since[:, 0], n)
        for j, column in enumerate(np.maximum(horizons.times, horizons.since).T):
            time = np.broadcast_to(column, n)
            if self.death is None:
                before, after = draws.along(patients, np.array([since, time]))
                yield slice(None), j, single(-np.expm1(before - after))
                continue
            times = np.r_[since.min(), grid[(grid > since.min()) & (grid < time.max())], time.max()]
            rule = Trapezoid(times, [cumulative(self.death.h(times))])
            step = 1 + VALUES_AT_ONCE // (len(times) * len(draws))
            for start in range(0, n, step):
                rows = slice(start, start + step)
                own, s, t = patients[rows], since[rows], time[rows]
                hazard = draws.along(own, times[:, None].clip(s, t))
                alive = Survival.of(self.death.r, self.death.eta(own), self.death.h(s))
                period = RiskPeriod(s, t, [alive], [cumulative(self.death.h(t))], [rule])
                yield (
                    rows,
                    j,
                    single(rule.integral(np.exp(hazard[0] - hazard), *period.survival[0])),
                )


@saved(unsaved=["thinned"])
@dataclass(frozen=True, eq=False)
class HazardModel(PosteriorModel):
    """The posterior of a ``cumulative_hazard=``. If it has no spline, `bases` only mark times."""

    kind = "bayes-hazard"

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> SampledHazards:
        usual = super().hazards(stratum, smooth, counts_death)
        return _Hazards(usual.onset, usual.death, usual.times)

    @cached_property
    def posterior(self) -> HazardPosterior:
        assert self.predictor is not None
        own, count = replace(self.predictor, splines=Splines(parts=self.bases)), self.trace.size
        eta = PredictorDraws.of(own, self.summary.encoder, self.trace)
        return HazardPosterior(Bases(self.bases), np.empty((count, 0)), np.zeros(count), eta)

    @cached_property
    def spread_rows(self) -> dict[str, list[str]]:
        """The variables that are printed: all but those by group, and other long ones."""
        groups, dims = {g.name for g in self.groupings}, self.trace.dims
        short = {k: x for k, x in self._own_rows.items() if len(x) <= max(len(self.coef), _SHORT)}
        return {k: x for k, x in short.items() if not groups & {*dims.get(k, ())}}

    def check_draws(self) -> None:
        draws, charts = self.posterior.thin(_TRIED), self.labeled_for("A fit")
        check_rises(draws.predictor.eta, draws.bases, charts, "in the posterior")
        check_possible(draws.predictor.eta, draws.bases, charts)
