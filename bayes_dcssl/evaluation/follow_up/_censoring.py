"""Ḡ, the chance of still being followed: the reverse Kaplan-Meier curve, and its influence.

Patients join the curve when their follow-up starts. Where the chance depends on what is known of
them, each group of like patients has a curve of its own.
"""

from functools import cached_property

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Index, Ints, Mask
from bayes_dcssl.evaluation.follow_up._end import FollowUp

# A group is halved if the log-rank statistic between its halves is above this.
_CLEARLY = 2.0
# A curve from fewer patients is too rough to divide by.
_LEAST_GROUP = 100
# The test and the imputation need no finer a clock than this many steps.
_STEPS = 256
# Where everyone at risk is lost, this keeps the logarithm of the curve finite.
_MOST_HAZARD = 1 - 1e-9


class CensoringDistribution:
    """The reverse Kaplan-Meier curves on a period's clock, in groups split by `predictors`."""

    def __init__(self, follow_up: FollowUp, start: Floats, predictors: list[Floats]) -> None:
        end, weights = follow_up.end, follow_up.weights
        self._weights, self.from_charts = weights, follow_up.from_charts
        self._lost = follow_up.lost & (end < follow_up.seen_past) & (end >= start) & (weights > 0)
        self._times, own = np.unique(end[self._lost], return_inverse=True)
        # At a tie, those who stop for another reason leave first.
        opens = self._before(start)
        closes = self._before(np.where(self._lost, -np.inf, end))
        closes[self._lost] = own + 1
        closes = np.maximum(closes, opens)
        self._group = _groups(opens, closes, self._lost, weights > 0, predictors)
        # The curves lie end to end on one axis, with a step at each group's own times.
        keys = self._group[self._lost] * len(self._times) + own
        self._steps, own = np.unique(keys, return_inverse=True)
        first_keys = np.arange(self._group.max() + 2) * len(self._times)
        self._edges = np.searchsorted(self._steps, first_keys)
        self._opens = self._on_axis(opens, slice(None))
        self._closes = self._on_axis(closes * ~self._lost, slice(None))
        self._closes[self._lost] = own + 1
        joins, leaves = (
            np.bincount(x, weights, len(self._steps) + 1) for x in (self._opens, self._closes)
        )
        self._at_risk = np.cumsum(joins - leaves)[:-1]
        losses = np.bincount(self._closes[self._lost] - 1, weights[self._lost], len(self._steps))
        self._hazard = np.minimum(losses / self._at_risk, _MOST_HAZARD)
        self._log_chance = np.append(0.0, np.cumsum(np.log1p(-self._hazard)))

    @cached_property
    def to_the_end(self) -> Floats:
        """Each patient's chance of being followed past the horizon."""
        return self.chance(self._edges[self._group + 1])

    def place(self, times: Floats, rows: Index = slice(None)) -> Ints:
        """Where on the axis each patient is, just before a time of their own."""
        return np.maximum(self._on_axis(self._before(times), rows), self._opens[rows])

    def roughly(self, times: Floats) -> Ints:
        """As `place` for everyone, on a coarse clock, which is enough to impute by and quicker."""
        if not len(self._times):
            return self._opens
        first, step = self._times[0], np.ptp(self._times) / _STEPS or 1.0
        counts = self._before(first + step * np.arange(_STEPS + 2))
        keys = np.arange(len(self._edges) - 1)[:, None] * len(self._times) + counts
        ticks = ((times - first) / step).clip(0, _STEPS + 1).astype(int)
        return np.maximum(np.searchsorted(self._steps, keys)[self._group, ticks], self._opens)

    def chance(self, place: Ints, rows: Index = slice(None)) -> Floats:
        return np.exp(self._log_chance[place] - self._log_chance[self._opens[rows]])

    def influence(self, terms: list[tuple[Ints, Floats]], rows: Ints) -> Floats:
        """What `rows` do to some sums by their part in Ḡ, for each unit of their weight.

        A term is the places at which each of them was divided by Ḡ, and their values then, with a
        column for each sum.
        """
        places, values = (np.concatenate(each) for each in zip(*terms, strict=True))
        opens, closes = self._opens[rows], self._closes[rows]
        # The sums that are open change only at these places, of which there are few.
        marks = np.unique(np.concatenate([places, opens, closes]))
        changes = np.zeros((len(marks), values.shape[1]))
        np.add.at(changes, np.searchsorted(marks, np.tile(opens, len(terms))), values)
        np.subtract.at(changes, np.searchsorted(marks, places), values)
        open_sums = np.cumsum(changes, axis=0)
        unit = 1 / (self._at_risk * (1 - self._hazard))
        spent = np.append(0.0, np.cumsum(unit * self._hazard))[marks]
        stretches = np.diff(spent, append=spent[-1])[:, None] * open_sums
        expected = np.cumsum(stretches, axis=0) - stretches
        first, last = np.searchsorted(marks, opens), np.searchsorted(marks, closes)
        own = open_sums[last - 1] * (np.append(0.0, unit)[closes] * self._lost[rows])[:, None]
        return (own - expected[last] + expected[first]) * (self._weights[rows, None] > 0)

    def _before(self, times: Floats) -> Ints:
        """How many of the times of loss precede each. Most need no search, which is slow."""
        places = len(self._times) * (times > self._times.max(initial=-np.inf))
        inside = np.flatnonzero((times > self._times.min(initial=np.inf)) & (places == 0))
        places[inside] = np.searchsorted(self._times, times[inside])
        return places

    def _on_axis(self, counts: Ints, rows: Index) -> Ints:
        """From places among everyone's times of loss to those on each patient's own curve."""
        group, size = self._group[rows], len(self._times)
        places = self._edges[group + (counts == size)]
        inside = np.flatnonzero((counts > 0) & (counts < size))
        places[inside] = np.searchsorted(self._steps, group[inside] * size + counts[inside])
        return places


def _groups(opens: Ints, closes: Ints, lost: Mask, known: Mask, predictors: list[Floats]) -> Ints:
    """Each patient's group, found by halving at medians for as long as the halves differ."""
    width = 1 + closes.max(initial=0) // _STEPS
    # In coarse steps, with the step of a loss counted as time at risk.
    opens, closes = opens // width, np.where(lost, (closes - 1) // width + 1, closes // width)
    group = np.zeros(len(lost), dtype=np.int64)
    waiting = [(0, np.arange(len(lost)))]
    count = 1
    while waiting:
        label, rows = waiting.pop()
        group[rows] = label
        seen = rows[known[rows]]
        if len(seen) < 2 * _LEAST_GROUP:
            continue
        first, last, gone = opens[seen], closes[seen], lost[seen]
        changes = np.bincount(first, minlength=_STEPS + 2) - np.bincount(last, minlength=_STEPS + 2)
        losses = np.bincount(last[gone] - 1, minlength=_STEPS + 2)
        hazard = np.append(0.0, np.cumsum(losses / np.maximum(np.cumsum(changes), 1)))
        expected = hazard[last] - hazard[first]
        best, low = _CLEARLY, None
        for column in predictors:
            x = column[seen]
            cut = np.partition(x, len(x) // 2)[len(x) // 2]
            cut = np.nextafter(cut, np.inf) if np.sum(x > cut) > np.sum(x < cut) else cut
            side = x < cut
            if min(side.sum(), (~side).sum()) >= _LEAST_GROUP:
                below, total = expected @ side, max(expected.sum(), TINY)
                spread = np.sqrt(max(below * (total - below) / total, 1.0))
                log_rank = abs(np.sum(gone & side) - below) / spread
                if log_rank > best:
                    best, low = log_rank, column[rows] < cut
        if low is not None:
            waiting += [(label, rows[low]), (count, rows[~low])]
            count += 1
    return group
