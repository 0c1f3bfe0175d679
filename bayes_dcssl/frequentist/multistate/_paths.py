"""Gauss-Legendre quadrature over the time of an unseen onset."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._histories import Histories

MOST_NODES = 64


@dataclass(frozen=True)
class Quadrature:
    """The number of `nodes` for each history.

    From time 0 they are even in t^(1 / power), which smooths a hazard that is infinite there.
    """

    nodes: Ints
    power: float = 1.0


@dataclass(frozen=True)
class Paths:
    """The complete paths that some histories allow. A history's probability is the sum of theirs.

    A path stops being well at `time`, because it falls `ill` or because its history ends. The paths
    of each `history` lie together, from its place among the `starts`.
    """

    history: Ints
    starts: Ints
    time: Floats
    ill: Mask
    log_weight: Floats

    @classmethod
    def of(cls, histories: Histories, nodes: Ints, power: float) -> Self:
        """A path for each node of an interval, and one for an exact onset or for none."""
        lower, upper = histories.lower, np.minimum(histories.upper, histories.end)
        nodes = np.where(upper > lower, nodes, 0)
        counts = nodes + (~histories.ill | (upper == lower))
        history = np.repeat(np.arange(len(counts)), counts)
        starts = np.cumsum(counts) - counts
        n_nodes = nodes[history]
        place = np.arange(len(history)) - starts[history]
        along, log_weight = _rules()[:, n_nodes, place]
        is_node = place < n_nodes
        lower, upper = lower[history], upper[history]
        if power > 1:
            powers = np.where(is_node & (lower == 0), power, 1.0)
            log_weight = log_weight + np.log(powers) + (powers - 1) * np.log(along)
            along = along**powers
        log_weight += np.log(np.where(is_node, upper - lower, 1.0))
        time = lower + along * (upper - lower)
        return cls(history, starts, time, is_node | histories.ill[history], log_weight)

    def total(self, values: Floats) -> Floats:
        """The sums over each history's paths."""
        return np.bincount(self.history, values, len(self.starts))

    def sums(self, weights: Floats) -> sparse.csr_array:
        """The matrix that takes weighted sums over each history's paths."""
        count = len(self.time)
        parts = weights, np.arange(count), np.append(self.starts, count)
        return sparse.csr_array(parts, (len(self.starts), count))


@cache
def _rules() -> Floats:
    """By the number of nodes, each one's place in (0, 1) and its log weight, and then the end."""
    out = np.zeros((2, MOST_NODES + 1, MOST_NODES + 1))
    out[0] = 1.0
    for count in range(1, MOST_NODES + 1):
        x, weights = special.roots_sh_legendre(count)
        out[:, count, :count] = x, np.log(weights)
    return out
