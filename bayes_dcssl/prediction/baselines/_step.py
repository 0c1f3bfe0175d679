"""A step baseline, with its covariance."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints

# With this many nodes, intervals between them are within 3% of the exact ones.
_MAX_NODES = 256
# Support points times nodes: 800 MB. Huge supports get fewer nodes, but never too few for a curve.
_MAX_ENTRIES, _MIN_NODES = 1e8, 24
# The variance of h changes fastest in this share of the support at each end, which gets a quarter
# of the nodes.
_EDGE = 1 / 8
# The nodes that the strata share, so that many strata do not make a saved fit huge.
_NODES_IN_ALL = 1024
# Past its end, a grid's points grow by this factor, until they are a hundred times as late.
_GROWTH, _MOST_BEYOND = 1.01, 460


def choose_nodes(n_support: int, n_strata: int = 1) -> Ints:
    """Support points at which to keep the covariance of h: all, or a grid dense at both ends."""
    most = min(_MAX_ENTRIES / n_support / n_strata, _NODES_IN_ALL / n_strata)
    most = int(np.clip(most, _MIN_NODES, _MAX_NODES))
    if n_support <= most:
        return np.arange(n_support)
    edge = np.geomspace(1, _EDGE * n_support, most // 4) - 1
    even = np.linspace(0, n_support - 1, most // 2)
    return np.unique(np.concatenate([edge, even, n_support - 1 - edge]).round().astype(int))


def continued(grid: Floats, latest: float) -> Floats:
    """A grid that reaches `latest`. No point depends on that, so no risk depends on other times."""
    count = np.log(max(latest / grid[-1], 1.0)) / np.log(_GROWTH)
    return np.append(grid, grid[-1] * _GROWTH ** np.arange(1, min(count, _MOST_BEYOND) + 1))


@saved("times", "h", "infinite_from", "centre", "nodes", "covariance")
@dataclass(frozen=True)
class StepBaseline:
    """A step baseline: h = log Λ at `times` and `centre`, and the covariance of (β, h[nodes]).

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

    def rising(self, since: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The first finite jump after `since`, or inf, and the end of a period that holds it."""
        following = np.searchsorted(self.h, self.h_at(np.minimum(since, self.times[-1])), "right")
        first = np.append(self.times, np.inf)[following]
        return first, np.minimum(np.maximum(time, first), self.times[-1])

    def grid(self, latest: float) -> Floats:
        """Times at each node and just before it, over which to integrate against this curve."""
        times = np.append(self.times[self.nodes], self.infinite_from)
        times = times[times <= latest]
        return np.column_stack([np.nextafter(times, -np.inf), times]).ravel()

    def h_at(self, times: Floats) -> Floats:
        k = self._index(times)
        return np.where(times < self.infinite_from, np.where(k < 0, -np.inf, self.h[k]), np.inf)

    def gradient(self, times: Floats) -> tuple[Ints, Floats]:
        """The nodes on which h depends at some times, and its derivatives, (nodes, times)."""
        along = self._along(times)
        first = int(along.min(initial=len(self.nodes)))
        places = np.arange(first, np.ceil(along.max(initial=0)) + 1, dtype=int)
        return places, (1 - np.abs(along - places[:, None])).clip(min=0)

    def roughness(self, s: Floats, t: Floats, at_s: Floats, at_t: Floats) -> Floats | float:
        """The variance of ``at_s * h(s) + at_t * h(t)`` that the nodes do not show."""
        if len(self.nodes) == len(self.times):
            return 0.0
        (f, i), (g, j) = np.modf(self._along(s)), np.modf(self._along(t))
        covariance = self.covariance[len(self.centre) :, len(self.centre) :]
        own = np.diag(covariance)
        rises = np.append(own[1:] + own[:-1] - 2 * np.diag(covariance, 1), 0.0)
        early, late = at_s * f * rises[i.astype(int)], at_t * (1 - g) * rises[j.astype(int)]
        return early * (at_s * (1 - f) + 2 * (i == j) * at_t * (1 - g)) + late * at_t * g

    def _index(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right") - 1

    def _along(self, times: Floats) -> Floats:
        """The place of each time among the nodes."""
        return np.interp(self._index(times), self.nodes, np.arange(len(self.nodes)))
