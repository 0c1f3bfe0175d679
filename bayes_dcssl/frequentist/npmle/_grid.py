"""Where the NPMLE's baseline may jump, and where each patient's bounds fall among those times."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Contributions, Outcome
from bayes_dcssl.frequentist.npmle._axis import Axis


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
    """The times that the likelihood depends on, called *ends*, in six runs.

    A patient has one end, two if onset lies in an interval, or none if the record says nothing
    (right-censored before the first candidate, say). `opens` and `closes` hold the lower and
    upper ends of the intervals, patient for patient. Delayed entry adds one more.
    """

    axis: Axis
    row: Ints  # the patient of each end
    position: Ints  # the last candidate at or before each end
    exact: slice
    right: slice
    left: slice
    opens: slice
    closes: slice
    entries: slice

    @classmethod
    def build(cls, outcome: Outcome) -> "Grid":
        everyone = np.arange(len(outcome))
        edges = [0]
        candidates, pieces = [], []
        for rows in outcome.by_stratum():
            rows = rows if outcome.entry is None else everyone[rows][outcome.counted[rows]]
            part, patients = outcome[rows], everyone[rows]
            times, infinite_from = candidate_times(part)
            candidates.append((times, infinite_from))
            if len(times):
                runs = [
                    (patients[own], np.searchsorted(times, at, "right") + edges[-1] - 1)
                    for own, at in _runs(part, times[0], infinite_from)
                ]
                pieces.append(runs)
            edges.append(edges[-1] + len(times))
        if not pieces:
            raise np.linalg.LinAlgError("no onset precedes a time at which anyone is event-free")
        by_run = list(zip(*pieces, strict=True))
        stops = np.cumsum([sum(len(own) for own, _ in run) for run in by_run]).tolist()
        row, position = (np.concatenate([x[k] for run in by_run for x in run]) for k in range(2))
        all_times, infinite = zip(*candidates, strict=True)
        axis = Axis(np.concatenate(all_times), np.array(edges), np.array(infinite))
        return cls(axis, row, position, *map(slice, [0, *stops[:-1]], stops))

    @property
    def has_entries(self) -> bool:
        return self.entries.stop > self.entries.start

    @property
    def has_intervals(self) -> bool:
        return self.opens.stop > self.opens.start

    def total(self, values: Floats, run: slice = slice(None)) -> Floats:
        """Sum `values`, one for each end of `run`, by candidate."""
        return np.bincount(self.position[run], values, len(self.axis)).astype(float, copy=False)

    def least_support(self) -> Mask:
        """The exact times, and few enough other candidates to leave no patient impossible."""
        support = self.axis.is_first.copy()
        support[self.position[self.exact]] = True
        opens, closes = self.position[self.opens], self.position[self.closes]
        so_far = np.cumsum(support)
        empty = so_far[opens] == so_far[closes]
        size = len(support)
        # Greedily: after each new support point, the earliest close of an interval that opens there
        # or later. The walk takes one step for each point that it adds, not for each patient.
        earliest = np.full(size + 1, size)
        np.minimum.at(earliest, opens[empty], closes[empty])
        following = np.minimum.accumulate(earliest[::-1])[::-1]
        point = following[0]
        while point < size:
            support[point] = True
            point = following[point]
        return support


def _runs(outcome: Outcome, first: float, infinite_from: float) -> list[tuple[Ints, Floats]]:
    """The patients and times of one stratum's ends. Sorted, they are faster to pass over."""
    terms = Contributions.of(outcome, lambda t, _: t >= first, lambda t, _: t < infinite_from)
    lower, upper, entry = outcome.lower, outcome.upper, outcome.entry

    def in_order(mask: Mask, bound: Floats) -> tuple[Ints, Floats]:
        rows = np.flatnonzero(mask)
        values = bound[rows]
        order = np.argsort(values)
        return rows[order], values[order]

    closes = in_order(terms.interval, upper)
    return [
        in_order(terms.exact, upper),
        in_order(terms.right, lower),
        in_order(terms.left, upper),
        (closes[0], lower[closes[0]]),
        closes,
        in_order(terms.entered, lower if entry is None else entry),
    ]


def suffix_sums(values: Floats) -> Floats:
    """Sums from each entry to the last, along the last axis."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
