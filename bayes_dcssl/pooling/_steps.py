"""Rubin's rules for a step baseline, on the scale of log Λ, jointly with the coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist._baselines import StratumEstimate
from bayes_dcssl.frequentist._models import StepModel
from bayes_dcssl.pooling._bases import Rebasing
from bayes_dcssl.prediction._gradient import DeathModel
from bayes_dcssl.prediction._rubin import Pooling
from bayes_dcssl.prediction.baselines._step import StepBaseline, choose_nodes


def pooled_stratum(
    models: Sequence[StepModel], bases: Sequence[Rebasing], stratum: int
) -> StratumEstimate:
    parts = [model.strata[stratum] for model in models]
    deaths = [part.death for part in parts if part.death is not None]
    if 0 < len(deaths) < len(parts):
        raise DataError("A stratum has deaths in only some of the imputations. Merge it.")
    n_strata = len(models[0].strata)
    causes = [_Cause([x.onset for x in parts], [x.coef for x in models], bases, n_strata)]
    if deaths:
        curves, coefs = [x.baseline for x in deaths], [x.coef for x in deaths]
        causes.append(_Cause(curves, coefs, bases, n_strata))
    estimates, covariances = [], []
    for k, model in enumerate(models):
        estimates.append(np.concatenate([cause.estimates[k] for cause in causes]))
        change = linalg.block_diag(*(cause.changes[k] for cause in causes))
        rough = np.diag(np.concatenate([cause.roughness[k] for cause in causes]))
        own = model.own_hazards(stratum, False, True).covariance
        covariances.append(change @ own @ change.T + rough)
    total = Pooling.of(estimates, covariances).total
    size = len(causes[0].estimates[0])
    onset = causes[0].curve(total[:size, :size])
    if not deaths:
        return StratumEstimate(onset, None)
    limits: Any = [model.own_hazards(stratum, False, True).onset.baseline for model in models]
    onset_h = np.mean(causes[0].levels(limits), axis=0)
    coef = np.mean(causes[1].estimates, axis=0)[: len(onset.centre)]
    death = DeathModel(coef, causes[1].curve(total[size:, size:]), total[:size, size:], onset_h)
    return StratumEstimate(onset, death)


class _Cause:
    """One cause's curves, at common times and for common covariates.

    Attributes
    ----------
    estimates, changes, roughness : list of ndarray
        By imputation, its (β, h[nodes]), their derivatives in its own, and the variance that those
        do not show.
    """

    def __init__(
        self,
        curves: list[StepBaseline],
        coefs: list[Floats],
        bases: Sequence[Rebasing],
        n_strata: int,
    ) -> None:
        self._centre = curves[0].centre
        self._end = min(x.infinite_from for x in curves)
        times = np.unique(np.hstack([x.times for x in curves]))
        start = max(x.times[0] for x in curves)
        self._times = times[(times >= start) & (times < self._end)]
        self._nodes = choose_nodes(len(self._times), n_strata)
        shifts = [
            basis.shift(x.centre, self._centre) for basis, x in zip(bases, curves, strict=True)
        ]
        self._gains = [shift @ coef for shift, coef in zip(shifts, coefs, strict=True)]
        self._h = self.levels(curves)
        p = len(self._centre)
        at = self._times[self._nodes]
        self.estimates, self.changes, self.roughness = [], [], []
        for k, (curve, basis) in enumerate(zip(curves, bases, strict=True)):
            self.estimates.append(np.append(basis.matrix @ coefs[k], self._h[k][self._nodes]))
            places, slopes = curve.gradient(at)
            change = np.zeros((p + len(at), len(curve.covariance)))
            change[:p, :p] = basis.matrix
            change[p:, :p] = shifts[k]
            change[p:, p + places] = slopes.T
            self.changes.append(change)
            rough = curve.roughness(at, at, np.zeros(len(at)), np.ones(len(at)))
            self.roughness.append(np.append(np.zeros(p), np.broadcast_to(rough, len(at))))

    def levels(self, curves: list[StepBaseline]) -> list[Floats]:
        return [x.h_at(self._times) + gain for x, gain in zip(curves, self._gains, strict=True)]

    def curve(self, covariance: Floats) -> StepBaseline:
        h = np.mean(self._h, axis=0)
        return StepBaseline(self._times, h, self._end, self._centre, self._nodes, covariance)
