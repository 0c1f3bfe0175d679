"""A warehouse's tables in one form, and the plain and MEDS tables that are put into it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import ibis
import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, check_choice, doubt, listing, naming, suggestion
from bayes_dcssl.data._clock import holds_dates
from bayes_dcssl.data._onsets import Roles
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    MOST_EXACT,
    answering,
    as_frame,
    check_digits,
    distinct,
    find,
    find_id,
    flags,
    identifiers,
    in_words,
    keys_of,
    locate,
    plain,
    refuse,
)
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._codes import VOCABULARY
from bayes_dcssl.warehouse._dates import Dated
from bayes_dcssl.warehouse._matching import NEGATIVE
from bayes_dcssl.warehouse._sources import Database, as_table, is_path

# Beyond this is no measurement, and it is within the numbers of every database.
_HUGE = 1e38

# By role, the names under which a column is found without being mapped.
_NAMES = {
    "id": ["id", "person_id", "patient_id", "subject_id"],
    "birth": ["birth", "birth_date", "date_of_birth", "dob"],
    "death": ["death"],
    "date": ["date", "time"],
    "code": ["code"],
    "value": ["value", "numeric_value", "value_as_number", "valuenum"],
    "result": ["result", "text_value"],
    "operator": ["operator"],
    "unit": ["unit", "units", "valueuom"],
    "domain": ["domain", "domain_id"],
    "vocabulary": ["vocabulary"],
    "start": ["start", "start_date"],
    "end": ["end", "end_date", "stop", "stop_date"],
}
# By role, the words of other names that it is found under, in the order in which they are tried.
_WORDS = {
    "vocabulary": VOCABULARY,
    "unit": re.compile(r"(?!.*(care|ward|nurs|hosp|org)).*(\bunits?\b|uom).*"),
    "operator": re.compile(r"((result|value) )?(operator|modifier|comparator)"),
    "result": re.compile(r"interpretation|(result|value) ?(text|string|qual)|value as string"),
    "value": re.compile(r"((lab|obs|num|numeric) ?)?(result|value|n?val)( ?(num|number|value))?"),
}
_OF_EVENTS = "id", "date", "code", "domain", "end", *_WORDS
# A name that says death and no more, and one that says it among other words.
_DEATH = re.compile(
    r"((date|dt|time|age|year|is|of|at|patient) ?)*(dod|death|died|dead|deceased)"
    r"( ?(date|dt|time|on|at|age|year|flag|ind))*"
)
_ABOUT_DEATH = re.compile(
    r"(?!.*(known|until|regist|\bend|mother|father|parent|famil|spouse|child|sib))"
    r".*(death|dth|deceased|expired|\b(dod|died|dead)\b).*"
)
_DEAD = {"dead", "died", "deceased", "expired"}
_MEDS_BIRTH, _MEDS_DEATH = "MEDS_BIRTH", "MEDS_DEATH"


# --- A warehouse's tables in one form, whatever they came from.


@dataclass(frozen=True)
class Tables:
    """The tables as Ibis expressions, with their dates as they were written.

    Attributes
    ----------
    people : DataFrame
        The patients' ``id`` and their further columns, in the order of the ids.
    keys : Index
        Those ids as the tables of the `database` have them.
    births, deaths : list of Dated
        ``id`` with ``birth``, and ``id`` with ``death``. A patient may have several of either.
    events : list of Dated
        ``id``, ``date`` and ``code``, and any of the other keys of `Vocabulary`, ``value``, and
        an ``end`` or the days of ``supply``.
    periods : list of Dated
        ``id``, ``start`` and ``end``.
    unread_deaths : str, optional
        The doubt about a column that says who died, and that gives no dates.
    concept_table : callable, optional
        For OMOP, the function that opens one of its vocabularies' tables, if it is there.
    """

    database: Database
    people: pd.DataFrame
    keys: pd.Index
    births: list[Dated]
    deaths: list[Dated]
    events: list[Dated]
    periods: list[Dated] = field(default_factory=list)
    unread_deaths: str | None = None
    concept_table: Callable[[str], Any] | None = None

    @classmethod
    def of(cls, database: Database, people: pd.DataFrame, **parts: Any) -> "Tables":
        """The tables with ids of one type, which is text unless all are whole numbers."""
        if people.empty:
            raise DataError("The table of patients has no rows.")
        with naming("the patients"):
            ids = identifiers(people["id"])
        if ids.dtype.kind == "f":
            refuse(people["id"], ids % 1 != 0, "is not a whole number", "Read such ids as text.")
        is_number = ids.dtype.kind in "iuf"
        order = np.argsort(ids if is_number else keys_of(ids))
        people = people.assign(id=ids).iloc[order].reset_index(drop=True)
        dated = {name: x for name, x in parts.items() if isinstance(x, list)}
        kinds = [x.table["id"].type() for each in dated.values() for x in each]
        as_text = not all(x.is_numeric() for x in kinds)
        keys = keys_of(people["id"]) if as_text else pd.Index(people["id"]).astype(np.int64)
        # A column of whole numbers that has a blank is often saved as 1.0.
        are_whole = as_text and bool(keys.str.fullmatch(r"-?\d+(\.0)?").all())
        keys = keys.str.removesuffix(".0") if are_whole else keys
        if is_number and any(x.is_floating() for x in kinds):
            check_digits("id", people.index, np.abs(people["id"].to_numpy(float)) >= MOST_EXACT)
        for name, each in dated.items():
            parts[name] = [
                replace(x, table=x.table.mutate(id=_key(x.table["id"], as_text, are_whole)))
                for x in each
            ]
        return cls(database, people, keys, **parts)


def _key(ids: Any, as_text: bool, are_whole: bool) -> Any:
    if ids.type().is_numeric():
        whole = ids.cast("int64")
        if not ids.type().is_integer():  # rounded, a fraction would be another patient
            whole = (
                ids.abs().between(0, MOST_EXACT).ifelse(ids, ibis.null(ids.type())).cast("int64")
            )
            whole = (whole == ids).ifelse(whole, ibis.null("int64"))
        return whole.cast("string") if as_text else whole
    text = ids.cast("string").strip()
    return (
        text.endswith(".0").ifelse(text.substr(0, text.length() - 2), text) if are_whole else text
    )


def union(tables: Sequence[Any]) -> Any:
    """The rows of all. A column that one lacks is blank, and one of several types is text."""
    kinds: dict[str, set[Any]] = {}
    for table in tables:
        for name, kind in table.schema().items():
            kinds.setdefault(name, set()).add(kind.copy(nullable=True))
    common = {
        k: x.pop() if len(x) == 1 else "int64" if all(y.is_integer() for y in x) else "string"
        for k, x in kinds.items()
    }

    def column(table: Any, name: str) -> Any:
        if name in table:
            return table[name].cast(common[name])
        if str(common[name]) in ("int64", "float64") and "id" in table:
            return table["id"].nullif(table["id"]).cast(common[name])  # Oracle's NULL is text
        return ibis.null(common[name])

    return ibis.union(*(table.select({k: column(table, k) for k in common}) for table in tables))


def values_of(value: Any, result: Any) -> dict[str, Any]:
    """A ``value`` if that column has numbers, and any text as a ``result``. Each may be None."""
    out, words = {}, [x.cast("string").nullif("") for x in (value, result) if x is not None]
    if value is not None and (value.type().is_numeric() or value.type().is_boolean()):
        number = (value.cast("int8") if value.type().is_boolean() else value).cast("float64")
        out["value"] = number.between(-_HUGE, _HUGE).ifelse(number, ibis.null("float64"))
        del words[0]
    return out | ({"result": ibis.coalesce(*words) if words[1:] else words[0]} if words else {})


def read_people(database: Database, source: Any, table: str, request: Request) -> pd.DataFrame:
    """A table with one row a patient, as a frame of its own."""
    if isinstance(source, ibis.Table):
        frame = database.fetch(source)
        whole = [k for k, x in frame.items() if types.is_integer_dtype(x) and not x.hasnans]
        return frame.astype(dict.fromkeys(whole, np.int64))
    if not is_path(source):
        return as_frame(source).copy()
    frame = database.files.read(source, table, request)
    for j in answering(frame.columns, request.id):
        text = frame.iloc[:, j].astype(str)
        if text.str.fullmatch(r"(0|-?[1-9]\d{0,18})(\.0)?", na=False).all():
            frame.isetitem(j, pd.to_numeric(text.str.removesuffix(".0")).to_numpy())
    return frame


# --- Plain tables, whose columns are found by their names, and MEDS, which is one of those.


class Columns:
    """The names of each role's column, from what a user maps and from the usual ones."""

    def __init__(self, given: Any) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise DataError("columns maps roles to your names: columns={'id': 'MRN'}.")
        self._given: dict[str, list[Any]] = {}
        for role, own in given.items():
            if role not in _NAMES and isinstance(own, str) and own in _NAMES:
                role, own = own, role  # as pandas renames
            check_choice("columns", role, _NAMES)
            self._given.setdefault(role, []).extend(own if types.is_list_like(own) else [own])
        self._unseen = {x for own in self._given.values() for x in own} - {None}
        self._seen: list[Any] = []

    def first(self, role: str) -> str:
        return self._given.get(role, _NAMES[role])[0]

    def is_given(self, role: str) -> bool:
        return role in self._given

    def find(self, names: Sequence[Any], role: str, *, of: str | None = None) -> Any:
        """The column with a role, or None. A table that it is `of` must have one."""
        self._seen += names
        for name in [*self._given.get(role, []), *_NAMES[role]]:
            if name is None:
                break
            if places := answering(names, name):
                self._unseen.discard(name)
                return names[places[0]]
        if role in _WORDS and None not in self._given.get(role, []):
            return next((x for x in names if _WORDS[role].fullmatch(in_words(x).strip())), None)
        if of is not None:
            raise DataError(
                f"In {of}, there is no column {self.first(role)!r}, but {listing(names, 12)}. Say "
                f"which it is, as in columns={{{role!r}: 'your_name'}}."
            )
        return None

    def further_codes(self, names: Sequence[Any], first: str) -> list[str]:
        """The other columns of codes: those that were given, or are numbered as the `first` is."""
        stem = re.escape(re.sub(r"[\W_]*\d+$", "", first))
        given = [names[j] for x in self._given.get("code", []) for j in answering(names, x)]
        self._unseen -= {x for x in self._given.get("code", []) if answering(names, x)}
        numbered = [x for x in names if re.fullmatch(rf"{stem}[\W_]*\d+", x, re.IGNORECASE)]
        return [x for x in dict.fromkeys(given + numbered) if x != first]

    def check_all_seen(self) -> None:
        for name in self._unseen:
            hint = suggestion(name, dict.fromkeys(self._seen))
            raise DataError(f"columns= names {name!r}, which is in no table. {hint}")


def sources_of(*given: Any) -> list[Any]:
    """Each frame, file and table, out of any lists and mappings."""
    out = []
    for each in given:
        if isinstance(each, Mapping | list | tuple):
            out += sources_of(*(each.values() if isinstance(each, Mapping) else each))
        elif each is not None:
            out.append(each)
    return out


def plain_tables(
    database: Database, patients: Any, events: Any, periods: Any, columns: Columns
) -> Tables:
    request = _request(*map(columns.first, ("id", "birth", "death")))
    frame = read_people(database, patients, "patients", request)
    names = [x for x in (*frame.columns, frame.index.name) if x is not None]
    who, birth = (columns.find(names, x, of="the patients") for x in ("id", "birth"))
    with naming("the patients"):
        death, unread = _column_of_deaths(frame.set_index(find_id(frame, who)), columns)
        # A file's ids and deaths are read by rules of their own.
        if is_path(patients) and not (
            request.is_id(who) and (not death or request.is_death(death))
        ):
            frame = read_people(database, patients, "patients", _request(who, birth, death))
        frame = frame.assign(**{str(who): find_id(frame, who).array})
    dated = {"birth": birth} | ({} if death is None else {"death": death})
    table = patients
    if not isinstance(patients, ibis.Table):
        table = as_table(frame[[who, *dated.values()]].reset_index(drop=True).rename(columns=str))
    lives = {
        role: [Dated("the patients", table.select(id=str(who), **{role: str(x)}), {role: x})]
        for role, x in dated.items()
    }
    if frame[who].duplicated().any():  # a patient may have a row for each report of death
        frame = frame.drop_duplicates([x for x in frame if x != death])
        again = frame[who].duplicated(keep=False).to_numpy() & frame[who].notna().to_numpy()
        refuse(frame[who], again, "repeats a patient", "Give each one row of the patients.")
    own = [x for x in frame if x in (who, birth) or (x == death and answering([x], "death"))]
    tables = Tables.of(
        database,
        frame.drop(columns=own).assign(id=frame[who]),
        births=lives["birth"],
        deaths=lives.get("death", []),
        events=_events(database, events, columns),
        periods=[] if periods is None else _periods(database, periods, columns),
        unread_deaths=unread,
    )
    columns.check_all_seen()
    return tables


def _request(who: str, birth: str, death: str | None) -> Request:
    return Request([birth], who, Roles([], death=death))


def _column_of_deaths(frame: pd.DataFrame, columns: Columns) -> tuple[Any, str | None]:
    """Any column of dates of death, and any doubt about another that tells of deaths."""
    death = columns.find(list(frame.columns), "death")
    if columns.is_given("death"):
        return death, None
    words = {x: in_words(x).strip() for x in frame if x != death}
    near = [x for x in words if _DEATH.fullmatch(words[x]) or _ABOUT_DEATH.fullmatch(words[x])]
    dated = [x for x in near if holds_dates(frame[x])]
    if death is None and len(dated) == 1:
        death = dated[0]
    has_date = death is not None and distinct(find(frame, death), MISSING_VALUE)[0] >= 0
    for name in (x for x in words if x != death):
        if name not in near and not re.search("status|vital|outcome|disposition", words[name]):
            continue
        places, values = distinct(frame[name], MISSING_VALUE)
        died = np.isin(places, [j for j, x in enumerate(values) if plain(x) in _DEAD])
        if name in near:
            try:
                died = flags(frame[name])
            except DataError:
                died |= (places >= 0) & bool(name in dated or _DEATH.fullmatch(words[name]))
        if (undated := died & ~np.asarray(has_date)).any():
            return death, (
                f"In the patients, column {name!r} tells of a death that has no date, in "
                f"{locate(frame.index, undated)}, and they would count as alive. Name the column "
                f"that has all the dates of death, as in columns={{'death': {death or 'dod'!r}}}, "
                "or to do without deaths, pass columns={'death': None}."
            )
    return death, None


def _events(database: Database, events: Any, columns: Columns) -> list[Dated]:
    """The tables of events. The names of a mapping are their domains."""
    out = []
    for domain, source in events.items() if isinstance(events, Mapping) else [(None, events)]:
        for name, table in database.open(source, "events", [columns.first("date")]):
            name = name if domain is None else f"the events {domain!r}"
            out += _table_of_events(database, table, name, domain, columns)
    if not out:
        raise DataError("There is no table of events.")
    return out


def _table_of_events(
    database: Database, table: Any, name: str, domain: Any, columns: Columns
) -> list[Dated]:
    """The events of each of a table's columns of codes."""
    needed, unused, found = ["id", "date", *["code"] * (domain is None)], list(table.columns), {}
    for role in _OF_EVENTS:
        if (own := columns.find(unused, role, of=name if role in needed else None)) is not None:
            found[role] = own
            unused.remove(own)
    further = columns.further_codes(unused, found["code"]) if "code" in found else []
    if not columns.is_given("result"):
        _question_results(database, table, name, [x for x in unused if x not in further])
    given = {role: table[x] for role, x in found.items()}
    given |= values_of(given.pop("value", None), given.pop("result", None))
    if domain is not None:
        given = dict.fromkeys(["code", "domain"], ibis.literal(str(domain))) | given
    parts = [table.select(given)]
    for other in (table[x] for x in further):
        part = table.select(given | {"code": other})
        parts.append(part.filter(part["code"].cast("string").length() > 0))
    dates: dict[str, str] = {role: found[role] for role in ("date", "end") if role in found}
    return [Dated(name, part, dates) for part in parts]


def _question_results(database: Database, table: Any, name: str, unused: list[str]) -> None:
    """Ask about a column that would be passed over, though it says that some events are a no."""
    words = sorted(x for x in NEGATIVE if len(x) > 2 and x != "false" and not x.isdecimal())
    texts = [x for x in unused if table[x].type().is_string()]
    counts = {x: table.count(where=table[x].strip().lower().isin(words)) for x in texts}
    if not texts:
        return
    found = database.fetch(table.aggregate([x.name(k) for k, x in counts.items()])).fillna(0)
    for column in (x for x in texts if found[x].item()):
        doubt(
            f"In {name}, column {column!r} has a word such as 'negative', and those events would "
            f"count as a yes. Pass columns={{'result': {column!r}}}, or if it holds no results, "
            "drop it."
        )


def _periods(database: Database, periods: Any, columns: Columns) -> list[Dated]:
    out = []
    for name, table in database.open(periods, "periods", [columns.first("start")]):
        found = {x: columns.find(table.columns, x, of=name) for x in ("id", "start", "end")}
        out.append(Dated(name, table.select(**found), {x: found[x] for x in ("start", "end")}))
    return out


def meds_tables(database: Database, source: Any) -> Tables:
    """The tables of MEDS, in which births, deaths and facts with no time are events too."""
    if is_path(source) and (data := Path(source).expanduser() / "data").is_dir():
        source = data
    events = _events(database, source, Columns(None))

    def among(code: str, role: str) -> list[Dated]:
        parts = [(x, x.table.filter(x.table["code"].startswith(code))) for x in events]
        return [
            Dated(x.name, own.select("id", **{role: "date"}), {role: "time"}) for x, own in parts
        ]

    whole = union([x.table for x in events])
    if database.fetch(whole.filter(whole["code"].startswith(_MEDS_BIRTH)).limit(1)).empty:
        raise DataError(f"No event has the code {_MEDS_BIRTH}. Give Warehouse a table of births.")
    people = database.fetch(whole.select("id").distinct()).dropna()
    people["id"] = people["id"].to_numpy()
    facts = whole.filter(whole["date"].isnull()).select(
        *[x for x in ("id", "code", "value") if x in whole]
    )
    people = people.join(_static(database.fetch(facts.distinct())), on="id")
    timed = [replace(x, table=x.table.filter(x.table["date"].notnull())) for x in events]
    births, deaths = among(_MEDS_BIRTH, "birth"), among(_MEDS_DEATH, "death")
    return Tables.of(database, people, births=births, deaths=deaths, events=timed)


def _static(facts: pd.DataFrame) -> pd.DataFrame:
    """By id, a column for each kind of fact: its number, or else what follows its last slash."""
    facts = facts[~facts["code"].str.startswith((_MEDS_BIRTH, _MEDS_DEATH), na=True)]
    parts = facts["code"].astype(object).str.extract(r"^(?:(.*?)/+)?([^/]*)$").fillna("")
    value = facts.get("value", pd.Series(np.nan, facts.index))
    is_level = value.isna() & (parts[0] != "")
    names = parts[0].where(is_level, facts["code"]).str.lower().str.replace(r"\W+", "_", regex=True)
    values = parts[1].astype(object).where(is_level, value.fillna(1.0))
    # A patient who has several values of one kind has none.
    own = values.groupby([facts["id"].to_numpy(), names.to_numpy()]).agg(["first", "nunique"])
    return own["first"].where(own["nunique"] == 1).unstack().infer_objects()
