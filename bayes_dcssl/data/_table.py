"""Reading typed values out of a user's table, with errors that say where and what to do."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, doubt, listing, suggestion
from bayes_dcssl._support._files import unguarded

# A double holds every whole number up to this, and not all beyond it.
MOST_EXACT = 2**53

# Bad values quoted in a message: enough to show a pattern.
_MOST_QUOTED = 3
MISSING = frozenset({"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})
# Fair names for a category, but in a column of numbers, dates or statuses they mean no value.
MISSING_VALUE = MISSING | {"none", "unknown", "missing", "nat", "\\n", "–", "—"}
# A marker graded in signs has no more values than this, stray spellings included.
_MOST_GRADES = 50
# Beside one of these, a dash is a negative result and not a blank.
_PLUS = re.compile(r"\++|\+/?-|±")


# --- What pandas loses of a table that comes from Arrow, as from Parquet or Polars.


def with_exact_numbers(frame: pd.DataFrame, table: Any) -> pd.DataFrame:
    """Decimals as plain numbers, and long whole numbers with all their digits beside a null."""
    from pyarrow import Table, types

    if not isinstance(table, Table):
        return frame
    for field, values in zip(table.schema, table.columns, strict=True):
        if list(frame.columns).count(field.name) != 1:
            continue
        column = frame[field.name]
        rounded = types.is_integer(field.type) and column.dtype.kind == "f"
        if types.is_decimal(field.type) or (rounded and column.abs().max() >= MOST_EXACT):
            frame[field.name] = _exact(values.to_pylist(), frame.index)
    return frame


def _exact(values: list[Any], index: pd.Index) -> pd.Series:
    known = [x for x in values if x is not None]
    if not known or any(x != int(x) for x in known):
        return pd.Series(values, index, dtype=object).astype(float)
    whole = [None if x is None else int(x) for x in values]
    size = max(map(abs, known))
    if size >= 2**63:
        return pd.Series([None if x is None else str(x) for x in whole], index)
    if len(known) == len(values):
        return pd.Series(whole, index, dtype="int64")
    return pd.Series(whole, index, dtype="Int64" if size >= MOST_EXACT else float)


# --- Reading typed values out of a user's table, with errors that say where and what to do.


def plain(text: Any) -> str:
    """Text without the differences that people do not mean: case and spacing."""
    return " ".join(str(text).split()).casefold()


def as_frame(data: Any) -> pd.DataFrame:
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        table = data.to_arrow() if hasattr(data, "to_arrow") else data
        data = data.to_pandas()
        if isinstance(data, pd.DataFrame):
            data = in_fixed_order(with_exact_numbers(data, table))
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas or Polars DataFrame with one row a patient, not "
            f"{type(data).__name__}. To read a file, use read_cohort."
        )
    return data


def as_patients(data: Any) -> pd.DataFrame:
    """A table, or one patient as a Series or a dict of values."""
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_numpy(object)], [data.name or 0], data.index).infer_objects()
    if isinstance(data, Mapping):
        try:
            several = any(types.is_list_like(value) for value in data.values())
            return pd.DataFrame(dict(data), index=None if several else [0])
        except ValueError as error:
            raise DataError(
                f"The dict is not a table: {error}. Give one value a patient."
            ) from None
    return as_frame(data)


def in_fixed_order(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame from Arrow, whose unordered categories come in the order of the rows, sorted."""
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            levels = sorted(dtype.categories, key=level_order)
            frame.isetitem(j, frame.iloc[:, j].cat.reorder_categories(levels))
    return frame


def level_order(level: Any) -> tuple[Any, ...]:
    return (1, 0, plain(level), level) if isinstance(level, str) else (0, level, "", "")


def answering(names: Iterable[Any], name: Hashable) -> list[int]:
    """The places of the columns called `name`, or else of those that differ by case or spacing."""
    names = list(names)
    key = plain(name).replace(" ", "_")
    exactly = [i for i, each in enumerate(names) if each == name]
    return exactly or [i for i, each in enumerate(names) if plain(each).replace(" ", "_") == key]


def check_name(name: Any, role: str = "") -> None:
    if not isinstance(name, str | int):
        raise DataError(f"Expected the name of a column{role}, not {type(name).__name__}.")


def find(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column called `name`, or else the only one that differs from it by case or spacing."""
    check_name(name)
    matches = answering(frame.columns, name)
    if not matches:
        raise DataError(f"There is no column {name!r}. {suggestion(name, frame.columns)}")
    if len(matches) > 1:
        raise DataError(
            f"{len(matches)} columns answer to {name!r}: {listing(frame.columns[matches])}. "
            "Rename or remove all but one."
        )
    label = frame.columns[matches[0]]
    return frame[label] if isinstance(label, str) else frame.iloc[:, matches[0]]


def locate(index: pd.Index, bad: Mask) -> str:
    """Name the rows where `bad` holds, by their labels."""
    labels = index[bad] if index.name is None else index[bad].unique()
    noun = "line" if index.name == "line" else "row"
    named = f" with {index.name}" if noun == "row" and index.name is not None else ""
    return f"{noun}{'s' if len(labels) > 1 else ''}{named} {listing(labels)}"


def fault(column: pd.Series, bad: Mask, problem: str, remedy: str) -> str:
    """A message with the column, the rows where `bad` holds, and their values."""
    values = column[bad].dropna().unique()
    found = f" (found {listing(values, _MOST_QUOTED)})" if len(values) else ""
    return f"Column {column.name!r} {problem} in {locate(column.index, bad)}{found}. {remedy}"


def refuse(column: pd.Series, bad: Mask, problem: str, remedy: str) -> None:
    """Raise if `bad` holds anywhere."""
    if bad.any():
        raise DataError(fault(column, bad, problem, remedy))


def question(column: pd.Series, bad: Mask, problem: str, remedy: str) -> None:
    """As `refuse`, where the reading can go on to find other doubts."""
    if bad.any():
        doubt(fault(column, bad, problem, remedy))


def in_words(name: Any) -> str:
    """A column's name as words in lower case, whatever joined them."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.sub(r"[^a-z]+", " ", spaced.lower())


def blanks_among(values: Any, missing: frozenset[str]) -> frozenset[str]:
    """The spellings of a blank that do not mean something else among these distinct values."""
    few = len(values) <= _MOST_GRADES
    signed = few and any(isinstance(v, str) and _PLUS.fullmatch(v.strip()) for v in values)
    return missing - {"-", "--", "–"} if signed else missing


def distinct(column: pd.Series, missing: frozenset[str]) -> tuple[Ints, list[Any]]:
    """Each row's place among the column's distinct values, −1 if blank, and those values."""
    codes, values = pd.factorize(column)
    missing = blanks_among(values, missing)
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


def find_id(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The column of ids, which may have been made the index."""
    if not answering(frame.columns, name) and answering([frame.index.name], name):
        return frame.index.to_series()
    return find(frame, name)


def identifiers(column: pd.Series) -> pd.Index:
    """A column that names each patient once."""
    if types.is_numeric_dtype(column):
        blank = column.isna().to_numpy()
        index = pd.Index(column.to_numpy(), name=column.name)
    else:
        codes, values = distinct(column, frozenset({""}))
        values = [x.strip() if isinstance(x, str) else x for x in values]
        blank = codes < 0
        index = pd.Index(values or [None], name=column.name)[codes]
    refuse(column, blank, "is blank", "Every patient needs an identifier.")
    check_whole_ids(column)
    refuse(
        column,
        index.duplicated(keep=False),
        "repeats a patient",
        "Give one row a patient. From a long table, make a cohort with Warehouse. Covariates that "
        "change go in changes=, and a column that rows may share is a cluster=.",
    )
    return index


def keys_of(ids: Any) -> pd.Index:
    """Ids as text, so that those of two tables match whatever their types."""
    is_float = pd.Series(ids).dtype.kind == "f"
    text = pd.Index(pd.Series(ids).astype(object).map(str)).str.strip()
    return text.str.removesuffix(".0") if is_float else text


def sheet_keys(ids: Any) -> pd.Index:
    """Ids as text, also if they come back from a spreadsheet as 1.0 or with our apostrophe."""
    keys = unguarded(unguarded(pd.Series(keys_of(ids), dtype=object)))  # an id may have one too
    is_whole = keys.str.fullmatch(r"-?\d+\.0").all()
    return pd.Index(keys.str.removesuffix(".0") if is_whole else keys, name="id")


def check_whole_ids(column: pd.Series) -> None:
    if column.dtype.kind == "f":
        check_digits(column.name, column.index, (column.abs() >= MOST_EXACT).to_numpy(bool))


def check_digits(name: Any, index: pd.Index, long: Mask) -> None:
    if long.any():
        doubt(
            f"Column {name!r} holds its ids as numbers too long to be kept whole, in "
            f"{locate(index, long)}. Their last digits may be lost, and one patient be taken for "
            "another. Export or read them as text, or do without id= or cluster=."
        )
