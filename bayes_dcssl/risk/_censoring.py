"""Ḡ, the chance of still being followed: the reverse Kaplan-Meier curve, and its influence.

Patients join the curve when their follow-up starts. Where the chance depends on what is known of
them, each group of like patients has a curve of its own.
"""

import numpy as np
from scipy import sparse

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.risk._follow_up import FollowUp

# A group is halved if the log-rank statistic between its halves is above this.
_CLEARLY = 2.0
# A curve from fewer patients is too rough to divide by.
_LEAST_GROUP = 100
# The test needs no finer a clock than this many steps.
_STEPS = 256
# Where everyone at risk is lost, this keeps the logarithm of the curve finite.
_MOST_HAZARD = 1 - 1e-9

Rows = Ints | slice


class Censoring:
    """The curves, on a period's clock. `predictors` are the columns that may split the patients."""

    def __init__(self, follow_up: FollowUp, start: Floats, predictors: list[Floats]) -> None:
        end, weights = follow_up.end, follow_up.weights
        self._weights, self.from_charts = weights, follow_up.from_charts
        self._lost = follow_up.lost & (end < follow_up.seen_past) & (end >= start) & (weights > 0)
        self._times = np.unique(end[self._lost])
        # At a tie, those who stop for another reason leave first.
        opens = np.searchsorted(self._times, start)
        closes = np.maximum(np.searchsorted(self._times, end) + self._lost, opens)
        group = _groups(opens, closes, self._lost, weights > 0, predictors)
        # The curves lie end to end on one axis, with a step at each group's own times.
        self._offset = group * (len(self._times) + 1)
        self._steps = np.unique((self._offset + closes - 1)[self._lost])
        self._opens, self._closes = (
            np.searchsorted(self._steps, self._offset + x) for x in (opens, closes)
        )
        self._at_risk = self._while_open(slice(None), self._closes, weights)
        losses = np.bincount(self._closes[self._lost] - 1, weights[self._lost], len(self._steps))
        self._hazard = np.minimum(losses / self._at_risk, _MOST_HAZARD)
        self._log_chance = np.append(0.0, np.cumsum(np.log1p(-self._hazard)))

    def place(self, times: Floats, rows: Rows = slice(None)) -> Ints:
        """Where on the axis each patient is, just before a time of their own."""
        among_all = self._offset[rows] + np.searchsorted(self._times, times)
        return np.maximum(np.searchsorted(self._steps, among_all), self._opens[rows])

    def chance(self, place: Ints, rows: Rows = slice(None)) -> Floats:
        return np.exp(self._log_chance[place] - self._log_chance[self._opens[rows]])

    def influence(self, terms: list[tuple[Rows, Ints, Floats]], rows: Ints) -> Floats:
        """What `rows` do to some sums by their part in Ḡ, for each unit of their weight.

        A term is some rows, the places at which each was divided by Ḡ, and their values then,
        with a column for each sum.
        """
        pull = sum(self._while_open(*term) for term in terms)
        pull = pull / (self._at_risk * (1 - self._hazard))[:, None]
        nothing = np.zeros((1, pull.shape[1]))
        expected = np.vstack([nothing, np.cumsum(pull * self._hazard[:, None], axis=0)])
        opens, closes = self._opens[rows], self._closes[rows]
        own = np.vstack([nothing, pull])[closes] * self._lost[rows, None]
        return (own - expected[closes] + expected[opens]) * (self._weights[rows, None] > 0)

    def _while_open(self, rows: Rows, closes: Ints, values: Floats) -> Floats:
        """At each step, the sum of `values` over the patients who have started and not closed."""
        n = len(closes)
        signs = np.outer(closes > self._opens[rows], [1.0, -1.0]).ravel()
        ends = np.column_stack([self._opens[rows], closes]).ravel()
        shape = len(self._steps) + 1, n
        changes = sparse.csc_array((signs, ends, np.arange(0, 2 * n + 1, 2)), shape=shape)
        return np.cumsum(changes @ values, axis=0)[:-1]


def _groups(opens: Ints, closes: Ints, lost: Mask, known: Mask, predictors: list[Floats]) -> Ints:
    """Each patient's group, found by halving at medians for as long as the halves differ."""
    width = 1 + closes.max(initial=0) // _STEPS
    # In coarse steps, with the step of a loss counted as time at risk.
    opens, closes = opens // width, np.where(lost, (closes - 1) // width + 1, closes // width)
    group, waiting = np.zeros(len(lost), dtype=np.int64), [np.arange(len(lost))]
    while waiting:
        rows = waiting.pop()
        group[rows] = rows[0]
        if len(seen := rows[known[rows]]) < 2 * _LEAST_GROUP:
            continue
        first, last, gone = opens[seen], closes[seen], lost[seen]
        changes = np.bincount(first, minlength=_STEPS + 2) - np.bincount(last, minlength=_STEPS + 2)
        losses = np.bincount(last[gone] - 1, minlength=_STEPS + 2)
        hazard = np.append(0.0, np.cumsum(losses / np.maximum(np.cumsum(changes), 1)))
        expected = hazard[last] - hazard[first]
        best, halves = _CLEARLY, []
        for column in predictors:
            x = column[rows]
            cut = np.median(x[known[rows]])
            low = x <= cut if np.mean(x > cut) >= np.mean(x < cut) else x < cut
            side = low[known[rows]]
            if min(side.sum(), (~side).sum()) >= _LEAST_GROUP:
                below, total = expected @ side, max(expected.sum(), TINY)
                spread = np.sqrt(max(below * (total - below) / total, 1.0))
                if (z := abs(np.sum(gone & side) - below) / spread) > best:
                    best, halves = z, [rows[low], rows[~low]]
        waiting += halves
    return group
