"""One row a patient from what the queries bring back, and the count of all that is left out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, doubt, independently, listing, warn
from bayes_dcssl.data._dates import DAYS_A_YEAR
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data._records import INDEX
from bayes_dcssl.data._table import answering, keys_of
from bayes_dcssl.data._words import ADULT, declared, impossible_days, usual_placeholders
from bayes_dcssl.warehouse import _queries
from bayes_dcssl.warehouse._codes import Codes
from bayes_dcssl.warehouse._dates import Dated, middle, named, today, with_days
from bayes_dcssl.warehouse._index import ARM, IndexDates, IndexRule, spells
from bayes_dcssl.warehouse._matching import (
    CODE_KEYS,
    USUAL_CODES,
    VALUE_KEYS,
    Match,
    Readings,
    Vocabulary,
    as_written,
    concepts_in,
    question_values,
)
from bayes_dcssl.warehouse._queries import FAULTS, INFANCY, LONGEST_LIFE, Events, Test
from bayes_dcssl.warehouse._tables import Tables, union

# An observation period that starts before this day and ends after it has not ended.
_OPEN = int(np.datetime64("2099-01-01").astype(int))
# Time still to come hardly moves a hazard if it is under this share of the follow-up.
_UNSEEN = 0.01

BASELINE_END = "baseline_end"
# The endings of the columns that say how a sign recurred.
SUFFIXES = "_count", "_rate", "_lapse"
_GAP = "record ends at a gap in observation"
# A rate starts from so many repeats in so many visits, so that a late sign's is not 0 over 0.
_PRIOR_REPEATS, _PRIOR_VISITS = 0.1, 2.0
# Signs in one query, whose cost to compile grows faster than its columns.
_SIGNS_AT_ONCE = 25
_NO_VISIT = re.compile(r"meds_(birth|death)(/.*)?|(date.of.)?(birth|death)|born|died|do[bd]", re.I)


# --- Each patient's birth, death and record, with the conventions that reconcile them.


@dataclass(frozen=True)
class Reading:
    """How a warehouse's tables are read, as `Warehouse` is told. Placeholders are by column."""

    date_format: Any = None
    placeholders: Any = None
    visits: Any = None
    gap_days: int = 0

    def settles(self, *names: str) -> bool:
        """Whether the user has said which placeholders a column has, under any of its names."""
        return any(declared(self.placeholders, name) is not None for name in names)


@dataclass(frozen=True)
class Lives:
    """Each patient's days of birth, of the ends of their record and of death, and their visits.

    A record that `has_gap` ends there. `faults` counts the rows that were left out, by reason.
    `starts` is the table of first days that a query can join.
    """

    birth: Floats
    first: Floats
    last: Floats
    death: Floats
    visits: Ints
    has_gap: Mask
    unusable: dict[str, Mask]
    starts: Any
    faults: dict[str, int]
    notes: list[str] = field(default_factory=list)

    def age(self, day: Floats) -> Floats:
        return (day - self.birth) / DAYS_A_YEAR

    def visits_since(self, day: Floats) -> Floats:
        """The number of visits after each patient's day, were they evenly spread."""
        share = (self.last - day.clip(self.first)) / np.maximum(self.last - self.first, 1)
        return (self.visits - 1).clip(min=0) * share.clip(min=0)


class LifeReader:
    """A reader of the tables' dates, and then of the `lives`.

    Attributes
    ----------
    events : Events
        With their days, against the patients' limits.
    """

    def __init__(self, tables: Tables, reading: Reading, with_ends: bool) -> None:
        self._tables, self._reading = tables, reading
        self._notes: list[str] = []
        self._faults: dict[str, int] = {}
        database = tables.database
        groups = (
            tables.births,
            tables.deaths,
            [_ended(x, with_ends) for x in tables.events],
            tables.periods,
        )
        dated = [x for each in groups for x in each]
        read = iter(with_days(database, dated, reading.date_format, reading.placeholders))
        births, deaths, events, periods = (
            database.named(union([database.named(next(read)) for _ in each])) if each else None
            for each in groups
        )
        assert events is not None
        events = events.rename({"day": "date"} | ({"until": "end"} if "end" in events else {}))
        people = database.settled(_queries.lives(births, deaths))
        self._given = self.by_patient(database.fetch(people), "patient")
        self._question_lives()
        people = people.select("patient", "earliest", "death", "died_by")
        self._is_false = np.zeros(len(tables.keys), dtype=bool)
        if np.isfinite(self._given["death"]).any():
            false = database.settled(_queries.outlived(events, people))
            self._is_false = tables.keys.isin(database.fetch(false)["who"])
            people = _queries.without_deaths(people, false) if self._is_false.any() else people
        self._observed = None
        if periods is not None:
            faulty = database.fetch(_queries.faulty_periods(periods, people)).fillna(0)
            self._faults["observation period with no patient"] = int(faulty["orphans"].item())
            self._faults["observation period with no span"] = int(faulty["broken"].item())
            observed = database.settled(_queries.observation(periods, reading.gap_days))
            self._observed = self.by_patient(database.fetch(observed), "who")
            people = people.left_join(observed, people["patient"] == observed["who"]).drop("who")
        self.events = Events(database, events, database.settled(people.drop("death")), 0)

    def by_patient(self, found: pd.DataFrame, key: str = "id") -> dict[str, Floats]:
        """Each column of a query's result, in the order of the patients."""
        found = found.dropna(subset=key)
        places = self.rows(found[key])
        out = {name: np.full(len(self._tables.keys), np.nan) for name in found if name != key}
        for name, values in out.items():
            values[places[places >= 0]] = found[name].to_numpy(float, na_value=np.nan)[places >= 0]
        return out  # type: ignore[return-value]

    def rows(self, ids: pd.Series) -> Ints:
        keys = self._tables.keys
        return keys.get_indexer(ids.to_numpy(keys.dtype if keys.dtype.kind == "i" else object))

    def lives(self, is_visit: Test, size: int) -> Lives:
        """The lives, from so many events."""
        self.events = replace(self.events, size=size)
        found = self.events.windows(is_visit)
        counts = found.groupby("fault")["events"].sum()
        faults = {x: int(counts.get(k, 0)) for k, x in enumerate(FAULTS)} | self._faults
        record = self.by_patient(found[found["fault"] < 0])
        self._check_ids(record, found["id"][found["fault"] == 0].dropna(), faults)
        earliest, length = self._given["earliest"], self._given["length"]
        death = self._deaths(record["last"])
        first, last, least_age = record["first_visit"], record["last_visit"], 0
        has_gap = np.zeros(len(first), dtype=bool)
        if (observed := self._observed) is not None:
            first, end = np.maximum(observed["start"], earliest), observed["end"]
            is_open = (end >= _OPEN) & ((first < _OPEN) | (end > first + LONGEST_LIFE))
            last = np.where(is_open, np.fmax(first, record["last"]), end)
            has_gap = (end < observed["final"]) & ~(death <= end)
            last = np.where(death < last, death, last)
        elif _opens_with_birth(first - earliest, record["after_infancy"] - earliest):
            first, least_age = record["after_infancy"], INFANCY + 1
            record["visits"] -= first > record["first_visit"]
            self._notes.append("Events at birth are no visits, since the next come decades later.")
        for which, days, role in [("starts", first, "start"), ("ends", last, "end")]:
            dated, role = self._bounding(role)
            self._question(dated, role, days, usual_placeholders(days), f"a record that {which} on")
        birth = middle(earliest, length)
        if (vague := length > 1).any():
            self._notes.append(
                f"{vague.sum():,} births are only a year or a month, taken at its middle."
            )
            birth = np.where(vague, np.fmin.reduce([birth, first, record["first"]]), birth)
        unusable = {
            "no date of birth": np.isnan(birth),
            "death before birth": death < earliest,
            "no record while alive": ~(first <= last),
        }
        if (starts := _held_starts(self._tables, first)) is None:
            starts = self._tables.database.named(self.events.starts(is_visit, least_age))
        visits = np.nan_to_num(record["visits"]).astype(int)
        return Lives(
            birth, first, last, death, visits, has_gap, unusable, starts, faults, self._notes
        )

    def question_future(self, lives: Lives, onsets: list[Floats]) -> None:
        """Ask about dates to come, if they are one date for many, or lengthen the follow-up.

        Where records start, codes come or patients die on various such days, dates were shifted.
        """
        now, what = today() + 1, "a date in the future,"
        deaths = np.unique(lives.death[lives.death > now])
        if len(deaths) > 1 or any((x > now).any() for x in (lives.first, *onsets)):
            return
        if (dying := lives.death > now).sum() > 1:
            self._question(self._tables.deaths, "death", lives.death, dying, what)
        dated, role = self._bounding("end")
        late = lives.last > now
        if np.sum(lives.last[late] - now) > _UNSEEN * np.nansum(lives.last - lives.first):
            self._question(dated, role, lives.last, late, what)

    def _bounding(self, role: str) -> tuple[list[Dated], str]:
        """The tables and the column that give the start or the end of a record."""
        tables = self._tables
        return (tables.periods, role) if tables.periods else (tables.events, "date")

    def _deaths(self, last_event: Floats) -> Floats:
        """The deaths that stand. One that is known to its month is not before an event in it."""
        given = self._given
        death = middle(given["death"], given["died_by"] - given["death"] + 1)
        death = np.where(last_event > death, last_event, death)
        if self._is_false.any():
            self._notes.append(
                f"{self._is_false.sum():,} deaths have an event over {_queries.POSTHUMOUS} days "
                "later, and count as none."
            )
        if (beyond := death > given["earliest"] + LONGEST_LIFE).any():
            self._notes.append(
                f"{beyond.sum():,} dates of death are beyond any life, and count as none."
            )
        return np.where(self._is_false | beyond, np.nan, death)

    def _question_lives(self) -> None:
        tables, given = self._tables, self._given
        birth, death = given["earliest"], given["death"]
        exact = np.where(given["length"] == 1, birth, np.nan)
        what = "a date that often stands for none,"
        odd = usual_placeholders(exact, np.isfinite(birth)) | impossible_days(birth)
        self._question(tables.births, "birth", birth, odd, what)
        # Set against the births too, since a column may have no real death.
        odd = usual_placeholders(death) | usual_placeholders(np.append(death, birth))[: len(death)]
        odd |= impossible_days(death) & (death < 0)
        self._question(tables.deaths, "death", death, odd, what)
        undated = (given["undated"] > 0) & np.isnan(death)
        if undated.any() and named(self._reading.placeholders, "death", "death_date") is None:
            doubt(
                f"The table 'death' has no date for the patients with id {self._ids(undated)}, "
                "who would count as alive. Give those deaths a date, such as the last visit."
            )

    def _question(self, dated: list[Dated], role: str, days: Floats, odd: Mask, what: str) -> None:
        if not odd.any():
            return
        names = [x.columns.get(role, role) for x in dated]
        if self._reading.settles(role, *names):
            return
        shown = np.unique(days[odd]).astype("M8[D]").astype(str).tolist()
        doubt(
            f"Column {listing(sorted(set(names)))} has {what} {listing(shown, 3)}, in rows "
            f"with id {self._ids(odd)}. If that stands for none, give the Warehouse placeholders="
            f"{{{role!r}: {shown[:3]}}}. If it is real, give it placeholders={{{role!r}: []}}. "
            "Otherwise correct or remove those rows."
        )

    def _check_ids(self, record: dict[str, Floats], orphans: pd.Series, faults: Any) -> None:
        """Refuse events that match nobody at all, or that lack their patient for a leading zero."""
        unseen = np.isnan(record["first"])
        if unseen.all():
            counted = "; ".join(f"{k}: {n:,}" for k, n in faults.items() if n)
            raise DataError(
                f"No event can be used ({counted}). Check the dates, and that the ids of both "
                "tables are of one kind, with no leading zero lost."
            )
        if unseen.any() and len(orphans) and self._tables.keys.dtype.kind != "i":
            alike = keys_of(self._tables.keys[unseen]).str.lstrip("0").str.lower()
            unseen[unseen] = alike.isin(keys_of(orphans).str.lstrip("0").str.lower())
            if unseen.any():
                doubt(
                    f"The patients with id {self._ids(unseen)} have no events, and some have "
                    "those ids in another case, or with other leading zeros. Write the ids of both "
                    "tables alike, as text."
                )

    def _ids(self, rows: Mask) -> str:
        return listing(self._tables.people["id"][rows].tolist())


def _ended(events: Dated, with_ends: bool) -> Dated:
    """The events, less any ends if those are not needed, since they then need not be dates."""
    if with_ends:
        return events
    table = events.table.drop(*{"end", "supply"} & set(events.table.columns))
    return Dated(events.name, table, {k: x for k, x in events.columns.items() if k != "end"})


def _opens_with_birth(first: Floats, later: Floats) -> bool:
    """Whether most who have an event in infancy have their next as adults. Ages are in days."""
    infants = (first <= INFANCY) & np.isfinite(later)
    return bool(infants.any() and np.mean(later[infants] > ADULT * DAYS_A_YEAR) > 0.5)


# --- One row a patient, from what the queries bring back, and the count of all that is left out.


@dataclass(frozen=True)
class Reduction:
    """Every patient of a warehouse, in the order of their ids, with times as ages.

    `auxiliary` names the columns that say more about the surrogates. `changes` is as `Cohort` takes
    it. With an `index`, times and the `lives` count from that, and only the `records` are whole.
    """

    frame: pd.DataFrame
    lives: Lives
    auxiliary: list[str]
    notes: list[str]
    changes: pd.DataFrame | None
    index: IndexDates | None
    records: Lives


# Codes lengthen records if this share of the coded, and several, run so many days past all else.
_LENGTHENED, _SEVERAL, _LAPSE = 0.1, 20, 30


class Reducer:
    """The reduction of some tables to surrogates, covariates and changes, each given by name."""

    def __init__(
        self,
        tables: Tables,
        reading: Reading,
        *wanted: Mapping[str, Codes],
        index: IndexRule | None = None,
    ) -> None:
        with_ends = bool(wanted[-1] or (index and index.on_treatment is not None))
        wanted = (*wanted, {} if index is None else index.codes)
        self._tables, self._reading, self._wanted, self._index = tables, reading, wanted, index
        self._reader = LifeReader(tables, reading, with_ends)
        events = self._reader.events.table
        counts = tables.database.fetch(
            _queries.counts(events, [x for x in CODE_KEYS if x in events])
        )
        if counts.empty:
            raise DataError("The table of events has no rows.")
        every = [*(x for each in wanted for x in each.values()), reading.visits]
        self._vocabulary = Vocabulary(
            tables.database, self._with_vocabularies(counts, every), self._descendants(every)
        )

    def reduce(self, baseline_days: int) -> Reduction:
        size = int(self._vocabulary.rows["events"].sum())
        steps = {
            "codes": self._matches,
            "lives": lambda: self._reader.lives(self._is_visit(), size),
        }
        (signs, values, paths, of_index), whole = independently(steps).values()
        index = None if self._index is None else self._index_dates(self._index, of_index, whole)
        self._lives = lives = whole if index is None else _from_index(whole, index)
        days = {"first_visit": lives.first, "last_visit": lives.last}
        days |= {"death": lives.death} if np.isfinite(lives.death).any() else {}
        days |= (
            {BASELINE_END: lives.first + baseline_days} if (values or paths) and not index else {}
        )
        onsets, recurrence = self._signs(signs)
        self._reader.question_future(whole, list(onsets.values()))
        if index is not None and onsets and not (self._tables.periods or self._reading.visits):
            self._check_ends(onsets, index)
        columns: dict[str, Any] = {"birth": whole.birth.astype("M8[D]")}
        if index is not None:
            columns |= {
                INDEX: index.day.astype("M8[D]"),
                "age": whole.age(index.day),
                ARM: index.arm,
            }
        columns |= {name: lives.age(x) for name, x in (days | onsets).items()}
        columns |= self._baselines(values, baseline_days, back=index is not None)
        changes = []
        for match in paths:
            columns[match.name], later = self._path(match, baseline_days)
            changes.append(later)
        auxiliary = {"visits": lives.visits} | recurrence
        columns |= auxiliary
        people = self._tables.people
        if taken := [name for name in columns if answering(people.columns, name)]:
            raise DataError(
                f"The patients have a column {taken[0]!r}, and the cohort makes one of that name. "
                "Rename or drop one of them."
            )
        frame = pd.concat(
            [people[["id"]], pd.DataFrame(columns), people.drop(columns="id")], axis=1
        )
        frame.attrs = people.attrs
        notes = [*lives.notes, *filter(None, (x.note for x in (*values, *paths)))]
        notes += [_on_covariates(values, baseline_days, index is not None)] if values else []
        notes += index.notes if index else []
        table = pd.concat(changes, ignore_index=True) if changes else None
        return Reduction(frame, lives, list(auxiliary), notes, table, index, whole)

    def _index_dates(self, rule: IndexRule, matches: list[Match], lives: Lives) -> IndexDates:
        reader, firsts, exposures = self._reader, {}, {}
        if matches:
            tests = [self._test_of(x) for x in matches]
            found = reader.by_patient(reader.events.firsts(self._among(rule.codes), tests))
            firsts = {x.name: found[f"first{k}"] for k, x in enumerate(matches)}
        for match in matches:
            if match.wanted.occurrence > 1:
                firsts[match.name] = reader.by_patient(self._occurrence(match))["day"]
            if rule.on_treatment is not None and match.name not in rule.exclusions:
                exposures[match.name] = self._exposures(match)
        listed = rule.listed(self._tables, self._reading.date_format)
        return rule.dates(firsts, exposures, listed, lives.first, lives.last)

    def _check_ends(self, onsets: Mapping[str, Floats], index: IndexDates) -> None:
        """Refuse records that a code lengthens, if onsets are to be imputed before deaths.

        The onsets in such gaps would be counted twice: as they were coded, and as they are imputed.
        """
        lives, reader = self._lives, self._reader
        eligible = ~np.any(list(index.left_out.values()), axis=0)
        if np.sum(eligible & (lives.death > lives.last + _LAPSE)) < _SEVERAL:
            return
        other = reader.by_patient(reader.events.last_but(self._among(onsets)))["last"]
        coded = eligible & np.any([x <= lives.last for x in onsets.values()], axis=0)
        count = np.sum(coded & (lives.last > other + _LAPSE))
        if count >= max(_SEVERAL, _LENGTHENED * coded.sum()):
            raise DataError(
                f"{count:,} records go on only through a code of {listing(onsets)}, so they are "
                "longer for an onset, and risks would be too high. Give the Warehouse periods=, or "
                "visits= the routine ones. If those days would have been visits anyway, give it "
                "visits=Codes('*')."
            )

    def _exposures(self, match: Match) -> pd.DataFrame:
        found = self._reader.events.exposures(self._test_of(match))
        days = {name: found[name].to_numpy(float, na_value=np.nan) for name in ("day", "until")}
        return pd.DataFrame({"row": self._reader.rows(found["id"])} | days)

    def _descendants(self, wanted: list[Codes]) -> dict[int, list[int]] | None:
        concepts = sorted({x for each in wanted for x in concepts_in(each)})
        database, table_of = self._tables.database, self._tables.concept_table
        if not concepts or table_of is None or (pairs := table_of("concept_ancestor")) is None:
            return None
        found = database.fetch(pairs.filter(database.among(pairs["ancestor"], concepts)))
        if found.empty and not database.fetch(pairs.agg(n=pairs.count()))["n"].item():
            return None
        return found.dropna().groupby("ancestor")["descendant"].agg(list).to_dict()  # type: ignore[return-value]

    def _with_vocabularies(self, counts: pd.DataFrame, wanted: list[Codes]) -> pd.DataFrame:
        """OMOP's codes with the vocabulary of their source concept, if text may need it."""
        database, table_of = self._tables.database, self._tables.concept_table
        sources = counts["source"].dropna().unique() if "source" in counts else []
        is_needed = any(not all(isinstance(x, int) for x in each.codes) for each in wanted if each)
        if not (len(sources) and is_needed and table_of) or (names := table_of("concept")) is None:
            return counts
        own = names.filter(database.among(names["concept"], sources))
        found = database.fetch(own).drop_duplicates("concept").set_index("concept")["vocabulary"]
        return counts.assign(**{Vocabulary.OF_SOURCE: counts["source"].map(found)})

    def _is_visit(self) -> Test:
        """A function of the events that is 1 for a visit, and otherwise 0."""
        vocabulary = self._vocabulary
        is_visit = np.array([not _NO_VISIT.fullmatch(x) for x in vocabulary.codes])
        if (given := self._reading.visits) is not None:
            rows = vocabulary.find("visits", given, is_covariate=False)
            is_visit = np.isin(np.arange(len(is_visit)), rows)
        elif self._tables.concept_table and (own := vocabulary.text("domain") == "visit").any():
            is_visit = own
        # The fewer are the ones that a query lists.
        listed = bool(is_visit.mean() < 0.5)
        if not len(rows := np.flatnonzero(is_visit == listed)):
            return lambda events: events["day"].notnull().ifelse(int(not listed), 0)
        return lambda events: vocabulary.test(events, rows).ifelse(int(listed), int(not listed))

    def _matches(self) -> list[list[Match]]:
        """The matches of the surrogates, the covariates, the changes and any index."""
        vocabulary, database = self._vocabulary, self._tables.database
        wanted = {
            name: (x, k in (1, 2))
            for k, each in enumerate(self._wanted)
            for name, x in each.items()
        }
        if not wanted:
            return [[] for _ in self._wanted]
        self._codes = independently(
            {k: partial(vocabulary.find, k, x, is_covariate=y) for k, (x, y) in wanted.items()}
        )
        events = self._reader.events.table
        keys = [x for x in (*CODE_KEYS, *VALUE_KEYS) if x in events]
        own = events.filter(self._among(wanted)(events))
        rows = database.fetch(_queries.counts(own, keys, USUAL_CODES))
        self._readings = Readings(database, rows)
        places = vocabulary.places(rows)
        by_code = rows_by(np.where(places < 0, len(vocabulary.rows), places), len(vocabulary.rows))

        def match(name: str) -> Match:
            codes, is_covariate = wanted[name]
            own = np.concatenate([by_code[k] for k in self._codes[name]])
            blanks = named(self._reading.placeholders, name, "value") or set()
            return self._readings.match(name, codes, own, blanks, is_covariate=is_covariate)

        found = independently({name: partial(match, name) for name in wanted})
        return [[found[name] for name in each] for each in self._wanted]

    def _among(self, names: Any) -> Test:
        """The test of whether an event has one of the codes of these surrogates or covariates."""
        rows = np.unique(np.concatenate([self._codes[name] for name in names]))
        return lambda events: self._vocabulary.test(events, rows)

    def _occurrence(self, match: Match) -> pd.DataFrame:
        return self._reader.events.occurrence(self._test_of(match), match.wanted.occurrence)

    def _test_of(self, match: Match) -> Test:
        among = self._among([match.name])
        return lambda events: among(events) & self._readings.counts(events, match)

    def _signs(self, wanted: list[Match]) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Each sign's day and recurrence. A history with no such event earlier is prevalent."""
        lives, reader = self._lives, self._reader
        onsets: dict[str, Floats] = {}
        recurrence: dict[str, Floats] = {}
        for start in range(0, len(wanted), _SIGNS_AT_ONCE):
            some = wanted[start : start + _SIGNS_AT_ONCE]
            tests: Any = [partial(self._readings.counts, match=x) for x in some]
            size = sum(self._readings.rows["events"].iloc[x.rows].sum() for x in some)
            among = self._among([x.name for x in some])
            found = reader.by_patient(reader.events.signs(among, tests, size))
            for k, match in enumerate(some):
                if match.wanted.has_bounds and not self._reading.settles(match.name, "value"):
                    self._readings.question_ends(match)
                day = earliest = found[f"first{k}"]
                if match.wanted.occurrence > 1:
                    day = reader.by_patient(self._occurrence(match))["day"]
                is_prevalent = found.get(f"first_history{k}", np.nan) <= earliest
                day = np.where(is_prevalent, lives.first, day.clip(lives.first))
                onsets[match.name] = np.where(day <= lives.last, day, np.nan)
                count = found[f"count{k}"]
                lapse = lives.visits_since(found[f"last{k}"])
                rate = (count - 1 + _PRIOR_REPEATS) / (lives.visits_since(earliest) + _PRIOR_VISITS)
                own = np.nan_to_num(count).astype(int), np.nan_to_num(rate), np.nan_to_num(lapse)
                recurrence.update(zip((match.name + x for x in SUFFIXES), own, strict=True))
        return onsets, recurrence

    def _counted(
        self, wanted: list[Match], starts: Any = None, days: int = 0
    ) -> list[pd.DataFrame]:
        """For each match, the patient's ``row``, ``day``, ``value`` and ``events`` that count."""
        readings, among = self._readings, self._among([x.name for x in wanted])
        found = self._reader.events.readings(among, readings.keys, starts, days)
        places = readings.places(found)
        value = found.get("value", pd.Series(np.nan, found.index)).to_numpy(float, na_value=np.nan)
        columns = {"row": self._reader.rows(found["id"]), "place": places, "value": value}
        columns |= {name: found[name].to_numpy(np.int64) for name in ("day", "events")}
        by_place = rows_by(np.where(places < 0, len(readings.rows), places), len(readings.rows))
        out = []
        for match in wanted:
            rows = np.concatenate([np.empty(0, np.int64), *(by_place[k] for k in match.rows)])
            own = {name: x[rows] for name, x in columns.items()}
            place, number = own.pop("place"), as_written(own["value"])
            counts = np.isin(place, match.sure) | np.isin(place, match.ranged) & match.within(
                number
            )
            own["value"] = np.where(np.isnan(number), readings.number[place], number)
            is_settled = self._reading.settles(match.name, "value")
            if (match.is_value or match.wanted.has_bounds) and not is_settled:
                exact = readings.is_exact[place] & np.isfinite(own["value"])
                ids = pd.Index(self._tables.people["id"].to_numpy()[own["row"][exact]])
                question_values(match, own["value"][exact], ids)
            out.append(pd.DataFrame({name: x[counts] for name, x in own.items()}))
        return out

    def _baselines(self, wanted: list[Match], days: int, back: bool) -> dict[str, Floats]:
        """Each covariate's value nearest the start of follow-up, or whether it has any.

        The baseline is so many `days` from then, or `back` from then.
        """
        out, n, lives = {}, len(self._tables.keys), self._lives
        opens = lives.first - back * days
        starts = _held_starts(self._tables, opens) if back else lives.starts
        found = self._counted(wanted, starts, days) if wanted else []
        if starts is None:
            found = [x[(x["day"] - opens[x["row"]]).between(0, days)] for x in found]
        for match, own in zip(wanted, found, strict=True):
            row, _, value = (x[:: -1 if back else 1] for x in _daily(own))
            if match.is_value:
                out[match.name] = np.full(n, np.nan)
                rows, first = np.unique(row, return_index=True)
                out[match.name][rows] = value[first]
            else:
                out[match.name] = (np.bincount(row, minlength=n) >= match.wanted.occurrence) * 1
        if unseen := [x.name for x, own in zip(wanted, found, strict=True) if own.empty]:
            warn(
                f"Nobody has {listing(unseen)} in their {days:,} days of baseline. Give a longer "
                "baseline_days=.",
                DataWarning,
            )
        return out

    def _path(self, match: Match, days: int) -> tuple[Floats, pd.DataFrame]:
        """A covariate's first values and its changes: to each day's value, or to 1 and back to 0.

        A first value is the latest from at most so many `days` before the record.
        """
        lives = self._lives
        if match.is_value:
            [found] = self._counted([match])
        else:
            found = self._occurrence(match)
            found = found.assign(row=self._reader.rows(found["id"]), value=1.0, events=1)
            if {"until", "supply"} & {*self._reader.events.table.columns}:
                found = _with_stops(found, self._exposures(match), match.wanted.grace_days)
        rows, day, value = _daily(found)
        since = day - lives.first[rows]
        first = np.full(len(lives.first), np.nan if match.is_value else 0.0)
        known = (since <= 0) & ((since >= -days) | (not match.is_value))
        latest = pd.Series(value[known]).groupby(rows[known]).last()
        first[latest.index] = latest
        time = (day - lives.birth[rows]) / DAYS_A_YEAR
        ids = self._tables.people["id"].to_numpy()[rows]
        changes = pd.DataFrame({"id": ids, "time": time, match.name: value})
        return first, changes[(since > 0) & (day <= lives.last[rows])]


def _held_starts(tables: Tables, days: Floats) -> Any:
    """Each patient's day as a table for a query to join, or None if the database is a user's."""
    if not tables.database.holds_frames:
        return None
    seen = np.isfinite(days)
    known = {"who": tables.keys[seen].to_numpy(), "opens": days[seen].astype(np.int32)}
    return tables.database.hold(pa.table(known))


def _from_index(lives: Lives, index: IndexDates) -> Lives:
    """The lives as if each began at the index, and were last known of at any stop."""
    day, stop = index.day, index.stop
    return replace(
        lives,
        birth=day,
        first=day,
        last=np.minimum(lives.last, stop),
        death=np.where(lives.death <= stop, lives.death, np.nan),
        visits=1 + np.nan_to_num(lives.visits_since(day) - lives.visits_since(stop)).astype(int),
        has_gap=lives.has_gap & (lives.last < stop),
    )


def _daily(found: pd.DataFrame) -> tuple[Ints, Ints, Floats]:
    """The distinct patients and days in order, with the mean value of each."""
    row, day, events = (found[x].to_numpy(np.int64) for x in ("row", "day", "events"))
    value = found["value"].to_numpy(float)
    order = np.lexsort([value, day, row])
    row, day, events, value = row[order], day[order], events[order], value[order]
    is_new = (np.diff(row, prepend=-1) != 0) | (np.diff(day, prepend=0) != 0)
    group = np.cumsum(is_new) - 1
    # Measured from the day's least value, so that equal values keep it to the last digit.
    excess = np.bincount(group, events * (value - value[is_new][group])) / np.bincount(
        group, events
    )
    return row[is_new], day[is_new], value[is_new] + excess


def _with_stops(starts: pd.DataFrame, exposures: pd.DataFrame, grace: float) -> pd.DataFrame:
    """A 1 at the start of each spell from a patient's first, and a 0 at its end, if it has one."""
    if exposures["until"].isna().all() or grace == np.inf:
        return starts
    first = exposures["row"].map(starts.set_index("row")["day"])
    own = spells(exposures[exposures["day"] >= first], grace)
    stops = own.assign(day=np.maximum(own["until"], own["day"] + 1), value=0.0)
    return pd.concat([own.assign(value=1.0), stops]).assign(events=1)


def _on_covariates(covariates: list[Match], days: int, back: bool) -> str:
    kinds = {
        words: listing([x.name for x in covariates if x.is_value == is_value])
        for is_value, words in [
            (True, f"the {'latest' if back else 'first'} value"),
            (False, "1 or 0"),
        ]
    }
    said = "; ".join(f"{words} for {names}" for words, names in kinds.items() if names)
    if back:
        return f"The baseline is the {days:,} days up to the index, and gives {said}."
    when = f"first {days:,} days" if days else "first day"
    return f"The baseline is the {when} of each record, and gives {said}."


def eligible(
    reduction: Reduction, reviewed: Mask, min_age: float, min_years: float, min_visits: int
) -> tuple[Mask, pd.DataFrame]:
    """The patients who are kept, and the attrition. Each is counted for their first reason."""
    frame, lives = reduction.frame, reduction.lives
    length = frame["last_visit"] - frame["first_visit"]
    rules = {
        f"first seen before age {min_age:g}": (min_age, frame["first_visit"]),
        f"record shorter than {min_years:g} years": (min_years, length),
        f"fewer than {min_visits:g} visits": (min_visits, frame["visits"]),
    }
    # The difference of two ages may fall short of a whole number of days by round-off.
    asked = {k: (x.round(9) < least).to_numpy() for k, (least, x) in rules.items() if least}
    if reduction.index is not None:
        young = {f"under age {min_age:g}": (frame["age"].round(9) < min_age).to_numpy()}
        asked = reduction.index.left_out | (young if min_age else {})
    kept = np.ones(len(frame), dtype=bool)

    def count(rows: Mask) -> list[Any]:
        return [rows.sum(), np.sum(rows & reviewed), None]

    rows = {"in the tables": count(kept)}
    for reason, fails in (lives.unusable | asked).items():
        if (fails & kept).any() or reason in asked:
            rows[reason] = count(fails & kept)
        kept &= ~fails
    rows["in the cohort"] = count(kept)
    if (cut := lives.has_gap & kept).any():
        rows[_GAP] = count(cut)
    rows |= {reason: [None, None, n] for reason, n in lives.faults.items() if n}
    names = pd.Index(rows, name="reason")
    table = pd.DataFrame(
        list(rows.values()), names, ["patients", "labeled", "events"], dtype="Int64"
    )
    _announce(table.drop([_GAP, _queries.FAULTS[-1]], errors="ignore"), list(asked))
    return kept, table


def _announce(table: pd.DataFrame, asked: list[str]) -> None:
    """Warn of losses that were not asked for, and of any reviewed charts. Refuse a total loss."""
    lost = table.drop(["in the tables", "in the cohort"])
    counts = lost["patients"].fillna(lost["events"])
    if not table.loc["in the cohort", "patients"]:
        reasons = "; ".join(f"{k}: {n:,}" for k, n in counts.items())
        raise DataError(f"No patient is left ({reasons}). Check the ids, dates and eligibility.")
    parts = [f"{k}: {n:,}" for k, n in counts.drop(asked).items()]
    if charts := lost["labeled"].sum():
        parts.append(f"reviewed patients, for any reason: {charts:,}")
    if parts:
        warn(f"Some rows are left out ({'; '.join(parts)}). See cohort.attrition.", DataWarning)
