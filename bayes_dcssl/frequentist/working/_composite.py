"""The paper's second working model: logistic for left censoring, and Cox for the rest."""

from functools import cached_property

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.npmle._grid import suffix_sums
from bayes_dcssl.frequentist.npmle._likelihood import standardise
from bayes_dcssl.frequentist.npmle._optimize import LEAST_INFORMATION, maximise, unbounded
from bayes_dcssl.frequentist.working._protocol import WorkingRows, estimate_of

# Log first visits that span less than this differ by rounding, and would repeat the intercept.
_CONSTANT = 1e-9


class CompositeModel:
    """logit P(left) = α₀ + α₁ log L + γ'Z, times a partial likelihood with the same γ.

    Without a left-censored surrogate the logistic part is dropped, and without a window so is
    log L. A patient whose first visit is at time 0 takes no part in it: that is the limit as
    L → 0. A surrogate known to an interval counts at its upper bound.
    """

    def solve(self, rows: WorkingRows) -> "CompositeSolution":
        return CompositeSolution(rows)

    def fit(self, rows: WorkingRows) -> tuple[Floats, Floats]:
        return estimate_of(self.solve(rows))


class CompositeSolution:
    """γ, and each patient's influence on it over n."""

    def __init__(self, rows: WorkingRows) -> None:
        n, p = rows.covariates.shape
        z, _, self._scale = standardise(rows.covariates, np.arange(n))
        self._cox, self._logistic = _Cox(rows, z), _Logistic(rows, z)
        self._theta, self._covariance, converged = maximise(
            self._objective, self._logistic.start, LEAST_INFORMATION * n
        )
        self.converged = converged and not unbounded(self._covariance)[:p].any()
        self.coef = self._theta[:p] / self._scale

    def _objective(self, theta: Floats) -> tuple[float, Floats, Floats]:
        p = len(self._scale)
        value, gradient, information = self._logistic.derivatives(theta)
        cox_value, cox_gradient, cox_information = self._cox.derivatives(theta[:p])
        gradient[:p] += cox_gradient
        information[:p, :p] += cox_information
        return value + cox_value, gradient, information

    @cached_property
    def dfbeta(self) -> Floats:
        p, scores = len(self._scale), self._logistic.scores(self._theta)
        scores[:p, self._cox.rows] += self._cox.scores(self._theta[:p])
        return scores.T @ (self._covariance[:, :p] / self._scale)


class _Logistic:
    """The parameters are γ, then whichever of α₀ and α₁ the rows allow."""

    def __init__(self, rows: WorkingRows, z: Floats) -> None:
        self.left, self.weights, first = rows.surrogate.left, rows.weights, rows.first_visit
        extra = [np.ones(len(self.left))]
        if first is not None and first.any():
            self.weights = self.weights * (first > 0)
            log_first = np.log(np.where(first > 0, first, first.max()))
            if np.ptp(log_first) > _CONSTANT:
                extra.append((log_first - log_first.mean()) / log_first.std())
        n_left, n_other = self.weights @ self.left, self.weights @ ~self.left
        self.is_used = n_left > 0 and n_other > 0
        self.v = np.vstack([z, *extra]) if self.is_used else z
        self.start = np.zeros(len(self.v))
        if self.is_used:
            self.start[len(z)] = np.log(n_left / n_other)

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        if not self.is_used:
            return 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        logit = theta @ self.v
        odds = np.exp(logit)
        chance = odds / (1 + odds)
        return (
            self.weights @ (self.left * logit - np.log1p(odds)),
            self.v @ (self.weights * (self.left - chance)),
            (self.v * (self.weights * chance * (1 - chance))) @ self.v.T,
        )

    def scores(self, theta: Floats) -> Floats:
        return self.v * (self.is_used * self.weights * (self.left - special.expit(theta @ self.v)))


class _Cox:
    """Breslow's partial likelihood over the rows that are not left-censored."""

    def __init__(self, rows: WorkingRows, z: Floats) -> None:
        surrogate = rows.surrogate
        time, event = surrogate.time, ~(surrogate.left | surrogate.right)
        at_risk = np.flatnonzero(~surrogate.left & (time >= time[event].min(initial=np.inf)))
        self.rows = at_risk[np.argsort(time[at_risk])]
        time, event = time[self.rows], event[self.rows]
        self.z, self.weights = np.take(z, self.rows, axis=1), rows.weights[self.rows]
        self.event = event * self.weights
        # Rows from one event time up to the next are in the same risk sets.
        self.starts = np.searchsorted(time, np.unique(time[event]))
        self.sizes = np.diff(self.starts, append=len(time))
        self.deaths = np.add.reduceat(self.event, self.starts)

    def _risk_sets(self, gamma: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        eta = gamma @ self.z
        exposure = self.weights * np.exp(eta)
        total = suffix_sums(np.add.reduceat(exposure, self.starts))
        means = suffix_sums(np.add.reduceat(self.z * exposure, self.starts, axis=1)) / total
        return eta, exposure, total, means

    def _so_far(self, values: Floats) -> Floats:
        return np.repeat(np.cumsum(values, axis=-1), self.sizes, axis=-1)

    def derivatives(self, gamma: Floats) -> tuple[float, Floats, Floats]:
        eta, exposure, total, means = self._risk_sets(gamma)
        expected = exposure * self._so_far(self.deaths / total)
        return (
            self.event @ eta - self.deaths @ np.log(total),
            self.z @ (self.event - expected),
            (self.z * expected) @ self.z.T - (means * self.deaths) @ means.T,
        )

    def scores(self, gamma: Floats) -> Floats:
        """∫ (Z − z̄) dM for each row."""
        _, exposure, total, means = self._risk_sets(gamma)
        hazard = self.deaths / total
        observed = self.event * (self.z - np.repeat(means, self.sizes, axis=1))
        return observed - exposure * (self.z * self._so_far(hazard) - self._so_far(means * hazard))
