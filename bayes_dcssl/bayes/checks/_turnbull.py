"""Turnbull's estimate of P(onset ≤ t), with no covariates.

References
----------
Turnbull (1976), Journal of the Royal Statistical Society B 38, 290-295.
"""

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.formula._identifiability import is_informative
from bayes_dcssl.frequentist.npmle._grid import suffix_sums
from bayes_dcssl.frequentist.npmle._solution import Solution

# Each cell then has about 2% of the onsets, and grouping moves the curve far less than that.
_EDGES = np.linspace(0, 1, 61)
# Iterations end when no risk moves by the second, which is far below its sampling error.
_ROUNDS, _TOLERANCE = 40, 3e-4


def turnbull(outcome: Outcome, times: Floats, weights: Floats | None = None) -> Floats:
    """The exact estimate, for one cohort."""
    # With an exact time as the interval just before it, the likelihood is Turnbull's for any r.
    lower = np.where(outcome.exact, np.nextafter(outcome.lower, -np.inf), outcome.lower)
    outcome = Outcome(lower, outcome.upper)
    if not is_informative(outcome):
        return (times >= outcome.upper.min()).astype(float)
    fit = Solution(outcome, np.empty((len(outcome), 0)), 1.0, weights)
    h = np.append(fit.h, -np.inf)[fit.axis.before(times, None)]
    return np.where(fit.axis.is_finite(times, None), special.expit(h), 1.0)


class GroupedTurnbull:
    """The estimate on a grid of cells, for many doubly censored cohorts at once.

    The cells alternate between the open gaps and the edges themselves, so that tied times are
    treated exactly. A time that is censored inside a gap is taken to halve it. With delayed entry,
    an onset between entry and the first visit is taken at that visit.
    """

    def __init__(self, seen: Floats, times: Floats, entry: Floats | None, weights: Floats) -> None:
        self._weights = weights
        self._edges = np.union1d(np.quantile(seen, _EDGES, method="lower"), times)
        self._wanted = self._cell(times)
        self._size = 2 * len(self._edges) + 1
        self._entries = 0 if entry is None else np.bincount(self._cell(entry), weights, self._size)

    def _cell(self, times: Floats) -> Ints:
        place = np.searchsorted(self._edges, times)
        return 2 * place + (self._edges.take(place, mode="clip") == times)

    def kinds(self, outcome: Outcome) -> Ints:
        """Each record's status and cell, as one number."""
        return self._cell(outcome.time) + self._size * (outcome.left + 2 * outcome.right)

    def __call__(self, kinds: Ints) -> Floats:
        """The risks at the times, for each row of `kinds`.

        Each round shares the left-censored among the cells before them, and takes Kaplan and
        Meier's estimate.
        """
        counts = np.array([np.bincount(row, self._weights, 3 * self._size) for row in kinds])
        exact, left, right = np.split(counts, 3, axis=1)
        right -= self._entries
        later = np.where(np.arange(self._size) % 2, 0.0, 0.5)
        mass = exact + left
        risk = np.cumsum(mass, axis=1)
        for _ in range(_ROUNDS):
            share = left / np.maximum(risk - later * mass, TINY)
            onsets = exact + mass * (suffix_sums(share) - later * share)
            hazard = onsets / np.maximum(suffix_sums(onsets + right) - later * right, onsets + TINY)
            previous, risk = risk, 1 - np.cumprod(1 - hazard, axis=1)
            mass = np.diff(risk, axis=1, prepend=0.0)
            if np.abs(risk - previous).max() < _TOLERANCE:
                break
        return risk[:, self._wanted]
