"""Reading typed values out of a user's table, with errors that say where and what to do."""

import datetime
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, listing, suggestion
from bayes_dcssl._support._typing import Floats, Ints, Mask

# The Julian year, as in R and Stata: ages stay within a day of birthdays over a lifetime.
_DAY, _DAYS_A_YEAR = np.timedelta64(1, "D"), 365.25
# Enough values to tell dates from other text, without parsing a whole column twice.
_SAMPLE_VALUES = 1000
# Bad values quoted in a message: enough to show a pattern.
_MOST_QUOTED = 3
MISSING = frozenset({"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})
# Fair names for a category, but in a column of numbers, dates or statuses they mean no value.
MISSING_VALUE = MISSING | {"none", "unknown", "missing", "nat", "\\n", "–", "—"}
DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3,9})\1\d{2,4}|\d{1,2}[a-z]{3}\d{4}", re.I)
_DAY_AND_MONTH = re.compile(r"^(\d{1,2})[-/.](\d{1,2})[-/.]\d{4}")


def plain(text: Any) -> str:
    """Text without the differences that people do not mean: case and spacing."""
    return " ".join(str(text).split()).casefold()


def as_frame(data: Any) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas or Polars DataFrame with one row a patient, not "
            f"{type(data).__name__}. To read a file, use read_cohort."
        )
    return data


def find(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column called `name`, or else the only one that differs from it by case or spacing."""
    if not isinstance(name, str | int):
        raise DataError(f"Expected the name of a column, not {type(name).__name__}.")
    matches = [i for i, column in enumerate(frame.columns) if column == name]
    if not matches:
        key = plain(name).replace(" ", "_")
        matches = [i for i, c in enumerate(frame.columns) if plain(c).replace(" ", "_") == key]
    if not matches:
        raise DataError(f"There is no column {name!r}. {suggestion(name, frame.columns)}")
    if len(matches) > 1:
        raise DataError(
            f"{len(matches)} columns answer to {name!r}: {listing(frame.columns[matches])}. "
            "Rename or remove all but one."
        )
    return frame.iloc[:, matches[0]]


def locate(index: pd.Index, bad: Mask) -> str:
    """Name the rows where `bad` holds, by their labels."""
    labels = index[bad]
    noun = "line" if index.name == "line" else "row"
    return f"{noun}{'s' if len(labels) > 1 else ''} {listing(labels)}"


def refuse(column: pd.Series, bad: Mask, problem: str, remedy: str) -> None:
    """Raise if `bad` holds anywhere."""
    if bad.any():
        values = column[bad].dropna().unique()
        found = f" (found {listing(values, _MOST_QUOTED)})" if len(values) else ""
        where = locate(column.index, bad)
        raise DataError(f"Column {column.name!r} {problem} in {where}{found}. {remedy}")


def distinct(column: pd.Series, missing: frozenset[str]) -> tuple[Ints, list[Any]]:
    """Each row's place among the column's distinct values, −1 if blank, and those values."""
    codes, values = pd.factorize(column)
    kept = np.array([not (isinstance(v, str) and plain(v) in missing) for v in values], dtype=bool)
    if kept.all():
        return codes, list(values)
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes], list(values[kept])


def spread(values: Any, codes: Ints, blank: Any) -> Floats:
    """Undo `distinct`: one of `values` for each row."""
    return np.append(values, blank)[codes]


def parse_numbers(values: list[Any]) -> Floats:
    """The values as numbers, NaN where they are not."""
    text = [v.strip().replace("−", "-") if isinstance(v, str) else v for v in values]
    return pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").to_numpy(dtype=float)


def numbers(column: pd.Series) -> Floats:
    """A column of numbers, with NaN for blanks."""
    if types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = distinct(column, MISSING_VALUE)
    parsed = parse_numbers(values)
    refuse(
        column,
        spread(np.isnan(parsed), codes, False),
        "should hold numbers but has something else",
        "Correct these values, or leave them blank if they are unknown.",
    )
    return spread(parsed, codes, np.nan)


def flags(column: pd.Series) -> Mask:
    """A yes/no column, in which blank means no."""
    meanings = dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1)
    meanings |= dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0)
    codes, values = distinct(column, MISSING_VALUE)
    answers = spread([meanings.get(plain(v), -1) for v in values], codes, 0)
    refuse(column, answers < 0, "is neither yes nor no", "Use True/False, 1/0 or yes/no.")
    return answers == 1


def holds_dates(column: pd.Series) -> bool:
    if types.is_datetime64_any_dtype(column):
        return bool(column.notna().any())
    if types.is_numeric_dtype(column):
        return False
    values = distinct(column.dropna().iloc[:_SAMPLE_VALUES], MISSING_VALUE)[1]
    dated = sum(isinstance(v, datetime.date) or bool(DATE.match(plain(v))) for v in values)
    return dated > len(values) / 2


def dates(column: pd.Series, date_format: str | None) -> Floats:
    """A column of dates, as days since 1970, with NaN for blanks."""
    codes, values = distinct(column, MISSING_VALUE)
    cells = pd.Series([v.strip() if isinstance(v, str) else v for v in values], dtype=object)
    if date_format is None:
        cells = _day_and_month_settled(column, cells)
    parsed = pd.to_datetime(cells, format=date_format or "ISO8601", errors="coerce", utc=True)
    refuse(
        column,
        spread(parsed.isna().to_numpy(), codes, False),
        "has dates that cannot be read",
        "Write them as 2020-12-31, or pass their format, such as date_format='%d/%m/%Y'.",
    )
    days = (parsed - pd.Timestamp(0, tz="UTC")) / _DAY
    return spread(days.to_numpy(dtype=float), codes, np.nan)


def _day_and_month_settled(column: pd.Series, cells: pd.Series) -> pd.Series:
    """Rewrite dates like 31/12/2020 in ISO form, if the column shows which number is the day."""
    parts = cells.astype(str).str.extract(_DAY_AND_MONTH).astype(float)
    if parts[0].isna().all():
        return cells
    day_first, month_first = (parts > 12).any()
    if day_first == month_first:
        raise DataError(
            f"Column {column.name!r} has dates such as {cells[parts[0].notna()].iloc[0]!r}, which "
            "could be day/month or month/day. Pass date_format='%d/%m/%Y' or '%m/%d/%Y'."
        )
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    return cells.astype(str).str.replace(r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})", order, regex=True)


class Clock:
    """Reads time columns: numbers as they are, and dates as years since each row's origin."""

    def __init__(self, frame: pd.DataFrame, origin: str | None, date_format: str | None) -> None:
        self._date_format = date_format
        self._origin = None if origin is None else find(frame, origin)
        if self._origin is not None:
            if not holds_dates(self._origin):
                raise DataError(f"Column {origin!r} should hold dates, such as birth dates.")
            self._start = dates(self._origin, date_format)

    def read(self, column: pd.Series, *, open_end: float = np.nan) -> Floats:
        """The times, with NaN for blanks and for the infinity `open_end`."""
        if types.is_timedelta64_dtype(column):
            times = (column / _DAY).to_numpy(dtype=float) / _DAYS_A_YEAR
        elif holds_dates(column) or (self._date_format and not types.is_numeric_dtype(column)):
            times = self._ages(column)
        else:
            times = numbers(column)
        times = np.where(times == open_end, np.nan, times)
        refuse(column, np.isinf(times), "is infinite", "Give a finite time, or leave it blank.")
        refuse(
            column,
            times < 0,
            "has a negative time",
            "Times count from an origin such as birth. Correct these, or blank them if unknown.",
        )
        return times

    def _ages(self, column: pd.Series) -> Floats:
        if self._origin is None:
            raise DataError(
                f"Column {column.name!r} holds dates. Name the column to count from, such as "
                "origin='birth_date', and they become ages in years."
            )
        days = dates(column, self._date_format)
        unplaced = np.isnan(self._start) & ~np.isnan(days)
        refuse(self._origin, unplaced, "is blank", "Fill it in or remove these rows.")
        return (days - self._start) / _DAYS_A_YEAR
