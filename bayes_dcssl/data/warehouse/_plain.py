"""The tables of a plain warehouse: one of patients, and one of events."""

from typing import Any

import ibis
import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_dcssl._support._errors import DataWarning, naming, warn
from bayes_dcssl.data._table import answering, as_frame, find, find_id, identifiers
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.times._clock import read_dates
from bayes_dcssl.data.warehouse import _tables
from bayes_dcssl.data.warehouse._sources import as_arrow, as_table, connection_of, is_path
from bayes_dcssl.data.warehouse._tables import MID_MONTH, Tables, column, days

_OF_PATIENTS = ("id", "birth", "death")
_NEEDED_OF_EVENTS = ("id", "date", "code")
_OF_EVENTS = (*_NEEDED_OF_EVENTS, "value", "unit")
# A date that stands for more days than this is a year, of which so many are from 15 June on.
_LONGEST_MONTH, _AFTER_MID_JUNE = 31, 200


@_tables.quiet_ibis()
def plain_tables(patients: Any, events: Any, date_format: str | None) -> Tables:
    connection = connection_of({"patients": patients, "events": events})
    if isinstance(patients, ibis.Table):
        people, others = _people_in_place(patients, date_format)
    else:
        with naming("the patients"):
            if is_path(patients):
                patients = _with_whole_ids(read_table(patients, Request(["id", "birth"], "id")))
            people, others = _people_in_memory(as_frame(patients), date_format)
    near = [x for x in others.columns if "death" in str(x).lower() and "date" in str(x).lower()]
    if near and not answering(patients.columns, "death"):
        warn(f"Deaths are read from a column 'death', so {near[0]!r} is not used.", DataWarning)
    if not (is_path(events) or isinstance(events, ibis.Table)):
        with naming("the events"):
            events = _with_typed_dates(as_frame(events), date_format)
    events = as_table(events, connection)
    who, date, code, value, unit = (
        column(events, name, "events", needed=name in _NEEDED_OF_EVENTS) for name in _OF_EVENTS
    )
    patient_ids, event_ids = _tables.with_one_type([people["id"], who])
    events = events.select(
        id=event_ids,
        day=days(date, date_format),
        code=code,
        value=_tables.number(value),
        unit=_tables.blank("string") if unit is None else _tables.text(unit.cast("string")),
        is_visit=ibis.literal(True),
        is_word=_tables.is_word(value),
        is_unreadable=_tables.is_unreadable(date, date_format),
    )
    return Tables(connection, people.mutate(id=patient_ids), others, events)


def _with_whole_ids(frame: pd.DataFrame) -> pd.DataFrame:
    """A file's table with its ids as numbers, if that loses nothing, such as a leading zero."""
    ids = find(frame, "id")
    is_whole = ids.astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}", na=False).all()
    return frame.assign(**{str(ids.name): ids.astype(np.int64)}) if is_whole else frame


def _people_in_place(table: Any, date_format: str | None) -> tuple[Any, Any]:
    who, birth, death = (column(table, x, "patients", needed=x != "death") for x in _OF_PATIENTS)
    if birth.type().is_numeric() and date_format is None:
        born = _tables.births(birth)
    else:
        born = dict.fromkeys(["birth", "earliest"], days(birth, date_format))
    unreadable = _tables.is_unreadable(birth, date_format)
    unreadable |= _tables.is_unreadable(death, date_format)
    people = table.select(id=who, **born, death=days(death, date_format), is_unreadable=unreadable)
    used = [x.get_name() for x in (who, birth, death) if x is not None]
    return people, table.select(*(x for x in table.columns if x not in used), id=who)


def _people_in_memory(frame: pd.DataFrame, date_format: str | None) -> tuple[Any, pd.DataFrame]:
    ids = identifiers(find_id(frame, "id"))
    frame = frame.set_axis(ids)
    birth = read_dates(find(frame, "birth"), date_format, of_birth=True)
    is_year = birth.length > _LONGEST_MONTH
    to_june = birth.length - _AFTER_MID_JUNE
    middle = np.select([is_year, birth.length > 1], [to_june, MID_MONTH - 1])
    death = np.full(len(frame), np.nan)
    if answering(frame.columns, "death"):
        death = read_dates(find(frame, "death"), date_format).day
    columns = {"birth": birth.day + middle, "earliest": birth.day, "death": death}
    table = as_arrow(pd.DataFrame({"id": ids, "is_unreadable": False}))
    for name, values in columns.items():
        table = table.append_column(name, pa.array(values, pa.int32(), from_pandas=True))
    used = [place for name in _OF_PATIENTS for place in answering(frame.columns, name)]
    others = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in used]]
    return ibis.memtable(table), others.reset_index(drop=True).assign(id=ids).copy()


def _with_typed_dates(events: pd.DataFrame, date_format: str | None) -> pd.DataFrame:
    """Only the columns that are used, with dates in any spelling that a `Cohort` reads."""
    names = [x for x in _OF_EVENTS if x in _NEEDED_OF_EVENTS or answering(events.columns, x)]
    columns = {name: find(events, name).array for name in names}
    date = find(events, "date")
    if date.dtype.kind != "M":
        day = read_dates(date, date_format).day
        columns["date"] = day.astype("M8[D]")
    return pd.DataFrame(columns)
