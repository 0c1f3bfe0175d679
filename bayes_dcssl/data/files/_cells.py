"""From a grid of cells, as in a text file or a spreadsheet, to a table with typed columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._table import MISSING, MISSING_VALUE, locate

_SAMPLE_ROWS = 200
_SPACES = " \u00a0\u202f'’"


def _number(mark: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    return rf"(?i)[-+−]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"


_NUMBERS = {".": re.compile(_number(".", ",")), ",": re.compile(_number(",", "."))}


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The first row that is about as full as the rows of data are, and so is not a title."""
    filled = [sum(bool(str(cell).strip()) for cell in row) for row in rows]
    if not any(filled):
        raise DataError("The file is empty. It needs a header and one row a patient.")
    width = Counter(len(row) for row, n in zip(rows, filled, strict=True) if n).most_common(1)[0][0]
    fullest = max(n for row, n in zip(rows, filled, strict=True) if len(row) == width)
    # The first column may have no name, as when it is an index.
    enough = max(fullest - 1, min(fullest, 2))
    notes = [bool(row) and str(row[0]).startswith("# ") for row in rows]
    return next((i for i, n in enumerate(filled) if n >= enough and not notes[i]), 0)


def table_from_cells(cells: pd.DataFrame, decimal: str | None, prefer_comma: bool) -> pd.DataFrame:
    """`cells` is indexed by line number, and an empty cell is an empty string."""
    header = find_header(cells.iloc[:_SAMPLE_ROWS].to_numpy().tolist())
    names = [str(name).strip() for name in cells.iloc[header]]
    index = pd.Index(cells.index[header + 1 :], name="line")
    columns = [_Column(name, cells.iloc[header + 1 :, j]) for j, name in enumerate(names)]
    columns = [column for column in columns if column.name or not column.empty.all()]
    decimal = decimal or _decimal_mark(columns, index, prefer_comma)
    table = pd.DataFrame({j: column.typed(decimal) for j, column in enumerate(columns)})
    table.index, table.columns = (
        index,
        [column.name or f"unnamed_{j + 1}" for j, column in enumerate(columns)],
    )
    return table[~np.all([column.empty for column in columns], axis=0)]


class _Column:
    """A column's distinct values, and which decimal marks they can all be read with."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        self.codes, values = pd.factorize(cells, use_na_sentinel=False)
        self.values = [v.strip() if isinstance(v, str) else v for v in values]
        self.empty = np.array([v == "" for v in self.values], dtype=bool)[self.codes]
        self.text = [
            v for v in self.values if isinstance(v, str) and v.casefold() not in MISSING_VALUE
        ]
        self.marks = {
            m for m, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, self.text))
        }

    def typed(self, decimal: str) -> Any:
        """Numbers where every value is one; otherwise the values, with numbers in plain form."""
        pattern = _NUMBERS[decimal]
        tidy = str.maketrans(
            {decimal: ".", "−": "-"} | dict.fromkeys(_SPACES + ",.".replace(decimal, ""))
        )
        text = set(self.text)
        is_code = any(re.fullmatch(r"0\d+|\d{16,}", value) for value in self.text)
        others = [v for v in self.values if not isinstance(v, str)]
        numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in others)
        if decimal in self.marks and numeric and (text or others) and not is_code:
            numbers = np.array(
                [
                    (float(v.translate(tidy)) if v in text else np.nan) if isinstance(v, str) else v
                    for v in self.values
                ],
                dtype=float,
            )[self.codes]
            whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all()
            return numbers.astype(np.int64) if whole and (abs(numbers) < 2**53).all() else numbers

        def cleaned(value: Any) -> Any:
            if not isinstance(value, str):
                return value
            if value.casefold() in MISSING:
                return None
            return value.translate(tidy) if pattern.fullmatch(value) else value

        values = pd.Series([cleaned(value) for value in self.values], dtype=object)
        return values.infer_objects().array.take(self.codes)


def _decimal_mark(columns: list[_Column], index: pd.Index, prefer_comma: bool) -> str:
    """The mark that the file's numbers show, or an error if it matters and they do not."""
    votes: dict[str, _Column] = {}
    for column in columns:
        for mark in _NUMBERS:
            if column.marks == {mark} or (not column.marks and _mostly(column, mark)):
                votes.setdefault(mark, column)
    if len(votes) == 1:
        return next(iter(votes))
    if votes:
        raise DataError(
            f"Column {votes['.'].name!r} has decimal points but {votes[','].name!r} has decimal "
            "commas. Write all numbers one way, or pass decimal='.' or decimal=','."
        )
    for column in columns:
        doubtful = [v for v in column.text if "," in v or (prefer_comma and "." in v)]
        if column.marks and doubtful:
            rows = np.array([v == doubtful[0] for v in column.values])[column.codes]
            raise DataError(
                f"Column {column.name!r} has {doubtful[0]!r} in {locate(index, rows)}, which could "
                "have decimals or thousands. Pass decimal='.' or decimal=','."
            )
    return "."


def _mostly(column: _Column, mark: str) -> bool:
    """Whether a column with a stray word in it is otherwise numbers that need this mark."""
    other = _NUMBERS[",.".replace(mark, "")]
    sample = column.text[:_SAMPLE_ROWS]
    needing = sum(bool(_NUMBERS[mark].fullmatch(v)) and not other.fullmatch(v) for v in sample)
    return needing > len(sample) / 2
