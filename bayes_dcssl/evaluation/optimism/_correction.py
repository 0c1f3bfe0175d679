"""The risk that each of a fit's own charts would have had without that chart, with no refit.

A risk is 1 − exp(−G(W)), as in `log_exposure`. Deleting a chart lowers anyone's log W by about the
chart's influence on the parameters times that patient's gradient in them.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes._bayes_result import BayesFit, posterior_of
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.evaluation._metrics import Risks
from bayes_dcssl.frequentist.curves._conditional import log_exposure
from bayes_dcssl.frequentist.curves._hazards import Hazards
from bayes_dcssl.frequentist.npmle._solution import Solution, bounded
from bayes_dcssl.prediction.baselines._smoothing import smoothed
from bayes_dcssl.prediction.baselines._step import Nodes
from bayes_dcssl.results._coefficients import setting_of
from bayes_dcssl.results._fit import Fit, has_steps
from bayes_dcssl.transformation import G, G_inverse

# Charts whose influence is held at once: at most about 20 MB.
_CHUNK = 2_000
# Patients among whom each chart is ranked. Many charts need few, since only their mean matters.
_MOST_PEERS, _LEAST_PEERS, _MOST_PAIRS = 500, 32, 2_000_000
# A chart that made all of its own risk keeps this share of it, so that its log odds stay finite.
_LEAST_LEFT = 0.05
# Values of log W that are closer than this differ by rounding alone.
_TIED = 1e-9
# A risk of 1 is taken as this, so that W is finite.
_MOST_RISK = 1 - 1e-12


class CaseDeletion(Protocol):
    """`tighter` is the factor by which the surrogates divided the fit's variance.

    `r` is the fit's, or its mean if it was estimated.
    """

    tighter: float
    r: float

    def influence(self, charts: Ints) -> Floats:
        """What the parameters lose with each of these charts, were they fitted to charts alone."""

    def gradient(self, rows: EncodedRows, since: Floats, time: Floats) -> Floats:
        """That of each patient's log W in the parameters."""


def deletion(fit: Fit, patients: LabeledRows, smooth: bool) -> CaseDeletion:
    r = float(posterior_of(fit).r.mean()) if isinstance(fit, BayesFit) else fit.r or 0.0
    solution = bounded(patients.outcome, patients.covariates, r, patients.weights)

    def over_the_fit(variances: Floats) -> float:
        ratios = variances / fit.se.to_numpy() ** 2
        return float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 1.0

    alone = over_the_fit(1 / (1 - solution.leverage) @ solution.dfbeta**2)
    tighter = max(alone, 1.0) if setting_of(fit).n_unlabeled else 1.0
    # A weighted posterior is wider than its charts' influence in the baseline's finer detail, so
    # its draws overstate what a chart did. Only they can tell what it did to its group.
    if isinstance(fit, BayesFit) and (patients.groups or not patients.unequal):
        scale = over_the_fit(np.diag(solution.model_covariance)) if patients.unequal else tighter
        return _ByDraws(fit, patients, smooth, tighter, scale)
    return _ByScores(fit, solution, smooth or not has_steps(fit), tighter)


@dataclass(frozen=True)
class OptimismCorrection:
    """For some `rows`, what deleting their own chart takes from log W and from their rank."""

    rows: Ints
    exposure: Floats
    rank: Floats
    r: float
    tighter: float

    @classmethod
    def of(
        cls,
        deletion: CaseDeletion,
        risk: Floats,
        patients: tuple[EncodedRows, Floats, Floats],
        own: tuple[Ints, Ints],
    ) -> "OptimismCorrection":
        """`patients` are everyone's terms and periods, and `own` is some rows and their charts.

        Left out, a case's risk falls and a control's rises even if the model ranks nobody, since
        the overall risk moves. So a chart is ranked among others under that same reduced fit.
        """
        (terms, since, time), (rows, charts) = patients, own
        count = int(np.clip(_MOST_PAIRS / len(rows), _LEAST_PEERS, _MOST_PEERS))
        peers = np.argsort(risk)[((np.arange(count) + 0.5) * len(risk) / count).astype(int)]
        log_w = np.log(_exposure(risk, deletion.r) + TINY)
        theirs = deletion.gradient(terms[peers], since[peers], time[peers])
        exposure, rank = np.empty((2, len(rows)))
        for start in range(0, len(rows), _CHUNK):
            some = slice(start, start + _CHUNK)
            influence = deletion.influence(charts[some])
            gradient = deletion.gradient(terms[rows[some]], since[rows[some]], time[rows[some]])
            exposure[some] = np.sum(influence * gradient, axis=1)
            ours, others = log_w[rows[some]], log_w[peers]
            after = _rank(ours - exposure[some], others - influence @ theirs.T)
            rank[some] = _rank(ours, others) - after
        return cls(rows, exposure, rank, deletion.r, deletion.tighter)

    def apply(self, risks: Risks, gain: float) -> Risks:
        """`gain` is the factor by which the surrogates divide the evaluation's variance.

        The flattery is the covariance of the fit's error with the evaluation's. Surrogates take the
        same part out of both, so a tighter fit is flattered less only past that gain.
        """
        share, value, rank = min(gain / self.tighter, 1.0), risks.value.copy(), risks.rank.copy()
        left = np.maximum(1 - share * self.exposure, _LEAST_LEFT)
        value[self.rows] = -np.expm1(-G(_exposure(value[self.rows], self.r) * left, self.r))
        rank[self.rows] -= share * self.rank
        return Risks(value, rank)


class _ByScores:
    """The parameters are β and each stratum's baseline, and the influence is the NPMLE's."""

    def __init__(self, fit: Fit, solution: Solution, smooth: bool, tighter: float) -> None:
        self.tighter, self.r, self._solution = tighter, solution.r, solution
        self._responses, self._curves = [solution.response()], []
        p = len(solution.coef)
        for k, span in enumerate(setting_of(fit).spans):
            curve: Any = Hazards.supervised(solution, None, k).onset
            change = np.eye(len(curve.covariance))
            if smooth:
                curve, change = smoothed(curve, span.end)
            self._curves.append(curve)
            self._responses.append(Nodes(solution, k).response @ change[p:].T)

    def influence(self, charts: Ints) -> Floats:
        solution = self._solution
        scores, covariates = solution.scores[charts], solution.covariates[charts]
        influence = np.hstack([response.of(scores, covariates) for response in self._responses])
        return influence / (1 - solution.leverage[charts, None])

    def gradient(self, rows: EncodedRows, since: Floats, time: Floats) -> Floats:
        solution = self._solution
        z = rows.covariates - solution.centre
        parts = [np.zeros((len(z), response.to_h.shape[1])) for response in self._responses]
        for k in np.unique(rows.stratum):
            own = rows.stratum == k
            (h, at_time), (h_since, at_since) = (self._curves[k].at(x[own]) for x in (time, since))
            _, a, b = (x[:, None] for x in _log_w(h, h_since, z[own] @ solution.coef, solution.r))
            parts[0][own], parts[1 + k][own] = (a + b) * z[own], a * at_time + b * at_since
        return np.hstack(parts)


class _ByDraws:
    """The parameters are the weights of the draws, which deleting a chart changes.

    Those are its importance weights, truncated as Ionides (2008) advises. `scale` is the variance
    that the charts' likelihood alone would give, over the posterior's.
    """

    def __init__(
        self, fit: BayesFit, patients: LabeledRows, smooth: bool, tighter: float, scale: float
    ) -> None:
        self.tighter, self._patients, self._scale = tighter, patients, scale
        self._draws = draws = posterior_of(fit).for_prediction()
        self.r = float(draws.r.mean())
        self._strata = [
            draws.of_stratum(k).smoothed(span.end) if smooth else draws.of_stratum(k)
            for k, span in enumerate(setting_of(fit).spans)
        ]

    def influence(self, charts: Ints) -> Floats:
        patients, count = self._patients.take(charts), len(self._draws)
        log_likelihood = self._draws.log_likelihood(patients).T
        if patients.weights is not None:
            log_likelihood *= patients.weights[:, None]
        weights = np.minimum(special.softmax(-log_likelihood, axis=1), count**-0.5)
        return self._scale * (1 / count - weights / weights.sum(axis=1, keepdims=True))

    def gradient(self, rows: EncodedRows, since: Floats, time: Floats) -> Floats:
        eta, r = self._draws.eta(rows.covariates, rows.groups), self._draws.r[:, None]
        for k in np.unique(rows.stratum):
            own = rows.stratum == k
            h, h_since = (self._strata[k].h(x[own], None) for x in (time, since))
            eta[:, own] = _log_w(h, h_since, eta[:, own], r)[0]
        # A change of weights moves the mean of W by a share of itself, as `OptimismCorrection.apply` takes it.
        return len(eta) * special.softmax(eta, axis=0).T


def _log_w(h: Floats, h_since: Floats, eta: Floats, r: Any) -> list[Floats]:
    """As `log_exposure`, but all 0 where the risk is 0 or 1, which no chart can change."""
    moves = (h > h_since) & (h < np.inf)
    parts = log_exposure(np.where(moves, h, 0.0), np.where(moves, h_since, -np.inf), eta, r)
    return [part * moves for part in parts]


def _exposure(risk: Floats, r: float) -> Floats:
    return G_inverse(-np.log1p(-risk.clip(max=_MOST_RISK)), r)


def _rank(own: Floats, others: Floats) -> Floats:
    """The share of `others`, along its last axis, below each of `own`. Ties count as half."""
    counts = (np.count_nonzero(others < own[:, None] + x, axis=1) for x in (-_TIED, _TIED))
    return sum(counts) / (2 * others.shape[-1])
