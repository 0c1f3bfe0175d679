"""A cohort as the rest of the package sees it, with each patient's window and changes.

References
----------
Andersen and Gill (1982), Annals of Statistics 10, 1100-1120.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Index, Ints, Mask
from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._clock import Dating
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._outcome import Histories, Outcome, onto, ties_of, typical, with_ties
from bayes_dcssl.data._table import answering
from bayes_dcssl.data._words import BLANK, LEFT, RIGHT

# Stands in for an infinite Λ, so that the rise between two such values is 0.
_HUGE = 1e150


# --- Each patient's first and last visit.


@saved("first", "last")
@dataclass(frozen=True, eq=False)
class Window:
    """Each patient's first and last visit."""

    first: Floats
    last: Floats

    def __getitem__(self, rows: Ints | Mask | slice) -> "Window":
        return Window(self.first[rows], self.last[rows])

    @cached_property
    def scale(self) -> float:
        return typical(self.last)

    def onto(self, time: Floats) -> Floats:
        """The times, with any that is the same as the patient's first or last visit made so."""
        return onto(onto(time, self.last, self.scale), self.first, self.scale)

    def contradicts(self, time: Floats, status: Ints) -> Mask:
        """For times that have been put `onto` the window."""
        return (
            ((status != BLANK) & ((time < self.first) | (time > self.last)))
            | ((status == LEFT) & (time > self.first))
            | ((status == RIGHT) & (time < self.last))
        )


# --- The episodes over which patients' covariates are constant.
#
# Under proportional hazards, a patient's log-likelihood is a sum over their episodes, each of
# which is entered at its start. This is the counting-process form.


@saved("start")
@dataclass(frozen=True, eq=False)
class Episodes:
    """Each patient's episodes in turn, by their `start`, which is −inf for a patient's first.

    An episode runs from just after its start up to the next. If `start` is None, each patient has
    one, and every method leaves its argument as it is.
    """

    start: Floats | None = None

    def __bool__(self) -> bool:
        return self.start is not None

    def __getitem__(self, patients: Index | Mask) -> "Episodes":
        return self if self.start is None else Episodes(self.start[self.of(patients)])

    @cached_property
    def first(self) -> Any:
        """The place of each patient's first episode."""
        return slice(None) if self.start is None else np.flatnonzero(self.start == -np.inf)

    @cached_property
    def patient(self) -> Any:
        """The patient of each episode."""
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
        """The places of some patients' episodes."""
        if self.start is None:
            return patients
        counts = self._counts[patients]
        shifts = self.first[patients] - (np.cumsum(counts) - counts)
        return np.repeat(shifts, counts) + np.arange(counts.sum())

    def at(self, times: Floats) -> Any:
        """The place of the episode that holds each patient's time."""
        if self.start is None:
            return slice(None)
        return self.first + (self.total(self.start < self.repeat(times)) - 1).clip(min=0)

    def repeat(self, values: Any) -> Any:
        """Each patient's value, if there are any, for each of their episodes."""
        return values if self.start is None or values is None else values[self.patient]

    def total(self, values: Any, axis: int = 0) -> Any:
        """The sum of each patient's values."""
        return values if self.start is None else np.add.reduceat(values * 1, self.first, axis)

    def mean(self, values: Floats) -> Floats:
        """The mean of each patient's rows."""
        return values if self.start is None else self.total(values) / self._counts[:, None]

    def split(self, outcome: Outcome) -> Outcome:
        """What each episode shows. An onset is in the one that holds its upper bound.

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
    """Patients' cumulative hazards ∫ exp(η) dΛ, where η changes between `episodes`.

    `relative` is exp(η) in each, and `at_start` is Λ at its start. They may have leading axes, as
    for posterior draws.
    """

    def __init__(self, episodes: Episodes, relative: Floats, at_start: Floats) -> None:
        self._episodes, self._relative = episodes, relative
        self._at_start = at_start = np.minimum(at_start, _HUGE)
        self._is_last = episodes.stop == np.inf
        self._rise = np.where(self._is_last, np.inf, np.roll(at_start, -1, -1) - at_start)

    def at(self, cumulative: Floats) -> Floats:
        """Each patient's cumulative hazard, once Λ has reached their value of `cumulative`."""
        risen = (cumulative[..., self._episodes.patient] - self._at_start).clip(0, self._rise)
        return self._episodes.total(self._relative * risen, -1)

    def inverse(self, hazard: Floats) -> Floats:
        """The Λ at which each patient's cumulative hazard reaches their value of `hazard`."""
        remaining = hazard[..., self._episodes.patient] - self.accrued
        return self._episodes.total((remaining / self._relative).clip(0, self._rise), -1)

    @cached_property
    def accrued(self) -> Floats:
        """The patient's cumulative hazard at the start of each episode."""
        whole = self._relative * np.where(self._is_last, 0.0, self._rise)
        out = np.zeros_like(whole)
        places = self._episodes.first
        while len(places := places[~self._is_last[places]] + 1):
            out[..., places] = out[..., places - 1] + whole[..., places - 1]
        return out


# --- The changes in patients' covariates, and the table of episodes that they make.


@dataclass(frozen=True, eq=False)
class ColumnChanges:
    """One column's new `values`, in order of `patient` and `time`.

    A change at −inf came before the patient was under observation, and gives their first value.
    """

    patient: Ints
    time: Floats
    values: pd.Series

    def __getitem__(self, kept: Any) -> "ColumnChanges":
        return ColumnChanges(self.patient[kept], self.time[kept], self.values.iloc[kept])


@dataclass(frozen=True, eq=False)
class Changes:
    """The changes of some `columns` of a table with one row a patient."""

    columns: dict[Any, ColumnChanges] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.columns)

    @property
    def times(self) -> Floats:
        return np.concatenate([np.empty(0), *(x.time for x in self.columns.values())])

    def among(self, names: Iterable[Any]) -> "Changes":
        """The changes of the columns that answer to some names."""
        known = list(self.columns)
        found = (known[j] for name in names for j in answering(known, name))
        return Changes({name: self.columns[name] for name in found})

    def take(self, rows: Ints) -> "Changes":
        """The changes of some patients, who are in increasing order."""
        kept = {k: x[np.isin(x.patient, rows)] for k, x in self.columns.items()}
        return Changes(
            {k: replace(x, patient=np.searchsorted(rows, x.patient)) for k, x in kept.items()}
        )

    def with_times(self, change: Callable[[Floats], Floats]) -> "Changes":
        return Changes({k: replace(x, time=change(x.time)) for k, x in self.columns.items()})

    def from_entry(self, entry: Floats) -> "Changes":
        """With those up to each patient's entry as first values."""
        own = {
            k: np.where(x.time <= entry[x.patient], -np.inf, x.time)
            for k, x in self.columns.items()
        }
        return Changes({k: replace(x, time=own[k]) for k, x in self.columns.items()})

    def table(self, ids: pd.Index) -> pd.DataFrame:
        """A row for each change, in order of patient and time."""
        parts = [
            pd.DataFrame({name: x.values.array}, pd.MultiIndex.from_arrays([x.patient, x.time]))
            for name, x in self.columns.items()
        ]
        table = pd.concat([x[~x.index.duplicated(keep="last")] for x in parts], axis=1).sort_index()
        patient, time = (table.index.get_level_values(k).to_numpy() for k in range(2))
        keys = pd.DataFrame({ids.name: ids[patient], "time": time.clip(min=0)})
        return keys.join(table.reset_index(drop=True))

    def by_episode(self, frame: pd.DataFrame) -> tuple[Episodes, pd.DataFrame]:
        """The episodes, and the table with a row for each."""
        if not self.columns:
            return Episodes(), frame
        patients = np.arange(len(frame))
        keys = [_keys(x.patient, x.time) for x in self.columns.values()]
        starts = np.sort(np.concatenate([_keys(patients, -np.inf), *keys]), kind="stable")
        starts = starts[np.append(True, starts[1:] != starts[:-1])]
        return Episodes(starts.imag.copy()), self._just_after(frame, starts)

    def just_after(self, frame: pd.DataFrame, times: Floats) -> pd.DataFrame:
        """The table with the values that hold just after each patient's time."""
        return self._just_after(frame, _keys(np.arange(len(frame)), times)) if self else frame

    def _just_after(self, frame: pd.DataFrame, keys: Any) -> pd.DataFrame:
        patient = keys.real.astype(np.int64)
        table = frame.iloc[patient].copy(deep=False)
        for name, own in self.columns.items():
            latest = np.searchsorted(_keys(own.patient, own.time), keys, "right") - 1
            is_changed = np.append(own.patient, -1)[latest] == patient
            first = frame[name].astype(own.values.dtype)
            both = pd.concat([first, own.values], ignore_index=True)
            table[name] = both.array[np.where(is_changed, len(frame) + latest, patient)]
        return table


def _keys(patient: Ints, time: Any) -> Any:
    """Keys that sort by patient and then by time, as NumPy sorts complex numbers."""
    keys = patient.astype(complex)
    keys.imag = time
    return keys


# --- A cohort as the rest of the package sees it.


class _Unasked(tuple[str, ...]):
    """No columns, but told apart from an empty tuple that a user gives."""


# The default of ``auxiliary=``, which stands for the columns that a cohort brings along.
ITS_OWN = _Unasked()
# The column of dates from which a warehouse counts a new user's time.
INDEX = "index_date"
FIRST_VISIT, FOLLOW_UP, OUTCOME = "first visit", "follow-up", "outcome"
# Where everyone's outcome is known, it is also the first surrogate, under this name.
OWN_OUTCOME = "the outcome"
# The fields of `Records` that may be None, and otherwise have a value for each row.
_BY_ROW = "window", "probability", "entry", "death", "alive_until", "cluster", "answers"


@dataclass(frozen=True, eq=False)
class Landmark:
    """Some `covariates`, which are known only from each patient's `end`, in the column `name`."""

    name: str
    covariates: list[str]
    end: Floats


@dataclass(frozen=True, eq=False)
class Answers:
    """What became of each patient's chart, where some that were drawn have no full answer.

    `chance` is that of an answer, which is part of the probability of review, and `loadings` are
    as in `ReviewDesign`. `dated` is the chance that an onset is dated, and 1 for any other chart.
    `first` has the first reading of a chart that was read twice, and is otherwise NaN.
    The charts that were `drawn` had the probabilities `draw`, if those are unequal.
    """

    unreturned: Mask
    undetermined: Mask
    undated: Mask
    adjudicated: Mask
    first: Outcome
    chance: Floats
    dated: Floats
    loadings: Any = None
    drawn: Mask | None = None
    draw: Floats | None = None

    @classmethod
    def none(cls, n: int) -> "Answers":
        no, unknown = np.zeros(n, dtype=bool), np.full(n, np.nan)
        return cls(no, no, no, no, Outcome(unknown, unknown), np.ones(n), np.ones(n))

    def __getitem__(self, rows: Ints) -> "Answers":
        own: Any = (None if x is None else x[rows] for x in vars(self).values())
        return Answers(*own)

    @property
    def unanswered(self) -> Mask:
        return self.unreturned | self.undetermined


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
    that stop only a fit which uses it. So too, only such a fit waits for one of the `landmarks`.
    The `chart_covariates` are known only in the labeled rows, and each has a list of its stand-ins.
    The `partial` surrogates are NaN where they were not read, and are just as the table had them.
    `left_out` has each reason for which patients were, with their number.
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
    landmarks: tuple[Landmark, ...] = ()
    chart_covariates: dict[Any, list[Any]] = field(default_factory=dict)
    answers: Answers | None = None
    partial: dict[str, Outcome] = field(default_factory=dict)
    left_out: tuple[tuple[str, int], ...] = ()

    @property
    def has_codes(self) -> bool:
        return bool(self.surrogates or self.partial)

    def read_for(self, name: str) -> tuple["Records", Ints]:
        """With a partial surrogate among the rest, and the only rows for which that is true."""
        own = self.partial[name]
        rows = np.flatnonzero(~np.isnan(own.lower))
        own = own.map(
            np.nan_to_num if not len(rows) else lambda x: np.where(np.isnan(x), x[rows[0]], x)
        )
        own = own if self.entry is None else _entering(own, self.entry)
        return replace(self, surrogates=self.surrogates | {name: own}, partial={}), rows

    @property
    def loadings(self) -> Floats | None:
        """Those of the labeled rows' answers."""
        if self.answers is None or self.answers.loadings is None:
            return None
        return self.answers.loadings[self.labeled].toarray()

    @property
    def chances(self) -> Floats:
        """Each patient's probability of review, which is the same for all if none is given."""
        n = len(self.frame)
        return np.full(n, len(self.labeled) / n) if self.probability is None else self.probability

    def as_if_reviewed(self) -> "Records":
        """With an onset for everyone, all at one time, so that a formula can be read for all."""
        onsets = Outcome(*np.ones((2, len(self.frame))))
        rows = np.arange(len(onsets))
        return replace(
            self, labeled=rows, outcome=onsets, probability=None, landmarks=(), answers=None
        )

    def as_drawn(self) -> "Records":
        """With every chart that was drawn as labeled, though only the design then holds."""
        if (answers := self.answers) is None or answers.drawn is None:
            return self
        return replace(
            self, labeled=np.flatnonzero(answers.drawn), probability=answers.draw, answers=None
        )

    def dated(self) -> "Records":
        """With no undated onset, and with the dated ones weighted to stand for those too."""
        if self.answers is None or not self.answers.undated.any():
            return self
        kept = ~self.answers.undated[self.labeled]
        return replace(
            self,
            labeled=self.labeled[kept],
            outcome=self.outcome[kept],
            probability=self.chances * self.answers.dated,
            answers=replace(self.answers, undated=np.zeros(len(self.frame), dtype=bool)),
        )

    def unknown_among(self, names: Iterable[Any]) -> list[Any]:
        """Those of some columns, once each, that only the charts have, if any is unread."""
        own = list(self.chart_covariates) if len(self.labeled) < len(self.frame) else []
        places = {x: answering(self.frame.columns, x) for x in names if own}
        return [x for k in own for x, at in places.items() if k in self.frame.columns[at]]

    @property
    def codes(self) -> dict[str, Outcome]:
        """The surrogates that the user gave."""
        return {name: x for name, x in self.surrogates.items() if name != OWN_OUTCOME}

    def landmarks_of(self, names: Sequence[Any]) -> list[Landmark]:
        """The landmarks of some covariates, each with only those."""
        own = (
            replace(
                x, covariates=[x.covariates[j] for k in names for j in answering(x.covariates, k)]
            )
            for x in self.landmarks
        )
        return [x for x in own if x.covariates]

    def for_covariates(self, names: Sequence[Any]) -> "Records":
        """The records from when these covariates are all known, so that none follows its onset.

        If some onsets precede entry, an undated one may too, and is then no interval after it.
        """
        landmarks = self.landmarks_of(names)
        has_earlier = np.any(~self.outcome.counted & ~self.outcome.right)
        if (landmarks or has_earlier) and (dated := self.dated()) is not self:
            return dated.for_covariates(names)
        if not landmarks:
            return self
        for each in landmarks:
            if not self.has_time_after(each.end):
                raise DataError(
                    f"Column {listing(each.covariates)} is known only from {each.name!r}, and no "
                    "record goes on after that, so it may be a result of the onset. Use what is "
                    "known early in a record. In a warehouse, baseline_days= says how early."
                )
        starts = [self.entry, *(x.end for x in landmarks)]
        entry = np.max([x for x in starts if x is not None], axis=0)
        return replace(
            self,
            entry=entry,
            outcome=_entering(self.outcome, entry[self.labeled]),
            surrogates={name: _entering(x, entry) for name, x in self.surrogates.items()},
            changes=self.changes.from_entry(entry),
            landmarks=(),
        )

    def has_time_after(self, times: Floats) -> bool:
        return self.window is None or bool(np.any(self.window.last > times))

    def auxiliary_columns(self, given: str | Sequence[str]) -> list[str]:
        """Those that a user named, or else the cohort's own."""
        names = [given] if isinstance(given, str) else list(given)
        if names and not self.has_codes:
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
            partial={name: surrogate[rows] for name, surrogate in self.partial.items()},
            changes=self.changes.take(rows),
            landmarks=tuple(replace(x, end=x.end[rows]) for x in self.landmarks),
            **{name: of_rows(getattr(self, name)) for name in _BY_ROW},
        )

    def by_episode(self) -> "Records":
        """With each episode as a patient, who enters at its start and is seen until its stop."""
        episodes, frame = self.changes.by_episode(self.frame)
        if episodes.start is None:
            return self
        others = {name: episodes.repeat(getattr(self, name)) for name in _BY_ROW}
        if (window := others["window"]) is not None:
            ends = (x.clip(episodes.start, episodes.stop) for x in (window.first, window.last))
            others["window"] = Window(*ends)
        return replace(
            self,
            frame=frame,
            labeled=episodes.of(self.labeled),
            outcome=episodes[self.labeled].split(self.outcome),
            surrogates={name: episodes.split(x) for name, x in self.surrogates.items()},
            partial={},
            changes=Changes(),
            landmarks=(),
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
            landmarks=tuple(replace(x, end=change(x.end)) for x in self.landmarks),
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
        return replace(records, partial={}).for_onset(stratum)


def _entering(onset: Outcome, entry: Floats) -> Outcome:
    """With an entry. An onset whose bounds hold it is on the side that has their middle."""
    lower, upper = (onto(x, entry, typical(entry)) for x in (onset.lower, onset.upper))
    is_earlier = (lower.clip(min=0) + upper) / 2 <= entry
    return Outcome(lower, np.where(is_earlier, np.minimum(upper, entry), upper), entry)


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
