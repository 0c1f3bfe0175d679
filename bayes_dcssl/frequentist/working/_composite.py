"""The paper's second working model: logistic for left censoring, and Cox for the rest."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.frequentist.npmle._grid import Grid
from bayes_dcssl.frequentist.npmle._likelihood import standardise
from bayes_dcssl.frequentist.working._protocol import WorkingRows
from bayes_dcssl.numerics._logistic import LogisticLikelihood
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, maximise, unbounded

# Log first visits that span less than this differ by rounding, and would repeat the intercept.
_CONSTANT = 1e-9


class CompositeSolution:
    """The composite likelihood's γ, and each patient's influence on it over n.

    It is logit P(left) = α₀ + α₁ log L + γ'Z, times a partial likelihood with the same γ. Without a
    left-censored surrogate the logistic part is dropped, and without a window so is log L. A first
    visit at time 0 takes no part in it: that is the limit as L → 0. A surrogate known to an
    interval counts at its upper bound. Strata and delayed entry apply to the partial likelihood.
    Given `stretches`, the covariates have a row for each.
    """

    def __init__(self, rows: WorkingRows, stretches: Stretches = Stretches()) -> None:  # noqa: B008
        n, p = rows.covariates.shape
        z, _, self._scale = standardise(rows.covariates, np.arange(n))
        self._stretches = stretches
        self._cox = _Cox(rows, z, stretches)
        self._logistic, start = _left_censoring(rows, z[:, stretches.first])
        self._theta, self._covariance, converged = maximise(
            self._objective, start, LEAST_INFORMATION * n
        )
        self.converged = converged and not unbounded(self._covariance[:p, :p], z @ z.T / n).any()
        self.coef = self._theta[:p] / self._scale

    def _objective(self, theta: Floats) -> tuple[float, Floats, Floats]:
        p = len(self._scale)
        value, gradient, information = self._logistic(theta)
        cox_value, cox_gradient, cox_information = self._cox.derivatives(theta[:p])
        gradient[:p] += cox_gradient
        information[:p, :p] += cox_information
        return value + cox_value, gradient, information

    @cached_property
    def dfbeta(self) -> Floats:
        p = len(self._scale)
        scores = self._logistic.scores(self._theta)
        scores[:p] += self._stretches.total(self._cox.scores(self._theta[:p]), 1)
        return scores.T @ (self._covariance[:, :p] / self._scale)


def _left_censoring(rows: WorkingRows, z: Floats) -> tuple[LogisticLikelihood, Floats]:
    """The logistic part and its start, in γ and then whichever of α₀ and α₁ the rows allow."""
    left, weights, first = rows.surrogate.left, rows.weights, rows.first_visit
    extra = [np.ones(len(left))]
    if first is not None and first.any():
        weights = weights * (first > 0)
        log_first = np.log(np.where(first > 0, first, first.max()))
        if np.ptp(log_first) > _CONSTANT:
            extra.append((log_first - log_first.mean()) / log_first.std())
    n_left, n_other = weights @ left, weights @ ~left
    if not (n_left > 0 and n_other > 0):
        return LogisticLikelihood(z, 0 * weights, 0 * weights), np.zeros(len(z))
    start = np.zeros(len(z) + len(extra))
    start[len(z)] = np.log(n_left / n_other)
    return LogisticLikelihood(np.vstack([z, *extra]), weights * left, weights), start


class _Cox:
    """Breslow's partial likelihood over the rows that are not left-censored.

    It is a sum over the ends of a `Grid`, in which an entry takes the patient out of earlier risk
    sets.
    """

    def __init__(self, rows: WorkingRows, z: Floats, stretches: Stretches) -> None:
        self._n = z.shape[1]
        surrogate = stretches.split(rows.surrogate)
        time = np.where(surrogate.left, -np.inf, surrogate.time)
        event = ~(surrogate.left | surrogate.right)
        self._grid = None
        if event.any():
            outcome = replace(surrogate, lower=time, upper=np.where(event, time, np.inf))
            self._grid = grid = Grid.build(outcome)
            self._z = np.take(z, grid.row, axis=1)
            self._weights = stretches.repeat(rows.weights)[grid.row]
            self._weights[grid.entries] *= -1
            self._event = self._weights * (np.arange(len(grid.row)) < grid.exact.stop)
            self._counts = grid.total(self._event)

    def _risk_sets(self, grid: Grid, gamma: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        eta = gamma @ self._z
        exposure = self._weights * np.exp(eta)
        sums = np.array([grid.total(x) for x in [exposure, *self._z * exposure]])
        sums = grid.axis.from_here(sums)
        return eta, exposure, sums[0], sums[1:] / sums[0]

    def derivatives(self, gamma: Floats) -> tuple[float, Floats, Floats]:
        if (grid := self._grid) is None:
            return 0.0, np.zeros(len(gamma)), np.zeros((len(gamma),) * 2)
        eta, exposure, total, means = self._risk_sets(grid, gamma)
        expected = exposure * grid.axis.so_far(self._counts / total)[grid.position]
        return (
            self._event @ eta - self._counts @ np.log(total),
            self._z @ (self._event - expected),
            (self._z * expected) @ self._z.T - (means * self._counts) @ means.T,
        )

    def scores(self, gamma: Floats) -> Floats:
        """∫ (Z − z̄) dM for each row."""
        out = np.zeros((len(gamma), self._n))
        if (grid := self._grid) is not None:
            _, exposure, total, means = self._risk_sets(grid, gamma)
            hazard = self._counts / total
            so_far = grid.axis.so_far(hazard)[grid.position]
            drift = grid.axis.so_far(means * hazard)[:, grid.position]
            observed = self._event * (self._z - means[:, grid.position])
            residuals = observed - exposure * (self._z * so_far - drift)
            for row, ends in zip(out, residuals, strict=True):
                row[:] = np.bincount(grid.row, ends, self._n)
        return out
