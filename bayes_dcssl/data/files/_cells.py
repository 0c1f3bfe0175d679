"""From a grid of cells, as in a text file or a spreadsheet, to a table with typed columns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._table import (
    MISSING,
    MISSING_VALUE,
    blanks_among,
    check_digits,
    locate,
)
from bayes_dcssl.data.columns._arrow import MOST_EXACT
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.times._words import doubtful_blanks

# The header and the form of the numbers show within this many rows, so no more are searched.
SAMPLE_ROWS = 200
_SPACES = " \u00a0\u202f'’"
# A leading zero, or more digits than a double keeps, marks an identifier and not a quantity.
_CODE = r"0\d+|[-+]?\d{16,}"
# An id is a number only if it would be written just as it was.
_PLAIN_ID = r"0|-?[1-9]\d{0,14}"
# A spreadsheet keeps no more digits of a number than this.
_SHEET_DIGITS = 15


def _number(mark: str, thousands: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    return rf"[-+−]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_OTHER_MARK = {".": ",", ",": "."}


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


def table_from_cells(
    cells: pd.DataFrame, decimal: str | None, request: Request, *, prefer_comma: bool
) -> pd.DataFrame:
    """A table from text `cells`, indexed by line number. An empty cell is an empty string."""
    header = find_header(cells.iloc[:SAMPLE_ROWS].to_numpy().tolist())
    names = [str(name).strip() for name in cells.iloc[header]]
    cells = cells.iloc[header + 1 :]
    cells = cells[[any(str(cell).strip() for cell in row) for row in cells.to_numpy()]]
    cells = cells.rename_axis("line")
    columns = [_Column(name, cells.iloc[:, j], request) for j, name in enumerate(names)]
    columns = [column for column in columns if column.name or not column.is_empty]
    quantities = [column for column in columns if not column.is_id]
    decimal = decimal or _decimal_mark(quantities, cells.index, prefer_comma)
    table = pd.DataFrame({j: column.typed(decimal) for j, column in enumerate(columns)})
    table.index = cells.index
    table.columns = [column.name or f"unnamed_{j + 1}" for j, column in enumerate(columns)]
    return table


def typed_column(name: str, cells: pd.Series, request: Request) -> Any:
    """One column of text, as if it were in a file with decimal points."""
    return _Column(name, cells, request).typed(".")


class _Column:
    """A column's distinct values, and which decimal marks they can all be read with."""

    def __init__(self, name: str, cells: pd.Series, request: Request) -> None:
        self.name = name
        self.is_id = request.is_id(name)
        self._index = cells.index
        self.codes, values = pd.factorize(cells, use_na_sentinel=False)
        self._values = np.asarray(values, dtype=object)
        self._is_text = _mask(pd.Series(self._values, dtype=object).map(type).isin([str]))
        text = pd.Series(np.where(self._is_text, self._values, ""), dtype="string[pyarrow]")
        self.text = text.str.strip()
        self._folded = self.text.str.lower()
        self.is_empty = (self._is_text & _mask(self.text == "")).all()
        # These are left for the cohort to explain, or to ask about.
        self._words = request.words(name)
        if request.blank_has_meaning(name):
            blanks = self._folded[self._is_text & self._spells(MISSING_VALUE)]
            self._words |= doubtful_blanks(set(blanks))
        self._is_word = _mask(self._folded.isin(self._words & MISSING_VALUE))
        self.filled = ~self._spells(MISSING_VALUE) & ~self._is_word
        self.reads_with = {
            mark: _mask(self._folded.str.fullmatch(pattern)) for mark, pattern in _NUMBERS.items()
        }
        self.marks = {mark for mark, reads in self.reads_with.items() if reads[self.filled].all()}

    def _spells(self, missing: frozenset[str]) -> Mask:
        return _mask(self._folded.isin(blanks_among(self._values, missing) - self._words))

    def typed(self, decimal: str) -> Any:
        """Numbers where every value is one; otherwise the values, with numbers in plain form."""
        if self.is_id:
            return self._as_ids()
        is_number = self.reads_with[decimal]
        thousands = f"[{_SPACES}{_OTHER_MARK[decimal]}]"
        plain = self.text[is_number].str.replace(thousands, "", regex=True)
        plain = plain.str.replace(decimal, ".").str.replace("−", "-")
        values = np.where(self._is_text, self.text.to_numpy(object), self._values)
        values[is_number] = plain.to_numpy(object)
        others = pd.api.types.infer_dtype(self._values[~self._is_text], skipna=False)
        if (
            decimal in self.marks
            and not self._is_word.any()
            and others in ("empty", "integer", "floating", "mixed-integer-float")
            and (is_number.any() or others != "empty")
            and not self.text.str.fullmatch(_CODE).any()
        ):
            values[self._is_text & ~is_number] = np.nan
            numbers = values.astype(float)[self.codes]
            whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all()
            exact = (abs(numbers) < MOST_EXACT).all()
            return numbers.astype(np.int64) if whole and exact else numbers
        values[self._is_text & self._spells(MISSING)] = None
        return pd.Series(values, dtype=object).infer_objects().array.take(self.codes)

    def _as_ids(self) -> Any:
        ids = pd.Series([str(x).strip() for x in self._values], dtype=object)
        long = ~self._is_text & _mask(ids.str.fullmatch(rf"-?\d{{{_SHEET_DIGITS + 1},}}"))
        check_digits(self.name, self._index, long[self.codes])
        plain = ids.str.fullmatch(_PLAIN_ID).all()
        return (ids.astype(np.int64) if plain else ids.infer_objects()).array.take(self.codes)


def _mask(flags: pd.Series) -> Mask:
    return flags.to_numpy(dtype=bool)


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
        doubtful = column.filled & _mask(column.text.str.contains("[,.]" if prefer_comma else ","))
        if column.marks and doubtful.any():
            first = doubtful.argmax()
            raise DataError(
                f"Column {column.name!r} has {column.text[first]!r} in "
                f"{locate(index, column.codes == first)}, which could have decimals or thousands. "
                "Pass decimal='.' or decimal=','."
            )
    return "."


def _mostly(column: _Column, mark: str) -> bool:
    """Whether a column with a stray word in it is otherwise numbers that need this mark."""
    needing = column.reads_with[mark] & ~column.reads_with[_OTHER_MARK[mark]]
    return bool(needing.sum() > column.filled.sum() / 2)
