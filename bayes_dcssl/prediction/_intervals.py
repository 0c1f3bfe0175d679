"""The intervals of risks: by the delta method from estimates, or from posterior draws."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._arrays import MAX_EXPONENT, TINY, Floats, Ints
from bayes_dcssl._support._display import tracked
from bayes_dcssl._support._saving import saved
from bayes_dcssl.design._encoder import EncodedRows, Grouping, effect_columns
from bayes_dcssl.prediction._baselines import LogHazardBaseline, SplineBaseline, StepBaseline
from bayes_dcssl.prediction._horizons import Horizons
from bayes_dcssl.prediction._incidence import (
    RiskPeriod,
    Survival,
    Trapezoid,
    cumulative,
    periods,
    trapezoid_partials,
)
from bayes_dcssl.prediction._model import CumulativeHazard, Equation, Errors, SmoothCauses

# With death, a risk is held to these, so that its log W is finite.
_LEAST, _MOST = 1e-150, 1 - 1e-12
# Beyond these, log W would magnify the error of a product rule, so the whole grid is summed.
_SMALL, _LARGE = 1e-8, 0.97


# --- An estimated hazard, and the gradients of risks in its parameters.


@dataclass(frozen=True)
class EstimatedHazard:
    """A `CumulativeHazard` whose parameters are `coef`, followed by those of its `baseline`.

    The last of `coef` are the effects of any `groupings`, as in `effect_columns`.
    """

    baseline: StepBaseline | SplineBaseline | LogHazardBaseline
    coef: Floats
    r: float
    groupings: Sequence[Grouping] = ()

    @property
    def jumps(self) -> Floats | None:
        return self.baseline.jumps

    def h(self, times: Floats) -> Floats:
        return self.baseline.h_at(times)[:, None]

    def centred(self, patients: EncodedRows) -> Floats:
        """The columns that `coef` multiplies."""
        if not self.groupings:
            return patients.covariates - self.baseline.centre
        effects = effect_columns(
            patients.groups, [np.arange(len(g.levels)) for g in self.groupings]
        )
        return np.hstack([patients.covariates, effects.toarray()]) - self.baseline.centre

    def eta(self, patients: EncodedRows) -> Floats:
        return (self.centred(patients) @ self.coef)[:, None]

    def equation(self) -> Equation:
        shapes = [(len(g.levels), len(g.terms)) for g in self.groupings]
        p = len(self.coef) - sum((groups + 1) * terms for groups, terms in shapes)
        coef, *parts = np.split(self.coef, np.cumsum([p, *(np.prod(x) for x in shapes)]))
        effects = [x.reshape(shape) for x, shape in zip(parts, shapes, strict=False)]
        centre, mean = self.baseline.centre[:p], self.baseline.centre[p:] @ self.coef[p:]
        return Equation(self.r, coef, centre, lambda t: self.baseline.h_at(t) - mean, effects)


@saved("coef", "cross", "onset_h", baseline=StepBaseline, keys={"baseline": "curve"})
@dataclass(frozen=True)
class DeathModel:
    """A proportional hazards model of death before onset, in one stratum and product-limit form.

    `cross` is the covariance of the onset's parameters with these, and `onset_h` is the
    onset's step baseline in product-limit form. Each is None if there is none.
    """

    coef: Floats
    baseline: StepBaseline
    cross: Floats | None = None
    onset_h: Floats | None = None

    @property
    def hazard(self) -> EstimatedHazard:
        return EstimatedHazard(self.baseline, self.coef, 0.0)


def coefficients_among(deaths: Iterable[DeathModel | None]) -> tuple[Floats, Floats] | None:
    """The coefficients that some strata's models of death share, and their covariance."""
    if (death := next(filter(None, deaths), None)) is None:
        return None
    return death.coef, death.baseline.covariance[: len(death.coef), : len(death.coef)]


class Gradient:
    """The derivatives of some patients' risks in one cause's parameters, in low rank.

    Most move only a few nodes of a baseline, and a product rule moves the rest in a few patterns.
    """

    def __init__(
        self, hazard: EstimatedHazard, patients: EncodedRows, since: Floats, time: Floats
    ) -> None:
        self._baseline = hazard.baseline
        self._z = hazard.centred(patients)
        self._ends = since, time
        self._size = len(hazard.baseline.covariance)
        self._parts: list[tuple[Floats, Floats]] = []
        self.at_start, self.at_end, self._inside = np.zeros((3, len(patients)))

    def add(self, slopes: Floats, times: Floats, patterns: Floats | None = None) -> None:
        """Derivatives in h at `times`, which are ``patterns.T @ slopes`` if those are given."""
        places, values = self._baseline.gradient(times)
        if patterns is None:
            self._inside += slopes.sum(axis=0)
            self._parts.append((values @ slopes, self._loadings(places)))
        else:
            self._inside += patterns.sum(axis=1) @ slopes
            self._parts.append((slopes, self._loadings(places, patterns @ values.T)))

    def factors(self) -> tuple[Floats, Floats]:
        """The gradient's two factors, (rank, patients) and (rank, parameters)."""
        p = self._z.shape[1]
        parts = [(self._z.T * (self.at_start + self._inside + self.at_end), np.eye(p, self._size))]
        for times, slope in zip(self._ends, (self.at_start, self.at_end), strict=True):
            places, values = self._baseline.gradient(times)
            parts.append((values * slope, self._loadings(places)))
        slopes, loadings = zip(*parts, *self._parts, strict=True)
        return np.vstack(slopes), np.vstack(loadings)

    def roughness(self) -> Floats | float:
        return self._baseline.roughness(*self._ends, self.at_start, self.at_end)

    def _loadings(self, places: Ints, values: Floats | None = None) -> Floats:
        values = np.eye(len(places)) if values is None else values
        out = np.zeros((len(values), self._size))
        out[:, self._z.shape[1] + places] = values
        return out


def exposure_gradient(
    hazard: EstimatedHazard,
    patients: EncodedRows,
    since: Floats,
    time: Floats,
    curve: Survival,
    end: Floats,
) -> Gradient:
    """The gradient of log W, as in `Survival`."""
    gradient = Gradient(hazard, patients, since, time)
    gradient.at_start[:], gradient.at_end[:] = (x[:, 0] for x in curve.slopes(end))
    return gradient


def add_rule(gradient: Gradient, cause: int, period: RiskPeriod, place: int) -> None:
    """Add what the integral of the rule in this `place` owes to one cause's h."""
    rule, curve, points = period.rules[place], period.curves[cause], period.points[place][cause]
    survival = [x[..., 0] for x in period.survival[place]]
    if isinstance(rule, Trapezoid):
        early, late = rule.outside(period)
        falls = -survival[cause] * curve.rate(points)[..., 0]
        slopes = falls * trapezoid_partials(*survival)[cause]
        gradient.at_start += np.sum(slopes * early, axis=0)
        gradient.at_end += np.sum(slopes * late, axis=0)
        gradient.add(slopes * ~(early | late), rule.times)
        return
    # The derivative of a curve in Λ is as smooth as the curve, and is interpolated in the same way.
    falls = -survival[cause] / (curve.inverse + curve.r * points)[..., 0]
    slopes = (falls[:, None] * survival[1 - cause]).reshape(-1, falls.shape[1])
    bases = [x[..., 0] for x in rule.bases]
    own = (bases[cause] * rule.values[cause]).T
    patterns = (own[:, None] * trapezoid_partials(*bases)[cause].T).reshape(len(slopes), -1)
    for k, end, total in [
        (0, period.since.min(), gradient.at_start),
        (-1, period.time.max(), gradient.at_end),
    ]:
        if rule.times[k] == end:  # the rule starts or ends with everyone's period
            total += patterns[:, k] @ slopes
            patterns[:, k] = 0.0
    gradient.add(slopes, rule.times, patterns)


def standard_error(gradients: list[Gradient], covariance: Floats) -> Floats:
    """Each patient's standard error by the delta method, from each cause's gradient."""
    slopes, loadings = zip(*(each.factors() for each in gradients), strict=True)
    x, joined = np.vstack(slopes), linalg.block_diag(*loadings)
    used = np.flatnonzero(joined.any(axis=0))
    joined, covariance = joined[:, used], covariance[np.ix_(used, used)]
    variance = np.einsum("kn,kn->n", x, np.linalg.multi_dot([joined, covariance, joined.T, x]))
    return np.sqrt((variance + gradients[0].roughness()).clip(min=0))


# --- Risks with delta-method intervals, from estimates and their covariance.
#
# An interval is symmetric in log W, as in `Survival`. With death, W is −log(1 − risk).


@dataclass(frozen=True)
class NormalHazards:
    """`Hazards` whose estimates are normal. `net` is the onset's hazard as if nobody died."""

    net: EstimatedHazard
    onset: EstimatedHazard
    death: EstimatedHazard | None
    covariance: Floats

    batch: ClassVar[tuple[int, int]] = 8_000, 3_000

    @classmethod
    def of(cls, net: EstimatedHazard, death: DeathModel | None) -> Self:
        onset, own = net, net.baseline
        if death is None:
            return cls(net, net, None, own.covariance)
        if isinstance(own, StepBaseline) and death.onset_h is not None:
            onset = replace(net, baseline=replace(own, h=death.onset_h))
        size = len(own.covariance)
        joint = linalg.block_diag(own.covariance, death.baseline.covariance)
        if death.cross is not None:
            joint[:size, size:], joint[size:, :size] = death.cross, death.cross.T
        return cls(net, onset, death.hazard, joint)

    @classmethod
    def of_causes(cls, causes: SmoothCauses, counts_death: bool) -> Self:
        p, size = len(causes.centre), causes.theta.shape[1]
        each = []
        for k, (basis, theta) in enumerate(zip(causes.bases, causes.theta, strict=True)):
            own = slice(k * size, (k + 1) * size)
            baseline = LogHazardBaseline(
                basis, causes.centre, theta[p:], causes.covariance[own, own]
            )
            each.append(EstimatedHazard(baseline, theta[:p], 0.0))
        onset, death = each
        if counts_death:
            return cls(onset, onset, death, causes.covariance)
        return cls.of(onset, None)

    def grid(self, latest: float) -> Floats:
        return self.onset.baseline.grid(latest)

    def risk(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, level: float | None
    ) -> Floats:
        """Risks and their bounds. With death, each is held to the risk that ignores it."""
        if self.death is None:
            return self._net_risk(patients, horizons, level)
        net = self._net_risk(patients, horizons, None)[0]
        out = self._absolute_risk(patients, horizons, grid, level)
        for j in range(net.shape[1] if level else 0):
            risk = out[0, :, j]
            rows = np.flatnonzero((net[:, j] > 0) & ((risk < _SMALL) | (risk > _LARGE)))
            if len(rows):
                own = Horizons(horizons.times[:, [j]], horizons.since)[rows]
                again = self._absolute_risk(patients[rows], own, grid, level, whole=True)
                out[:, rows, j] = again[..., 0]
        out[:2] = np.minimum(out[:2], net)
        if level and len(rows := np.flatnonzero((out[2] == 0).any(axis=1))):
            upper = self._net_risk(patients[rows], horizons[rows], level)[2]
            out[2, rows] = np.where(out[2, rows] > 0, out[2, rows], upper)
        return out

    def total(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The risks, and by time the gradient of their weighted sum."""
        risks = self._net_risk(patients, horizons, None)[0]
        total = np.zeros((risks.shape[1], len(self.covariance)))
        for rows, j, period in periods(self._causes, patients, horizons, grid):
            factors = [x.factors() for x in self._gradients(patients[rows], period)]
            total[j] += np.concatenate([x @ weights[rows, j] @ loadings for x, loadings in factors])
            if self.death is not None:
                risks[rows, j] = period.risk[:, 0].clip(0, risks[rows, j])
        return risks, total

    def errors(self, strata: list[tuple["NormalHazards", Floats]]) -> Errors:
        """The sums' errors. Given the shared coefficients, strata are taken as independent."""
        widest = max((hazards for hazards, _ in strata), key=lambda each: len(each._shared))
        through_shared = np.zeros((*strata[0][1].shape[:2], len(widest._shared)))
        covariance = np.zeros(1)
        for hazards, gradients in strata:
            shared, own = hazards._shared, hazards.covariance
            block, cross = own[np.ix_(shared, shared)], gradients @ own[:, shared]
            sd = np.sqrt(np.maximum(np.diag(block), TINY))
            slopes = cross / sd @ np.linalg.pinv(block / sd / sd[:, None], hermitian=True) / sd
            through_shared[..., : len(shared)] += slopes
            covariance = covariance + gradients @ own @ gradients.mT - cross @ slopes.mT
        block = widest.covariance[np.ix_(widest._shared, widest._shared)]
        values, vectors = np.linalg.eigh(covariance + through_shared @ block @ through_shared.mT)
        return Errors(vectors * np.sqrt(values.clip(min=0))[:, None], are_draws=False)

    @property
    def _causes(self) -> list[EstimatedHazard]:
        return [self.onset] if self.death is None else [self.onset, self.death]

    @property
    def _shared(self) -> Ints:
        """The places of the coefficients among the parameters."""
        starts = [0, len(self.onset.baseline.covariance)][: len(self._causes)]
        return np.add.outer(starts, np.arange(len(self.onset.coef))).ravel()

    def _absolute_risk(
        self,
        patients: EncodedRows,
        horizons: Horizons,
        grid: Floats,
        level: float | None,
        *,
        whole: bool = False,
    ) -> Floats:
        out = np.empty((3, len(patients), horizons.times.shape[1]))
        se = np.zeros(1)
        for rows, j, period in periods(self._causes, patients, horizons, grid, whole=whole):
            risk = period.risk[:, 0]
            exposure = -np.log1p(-risk.clip(_LEAST, _MOST))
            if level is not None:
                gradients = self._gradients(patients[rows], period)
                se = standard_error(gradients, self.covariance) / (exposure * np.exp(-exposure))
            out[:, rows, j] = -np.expm1(-_limits(exposure, se, level)) * (risk > 0)
        return out

    def _net_risk(self, patients: EncodedRows, horizons: Horizons, level: float | None) -> Floats:
        """Risks that ignore death, and their bounds.

        Where steps do not rise the estimate is 0, and the upper bound is that of the next step.
        """
        net, baseline, since = self.net, self.net.baseline, horizons.since[:, 0]
        curve = Survival.of(net.r, net.eta(patients), net.h(since))
        out = np.empty((3, len(patients), horizons.times.shape[1]))
        se = np.zeros(1)
        for j, time in enumerate(tracked(horizons.times.T, "Predicting")):
            own = out[..., j]
            first, end = baseline.rising(since, time)
            reached = cumulative(net.h(end))
            if level is not None:
                gradient = exposure_gradient(net, patients, since, end, curve, reached)
                se = standard_error([gradient], baseline.covariance)
            own[:] = curve.risk(_limits(curve.exposure(reached)[:, 0], se, level))
            own[:2] *= time >= first
            own[2] = np.where(first == np.inf, 1.0, own[2])
            own[::2] = np.where(time >= baseline.infinite_from, 1.0, own[::2])
            own *= (time > since) & ((time > 0) | (time >= first))
        return out

    def _gradients(self, patients: EncodedRows, period: RiskPeriod) -> list[Gradient]:
        """The risk's gradient in each cause's parameters."""
        risk = period.risk[:, 0]
        out = []
        for k, (hazard, curve) in enumerate(zip(self._causes, period.curves, strict=True)):
            gradient = Gradient(hazard, patients, period.since, period.time)
            gradient.at_start = risk * curve.rate(curve.start)[:, 0]
            if self.death is None:
                gradient.at_start -= curve.rate(curve.start)[:, 0]
                gradient.at_end = (1 - risk) * curve.rate(period.ends[0])[:, 0]
            for place in range(len(period.rules)):
                add_rule(gradient, k, period, place)
            out.append(gradient)
        return out


def _limits(exposure: Floats, se: Floats, level: float | None) -> Floats:
    """W, and limits for it, from the SE of its logarithm."""
    factor = np.exp(np.minimum(special.ndtri((1 + (level or 0.0)) / 2) * se, MAX_EXPONENT))
    with np.errstate(over="ignore"):
        return np.array([exposure, exposure / factor, exposure * factor])


# --- Risks with credible intervals, from draws of the hazards.
#
# Single precision is ample beside the Monte Carlo error, and several times faster.


def single(values: Floats) -> Floats:
    return values.astype(np.float32, order="C")


@dataclass(frozen=True)
class NormalDraws:
    """A `CumulativeHazard` that is drawn from the normal approximation to an `estimate`."""

    estimate: EstimatedHazard
    count: int

    @property
    def r(self) -> float:
        return self.estimate.r

    @property
    def jumps(self) -> Floats | None:
        return self.estimate.jumps

    def h(self, times: Floats) -> Floats:
        places, gradient = self.estimate.baseline.gradient(times)
        errors = self._errors[len(self.estimate.coef) + places]
        return single(self.estimate.h(times)) + single(gradient.T) @ errors

    def eta(self, patients: EncodedRows) -> Floats:
        z = single(self.estimate.centred(patients))
        return single(self.estimate.eta(patients)) + z @ self._errors[: z.shape[1]]

    def equation(self) -> Equation:
        return self.estimate.equation()

    @cached_property
    def _errors(self) -> Floats:
        """Draws of the parameters' errors. The seed is fixed, so that a fit's risks never vary."""
        covariance = self.estimate.baseline.covariance
        rng = np.random.default_rng(0)
        options: Any = {"method": "eigh", "check_valid": "ignore"}
        zero = np.zeros(len(covariance))
        return single(rng.multivariate_normal(zero, covariance, self.count, **options).T)


@dataclass(frozen=True)
class SampledHazards:
    """`Hazards` that are known by their draws, and integrated over `times`."""

    onset: CumulativeHazard
    death: CumulativeHazard | None
    times: Floats

    batch: ClassVar[tuple[int, int]] = 1_024, 1_024

    def grid(self, latest: float) -> Floats:
        return self.times

    def risk(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, level: float | None
    ) -> Floats:
        """The mean and the quantiles of the draws."""
        out = np.zeros((3, len(patients), horizons.times.shape[1]))
        for rows, j, risk in self._draws(in_one_new_group(patients), horizons, grid):
            out[0, rows, j] = risk.mean(axis=1)
            if level is not None:
                risk.sort(axis=1)
                along, below = np.modf((risk.shape[1] - 1) * (1 + np.array([-level, level])) / 2)
                low, high = (risk[:, below.astype(int) + k] for k in (0, 1))
                out[1:, rows, j] = ((1 - along) * low + along * high).T
        return out.clip(0, 1)

    def total(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The risks, and by time each draw of their weighted sum."""
        risks = np.zeros(weights.shape)
        totals = [np.zeros(1)] * weights.shape[1]
        for rows, j, risk in self._draws(patients, horizons, grid):
            risks[rows, j] = risk.mean(axis=1).clip(0, 1)
            totals[j] = totals[j] + single(weights[rows, j]) @ risk
        if any(places.min() < -1 for places, _ in patients.groups):
            risks = self.risk(patients, horizons, grid, None)[0]
        return risks, np.array(totals)

    def draws(self, patients: EncodedRows, horizons: Horizons, grid: Floats) -> Floats:
        """Each draw of the risks, (patients, times, draws)."""
        shape = len(patients), horizons.times.shape[1], self.onset.eta(patients[:1]).shape[1]
        out = np.empty(shape, np.float32)
        for rows, j, risk in self._draws(patients, horizons, grid):
            out[rows, j] = risk.clip(0, 1)
        return out

    def errors(self, strata: list[tuple[Any, Floats]]) -> Errors:
        draws = np.sum([parts for _, parts in strata], axis=0)
        return Errors((draws - draws.mean(axis=2, keepdims=True)) / np.sqrt(draws.shape[2]), True)

    def _draws(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats
    ) -> Iterator[tuple[slice, int, Floats]]:
        causes = [self.onset] if self.death is None else [self.onset, self.death]
        return ((rows, j, x.risk) for rows, j, x in periods(causes, patients, horizons, grid))


def in_one_new_group(patients: EncodedRows) -> EncodedRows:
    """The patients with all new groups made one, whose draw is right for each patient alone."""
    return replace(patients, groups=[(places.clip(min=-1), z) for places, z in patients.groups])
