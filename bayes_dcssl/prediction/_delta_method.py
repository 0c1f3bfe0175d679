"""Risks with delta-method intervals, from estimates and their covariance.

An interval is symmetric in log W, as in `Survival`. With death, W is −log(1 − risk).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._numerics import MAX_EXPONENT, TINY
from bayes_dcssl._support._progress import tracked
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.prediction._gradient import (
    DeathModel,
    EstimatedHazard,
    Gradient,
    add_rule,
    exposure_gradient,
    standard_error,
)
from bayes_dcssl.prediction._horizons import Horizons
from bayes_dcssl.prediction._incidence import RiskPeriod, periods
from bayes_dcssl.prediction._model import Errors, SmoothCauses
from bayes_dcssl.prediction._survival import Survival, cumulative
from bayes_dcssl.prediction.baselines._log_hazard import LogHazardBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline

# With death, a risk is held to these, so that its log W is finite.
_LEAST, _MOST = 1e-150, 1 - 1e-12
# Beyond these, log W would magnify the error of a product rule, so the whole grid is summed.
_SMALL, _LARGE = 1e-8, 0.97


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
            factors = [x.factors() for x in self._gradients(patients.covariates[rows], period)]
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
                gradients = self._gradients(patients.covariates[rows], period)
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
                gradient = exposure_gradient(net, patients.covariates, since, end, curve, reached)
                se = standard_error([gradient], baseline.covariance)
            own[:] = curve.risk(_limits(curve.exposure(reached)[:, 0], se, level))
            own[:2] *= time >= first
            own[2] = np.where(first == np.inf, 1.0, own[2])
            own[::2] = np.where(time >= baseline.infinite_from, 1.0, own[::2])
            own *= (time > since) & ((time > 0) | (time >= first))
        return out

    def _gradients(self, covariates: Floats, period: RiskPeriod) -> list[Gradient]:
        """The risk's gradient in each cause's parameters."""
        risk = period.risk[:, 0]
        out = []
        for k, (hazard, curve) in enumerate(zip(self._causes, period.curves, strict=True)):
            gradient = Gradient(hazard, covariates, period.since, period.time)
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
