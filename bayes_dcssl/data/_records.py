"""A cohort as the rest of the package sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._changes import Changes
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.data.times._roundoff import onto, ties_of, typical, with_ties


class _Unasked(tuple[str, ...]):
    """No columns, but told apart from an empty tuple that a user gives."""


# The default of ``auxiliary=``, which stands for the columns that a cohort brings along.
ITS_OWN = _Unasked()
FIRST_VISIT = "first visit"
# The fields of `Records` that may be None, and otherwise have a value for each row.
_BY_ROW = "window", "probability", "entry", "death", "alive_until", "cluster"


@dataclass(frozen=True, eq=False)
class Records:
    """The validated arrays of a cohort.

    `outcome` has one entry for each of the `labeled` rows, and all else has one for each row.
    `death` is inf for those who lived until `alive_until`, or the last visit if that is None.
    `dating` is how any dates were read. `id` is the column that names the patients, and is then the
    index of `frame`. `auxiliary` names the columns that help to read the surrogates. `cluster`
    numbers the sets of patients who are not independent. `changes` are those of the `frame`'s
    columns. `roles` has the part that each column plays, unless it is a covariate. The
    `probability` of review was given, unless it `is_estimated`. `doubts` are those, by covariate,
    that stop only a fit which uses it.
    """

    frame: pd.DataFrame
    labeled: Ints
    outcome: Outcome
    surrogates: dict[str, Outcome]
    window: Window | None
    probability: Floats | None
    in_years: bool
    entry: Floats | None = None
    death: Floats | None = None
    dating: Dating = Dating()  # noqa: RUF009 (it is a tuple)
    id: str | None = None
    alive_until: Floats | None = None
    auxiliary: tuple[str, ...] = ()
    cluster: Ints | None = None
    changes: Changes = field(default_factory=Changes)
    labels: Labels = field(default_factory=Labels)
    roles: dict[Any, str] = field(default_factory=dict)
    is_estimated: bool = False
    doubts: dict[Any, str] = field(default_factory=dict)

    def auxiliary_columns(self, given: str | Sequence[str]) -> list[str]:
        """Those that a user named, or else the cohort's own."""
        names = [given] if isinstance(given, str) else list(given)
        if names and not self.surrogates:
            raise DataError("auxiliary= helps to read surrogates. Give the cohort surrogates= too.")
        return list(self.auxiliary) if isinstance(given, _Unasked) else names

    @property
    def weights(self) -> Floats | None:
        """Inverse probabilities of the labeled rows, with mean 1."""
        if self.probability is None:
            return None
        weights = 1 / self.probability[self.labeled]
        return weights / weights.mean()

    @property
    def first_values(self) -> pd.DataFrame:
        """The table, with any changes that came before a patient was under observation."""
        return self.changes.just_after(self.frame, np.full(1, -np.inf))

    @property
    def prevalent(self) -> Mask:
        """The labeled rows whose onset is left-censored, or in an interval by the first visit."""
        outcome = self.outcome
        if self.window is None:
            return outcome.left
        return outcome.left | ~outcome.exact & (outcome.upper <= self.window.first[self.labeled])

    @property
    def vital_end(self) -> Floats:
        """Each patient's death, or else the last time at which they are known to be alive."""
        assert self.death is not None
        alive = np.zeros(len(self.death)) if self.window is None else self.window.last
        alive = alive if self.alive_until is None else np.maximum(alive, self.alive_until)
        return np.where(self.death < np.inf, self.death, alive)

    @property
    def has_vital_follow_up(self) -> bool:
        """Whether deaths are given, and how long the living were followed for them."""
        return self.death is not None and not (self.window is None and self.alive_until is None)

    def histories(self) -> Histories | None:
        """Those of the labeled rows, or None if there is no `death`."""
        if self.death is None:
            return None
        rows = self.labeled
        first = np.zeros(len(rows)) if self.window is None else self.window.first[rows]
        return Histories.of(self.outcome, first, self.vital_end[rows], self.death[rows] < np.inf)

    def within_registry(self) -> tuple["Records", Ints]:
        """The records up to `alive_until`, and the rows that begin by then.

        A later visit shows that a patient lived, but those who did not would be missing.
        """
        until, window, rows = self.alive_until, self.window, np.arange(len(self.frame))
        if until is None or window is None or (window.last <= until).all():
            return self, rows
        cut = replace(
            self,
            outcome=self.outcome.until(until[self.labeled]),
            surrogates={name: x.until(until) for name, x in self.surrogates.items()},
            window=Window(window.first, np.minimum(window.last, until)),
        )
        return cut, rows[window.first <= until]

    def take(self, rows: Ints) -> "Records":
        """The given rows, which are in increasing order."""
        if len(rows) == len(self.frame):
            return self
        kept = np.isin(self.labeled, rows)

        def of_rows(values: Any) -> Any:
            return None if values is None else values[rows]

        return replace(
            self,
            frame=self.frame.iloc[rows],
            labeled=np.searchsorted(rows, self.labeled[kept]),
            outcome=self.outcome[kept],
            surrogates={name: surrogate[rows] for name, surrogate in self.surrogates.items()},
            changes=self.changes.take(rows),
            **{name: of_rows(getattr(self, name)) for name in _BY_ROW},
        )

    def by_stretch(self) -> "Records":
        """With each stretch as a patient, who enters at its start and is seen until its stop."""
        stretches, frame = self.changes.by_stretch(self.frame)
        if stretches.start is None:
            return self
        others = {name: stretches.repeat(getattr(self, name)) for name in _BY_ROW}
        if (window := others["window"]) is not None:
            ends = (x.clip(stretches.start, stretches.stop) for x in (window.first, window.last))
            others["window"] = Window(*ends)
        return replace(
            self,
            frame=frame,
            labeled=stretches.of(self.labeled),
            outcome=stretches[self.labeled].split(self.outcome),
            surrogates={name: stretches.split(x) for name, x in self.surrogates.items()},
            changes=Changes(),
            **others,
        )

    def with_ties(self) -> "Records":
        """With the ties of the outcome and of each surrogate restored.

        A time moves in every column at once, so a death at the end of a record stays there.
        """
        records = self
        for k in range(1 + len(self.surrogates)):
            event, changes = [records.outcome, *records.surrogates.values()][k], records.changes
            if tied := ties_of(event, changes.times[changes.times > -np.inf]):
                records = records._with_times(tied)
        return records

    def _with_times(self, change: Callable[[Floats], Floats]) -> "Records":
        window, entry, death, alive = self.window, self.entry, self.death, self.alive_until
        return replace(
            self,
            outcome=self.outcome.map(change),
            surrogates={name: x.map(change) for name, x in self.surrogates.items()},
            window=window and Window(change(window.first), change(window.last)),
            entry=None if entry is None else change(entry),
            death=None if death is None else change(death),
            alive_until=None if alive is None else change(alive),
            changes=self.changes.with_times(change),
        )

    def for_onset(self, stratum: Ints | None) -> "Records":
        """The records as a model of the onset takes them: from entry, and in their strata."""
        labeled = None if stratum is None else stratum[self.labeled]
        return replace(
            self,
            outcome=self.outcome.from_entry(labeled),
            surrogates={name: x.from_entry(stratum) for name, x in self.surrogates.items()},
        )

    def for_death(self, stratum: Ints | None) -> "Records | None":
        """The records of a model of death before onset, with death before a code as surrogate.

        Nobody who died before their first visit is in the cohort, so each enters at that visit.
        """
        if self.death is None:
            return None
        first = None if self.window is None else self.window.first
        starts = [x for x in (self.entry, first) if x is not None]
        entry = np.max(starts, axis=0) if starts else None
        own = None if entry is None else entry[self.labeled]
        seen = self.within_registry()[0]
        outcome = _death_before(seen.outcome, self.death[self.labeled], own)
        surrogates = {k: _death_before(x, self.death, entry) for k, x in seen.surrogates.items()}
        window = None
        if surrogates:
            last = next(iter(surrogates.values())).lower
            window = Window(np.zeros(len(last)), last)
        records = replace(self, outcome=outcome, surrogates=surrogates, window=window, entry=entry)
        return records.for_onset(stratum)


def _death_before(onset: Outcome, death: Floats, entry: Floats | None) -> Outcome:
    """Death, censored at the onset or at the last time without it.

    An onset that is known only by its bounds is taken at their middle.
    """
    earliest = np.maximum(onset.lower, 0.0 if entry is None else entry)
    end = np.where(onset.right | onset.exact, onset.lower, (earliest + onset.upper) / 2)
    death = onto(death, end, typical(end))
    died = (death < end) | (onset.right & (death == end))
    time = np.minimum(death, end)
    return with_ties(Outcome(time, np.where(died, time, np.inf), entry))
