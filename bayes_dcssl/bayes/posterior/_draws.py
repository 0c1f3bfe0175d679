"""The transformation model evaluated at posterior draws, in NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._events import Window
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._sample import Sample
from bayes_dcssl.frequentist.curves._basis import Basis, SplineBasis
from bayes_dcssl.frequentist.curves._smooth import smoother
from bayes_dcssl.frequentist.curves._step import Curve, choose_nodes
from bayes_dcssl.results._fit import index_state
from bayes_dcssl.transformation import G

# These put the Monte Carlo error of a 95% limit below a tenth of the posterior's SD.
_PREDICTION_DRAWS = 1000
# Patients predicted together, so that their draws stay in the processor's cache.
_CHUNK = 64
# exp overflows single precision at 88. This leaves room to multiply by r.
_MAX_SINGLE_EXPONENT = 70
Groups = list[tuple[Ints, Floats]]


@dataclass(frozen=True, eq=False)
class Patients:
    """The labeled rows that a posterior was fitted to."""

    index: pd.Index
    outcome: Outcome
    covariates: Floats
    groups: Groups
    window: Window | None

    @classmethod
    def of(cls, sample: Sample) -> "Patients":
        records = sample.records
        return cls(
            records.frame.index, records.outcome, sample.covariates, sample.groups, records.window
        )

    def state(self) -> dict[str, Any]:
        window = None if self.window is None else vars(self.window)
        plain = {"index": index_state(self.index), "outcome": vars(self.outcome), "window": window}
        return vars(self) | plain

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Patients":
        return cls(
            pd.Index(state["index"]),
            Outcome(**state["outcome"]),
            state["covariates"],
            [(places, varying) for places, varying in state["groups"]],
            None if state["window"] is None else Window(**state["window"]),
        )


@dataclass(frozen=True)
class Posterior:
    """The parameters, each with the draws along its first axis.

    Each of `effects` is (draws, groups + 1, terms). Its last group is a new one, drawn from the
    population, so that the place −1 selects it.
    """

    basis: Basis
    centre: Floats
    beta: Floats
    baseline: Floats
    r: Floats
    effects: list[Floats]

    def __len__(self) -> int:
        return len(self.beta)

    def _map(self, function: Any) -> "Posterior":
        return replace(
            self,
            beta=function(self.beta),
            baseline=function(self.baseline),
            r=function(self.r),
            effects=[function(effect) for effect in self.effects],
        )

    def __getitem__(self, draws: Ints | slice) -> "Posterior":
        return self._map(lambda values: values[draws])

    def thin(self, most: int) -> "Posterior":
        return self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]

    def mean(self) -> "Posterior":
        return self._map(lambda values: values.mean(axis=0, keepdims=True))

    def smoothed(self, end: float) -> "Posterior":
        """With a spline through each draw of a step baseline. Follow-up lasts until `end`."""
        if isinstance(self.basis, SplineBasis):
            return self
        draws, nodes = self.thin(_PREDICTION_DRAWS), choose_nodes(self.basis.size)
        h = np.log(np.cumsum(draws.baseline, axis=1))
        mean, times, last = h.mean(axis=0), self.basis.times, self.basis.infinite_from
        errors = (h - mean)[:, nodes]
        covariance = errors.T @ errors / len(h)
        fit = smoother(Curve(times, mean, last, np.empty(0), nodes, covariance), end)
        # A fixed seed, so that a fit gives the same risks each time, and after it is saved.
        change = errors @ fit.derivative.T + np.random.default_rng(0).multivariate_normal(
            np.zeros(len(fit.coef)), fit.margin, len(h), method="eigh", check_valid="ignore"
        )
        # The slopes change in proportion, so that each stays positive.
        slopes = fit.coef[1:] * np.exp(change[:, 1:] / fit.coef[1:])
        baseline = np.column_stack([fit.coef[0] + change[:, 0], slopes])
        return replace(draws, basis=fit.basis, baseline=baseline)

    def eta(self, covariates: Floats, groups: Groups) -> Floats:
        """The linear predictors, (draws, patients)."""
        eta = self.beta @ (covariates - self.centre).T
        for effect, (places, varying) in zip(self.effects, groups, strict=True):
            eta += np.einsum("dnq,nq->dn", effect[:, places], varying)
        return eta

    def u(self, eta: Floats, times: Floats) -> Floats:
        """log Λ(time) + η, with one time for each patient."""
        return self.basis.log_cumulative(self.baseline, times) + eta

    def log_likelihood(self, patients: Patients) -> Floats:
        """(draws, patients), with the frailties integrated out."""
        outcome, eta = patients.outcome, self.eta(patients.covariates, patients.groups)
        lower, upper = self.u(eta, outcome.lower), self.u(eta, outcome.upper)
        out = log_chance(lower, upper, outcome.exact, self.r[:, None])
        out[:, outcome.exact] += self.basis.log_rate(self.baseline, outcome.upper[outcome.exact])
        return out

    def risk(
        self, covariates: Floats, groups: Groups, times: Floats, since: Floats, level: float
    ) -> Floats:
        """The posterior mean and quantiles of the risk, (3, patients, times).

        Single precision is ample beside the Monte Carlo error, and makes sorting several times
        faster.
        """
        draws, n = self.thin(_PREDICTION_DRAWS), len(covariates)
        since = np.broadcast_to(since[:, 0], n)
        r = draws.r.astype(np.float32) if np.ptp(draws.r) else float(draws.r[0])

        def h_at(times: Floats) -> Floats:
            h = self.basis.log_cumulative(draws.baseline, times.ravel())
            return h.T.astype(np.float32, order="C").reshape(*times.shape, -1)

        shared = h_at(times) if len(times) == 1 else None
        place = (len(draws) - 1) * np.array([1 - level, 1 + level]) / 2
        below, along = place.astype(int), place % 1
        out = np.empty((3, n, times.shape[1]))
        for start in range(0, n, _CHUNK):
            rows = slice(start, start + _CHUNK)
            eta = draws.eta(covariates[rows], [(g[rows], x[rows]) for g, x in groups])
            h = h_at(times[rows]) if shared is None else shared
            hazard = _hazard(h + eta.T.astype(np.float32, order="C")[:, None], r)
            if np.isfinite(since[0]):
                spent = draws.u(eta, since[rows]).T.astype(np.float32, order="C")
                hazard -= _hazard(spent[:, None], r)
                np.maximum(hazard, 0, out=hazard)
            risk = -np.expm1(-hazard)
            risk.sort(axis=2)
            out[0, rows] = risk.mean(axis=2, dtype=float)
            bounds = (1 - along) * risk[..., below] + along * risk[..., below + 1]
            out[1:, rows] = bounds.transpose(2, 0, 1)
        return out.clip(0, 1)


def _hazard(u: Floats, r: Any) -> Floats:
    return G(np.exp(np.minimum(u, _MAX_SINGLE_EXPONENT, out=u), out=u), r)


def log_chance(u_lower: Floats, u_upper: Floats, exact: Floats, r: Any) -> Floats:
    """A patient's log-likelihood, less the log(dΛ / Λ) of an exact time."""
    with np.errstate(all="ignore"):
        before, after = G(np.exp(u_lower), r), G(np.exp(u_upper), r)
        return np.where(exact, u_lower - r * before, np.log(-np.expm1(before - after))) - before
