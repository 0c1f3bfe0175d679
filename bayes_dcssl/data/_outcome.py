"""Censored times as arrays: the one form in which the numerical code sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints, Mask, StratumCodes


@saved("lower", "upper", "entry", "stratum")
@dataclass(frozen=True, eq=False)
class Outcome:
    """Censored times: each patient's onset lies in (lower, upper].

    Attributes
    ----------
    lower, upper : ndarray
        Equal for an exact time. ``lower`` is −inf for a left-censored patient, and ``upper`` is
        +inf for a right-censored one.
    entry : ndarray or None
        The time from which each patient counts, given that they were event-free then.
    stratum : ndarray of int or None
    exact, left, right, interval : ndarray of bool
        The status of each patient.
    time : ndarray
        The paper's X: the lower bound for a right-censored patient, otherwise the upper.
    """

    lower: Floats
    upper: Floats
    entry: Floats | None = None
    stratum: Ints | None = None

    @classmethod
    def censor(cls, onset: Floats, first_visit: Floats, last_visit: Floats) -> Self:
        """What a record that runs from the first visit to the last shows of `onset`."""
        left, right = onset <= first_visit, onset > last_visit
        return cls(
            np.where(left, -np.inf, np.minimum(onset, last_visit)),
            np.where(right, np.inf, np.maximum(onset, first_visit)),
        )

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Ints | Mask | slice) -> Self:
        return self.map(lambda values: values[rows])

    def map(self, function: Callable[[Any], Any]) -> Self:
        """With `function` applied to each array."""
        arrays: list[Any] = [self.lower, self.upper, self.entry, self.stratum]
        arrays = [each if each is None else function(each) for each in arrays]
        return type(self)(*arrays)

    def until(self, end: Floats) -> Self:
        """What the records show by each patient's `end`. An onset that may be later is unseen."""
        upper = np.where(self.upper <= end, self.upper, np.inf)
        lower = np.where(self.left & (upper == np.inf), 0.0, np.minimum(self.lower, end))
        return type(self)(lower, upper, self.entry, self.stratum)

    def from_entry(self, stratum: Ints | None = None) -> Self:
        """The records given that each patient is event-free at entry.

        A record that ends by then says nothing, and becomes one of being right-censored at entry.
        An interval that nobody is at risk beside is known only up to its start.
        """
        if self.entry is None:
            return type(self)(self.lower, self.upper, None, stratum)
        upper = np.where(self.upper <= self.entry, np.inf, self.upper)
        out = type(self)(np.maximum(self.lower, self.entry), upper, self.entry, stratum)
        if out.interval.any():
            for rows in out.by_stratum():
                out.upper[rows] = np.where(out[rows]._unopposed(), np.inf, out.upper[rows])
        return out

    def _unopposed(self) -> Mask:
        """The intervals that hold a time at which nobody is at risk, though some enter later.

        The likelihood would have Λ infinite there, which tells nothing and spoils all that follows.
        """
        ends = np.sort(self.upper[self.interval])
        latest = self.lower.max(initial=-np.inf, where=self.counted)
        ends = ends[(self.at_risk(ends) == 0) & (ends < latest)]
        by_lower = np.searchsorted(ends, self.lower, "right")
        by_upper = np.searchsorted(ends, self.upper, "right")
        return by_upper > by_lower

    @property
    def counted(self) -> Mask:
        """Whether a record says anything about the time after entry."""
        return np.ones(len(self), dtype=bool) if self.entry is None else self.time > self.entry

    def by_stratum(self, least: int = 0) -> list[Any]:
        """The rows of each stratum, of which there are at `least` so many."""
        return [slice(None)] if self.stratum is None else rows_by(self.stratum, least)

    def at_risk(self, times: Floats) -> Ints:
        """How many patients entered before each time and are known to be event-free until it."""
        entered = len(self) if self.entry is None else np.searchsorted(np.sort(self.entry), times)
        return entered - np.searchsorted(np.sort(self.lower), times)

    @property
    def exact(self) -> Mask:
        return self.lower == self.upper

    @property
    def left(self) -> Mask:
        return self.lower == -np.inf

    @property
    def right(self) -> Mask:
        return self.upper == np.inf

    @property
    def interval(self) -> Mask:
        return ~(self.exact | self.left | self.right)

    @property
    def time(self) -> Floats:
        return np.where(self.right, self.lower, self.upper)

    def counts(self) -> dict[str, int]:
        """How many patients have each status."""
        statuses = ("left", "exact", "interval", "right")
        return {status: int(getattr(self, status).sum()) for status in statuses}


def rows_by(places: Ints, least: int = 0) -> list[Ints]:
    """The rows that have each place, from 0 up."""
    order = np.argsort(places.astype(np.min_scalar_type(places.max(initial=0))), kind="stable")
    return np.split(order, np.cumsum(np.bincount(places, minlength=least))[:-1])


@dataclass(frozen=True, eq=False)
class Contributions:
    """The patients who give each kind of term to the likelihood. With V = Λ exp(η), these are

        exact      log(dV) − (1 + r) G(V)
        right      −G(V_lower)
        left       log(1 − exp(−G(V_upper)))
        interval   log(exp(−G(V_lower)) − exp(−G(V_upper)))
        entered    G(V_entry), in addition

    A bound at which Λ is zero or infinite is no bound, so some patients give no term.
    """

    exact: Mask
    right: Mask
    left: Mask
    interval: Mask
    entered: Mask

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        is_positive: Callable[[Floats, StratumCodes], Mask],
        is_finite: Callable[[Floats, StratumCodes], Mask],
    ) -> Self:
        """The terms of an outcome, given the times at which Λ `is_positive` and `is_finite`."""
        exact, entry, stratum = outcome.exact, outcome.entry, outcome.stratum
        lower, upper = is_positive(outcome.lower, stratum), is_finite(outcome.upper, stratum)
        entered = np.zeros_like(exact) if entry is None else is_positive(entry, stratum)
        return cls(exact, lower & ~upper, ~lower & upper, lower & upper & ~exact, entered)
