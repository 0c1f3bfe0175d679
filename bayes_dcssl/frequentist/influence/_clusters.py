"""Clusters of charts, and what their pairs add to a covariance.

References
----------
Liang and Zeger (1986), Biometrika 73, 13-22.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each chart's cluster, and how the charts of one were drawn.

    `apart` is the product of two charts' chances of review over the chance of both. It is 1 if
    they were drawn one by one, and their common chance if whole clusters were. That is the share of
    their covariance that is the cohort's own, and which no control can remove.
    """

    codes: Ints
    apart: float = 1.0

    @classmethod
    def of(cls, codes: Ints, labeled: Ints, probability: Floats) -> Self:
        """The clusters of the `labeled` rows, given the whole cohort's `codes`.

        `apart` is the cohort's pairs, over those that its charts stand for if drawn one by one.
        """
        sizes, weights = np.bincount(codes), 1 / probability
        pairs = np.sum(np.bincount(codes[labeled], weights) ** 2) - weights @ weights
        return cls(codes[labeled], min(sizes @ (sizes - 1.0) / max(pairs, 1.0), 1.0))

    def total(self, values: Floats) -> Floats:
        """The sum over each cluster's charts, in the order of their codes."""
        return self._members @ values

    def pairs(self, values: Floats) -> Floats:
        """The sum of products over every two charts of one cluster."""
        totals = self.total(values)
        return totals.T @ totals - values.T @ values

    def in_chunks(self, size: int) -> list[Ints]:
        """The charts, about so many at a time, with no cluster divided."""
        order = np.argsort(self.codes, kind="stable")
        codes = self.codes[order]
        return np.split(order, np.unique(np.searchsorted(codes, codes[::size]))[1:])

    def spread(self, totals: Floats) -> Floats:
        """Each chart's row of its cluster's `totals`."""
        return totals[self._places]

    @cached_property
    def _places(self) -> Ints:
        return np.unique(self.codes, return_inverse=True)[1]

    @cached_property
    def _members(self) -> sparse.csr_array:
        charts = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(charts)), (self._places, charts)))


def positive_part(matrix: Floats, variances: Floats) -> Floats:
    """A symmetric matrix less its negative eigenvalues, in the units of some variances."""
    known = np.isfinite(variances) & (variances > TINY)
    own = np.ix_(known, known)
    sd = np.sqrt(variances[known])
    units = np.outer(sd, sd)
    values, vectors = np.linalg.eigh(matrix[own] / units)
    out = matrix.copy()
    out[own] = (vectors * values.clip(min=0)) @ vectors.T * units
    return out
