"""Risk curves with delta-method intervals, from a step baseline and a joint covariance."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.curves._conditional import log_exposure, risk_bounds
from bayes_dcssl.frequentist.npmle._solution import Solution

# With this many nodes, intervals between them are within 3% of the exact ones.
_MAX_NODES = 256
# Support points times nodes: 800 MB. Huge supports get fewer nodes, but never too few for a curve.
_MAX_ENTRIES, _MIN_NODES = 1e8, 24
# The variance of h changes fastest in this share of the support at each end, which gets a quarter
# of the nodes.
_EDGE = 1 / 8
# The nodes that the strata share, so that many strata do not make a saved fit huge.
_NODES_IN_ALL = 1024
# Where the last patient at risk has the event, the product limit is zero. This keeps Λ finite.
_MOST_SHARE = 0.9


def choose_nodes(n_support: int, n_strata: int = 1) -> Ints:
    """Support points at which to keep the covariance of h: all, or a grid dense at both ends."""
    most = min(_MAX_ENTRIES / n_support / n_strata, _NODES_IN_ALL / n_strata)
    most = int(np.clip(most, _MIN_NODES, _MAX_NODES))
    if n_support <= most:
        return np.arange(n_support)
    edge = np.geomspace(1, _EDGE * n_support, most // 4) - 1
    even = np.linspace(0, n_support - 1, most // 2)
    return np.unique(np.concatenate([edge, even, n_support - 1 - edge]).round().astype(int))


class Nodes:
    """A solution's β, and its h at the nodes of one stratum."""

    def __init__(self, solution: Solution, stratum: int) -> None:
        axis = solution.axis
        self.solution, self._stratum, self._span = solution, stratum, axis.spans[stratum]
        self.h = solution.h[self._span]
        self.places = choose_nodes(len(self.h), len(axis.spans))
        self.size = len(solution.coef) + len(self.places)
        contrasts = np.zeros((len(axis), len(self.places)), order="F")
        contrasts[self._span.start + self.places, np.arange(len(self.places))] = 1.0
        self.response = solution.response(contrasts)

    def influence(self, rows: slice) -> Floats:
        return self.response.of(self.solution.scores[rows], self.solution.covariates[rows])

    def inverse_information(self) -> Floats:
        return np.vstack([self.response.to_beta, self.response.to_h[self._span][self.places]])

    def product_limit(self, h: Floats) -> Floats:
        """`h`, with its jumps stretched so that exp(−Λ) is Kaplan-Meier without covariates."""
        grid, events = self.solution.likelihood.grid, self.solution.likelihood.events
        weights = self.solution.likelihood.end_weights
        leaving = sum(grid.total(weights[x], x) for x in (grid.exact, grid.right, grid.opens))
        at_risk = grid.axis.from_here(leaving - grid.total(weights[grid.entries], grid.entries))
        own = self.solution.optimum.information.support[self._span]
        share = np.minimum(events[own] / np.maximum(at_risk[own], events[own] + TINY), _MOST_SHARE)
        with np.errstate(divide="ignore"):
            log_jumps = h + np.log(-np.expm1(-np.diff(h, prepend=-np.inf)))
        return np.logaddexp.accumulate(log_jumps - np.log(special.exprel(np.log1p(-share))))

    def curve(self, covariance: Floats, h: Floats | None = None) -> "StepBaseline":
        axis, h = self.solution.axis, self.h if h is None else h
        infinite_from = float(axis.infinite_from[self._stratum])
        centre = self.solution.centre
        return StepBaseline(
            axis.times[self._span], h, infinite_from, centre, self.places, covariance
        )


@dataclass(frozen=True)
class StepBaseline:
    """h = log Λ at `times` for covariates at `centre`, and the covariance of (β, h[nodes]).

    Between nodes, the error in h is taken as a Brownian bridge, so the size of a curve does not
    grow with the square of the support.
    """

    times: Floats
    h: Floats
    infinite_from: float
    centre: Floats
    nodes: Ints
    covariance: Floats

    @property
    def jumps(self) -> Floats:
        """The times at which the baseline rises."""
        return np.append(self.times[np.diff(self.h, prepend=-np.inf) > 0], self.infinite_from)

    def risk(
        self,
        covariates: Floats,
        coef: Floats,
        r: float,
        times: Floats,
        since: Floats,
        level: float | None,
    ) -> Floats:
        """P(onset ≤ time | event-free at `since`) and its bounds, (3, patients, times).

        `times` and `since` are as in `Horizons`. Where the baseline does not rise between the two
        the estimate is 0, and the upper bound is that of the next jump.
        """
        z, last = covariates - self.centre, len(self.times) - 1
        eta = (z @ coef)[:, None]
        s, t = self._index(since), self._index(times)
        h_since = np.where(s < 0, -np.inf, self.h[s])
        rises = np.searchsorted(self.h, h_since, side="right")
        flat, exhausted = t < rises, rises > last
        t = np.minimum(np.maximum(t, rises), last)
        h_since = np.where(exhausted, -np.inf, h_since)
        s = s.clip(min=0)

        log_w, a, b = log_exposure(self.h[t], h_since, eta, r)
        variance = np.zeros(1) if level is None else self._variance(z, s, t, a, b)
        out = risk_bounds(log_w, variance, r, level)
        out[:2] *= ~flat
        out[2] = np.where(exhausted, 1.0, out[2])
        out[::2] = np.where(times >= self.infinite_from, 1.0, out[::2])
        return out * ((times > since) & ((times > 0) | ~flat))

    def grid(self, latest: float) -> Floats:
        """Times at each node and just before it, over which to integrate against this curve."""
        times = np.append(self.times[self.nodes], self.infinite_from)
        times = times[times <= latest]
        return np.column_stack([np.nextafter(times, -np.inf), times]).ravel()

    def h_at(self, times: Floats) -> Floats:
        k = self._index(times)
        return np.where(times < self.infinite_from, np.where(k < 0, -np.inf, self.h[k]), np.inf)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """h, and its gradient in h at the nodes along a new last axis."""
        k, finite = self._index(times), times < self.infinite_from
        along = np.interp(k, self.nodes, np.arange(len(self.nodes)))
        gradient = (1 - np.abs(along[:, None] - np.arange(len(self.nodes)))).clip(min=0)
        return self.h_at(times), gradient * finite[:, None]

    def roughness(self, s: Floats, t: Floats, at_s: Floats, at_t: Floats) -> Floats:
        """The variance of ``at_s * h(s) + at_t * h(t)`` that the nodes do not show."""
        i, j = self._index(s).clip(min=0), self._index(t).clip(min=0)
        return (
            at_s**2 * self._bridge(i, i)
            + 2 * at_s * at_t * self._bridge(i, j)
            + at_t**2 * self._bridge(j, j)
        )

    def _variance(self, z: Floats, s: Ints, t: Ints, a: Floats, b: Floats) -> Floats:
        """That of a (h_t + z'β) + b (h_s + z'β)."""
        p = z.shape[1]
        return (
            a**2 * self._between(t, t)
            + 2 * a * b * self._between(s, t)
            + b**2 * self._between(s, s)
            + 2 * (a + b) * (a * self._with_beta(z, t) + b * self._with_beta(z, s))
            + (a + b) ** 2 * np.sum(z @ self.covariance[:p, :p] * z, axis=1, keepdims=True)
        )

    def _index(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right") - 1

    def _place(self, k: Ints) -> tuple[Ints, Ints, Floats]:
        """The covariance's rows for the nodes around support point k, and how far along it is."""
        along = np.interp(k, self.nodes, np.arange(len(self.nodes)))
        before = along.astype(int)
        p = len(self.centre)
        return p + before, p + np.minimum(before + 1, len(self.nodes) - 1), along - before

    def _between(self, s: Ints, t: Ints) -> Floats:
        """Cov(h_s, h_t), for s ≤ t."""
        (i, i1, f), (j, j1, g), c = self._place(s), self._place(t), self.covariance
        line = (1 - f) * ((1 - g) * c[i, j] + g * c[i, j1]) + f * (
            (1 - g) * c[i1, j] + g * c[i1, j1]
        )
        return line + self._bridge(s, t)

    def _bridge(self, s: Ints, t: Ints) -> Floats:
        (i, i1, f), (j, _, g), c = self._place(s), self._place(t), self.covariance
        return (i == j) * f * (1 - g) * (c[i, i] - 2 * c[i, i1] + c[i1, i1])

    def _with_beta(self, z: Floats, k: Ints) -> Floats:
        """Cov(z'β, h_k)."""
        i, i1, f = self._place(k)
        rows = self.covariance[:, : z.shape[1]]
        cross = (1 - f[..., None]) * rows[i] + f[..., None] * rows[i1]
        return np.einsum("...p,...kp->...k", z, cross)
