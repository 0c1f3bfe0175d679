"""The nonparametric log-likelihood and its derivatives.

The baseline enters as h = log Λ at the candidate times. Each end then depends on the parameters
through u = h + β'Z alone, and the log-likelihood is jointly concave in (β, h) for every r, which
it is not in Λ. The terms are those of `Contributions`, with V = exp(u), and with
log(dV) = u + log(1 − exp(−rise)) where rise = h_k − h_{k−1}.

Delayed entry adds G(V_entry), which is convex, so the information may then be indefinite away from
the optimum.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.frequentist.npmle._axis import Axis
from bayes_dcssl.frequentist.npmle._grid import Grid
from bayes_dcssl.transformation import G, G_inverse, G_prime

# The least share of an onset in a starting jump, which must be positive to have a logarithm.
_LEAST_SHARE = 1e-3
# Λ is exponential in r, so a larger one could overflow the start. The solvers make up the rest.
_MOST_STARTING_R = 10.0


@dataclass(frozen=True)
class Point:
    """Standardised coefficients, and the rises of h. A stratum's first is its first value."""

    beta: Floats
    rise: Floats
    axis: Axis

    @classmethod
    def from_jumps(cls, beta: Floats, jumps: Floats, axis: Axis) -> "Point":
        later = np.flatnonzero(~axis.is_first)
        rise = np.zeros(len(jumps))
        rise[axis.is_first] = np.log(jumps[axis.is_first])
        rise[later] = np.log1p(jumps[later] / axis.so_far(jumps)[later - 1])
        return cls(beta, rise, axis)

    @cached_property
    def h(self) -> Floats:
        return self.axis.so_far(self.rise)

    @property
    def support(self) -> Mask:
        return (self.rise > 0) | self.axis.is_first


@dataclass(frozen=True)
class Derivatives:
    """The weighted log-likelihood and its derivatives at a point.

    The negative Hessian is the quadratic form Σ curvature · u² over ends, plus
    Σ coupling · (u_upper − u_lower)² over intervals, plus Σ events · q (1 + q) · rise² over
    candidates, where q is the derivative of log(1 − exp(−rise)).
    """

    loglik: float
    slope: Floats
    curvature: Floats
    coupling: Floats
    q: Floats


class Likelihood:
    """The data of one fit, in the order and scale that the solvers want.

    `weights` multiply each patient's log-likelihood. `precision` is that of an independent normal
    penalty on each coefficient. If they are `fixed` at some values, only the baseline is free.
    """

    def __init__(
        self,
        outcome: Outcome,
        covariates: Floats,
        r: float,
        weights: Floats | None = None,
        precision: Floats | None = None,
        fixed: Floats | None = None,
    ) -> None:
        self.r, self.n = r, len(outcome)
        self.grid = grid = Grid.build(outcome)
        self.weights = None if weights is None else weights[grid.row]
        self.z, self.centre, self.scale = standardise(covariates, grid.row)
        self.precision = (0.0 if precision is None else precision) / self.scale**2
        self.is_fixed = fixed is not None
        self.start = np.zeros(len(self.z)) if fixed is None else fixed * self.scale
        self.end_weights = np.ones(len(grid.row)) if self.weights is None else self.weights
        self.events = grid.total(self.end_weights[grid.exact], grid.exact)
        self._with_rise = np.flatnonzero((self.events > 0) & ~grid.axis.is_first)
        self._events_with_rise = self.events[self._with_rise]

    @cached_property
    def correlations(self) -> Floats:
        """The correlation matrix of the covariates."""
        return self.z @ self.z.T / self.z.shape[1]

    def size(self, beta: Floats) -> float:
        """The SD of the linear predictor for some coefficients, which no basis changes."""
        return float(np.sqrt(abs(beta @ self.correlations @ beta)))

    def terms(self, point: Point) -> Derivatives:
        grid, r = self.grid, self.r
        u = point.h[grid.position]
        u += point.beta @ self.z
        v = np.exp(u)
        # G(exp(u)) and its two derivatives in u are all that a right-censored end needs.
        g = G(v, r)
        if r:
            g_prime = G_prime(v, r)
            g1 = v * g_prime
            g2 = g1 * g_prime
        else:
            g1 = g2 = v
        value, slope, curvature = -g, -g1, g2.copy()

        run = grid.exact
        value[run] = u[run] - (1 + r) * g[run]
        slope[run] = 1 - (1 + r) * g1[run]
        curvature[run] *= 1 + r

        run = grid.left
        value[run], odds = _log_one_minus_exp(g[run])
        slope[run] = g1[run] * odds
        curvature[run] = slope[run] * (g1[run] + slope[run]) - g2[run] * odds

        for array in (value, slope, curvature):
            array[grid.entries] *= -1

        coupling = np.empty(0)
        if grid.has_intervals:
            a, b = grid.opens, grid.closes
            value[b], odds = _log_one_minus_exp(g[b] - g[a])
            slope[a], slope[b] = -g1[a] * (1 + odds), g1[b] * odds
            coupling = -slope[a] * slope[b]
            gap = odds * (1 + odds) * (g1[b] - g1[a])
            curvature[a] = g2[a] * (1 + odds) - gap * g1[a]
            curvature[b] = gap * g1[b] - g2[b] * odds

        if self.weights is not None:
            for array in (value, slope, curvature):
                array *= self.weights
            coupling *= self.weights[grid.closes]
        q = np.zeros(len(grid.axis))
        log_share, q[self._with_rise] = _log_one_minus_exp(point.rise[self._with_rise])
        penalty = self.precision @ point.beta**2 / 2
        loglik = value.sum() + (self._events_with_rise * log_share).sum() - penalty
        return Derivatives(float(loglik), slope, curvature, coupling, q)

    def starting_jumps(self, mass: Floats) -> Floats:
        """Jumps of Λ from a Nelson-Aalen estimate, with every onset put on a candidate.

        Onsets known only by bounds are shared among the candidates where `mass` is positive.
        Half of the left-censored go to the first, which has to carry everything before it.
        """
        grid, axis, weights = self.grid, self.grid.axis, self.end_weights
        so_far = axis.so_far(mass)
        left = grid.total(weights[grid.left], grid.left)
        share = left / so_far / 2
        if grid.has_intervals:
            inside = so_far[grid.position[grid.closes]] - so_far[grid.position[grid.opens]]
            each = weights[grid.closes] / inside
            share += grid.total(each, grid.closes) - grid.total(each, grid.opens)
        onsets = self.events + mass * np.maximum(axis.from_here(share), _LEAST_SHARE)
        onsets += axis.is_first * axis.from_here(left) / 2
        leaving = onsets + grid.total(weights[grid.right], grid.right)
        leaving -= grid.total(weights[grid.entries], grid.entries)
        hazard = axis.so_far(onsets / np.maximum(axis.from_here(leaving), onsets + TINY))
        return axis.rises(G_inverse(hazard, min(self.r, _MOST_STARTING_R)))


def standardise(covariates: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """The chosen rows, centred, scaled and transposed, with the centre and scale of all rows."""
    columns = np.ascontiguousarray(covariates.T)
    centre, scale = columns.mean(axis=1), columns.std(axis=1)
    scale[scale == 0] = 1.0
    z = np.take(columns, rows, axis=1)
    z -= centre[:, None]
    z /= scale[:, None]
    return z, centre, scale


def _log_one_minus_exp(x: Floats) -> tuple[Floats, Floats]:
    """log(1 − exp(−x)) and its derivative."""
    inside = -np.expm1(-x)
    return np.log(inside), (1 - inside) / inside
