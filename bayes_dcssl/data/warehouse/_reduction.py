"""One row a patient, from what the queries bring back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import answering, identifiers, keys_of, locate, refuse
from bayes_dcssl.data.times._precision import DAYS_A_YEAR
from bayes_dcssl.data.warehouse import _queries
from bayes_dcssl.data.warehouse._codes import Codes, Match, Vocabulary
from bayes_dcssl.data.warehouse._placeholders import OPEN, warn_of_odd_values, warn_of_odd_windows
from bayes_dcssl.data.warehouse._tables import Tables

# The endings of the columns that say how a sign recurred.
SUFFIXES = "_count", "_rate", "_lapse"
# A rate starts from so many repeats in so many visits, so that a late sign's is not 0 over 0.
_PRIOR_REPEATS, _PRIOR_VISITS = 0.1, 2.0
_AS_DATES = "Write them as 2020-12-31, or pass their format, as in date_format='%d/%m/%Y'."


@dataclass(frozen=True)
class Reduction:
    """Every patient of a warehouse, in the order of their ids, with times as ages.

    `unusable` has, by reason, those who can be in no cohort. `faults` counts the other rows that
    were left out. `auxiliary` names the columns that say more about the surrogates. `changes` is as
    `Cohort` takes it.
    """

    frame: pd.DataFrame
    auxiliary: list[str]
    unusable: dict[str, Mask]
    faults: dict[str, int]
    notes: list[str]
    changes: pd.DataFrame | None


@dataclass(frozen=True)
class _Lives:
    """Each patient's days of birth, of the ends of the window and of death, and their visits."""

    birth: Floats
    first: Floats
    last: Floats
    death: Floats
    visits: Ints
    faults: dict[str, int]
    notes: list[str]

    def age(self, day: Floats) -> Floats:
        return (day - self.birth) / DAYS_A_YEAR

    def visits_since(self, day: Floats) -> Floats:
        """The number of visits after each patient's day, were they evenly spread."""
        share = (self.last - day.clip(self.first)) / np.maximum(self.last - self.first, 1)
        return (self.visits - 1).clip(min=0) * share

    def columns(self) -> dict[str, Any]:
        days = {"first_visit": self.first, "last_visit": self.last}
        days |= {"death": self.death} if np.isfinite(self.death).any() else {}
        return {"birth": self.birth.astype("M8[D]")} | {k: self.age(x) for k, x in days.items()}


class Reducer:
    """The reductions of some tables. Each asks them afresh."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        people, others = tables.fetch(tables.patients), tables.fetch(tables.others)
        if people.empty:
            raise DataError("The table of patients has no rows.")
        others = others.assign(id=identifiers(others["id"]))
        if others["id"].dtype.kind == "f":
            fractions = others["id"].to_numpy() % 1 != 0
            refuse(others["id"], fractions, "is not a whole number", "Read such ids as text.")
        ids = identifiers(people["id"])
        is_number = others["id"].dtype.kind in "iuf"
        order = np.argsort(others["id"].to_numpy() if is_number else keys_of(others["id"]))
        self._others = others.iloc[order].reset_index(drop=True)
        places = keys_of(ids).get_indexer(keys_of(self._others["id"]))
        remedy = "Give the patients' ids as whole numbers, or as text."
        refuse(self._others["id"], places < 0, "cannot be matched with the events' ids", remedy)
        people = people.iloc[places]
        self._index = ids[places]
        if (bad := people["is_unreadable"].to_numpy(bool)).any():
            where = locate(self._index, bad)
            raise DataError(
                f"A birth or a death has no date that can be read, in {where}. {_AS_DATES}"
            )
        self._birth, self._earliest, self._death = (
            _floats(people[x]) for x in ("birth", "earliest", "death")
        )

    def reduce(
        self,
        surrogates: Mapping[str, Codes],
        covariates: Mapping[str, Codes],
        changing: Mapping[str, Codes],
        baseline_days: tuple[int, int],
    ) -> Reduction:
        vocabulary = self._vocabulary(
            [x for each in (surrogates, covariates, changing) for x in each.values()]
        )
        signs = {k: vocabulary.match(k, x, is_covariate=False) for k, x in surrogates.items()}
        values, paths = (
            {k: vocabulary.match(k, x, is_covariate=True) for k, x in each.items()}
            for each in (covariates, changing)
        )
        lives = self._lives(vocabulary.events)
        notes = lives.notes + _on_covariates(values, baseline_days)
        columns = lives.columns()
        onsets, recurrence = self._signs(signs, lives)
        auxiliary = {"visits": lives.visits} | recurrence
        columns |= onsets | self._baselines(values, lives.first, baseline_days)
        changes = []
        for name, match in paths.items():
            columns[name], later = self._path(name, match, lives, baseline_days[0])
            changes.append(later)
        columns |= auxiliary
        if taken := [name for name in columns if answering(self._others.columns, name)]:
            raise DataError(
                f"The patients have a column {taken[0]!r}, and the cohort makes one of that name. "
                "Rename or drop one of them."
            )
        parts = [self._others[["id"]], pd.DataFrame(columns), self._others.drop(columns="id")]
        unusable = {
            "no date of birth": np.isnan(lives.birth),
            "death before birth": lives.death < self._earliest,
            "no record while alive": ~(lives.first <= lives.last),
        }
        frame = pd.concat(parts, axis=1)
        table = pd.concat(changes, ignore_index=True) if changes else None
        return Reduction(frame, list(auxiliary), unusable, lives.faults, notes, table)

    def _lives(self, events: int) -> _Lives:
        found = _queries.windows(self._tables, events)
        counts = found.groupby("fault")["events"].sum()
        faults = {x: int(counts.get(k, 0)) for k, x in enumerate(_queries.FAULTS)}
        record = self._by_patient(found[found["fault"].isna()])
        first, last = record["first"], record["last"]
        death = self._death.copy()
        notes = []
        if (alive := death > self._earliest + _queries.LONGEST_LIFE).any():
            death[alive] = np.nan
            notes.append(f"{alive.sum():,} dates of death are beyond any life, and count as none.")
        if self._tables.periods is not None:
            first, last = self._observed(faults, notes)
            last = np.where(last >= OPEN, np.fmax(first, record["last"]), last)
            last = np.where(death < last, death, last)
        if np.isnan(record["first"]).all():
            counted = "; ".join(f"{k}: {n:,}" for k, n in faults.items() if n)
            raise DataError(
                f"No event can be used ({counted}). Check the dates, and that the ids of both "
                "tables are of one kind, with no leading zero lost."
            )
        warn_of_odd_windows(first, last)
        if (vague := self._birth > self._earliest).any():
            notes.append(f"{vague.sum():,} births are only a year or a month, taken at its middle.")
        birth = np.where(vague, np.fmin.reduce([self._birth, first, record["first"]]), self._birth)
        visits = np.nan_to_num(record["visits"]).astype(int)
        return _Lives(birth, first, last, death, visits, faults, notes)

    def _vocabulary(self, wanted: list[Codes]) -> Vocabulary:
        tables = self._tables
        counts = _queries.vocabulary(tables)
        if counts.empty:
            raise DataError("The table of events has no rows.")
        if (bad := counts["unreadable"] > 0).any():
            raise DataError(
                f"The dates of {counts['unreadable'].sum():,} event(s) cannot be read, with the "
                f"codes {listing(counts['code'][bad].dropna().unique())}. {_AS_DATES}"
            )
        if tables.periods is None:
            return Vocabulary(counts, None)
        concepts = sorted({x for each in wanted for x in each.codes if isinstance(x, int)})
        if 0 in concepts:
            raise DataError("Concept 0 is every event that was not mapped. Give source values.")
        known = _queries.descendants(tables, concepts)
        if concepts and not known:
            warn(
                f"concept_ancestor has no row for {listing(concepts)}, so no descendant is "
                "counted. Load that table, or list the descendants too.",
                DataWarning,
            )
        return Vocabulary(counts, known)

    def _observed(self, faults: dict[str, int], notes: list[str]) -> tuple[Floats, Floats]:
        """From the start of the first observation period to the end of the last."""
        found = self._tables.fetch(_queries.periods(self._tables))
        known = found["id"].isin(self._index).to_numpy(bool)
        own = self._by_patient(found)
        orphans = _queries.count_periods(self._tables) - found["periods"][known].sum()
        faults["observation period with no patient"] = int(orphans)
        faults["observation period with no span"] = int(found["broken"][known].sum())
        if several := np.sum(own["periods"] - own["broken"] > 1):
            notes.append(f"{several:,} patients have several periods, which their window spans.")
        return np.maximum(own["start"], self._earliest), own["end"]

    def _signs(self, wanted: Mapping[str, Match], lives: _Lives) -> list[dict[str, Floats]]:
        """Each sign's age and recurrence. A history with no such event earlier is prevalent."""
        if not wanted:
            return [{}, {}]
        found = self._by_patient(_queries.signs(self._tables, list(wanted.values())))
        onsets = {}
        recurrence: dict[str, Floats] = {}
        for k, (name, match) in enumerate(wanted.items()):
            day = earliest = found[f"first{k}"]
            if match.wanted.occurrence > 1:
                day = self._by_patient(_queries.occurrence(self._tables, match))["day"]
            is_prevalent = found.get(f"first_history{k}", np.nan) <= earliest
            onsets[name] = lives.age(np.where(is_prevalent, lives.first, day.clip(lives.first)))
            count = found[f"count{k}"]
            lapse = lives.visits_since(found[f"last{k}"])
            rate = (count - 1 + _PRIOR_REPEATS) / (lives.visits_since(earliest) + _PRIOR_VISITS)
            columns = np.nan_to_num(count).astype(int), np.nan_to_num(rate), np.nan_to_num(lapse)
            recurrence.update(zip((name + x for x in SUFFIXES), columns, strict=True))
        return [onsets, recurrence]

    def _baselines(
        self, wanted: Mapping[str, Match], first: Floats, period: tuple[int, int]
    ) -> dict[str, Floats]:
        if not wanted:
            return {}
        starts = pd.Series(first, self._index).dropna().astype(np.int32)
        found = self._by_patient(
            _queries.baselines(self._tables, list(wanted.values()), starts, *period)
        )
        out = {}
        for k, (name, match) in enumerate(wanted.items()):
            codes, days = match.wanted, found[f"days{k}"]
            flags = (days >= codes.occurrence).astype(int)
            out[name] = found[f"value{k}"] if match.is_value else flags
            if match.is_value:
                warn_of_odd_values(name, out[name])
            if not (days > 0).any():
                warn(
                    f"Nobody has {name!r} from {period[0]:,} days before their first visit to "
                    f"{period[1]:,} after it. Widen baseline_days=.",
                    DataWarning,
                )
        return out

    def _path(
        self, name: str, match: Match, lives: _Lives, days: int
    ) -> tuple[Floats, pd.DataFrame]:
        """A covariate's first values and its changes: to 1 at a start, or to each day's value.

        A first value is the latest from at most so many `days` before the first visit.
        """
        if match.is_value:
            found = _queries.daily_values(self._tables, match)
        else:
            found = _queries.occurrence(self._tables, match).assign(value=1.0)
        rows = self._index.get_indexer(found["id"].to_numpy())
        order = np.lexsort([_floats(found["day"]), rows])
        rows, day, value = rows[order], _floats(found["day"])[order], _floats(found["value"])[order]
        since = day - lives.first[rows]
        first = np.zeros(len(self._index))
        if match.is_value:
            warn_of_odd_values(name, value)
            first[:] = np.nan
        known = (since <= 0) & ((since >= -days) | (not match.is_value))
        latest = pd.Series(value[known]).groupby(rows[known]).last()
        first[latest.index] = latest
        time = (day - lives.birth[rows]) / DAYS_A_YEAR
        changes = pd.DataFrame({"id": self._index[rows], "time": time, name: value})
        return first, changes[since > 0]

    def _by_patient(self, found: pd.DataFrame) -> dict[str, Floats]:
        found = found.set_index(pd.Index(found["id"].to_numpy())).reindex(self._index)
        return {str(name): _floats(x) for name, x in found.items() if name != "id"}


def _on_covariates(covariates: Mapping[str, Match], period: tuple[int, int]) -> list[str]:
    kinds = [f"{k!r} is {'a value' if x.is_value else '1 or 0'}" for k, x in covariates.items()]
    when = f"from {period[0]:,} days before the first visit to {period[1]:,} after it"
    return [f"{', '.join(kinds)}, {when}."] if kinds else []


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(float, na_value=np.nan)
