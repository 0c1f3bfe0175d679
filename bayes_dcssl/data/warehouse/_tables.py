"""A warehouse's tables in one form, whatever they came from.

Dates become whole days since 1970, which every database can compare and subtract.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ibis
import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, suggestion, warn
from bayes_dcssl.data._table import answering

_ISO = r"^\s*\d\d\d\d-\d\d-\d\d"
_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
# What exports write for a blank.
_BLANKS = ["", "NA", "N/A", "NULL", "null", "NaN", "nan", "NaT", "None", ".", "\\N"]
# A birth in a year is taken as on 15 June, and one in a month as on its 15th, as OMOP takes them.
MID_YEAR, MID_MONTH = (6, 15), 15


@contextmanager
def quiet_ibis() -> Iterator[None]:
    """Hide the deprecation notices that Ibis draws from the libraries under it."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield


@dataclass(frozen=True)
class Tables:
    """The tables, as Ibis expressions on one `connection`.

    Attributes
    ----------
    patients
        ``id``, ``birth`` and ``death``. If only the year or month of a birth is known, ``birth`` is
        its middle and ``earliest`` its start.
    others
        The patients' further columns, with ``id``. It may be a DataFrame.
    events
        ``id``, ``day``, ``code``, ``value``, ``unit``, and whether each ``is_visit``, has a value
        that ``is_word``, or has a date that ``is_unreadable``. OMOP's also have ``concept``, and
        whether each ``is_history``.
    periods, ancestors
        OMOP's ``id``, ``start`` and ``end``, and its ``ancestor`` and ``descendant``.
    """

    connection: Any
    patients: Any
    others: Any
    events: Any
    periods: Any = None
    ancestors: Any = None

    @quiet_ibis()
    def fetch(self, query: Any) -> pd.DataFrame:
        """A query's result, through Arrow, with whole numbers kept whole beside blanks."""
        if isinstance(query, pd.DataFrame):
            return query
        try:
            table = self.connection.to_pyarrow(query)
        except Exception as error:  # each database has its own errors
            raise DataError(
                f"The tables could not be read: {str(error).strip().splitlines()[0]}. Check that "
                "they are whole, and that each column holds one type of value."
            ) from error
        whole = {x: pd.Int64Dtype() for x in table.schema.types if str(x).startswith("int")}
        return table.to_pandas(types_mapper=whole.get, date_as_object=False)


def column(table: Any, name: str, of: str, *, needed: bool = True) -> Any:
    """The column of that name up to case and spacing, or None if absent and not `needed`."""
    if places := answering(table.columns, name):
        return table[table.columns[places[0]]]
    if needed:
        raise DataError(f"The {of} have no column {name!r}. {suggestion(name, table.columns)}")
    return None


def blank(kind: Any) -> Any:
    return ibis.null(kind)


def text(values: Any) -> Any:
    """A column of text, stripped, with a null for each spelling of a blank."""
    return values.strip().isin(_BLANKS).ifelse(blank("string"), values.strip())


def days(values: Any, date_format: str | None = None) -> Any:
    """A column of dates, on the calendar of its own clock. What is not a date is null."""
    if values is None or (kind := values.type()).is_null():
        return blank("int32")
    if kind.is_timestamp() and kind.timezone:
        warn(
            f"Column {values.get_name()!r} has a time zone, so its days are those of UTC. If the "
            "review has local days, convert it to those first.",
            DataWarning,
        )
    if kind.is_date() or kind.is_timestamp():
        return values.cast("date").epoch_days().cast("int32")
    if date_format is not None:
        return days(text(values.cast("string")).as_date(date_format))
    if not kind.is_string():
        raise DataError(
            f"Column {values.get_name()!r} should hold dates, but holds {kind}. For numbers such "
            "as 20201231, pass date_format='%Y%m%d'."
        )
    iso = values.re_search(_ISO).ifelse(values.strip().substr(0, 10), blank("string"))
    return days(iso.cast("date"))


def is_unreadable(values: Any, date_format: str | None = None) -> Any:
    """Whether each cell has something in it that `days` takes for a blank."""
    if values is None or date_format is not None or not values.type().is_string():
        return ibis.literal(False)
    return text(values).notnull() & ~values.re_search(_ISO)


def number(values: Any, kind: str = "float64") -> Any:
    """A column of numbers. What is not a finite number is null."""
    if values is None or values.type().is_null():
        return blank(kind)
    if values.type().is_string():
        numerals = values.re_search(_NUMBER).ifelse(values.strip(), blank("string"))
        return numerals.cast("float64").cast(kind)
    if values.type().is_floating():
        values = (values.abs() < np.finfo(float).max).ifelse(values, blank("float64"))
    return values.cast(kind)


def is_word(values: Any) -> Any:
    if values is None or not values.type().is_string():
        return ibis.literal(False)
    return text(values).notnull() & ~values.re_search(_NUMBER)


def births(year: Any, month: Any = None, day: Any = None) -> dict[str, Any]:
    """``birth`` and ``earliest``, from parts of which any may be null."""
    year, month, day = (number(x, "int32") for x in (year, month, day))
    year, month, day = (
        x.between(1, most).ifelse(x, blank("int32"))
        for x, most in ((year, 9999), (month, 12), (day, 31))
    )
    start = days(ibis.date(year, month.fill_null(1), 1))
    exact = month.notnull().ifelse(start + day - 1, blank("int32"))
    middle = month.notnull().ifelse(start + MID_MONTH - 1, days(ibis.date(year, *MID_YEAR)))
    return {"birth": exact.fill_null(middle), "earliest": exact.fill_null(start)}


def with_one_type(ids: list[Any]) -> list[Any]:
    """Columns of ids as whole numbers if they all are, or else as text."""
    whole = [_whole(x) if x.type().is_numeric() else x for x in ids]
    if all(x.type().is_integer() for x in whole):
        return whole
    texts = [x.cast("string").strip() for x in whole]
    if any(x.type().is_integer() for x in whole):  # a column with a blank is often saved as 1.0
        return [x.endswith(".0").ifelse(x.substr(0, x.length() - 2), x) for x in texts]
    return texts


def _whole(ids: Any) -> Any:
    """Numeric ids as integers. A fraction is null, since rounded it would be another patient."""
    rounded = number(ids, "int64")
    return rounded if ids.type().is_integer() else (rounded == ids).ifelse(rounded, blank("int64"))
