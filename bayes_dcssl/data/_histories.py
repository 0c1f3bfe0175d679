"""What charts and a registry of deaths show of each patient's course, as arrays."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Index, Mask
from bayes_dcssl.data._outcome import Outcome

# Deaths in gaps matter to a risk if there are so many, and they are this share of the deaths of
# those who were event-free when last seen.
_LEAST_IN_GAPS, _SHARE_IN_GAPS = 5, 0.05


@saved("start", "first", "lower", "upper", "end", "died")
@dataclass(frozen=True, eq=False)
class Histories:
    """Event histories in the illness-death model.

    Each patient was well at `start`, and is in the cohort because they were alive at `first`. Their
    onset lies in (lower, upper], as in `Outcome`, and at `end` they `died` or were last known to be
    alive. Where `upper` is infinite there may be no onset, or an unseen one in the gap from `lower`
    to `end`.
    """

    start: Floats
    first: Floats
    lower: Floats
    upper: Floats
    end: Floats
    died: Mask

    @classmethod
    def of(cls, outcome: Outcome, first: Floats, end: Floats, died: Mask) -> Self:
        """The histories of some records. One not known to be well at entry has no length."""
        start = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
        idle = (outcome.time < start) | (np.maximum(end, outcome.time) <= start)
        if outcome.entry is not None:
            idle |= outcome.upper <= start
        times = (first, outcome.lower, np.maximum(end, outcome.time))
        first, lower, end = (np.where(idle, start, np.maximum(x, start)) for x in times)
        return cls(start, first, lower, np.where(idle, np.inf, outcome.upper), end, died & ~idle)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Index | Mask) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(cls)))

    @property
    def counted(self) -> Mask:
        return self.end > self.start

    @property
    def ill(self) -> Mask:
        """Whether an onset is known."""
        return self.upper < np.inf

    @property
    def died_in_gap(self) -> Mask:
        """Whether they died some time after they were last seen to be event-free."""
        return self.died & ~self.ill & (self.end > self.lower)

    @property
    def has_many_gap_deaths(self) -> bool:
        least = max(_LEAST_IN_GAPS, _SHARE_IN_GAPS * np.sum(self.died & ~self.ill))
        return bool(self.died_in_gap.sum() >= least)

    @property
    def deaths(self) -> Outcome:
        """Death, with an onset or without, from the first visit."""
        return Outcome(self.end, np.where(self.died, self.end, np.inf), self.first)

    def until(self, times: Floats) -> Self:
        """What is known by some times, none of which precedes a first visit or a death."""
        times = np.maximum(times, self.first)
        lower, end = np.minimum(self.lower, times), np.minimum(self.end, times)
        upper = np.where(self.upper <= times, self.upper, np.inf)
        return replace(self, lower=lower, upper=upper, end=end)

    def untied(self) -> Self:
        """If most dated onsets are tied, each as the step of their grid that ends with it.

        A smooth risk by day 15 then has all of that day's onsets, as a step one does.
        """
        exact = self.lower == self.upper
        times = np.unique(self.upper[exact])
        if not 1 < len(times) <= exact.sum() / 2:
            return self
        earlier = np.maximum(self.lower - np.diff(times).min(), self.first)
        return replace(self, lower=np.where(exact, np.minimum(earlier, self.lower), self.lower))

    def with_onset(self, lower: Floats, upper: Floats | float) -> Self:
        return replace(self, lower=lower, upper=np.broadcast_to(upper, len(self)))

    def until_first(self) -> Self:
        """The histories that say only that each patient was alive at `first`."""
        alive = replace(self, end=self.first, died=np.zeros(len(self), dtype=bool))
        return alive.with_onset(self.start, np.inf)
