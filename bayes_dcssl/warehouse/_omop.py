"""The tables of the OMOP Common Data Model, version 5, with its conventions."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import ibis
import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, listing, naming, suggestion
from bayes_dcssl.data._table import answering, find, identifiers, numbers
from bayes_dcssl.io._read import READABLE, suffix_of
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._dates import Dated, from_parts
from bayes_dcssl.warehouse._sources import Database, FileOptions, as_table, is_path
from bayes_dcssl.warehouse._tables import Tables, read_people, union, values_of

# By table of events, its domain, with which its columns' names start, and its date.
EVENTS = {
    "visit_occurrence": ("visit", "visit_start_date"),
    "condition_occurrence": ("condition", "condition_start_date"),
    "drug_exposure": ("drug", "drug_exposure_start_date"),
    "drug_era": ("drug", "drug_era_start_date"),
    "procedure_occurrence": ("procedure", "procedure_date"),
    "device_exposure": ("device", "device_exposure_start_date"),
    "measurement": ("measurement", "measurement_date"),
    "observation": ("observation", "observation_date"),
}
_NEEDED = "person", "observation_period"
_READ = (*_NEEDED, *EVENTS, "death", "concept_ancestor", "concept")
# Observations of a patient's own history, whose value is the concept that they once had.
_HISTORY = [1340204, 4214956]
_OPERATORS = {4171756: "<", 4171754: "<=", 4172704: ">", 4171755: ">="}
# Each concept in words. The ranges are the children of a race, and None is "unknown".
_WORDS: dict[str, dict[int, str | None]] = {
    "gender": {8507: "male", 8532: "female", 8551: None},
    "race": {
        concept: words
        for words, concepts in {
            "American Indian or Alaska Native": [8657, 38003572, 38003573],
            "Asian": [8515, *range(38003574, 38003598)],
            "Black or African American": [8516, *range(38003598, 38003610)],
            "Native Hawaiian or Other Pacific Islander": [8557, *range(38003610, 38003614)],
            "White": [8527, *range(38003614, 38003617)],
            "Other": [8522],
            None: [8552],
        }.items()
        for concept in concepts
    },
    "ethnicity": {38003563: "Hispanic or Latino", 38003564: "Not Hispanic or Latino"},
}


def omop_tables(source: Any, schema: Any, files: FileOptions) -> Tables:
    sources = _sources(source, schema)
    if lacking := [name for name in _NEEDED if name not in sources]:
        raise DataError(
            f"There is no table {listing(lacking)}, which OMOP requires. Give the folder that has "
            "its CSV or Parquet files, or a connection and its schema as database=."
        )
    if not EVENTS.keys() & sources.keys():
        raise DataError(f"There is no table of events. Give one of {listing(EVENTS, 10)}.")
    database = Database(sources.values(), files)

    @cache
    def table_of(name: str) -> _Table | None:
        if name not in sources:
            return None
        parts = [table for _, table in database.open(sources[name], name)]
        return _Table(database, name, union(parts) if parts[1:] else parts[0])

    def vocabulary(name: str) -> Any:
        if (own := table_of(name)) is None:
            return None
        if name == "concept":
            return own.table.select(
                concept=own.whole("concept_id"), vocabulary=own["vocabulary_id"]
            )
        return own.table.select(
            {x: own.whole(f"{x}_concept_id") for x in ("ancestor", "descendant")}
        )

    request = Request(["year_of_birth"], "person_id")
    frame = read_people(database, sources["person"], "person", request)
    with naming("person"):
        people = _people(frame)
    is_remote = isinstance(sources["person"], ibis.Table)
    person = _Table(database, "person", sources["person"] if is_remote else as_table(frame))
    deaths = []
    if person.get("death_datetime") is not None:
        own = person.dated(death="death_datetime")
        deaths.append(replace(own, table=own.table.filter(own.table["death"].notnull())))
    if (death := table_of("death")) is not None:
        deaths.append(death.dated(death="death_date", must_be_dated=ibis.literal(1)))
    periods = table_of("observation_period")
    assert periods is not None
    return Tables.of(
        database,
        people,
        births=_births(person),
        deaths=deaths,
        events=[_events(x) for x in map(table_of, EVENTS) if x is not None],
        periods=[periods.dated(**{x: f"observation_period_{x}_date" for x in ("start", "end")})],
        concept_table=vocabulary,
    )


def _sources(source: Any, schema: Any) -> dict[str, Any]:
    """By its name in lower case, each table that is read."""
    if isinstance(source, ibis.BaseBackend):
        names = source.list_tables(database=schema)
        found = {x.lower(): source.table(x, database=schema) for x in names if x.lower() in _READ}
    elif schema is not None:
        raise DataError("database= names a schema of a connection. Leave it out for files.")
    elif isinstance(source, Mapping):
        names = list(source)
        found = {name.lower(): x for name, x in source.items() if name.lower() in _READ}
    elif is_path(source) and (folder := Path(source).expanduser()).is_dir():
        names = sorted(x.name for x in folder.iterdir())
        found = _files(folder, names)
    else:
        raise DataError(f"from_omop takes a folder or an Ibis connection, not {source!r}.")
    for table in (x for x in _READ if x not in found and x != "concept"):
        pattern = re.compile(rf"([a-z\d]+[-_ .])?{table}s?([-_ ]?\d+)*(\..*)?", re.IGNORECASE)
        if near := [name for name in names if pattern.fullmatch(name)]:
            raise DataError(
                f"{listing(near)} would not be read as the table {table!r}. Give it that name, in "
                "a format such as CSV or Parquet, with any parts in a folder of that name."
            )
    return found


def _files(folder: Path, names: list[str]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in (folder / x for x in names):
        name = path.name.lower().partition(".")[0]
        if re.fullmatch(rf"({'|'.join(_READ)})[-_ ]?\d+", name):
            raise DataError(
                f"{path.name!r} seems to be part of a table. Put the parts in a folder with the "
                "table's name."
            )
        if name in _READ and suffix_of(path) in READABLE and found.setdefault(name, path) != path:
            raise DataError(f"{found[name].name!r} and {path.name!r} are both {name}. Keep one.")
    return found


class _Table:
    """One of the tables, whose columns are found in either case."""

    def __init__(self, database: Database, name: str, table: Any) -> None:
        self._database, self.name, self.table = database, name, table

    def get(self, name: str) -> Any:
        places = answering(self.table.columns, name)
        return self.table[self.table.columns[places[0]]] if places else None

    def __getitem__(self, name: str) -> Any:
        if (column := self.get(name)) is None:
            hint = suggestion(name, self.table.columns)
            raise DataError(f"The table {self.name!r} has no column {name!r}. {hint}")
        return column

    def whole(self, name: str, *, needed: bool = True) -> Any:
        """A column of concepts or the like, in which 0 is a blank. None if there is no such."""
        if (values := self[name] if needed else self.get(name)) is None:
            return None
        if values.type().is_string():
            exact = self._database.holds_frames
            values = values.try_cast("float64") if exact else values.nullif("").cast("float64")
        return values.cast("int64").nullif(0)

    def date(self, name: str) -> Any:
        """A column of dates, with its twin that has times where it is blank."""
        if (moment := self.get(f"{name}time")) is None:
            return self[name]
        both = [x for x in (self.get(name), moment) if x is not None]
        if all(x.type().is_temporal() for x in both):
            return ibis.coalesce(*(x.date() if x.type().is_timestamp() else x for x in both))
        return ibis.coalesce(*(x.cast("string").nullif("") for x in both))

    def dated(self, **columns: Any) -> Dated:
        """Its ``id`` and some columns, of which those that are given by name are dates."""
        dates = {role: x for role, x in columns.items() if isinstance(x, str)}
        columns |= {role: self.date(x) for role, x in dates.items()}
        own = {role: x for role, x in columns.items() if x is not None}
        return Dated(repr(self.name), self.table.select(id=self["person_id"], **own), dates)


def _people(person: pd.DataFrame) -> pd.DataFrame:
    """The patients' columns, with gender, race and ethnicity in words too."""
    person = person.rename(columns=lambda x: str(x).lower())
    ids = identifiers(find(person, "person_id"))
    columns: dict[str, Any] = {}
    for name, words in _WORDS.items():
        if (own := f"{name}_concept_id") in person and name not in person:
            concepts = pd.Series(np.nan_to_num(numbers(person[own])).astype(np.int64), person.index)
            known = {x: words.get(x, str(x) if x else None) for x in concepts.unique()}
            columns[name] = concepts.map(known)
    used = ["person_id", "birth_datetime", "death_datetime"]
    used += [f"{x}_of_birth" for x in ("year", "month", "day")]
    kept = person.drop(columns=used, errors="ignore").dropna(axis=1, how="all")
    return pd.concat([pd.DataFrame(columns, person.index), kept], axis=1).assign(id=ids)


def _births(person: _Table) -> list[Dated]:
    """Each birth from its parts, as far as they go, and from any ``birth_datetime``."""
    parts = {}
    for name, most in {"year": 9999, "month": 12, "day": 31}.items():
        own, blank = person.whole(f"{name}_of_birth", needed=name == "year"), ibis.null("int32")
        parts[name] = (
            blank if own is None else own.between(1, most).ifelse(own.cast("int32"), blank)
        )
    birth, length = from_parts(**parts)
    table = person.table.select(id=person["person_id"], birth=birth, birth_length=length)
    out = [Dated("'person'", table, {})]
    moment = person.get("birth_datetime")
    is_dated = moment is not None and not moment.type().is_numeric()
    return out + ([person.dated(birth="birth_datetime")] if is_dated else [])


def _events(own: _Table) -> Dated:
    domain, date = EVENTS[own.name]
    concept = own.whole(f"{domain}_concept_id", needed=domain != "visit")
    code = own.get(f"{domain}_source_value")
    columns = {
        "domain": ibis.literal(domain),
        "code": ibis.null(str) if code is None else code.cast("string"),
        "concept": concept,
        "source": own.whole(f"{domain}_source_concept_id", needed=False),
    }
    if domain in ("drug", "device"):
        end = date.replace("start", "end")
        if own.get(end) is not None or own.get(f"{end}time") is not None:
            columns["end"] = end
        columns["supply"] = own.whole("days_supply", needed=False)
    if domain in ("measurement", "observation"):
        columns |= _results(own)
    if domain == "observation":
        is_history = concept.isin(_HISTORY)
        columns["history"] = is_history.ifelse(1, 0)
        if (answer := columns["answer"]) is not None:
            columns["concept"] = is_history.ifelse(answer.fill_null(concept), concept)
            columns["answer"] = is_history.ifelse(ibis.null("int64"), answer)
    return own.dated(date=date, **columns)


def _results(own: _Table) -> dict[str, Any]:
    """A test's number, operator, answer and unit, from the source's text where those are blank."""
    number, written = own.get("value_as_number"), own.get("value_source_value")
    texts = [x.cast("string") for x in (own.get("value_as_string"), written) if x is not None]
    text = ibis.coalesce(*texts, ibis.null(str)) if texts else None
    columns = values_of(number, text)
    if "value" in columns and text is not None:
        columns["result"] = columns["value"].isnull().ifelse(columns["result"], ibis.null(str))
    signs = []
    if (operator := own.whole("operator_concept_id", needed=False)) is not None:
        signs += [(operator == concept, sign) for concept, sign in _OPERATORS.items()]
    if written is not None:
        signs += [(written.cast("string").substr(0, 1) == sign, sign) for sign in "<>"]
    unit = own.get("unit_source_value")
    return columns | {
        "operator": ibis.cases(*signs) if signs else None,
        "answer": own.whole("value_as_concept_id", needed=False),
        "unit_concept": own.whole("unit_concept_id", needed=False),
        "unit": None if unit is None else unit.cast("string"),
    }
