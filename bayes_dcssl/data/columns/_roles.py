"""The ways to name an onset's columns, and the part that each column of a table plays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._table import check_name
from bayes_dcssl.data.columns._status import RIGHT
from bayes_dcssl.data.times._words import words_of


@dataclass(frozen=True)
class Interval:
    """An onset known to lie in (lower, upper], given as the names of two columns.

    Equal bounds are an exact time. A lower bound that is 0 or blank is left censoring, and an
    upper bound that is blank or infinite is right censoring. Both blank is an unreviewed chart.

    Parameters
    ----------
    lower : str
        The last time the patient was known to be event-free.
    upper : str
        The first time the patient was known to have had the onset.
    """

    lower: str
    upper: str


Event = str | tuple[str, str] | Interval


@dataclass(frozen=True)
class Roles:
    """The part that each of a table's columns plays, as `Cohort` is told them."""

    events: Sequence[Event]
    window: tuple[str, str] | None = None
    labeled: str | None = None
    entry: str | None = None
    death: str | None = None
    alive_until: str | None = None

    def __post_init__(self) -> None:
        if self.window is not None and not _is_pair(self.window):
            raise DataError(
                f"window must name two columns, first and last visit, not {self.window!r}."
            )
        for event in self.events:
            if not (isinstance(event, str | Interval) or _is_pair(event)):
                raise DataError(
                    "An outcome or surrogate is a time column, a (time, status) pair of columns, "
                    f"or Interval(lower, upper), not {event!r}."
                )
        for name in [*self.times, *self.others]:
            check_name(name)

    @property
    def onsets(self) -> list[str]:
        """The columns in which `codes` may explain words."""
        return [
            x if isinstance(x, str) else x[0] for x in self.events if not isinstance(x, Interval)
        ]

    @property
    def bounds(self) -> list[str]:
        return [name for x in self.events if isinstance(x, Interval) for name in (x.lower, x.upper)]

    @property
    def statuses(self) -> list[str]:
        return [x[1] for x in self.events if isinstance(x, tuple | list)]

    @property
    def times(self) -> list[str]:
        rest = [name for name in (self.entry, self.death, self.alive_until) if name is not None]
        return [*(self.window or ()), *self.onsets, *self.bounds, *rest]

    @property
    def starts(self) -> list[str]:
        """Any first visit and entry."""
        return [x for x in (self.window and self.window[0], self.entry) if x is not None]

    @property
    def others(self) -> list[str]:
        """The columns that hold no times: the statuses, and any that marks the reviewed charts."""
        return self.statuses if self.labeled is None else [*self.statuses, self.labeled]

    def words(self, codes: Mapping[Any, str] | None) -> dict[str, dict[str, int]]:
        """For each column of times, what the words that may stand in it mean."""
        words = words_of(codes, has_statuses=bool(self.statuses))
        out: dict[str, dict[str, int]] = {name: {} for name in self.times}
        if self.death is not None:
            out[self.death] = {word: x for word, x in words.items() if x == RIGHT}
        return out | dict.fromkeys(self.onsets, words)


def _is_pair(names: Any) -> bool:
    return isinstance(names, tuple | list) and len(names) == 2
