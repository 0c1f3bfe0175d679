"""Censored times as arrays: the one form in which the numerical code sees them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is known of each patient's onset: it lies in (lower, upper].

    Attributes
    ----------
    lower, upper : ndarray
        Equal for an exact time. ``lower`` is −inf for a left-censored patient, and ``upper`` is
        +inf for a right-censored one.
    exact, left, right, interval : ndarray of bool
        The status of each patient.
    time : ndarray
        The paper's X: the lower bound for a right-censored patient, otherwise the upper.
    """

    lower: Floats
    upper: Floats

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
        return type(self)(self.lower[rows], self.upper[rows])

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
