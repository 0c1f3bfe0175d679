"""The tables of the OMOP Common Data Model, version 5.4, with its conventions."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import ibis

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl.data.warehouse import _tables
from bayes_dcssl.data.warehouse._sources import as_table, connection_of, is_path, is_table_file
from bayes_dcssl.data.warehouse._tables import Tables, blank, column, days, number

# By table of events, the start of its columns' names, and its date's.
_EVENTS = {
    "visit_occurrence": ("visit", "visit_start_date"),
    "condition_occurrence": ("condition", "condition_start_date"),
    "drug_exposure": ("drug", "drug_exposure_start_date"),
    "procedure_occurrence": ("procedure", "procedure_date"),
    "measurement": ("measurement", "measurement_date"),
    "observation": ("observation", "observation_date"),
}
_NEEDED = "person", "observation_period"
_READ = (*_NEEDED, *_EVENTS, "death", "concept_ancestor")
# Observations of a patient's own history, whose value is the concept that they once had.
_HISTORY = [1340204, 4214956]
_NAMES = {
    "gender": {8507: "male", 8532: "female"},
    "race": {
        8527: "White",
        8516: "Black or African American",
        8515: "Asian",
        8657: "American Indian or Alaska Native",
        8557: "Native Hawaiian or Other Pacific Islander",
    },
    "ethnicity": {38003563: "Hispanic or Latino", 38003564: "Not Hispanic or Latino"},
}


@_tables.quiet_ibis()
def omop_tables(source: Any, database: Any, form: str | None) -> Tables:
    sources = _sources(source, database)
    if lacking := [name for name in _NEEDED if name not in sources]:
        raise DataError(
            f"There is no table {listing(lacking)}, which OMOP requires. Give the folder that has "
            "its CSV or Parquet files, or a connection and its schema as database=."
        )
    connection = connection_of(sources)
    raw = {name: as_table(each, connection) for name, each in sources.items()}
    visits = raw.get("visit_occurrence")
    has_visits = visits is not None and len(connection.to_pyarrow(visits.limit(1))) > 0
    parts = [_events(name, raw[name], has_visits, form) for name in _EVENTS if name in raw]
    if not parts:
        raise DataError(f"There is no table of events. Give one of {listing(_EVENTS, 10)}.")
    periods, ancestors = raw["observation_period"], raw.get("concept_ancestor")
    start, _ = _dates(periods, "observation_period_start_date", form)
    end, bad = _dates(periods, "observation_period_end_date", form)
    periods = periods.select(id=_id(periods), start=bad.ifelse(blank("int32"), start), end=end)
    if ancestors is not None:
        ids = {x: _id(ancestors, f"{x}_concept_id") for x in ("ancestor", "descendant")}
        ancestors = ancestors.select(**ids)
    people = _people(raw["person"], raw.get("death"), form)
    others = _others(raw["person"])
    return Tables(connection, people, others, ibis.union(*parts), periods, ancestors)


def _sources(source: Any, database: Any) -> dict[str, Any]:
    """By its name in lower case, each table that is read."""
    if isinstance(source, ibis.BaseBackend):
        names = [x for x in source.list_tables(database=database) if x.lower() in _READ]
        return {name.lower(): source.table(name, database=database) for name in names}
    if database is not None:
        raise DataError("database= names a schema of a connection. Leave it out for files.")
    if isinstance(source, Mapping):
        return {name.lower(): x for name, x in source.items() if name.lower() in _READ}
    if not (is_path(source) and (folder := Path(source).expanduser()).is_dir()):
        raise DataError(f"from_omop takes a folder or an Ibis connection, not {source!r}.")
    found: dict[str, Path] = {}
    for path in filter(is_table_file, sorted(folder.iterdir())):
        name = path.name.lower().partition(".")[0]
        if re.fullmatch(rf"({'|'.join(_READ)})[-_ ]?\d+", name):
            raise DataError(
                f"{path.name!r} seems to be part of a table. Join the parts in one file, or as "
                "Parquet files in a folder with the table's name."
            )
        if name in _READ and found.setdefault(name, path) != path:
            raise DataError(f"{found[name].name!r} and {path.name!r} are both {name}. Keep one.")
    return found


def _get(table: Any, name: str, *, needed: bool = True) -> Any:
    return column(table, name, "OMOP tables", needed=needed)


def _id(table: Any, name: str = "person_id", *, needed: bool = True) -> Any:
    """A column of ids as whole numbers, with all of their 64 bits."""
    values = _get(table, name, needed=needed)
    if values is not None and values.type().is_string():
        return _tables.text(values).re_replace(r"\.0$", "").cast("int64")
    return number(values, "int64")


def _dates(table: Any, name: str, form: str | None) -> tuple[Any, Any]:
    """A column's days, or else those of its twin with times, and which cannot be read."""
    date, moment = _get(table, name), _get(table, f"{name}time", needed=False)
    day = days(date, form)
    if moment is not None and not moment.type().is_numeric():
        day = day.fill_null(days(moment))
    return day, _tables.is_unreadable(date, form)


def _people(person: Any, death: Any, form: str | None) -> Any:
    parts = [_get(person, f"{x}_of_birth", needed=x == "year") for x in ("year", "month", "day")]
    born = _tables.births(*parts)
    moment = days(_get(person, "birth_datetime", needed=False))
    is_vague = (born["birth"] > born["earliest"]).fill_null(True)
    born = {k: is_vague.ifelse(moment.fill_null(x), x) for k, x in born.items()}
    people = person.select(id=_id(person), **born, is_unreadable=ibis.literal(False))
    if death is None:
        return people.mutate(death=blank("int32"))
    deaths = death.select(who=_id(death), day=_dates(death, "death_date", form)[0])
    deaths = deaths.group_by("who").agg(death=deaths["day"].min())
    both = people.left_join(deaths, people["id"] == deaths["who"])
    is_undated = both["who"].notnull() & both["death"].isnull()
    return both.select("id", "birth", "earliest", "death", is_unreadable=is_undated)


def _others(person: Any) -> Any:
    columns = {}
    for name, words in _NAMES.items():
        if _get(person, f"{name}_concept_id", needed=False) is not None:
            concept = _id(person, f"{name}_concept_id")
            columns[name] = concept.cases(*words.items(), else_=concept.nullif(0).cast("string"))
            columns[f"{name}_concept_id"] = concept
    if _get(person, "care_site_id", needed=False) is not None:
        columns["care_site_id"] = _id(person, "care_site_id")
    return person.select(**columns, id=_id(person))


def _events(name: str, table: Any, has_visits: bool, form: str | None) -> Any:
    prefix, dated = _EVENTS[name]
    day, is_unreadable = _dates(table, dated, form)
    concept = _id(table, f"{prefix}_concept_id", needed=name != "visit_occurrence")
    code = _get(table, f"{prefix}_source_value", needed=False)
    value = _get(table, "value_as_number", needed=False)
    is_history = ibis.literal(False)
    if name == "observation":
        is_history = concept.isin(_HISTORY).fill_null(False)
        once_had = _id(table, "value_as_concept_id", needed=False).nullif(0)
        concept = is_history.ifelse(once_had.fill_null(concept), concept)
    return table.select(
        id=_id(table),
        day=day,
        code=blank("string") if code is None else code.cast("string"),
        value=number(value),
        unit=_id(table, "unit_concept_id", needed=False).nullif(0),
        is_visit=ibis.literal(name == "visit_occurrence" or not has_visits),
        is_word=_tables.is_word(value),
        is_unreadable=is_unreadable,
        concept=concept.nullif(0),
        is_history=is_history,
    )
