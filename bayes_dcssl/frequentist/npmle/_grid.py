"""Where the NPMLE's baseline may jump, and where each patient's bounds fall among those times."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome


def candidate_times(outcome: Outcome) -> tuple[Floats, float]:
    """The times at which a finite jump can help, and the time of the infinite jump (or inf).

    The paper allows jumps at exact times only, which gives likelihood zero to a patient who is
    left-censored before all of them. Any upper bound is a candidate, unless nobody was last seen
    event-free since the bound before it: that earlier one then serves everyone at least as well.
    A jump after the last time anyone was seen event-free costs nothing, so it is infinite.
    """
    uppers = np.unique(outcome.upper[~outcome.right])
    lowers = np.sort(outcome.lower[~outcome.left])
    n_before = np.searchsorted(lowers, uppers)
    useful = np.diff(n_before, prepend=-1) > 0
    useful[np.searchsorted(uppers, np.sort(outcome.upper[outcome.exact]))] = True
    times = uppers[useful]
    if len(times) and n_before[useful][-1] == len(lowers):
        return times[:-1], float(times[-1])
    return times, np.inf


@dataclass(frozen=True)
class Grid:
    """The bounds that the likelihood depends on, called *ends*, in five runs sorted by time.

    A patient has one end, two if onset lies in an interval, or none if the record says nothing
    (right-censored before the first candidate, say). `opens` and `closes` hold the lower and
    upper ends of the intervals, patient for patient.
    """

    times: Floats
    infinite_from: float
    row: Ints  # the patient of each end
    position: Ints  # the last candidate at or before each end
    exact: slice
    right: slice
    left: slice
    opens: slice
    closes: slice

    @classmethod
    def build(cls, outcome: Outcome) -> "Grid":
        times, infinite_from = candidate_times(outcome)
        if not len(times):
            raise np.linalg.LinAlgError("no onset precedes a time at which anyone is event-free")
        lower, upper, exact = outcome.lower, outcome.upper, outcome.exact
        has_lower, has_upper = lower >= times[0], upper < infinite_from

        def in_order(mask: Mask, bound: Floats) -> tuple[Ints, Floats]:
            rows = np.flatnonzero(mask)
            values = bound[rows]
            order = np.argsort(values)
            return rows[order], values[order]

        closes = in_order(has_lower & has_upper & ~exact, upper)
        runs = [
            in_order(exact, upper),
            in_order(has_lower & ~has_upper, lower),
            in_order(~has_lower & has_upper, upper),
            (closes[0], lower[closes[0]]),
            closes,
        ]
        stops = np.cumsum([len(rows) for rows, _ in runs]).tolist()
        row, at = map(np.concatenate, zip(*runs, strict=True))
        position = np.searchsorted(times, at, side="right") - 1
        return cls(times, infinite_from, row, position, *map(slice, [0, *stops[:-1]], stops))

    @property
    def has_intervals(self) -> bool:
        return self.opens.stop > self.opens.start

    def total(self, values: Floats, run: slice = slice(None)) -> Floats:
        """Sum `values`, one for each end of `run`, by candidate."""
        return np.bincount(self.position[run], values, len(self.times)).astype(float, copy=False)

    def least_support(self) -> Mask:
        """The exact times, and few enough other candidates to leave no patient impossible."""
        support = np.zeros(len(self.times), dtype=bool)
        support[0] = support[self.position[self.exact]] = True
        opens, closes = self.position[self.opens], self.position[self.closes]
        so_far = np.cumsum(support)
        empty, size = so_far[opens] == so_far[closes], len(support)
        # Greedily: after each new support point, the earliest close of an interval that opens there
        # or later. The walk takes one step for each point that it adds, not for each patient.
        earliest = np.full(size + 1, size)
        np.minimum.at(earliest, opens[empty], closes[empty])
        following, point = np.minimum.accumulate(earliest[::-1])[::-1], 0
        while (point := following[point]) < size:
            support[point] = True
        return support


def suffix_sums(values: Floats) -> Floats:
    """Sums from each entry to the last, along the last axis."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
