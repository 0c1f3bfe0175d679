"""The stretches of time over which patients' covariates are constant.

Under proportional hazards, a patient's log-likelihood is a sum over their stretches, each of which
is entered at its start. This is the counting-process form.

References
----------
Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Index, Ints, Mask
from bayes_dcssl.data._outcome import Outcome

# Stands in for an infinite Λ, so that the rise between two such values is 0.
_HUGE = 1e150


@saved("start")
@dataclass(frozen=True, eq=False)
class Stretches:
    """Each patient's stretches in turn, by their `start`, which is −inf for a patient's first.

    A stretch runs from just after its start up to the next. If `start` is None, each patient has
    one, and every method leaves its argument as it is.
    """

    start: Floats | None = None

    def __bool__(self) -> bool:
        return self.start is not None

    def __getitem__(self, patients: Index | Mask) -> "Stretches":
        return self if self.start is None else Stretches(self.start[self.of(patients)])

    @cached_property
    def first(self) -> Any:
        """The place of each patient's first stretch."""
        return slice(None) if self.start is None else np.flatnonzero(self.start == -np.inf)

    @cached_property
    def patient(self) -> Any:
        """The patient of each stretch."""
        return slice(None) if self.start is None else np.cumsum(self.start == -np.inf) - 1

    @cached_property
    def stop(self) -> Floats:
        assert self.start is not None
        following = np.roll(self.start, -1)
        return np.where(following == -np.inf, np.inf, following)

    @cached_property
    def _counts(self) -> Ints:
        return np.bincount(self.patient)

    def of(self, patients: Index | Mask) -> Any:
        """The places of some patients' stretches."""
        if self.start is None:
            return patients
        counts = self._counts[patients]
        shifts = self.first[patients] - (np.cumsum(counts) - counts)
        return np.repeat(shifts, counts) + np.arange(counts.sum())

    def at(self, times: Floats) -> Any:
        """The place of the stretch that holds each patient's time."""
        if self.start is None:
            return slice(None)
        return self.first + (self.total(self.start < self.repeat(times)) - 1).clip(min=0)

    def repeat(self, values: Any) -> Any:
        """Each patient's value, if there are any, for each of their stretches."""
        return values if self.start is None or values is None else values[self.patient]

    def total(self, values: Any, axis: int = 0) -> Any:
        """The sum of each patient's values."""
        return values if self.start is None else np.add.reduceat(values * 1, self.first, axis)

    def mean(self, values: Floats) -> Floats:
        """The mean of each patient's rows."""
        return values if self.start is None else self.total(values) / self._counts[:, None]

    def split(self, outcome: Outcome) -> Outcome:
        """What each stretch shows. An onset is in the one that holds its upper bound.

        One that starts after the record's end says nothing, and is right-censored at its entry.
        """
        if self.start is None:
            return outcome
        own = self.repeat(outcome)
        entry = self.start if own.entry is None else np.maximum(self.start, own.entry)
        lower = np.where(own.time <= self.stop, own.lower, self.stop)
        upper = np.where((entry < own.upper) & (own.upper <= self.stop), own.upper, np.inf)
        return Outcome(np.maximum(lower, entry), upper, entry, own.stratum)


class PathHazard:
    """Patients' cumulative hazards ∫ exp(η) dΛ, where η changes between `stretches`.

    `relative` is exp(η) in each, and `at_start` is Λ at its start. They may have leading axes, as
    for posterior draws.
    """

    def __init__(self, stretches: Stretches, relative: Floats, at_start: Floats) -> None:
        self._stretches, self._relative = stretches, relative
        self._at_start = at_start = np.minimum(at_start, _HUGE)
        self._is_last = stretches.stop == np.inf
        self._rise = np.where(self._is_last, np.inf, np.roll(at_start, -1, -1) - at_start)

    def at(self, cumulative: Floats) -> Floats:
        """Each patient's cumulative hazard, once Λ has reached their value of `cumulative`."""
        risen = (cumulative[..., self._stretches.patient] - self._at_start).clip(0, self._rise)
        return self._stretches.total(self._relative * risen, -1)

    def inverse(self, hazard: Floats) -> Floats:
        """The Λ at which each patient's cumulative hazard reaches their value of `hazard`."""
        remaining = hazard[..., self._stretches.patient] - self.accrued
        return self._stretches.total((remaining / self._relative).clip(0, self._rise), -1)

    @cached_property
    def accrued(self) -> Floats:
        """The patient's cumulative hazard at the start of each stretch."""
        whole = self._relative * np.where(self._is_last, 0.0, self._rise)
        out = np.zeros_like(whole)
        places = self._stretches.first
        while len(places := places[~self._is_last[places]] + 1):
            out[..., places] = out[..., places - 1] + whole[..., places - 1]
        return out
