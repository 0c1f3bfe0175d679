"""Risk curves with delta-method intervals, from a step baseline and a joint covariance."""

from dataclasses import dataclass

import numpy as np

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
# Patients whose influence is held at once: 40 MB.
_CHUNK = 20_000


def choose_nodes(n_support: int) -> Ints:
    """Support points at which to keep the covariance of h: all, or a grid dense at both ends."""
    most = int(np.clip(_MAX_ENTRIES / n_support, _MIN_NODES, _MAX_NODES))
    if n_support <= most:
        return np.arange(n_support)
    edge = np.geomspace(1, _EDGE * n_support, most // 4) - 1
    even = np.linspace(0, n_support - 1, most // 2)
    return np.unique(np.concatenate([edge, even, n_support - 1 - edge]).round().astype(int))


def selector(nodes: Ints, n_support: int) -> Floats:
    """The contrasts that pick h at `nodes`."""
    contrasts = np.zeros((n_support, len(nodes)), order="F")
    contrasts[nodes, np.arange(len(nodes))] = 1.0
    return contrasts


@dataclass(frozen=True)
class Curve:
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

    @classmethod
    def supervised(cls, solution: Solution, *, model_based: bool = False) -> "Curve":
        nodes = choose_nodes(len(solution.times))
        response = solution.response(selector(nodes, len(solution.times)))
        if model_based:
            covariance = np.vstack([response.to_beta, response.to_h[nodes]])
        else:
            covariance = np.zeros((response.to_h.shape[1],) * 2)
            for start in range(0, len(solution.outcome), _CHUNK):
                rows = slice(start, start + _CHUNK)
                influence = response.of(solution.scores[rows], solution.covariates[rows])
                covariance += influence.T @ influence
        return cls(
            solution.times, solution.h, solution.infinite_from, solution.centre, nodes, covariance
        )

    @property
    def jumps(self) -> Floats:
        """The times at which the baseline rises."""
        return np.append(self.times[np.diff(self.h, prepend=-np.inf) > 0], self.infinite_from)

    def risk(
        self, covariates: Floats, coef: Floats, r: float, times: Floats, since: Floats, level: float
    ) -> Floats:
        """P(onset ≤ time | event-free at `since`) and its bounds, (3, patients, times).

        `times` and `since` are as in `Horizons`. Where the baseline does not rise between the two
        the estimate is 0, and the upper bound is that of the next jump.
        """
        p, last = len(coef), len(self.times) - 1
        z = covariates - self.centre
        eta = (z @ coef)[:, None]
        s, t = (np.searchsorted(self.times, x, side="right") - 1 for x in (since, times))
        h_since = np.where(s < 0, -np.inf, self.h[s])
        rises = np.searchsorted(self.h, h_since, side="right")
        flat, exhausted = t < rises, rises > last
        t = np.minimum(np.maximum(t, rises), last)
        h_since = np.where(exhausted, -np.inf, h_since)
        s = s.clip(min=0)

        log_w, a, b = log_exposure(self.h[t], h_since, eta, r)
        variance = (
            a**2 * self._between(t, t)
            + 2 * a * b * self._between(s, t)
            + b**2 * self._between(s, s)
            + 2 * (a + b) * (a * self._with_beta(z, t) + b * self._with_beta(z, s))
            + (a + b) ** 2 * np.sum(z @ self.covariance[:p, :p] * z, axis=1, keepdims=True)
        )
        out = risk_bounds(log_w, variance, r, level)
        out[:2] *= ~flat
        out[2] = np.where(exhausted, 1.0, out[2])
        out[::2] = np.where(times >= self.infinite_from, 1.0, out[::2])
        return out * ((times > since) & ((times > 0) | ~flat))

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
        return line + (i == j) * f * (1 - g) * (c[i, i] - 2 * c[i, i1] + c[i1, i1])

    def _with_beta(self, z: Floats, k: Ints) -> Floats:
        """Cov(z'β, h_k)."""
        i, i1, f = self._place(k)
        rows = self.covariance[:, : z.shape[1]]
        cross = (1 - f[..., None]) * rows[i] + f[..., None] * rows[i1]
        return np.einsum("...p,...kp->...k", z, cross)
