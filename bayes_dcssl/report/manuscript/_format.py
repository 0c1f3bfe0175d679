"""From any of the library's tables to one of text."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_count
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.report.manuscript import _cells
from bayes_dcssl.report.manuscript._suppression import SHOWN, SMALL, suppressed
from bayes_dcssl.report.manuscript._table import FormattedTable
from bayes_dcssl.report.manuscript._words import (
    ESTIMATES,
    KEYS,
    METRICS,
    NAMED,
    RATIOS,
    heading,
)

_Column = tuple[str, list[str]]


def format_table(table: Any, *, min_count: int | None = None, digits: int = 3) -> FormattedTable:
    """Give a table as it should be printed, with the cohort's labels.

    An estimate and its limits become one cell, a small p-value is "<0.001", and a blank is empty.

    Parameters
    ----------
    table : DataFrame or Series
        Any of the library's, or some of its rows or columns. A fit, an `Evaluation`, a `Check` or
        a `Forecast` gives its ``table``.
    min_count : int, optional
        Show a count of patients that is above 0 and below this as "<11", say, and hide the counts
        of that table from which it would follow.
    digits : int
        Significant digits. An interval has one fewer decimals than this, unless it is too narrow.

    Returns
    -------
    FormattedTable
    """
    check_count("digits", digits, 2)
    if min_count is not None:
        check_count("min_count", min_count, 2)
    formatter = _Formatter(_as_table(table), min_count, digits)
    columns = [*formatter.of_index(), *formatter.of_columns()]
    cells = list(zip(*(cells for _, cells in columns), strict=True))
    return FormattedTable(cells, columns=[name for name, _ in columns], dtype=object)


def _as_table(given: Any) -> pd.DataFrame:
    if not isinstance(given, pd.DataFrame | pd.Series):
        table = getattr(given, "table", given)
        given = table() if callable(table) else table
    if isinstance(given, FormattedTable):
        raise DataError("This table is text already. Give format_table the one that it came from.")
    if isinstance(given, pd.Series):
        return given.to_frame("" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        raise DataError(f"format_table takes a table or a fit, not {type(given).__name__}.")
    if isinstance(given.columns, pd.MultiIndex):
        return given.set_axis([", ".join(map(_cells.key, x)) for x in given.columns], axis=1)
    if given.columns.has_duplicates:
        raise DataError("Two of the table's columns have one name. Rename one of them.")
    return given


class _Formatter:
    """The headings and cells of one table."""

    def __init__(self, table: pd.DataFrame, least: int | None, digits: int) -> None:
        self._table, self._least, self._digits = table, least, digits
        self._words = table.attrs.get("labels", {})
        self._is_baseline = table.index.names == ["variable", "level"]
        self._hidden = suppressed(table, least)

    def of_index(self) -> Iterator[_Column]:
        index = self._table.index
        if self._is_baseline:
            yield "Characteristic", [self._characteristic(k, *x) for k, x in enumerate(index)]
        elif not self._is_numbered:
            for k, name in enumerate(index.names):
                yield self._heading(name), self._keys(name, index.get_level_values(k))

    @property
    def _is_numbered(self) -> bool:
        """Whether the index only counts the rows, of this table or of one that it was cut from."""
        index = self._table.index
        is_cut = index.dtype.kind == "i" and bool({"metric", "model"} & {*self._table})
        return index.name is None and (is_cut or index.equals(pd.RangeIndex(len(index))))

    def of_columns(self) -> Iterator[_Column]:
        table, intervals = self._table, self._intervals()
        for name, column in table.items():
            if name in intervals:
                level = table.attrs.get("level")
                kind = "interval" if level is None else f"{100 * level:g}% CI"
                yield f"{self._heading(name)} ({kind})", self._estimates(name, intervals[name])
            elif not self._is_merged(name, intervals):
                yield self._heading(name), self._values(name, column)

    def _intervals(self) -> dict[Any, list[str]]:
        """The columns of estimates that have limits, and the names of those."""
        table = self._table
        out = {x: [f"{x}_lower", f"{x}_upper"] for x in table if f"{x}_lower" in table}
        ratios = [x for x in RATIOS if x in out]
        # Plain limits are of a logarithm beside a ratio that has its own, and of what is expected
        # beside that.
        owners = [table.attrs.get("limits_of"), "ratio", "expected", "observed", "risk", "estimate"]
        owner = next((x for x in owners if x in table and x not in out), None)
        if owner and (not ratios or (table[ratios[0]].isna() & table[owner].notna()).any()):
            out[owner] = ["lower", "upper"]
        return {name: limits for name, limits in out.items() if {*limits} <= {*table}}

    def _is_merged(self, name: Any, intervals: dict[Any, list[str]]) -> bool:
        """Whether another column says all that a reader needs of this one."""
        if self._is_baseline and str(name).endswith(("_mean", "_sd")):
            return str(name).rpartition("_")[0] in self._table
        if name == "extrapolated":
            return not self._table[name].any()
        limits = {x for each in intervals.values() for x in each}
        said = ("estimate", "se", "lower", "upper", "text") if intervals.keys() & ESTIMATES else ()
        return name in limits or name in said

    def _estimates(self, name: Any, limits: list[str]) -> list[str]:
        """A row with no interval has any words that the table has for it, such as "reference"."""
        values = _cells.floats(self._table[[name, *limits]])
        cells = [_cells.interval(x, low, high, self._digits) for x, low, high in values]
        words = self._table.get("text", cells)
        return np.where(np.isnan(values[:, 1]), words, cells).tolist()

    def _values(self, name: Any, column: pd.Series) -> list[str]:
        if name in self._hidden:
            return [self._count(name, row, x) for row, x in enumerate(_cells.floats(column))]
        if not pd.api.types.is_float_dtype(column) or name in KEYS:
            return self._keys(name, column)
        values = np.where(self._follows_from_hidden(name), np.nan, _cells.floats(column))
        if str(name).endswith(("p_value", "tail_probability")):
            return list(map(_cells.p_value, values))
        if str(name).endswith("smd"):
            return [_cells.fixed(x, 2) for x in values]
        if _cells.are_whole(values):
            is_ours = heading(name) != name  # one of the user's may be an id
            return [_cells.fixed(x, 0) if is_ours else _cells.key(x) for x in values]
        # An equation's numbers are for computing with.
        return [_cells.text(x, self._digits + 2 * (name == "value")) for x in values]

    def _follows_from_hidden(self, name: Any) -> Mask:
        """The rows in which a column is a share, a mean or a difference of a hidden count."""
        rows = np.zeros(len(self._table), dtype=bool)
        for count, states in self._hidden.items():
            if name in (f"{count}_mean", f"{count}_sd", "smd", "weighted_smd"):
                rows |= states != SHOWN
        return rows

    def _count(self, name: str, row: int, count: float) -> str:
        if (state := self._hidden[name][row]) != SHOWN:
            return f"<{self._least}" if state == SMALL else "suppressed"
        mean, sd = (self._table.get(f"{name}_{x}") for x in ("mean", "sd"))
        if not self._is_baseline or mean is None or sd is None or np.isnan(mean.iloc[row]):
            return "" if self._is_baseline and self._is_mean(row) else _cells.fixed(count, 0)
        if not self._is_mean(row):
            return f"{_cells.fixed(count, 0)} ({_cells.fixed(100 * mean.iloc[row], 1)}%)"
        decimals = _cells.decimals_for(sd.iloc[row] or mean.iloc[row], self._digits - 1) or 1
        spread = _cells.fixed(sd.iloc[row], decimals)
        return _cells.fixed(mean.iloc[row], decimals) + f" ({spread})" * bool(spread)

    def _characteristic(self, row: int, variable: str, level: Any) -> str:
        if level != "":
            return f"{variable}: {_cells.key(level)}"
        return variable + ", mean (SD)" * self._is_mean(row)

    def _is_mean(self, row: int) -> bool:
        """Whether a row of the baseline table is of a number, and not a count."""
        means = self._table.filter(regex="_mean$").iloc[row]
        return bool(self._table.index[row][1] == "" and means.notna().any())

    def _keys(self, name: Any, values: Any) -> list[str]:
        """Only the library's own words and the names of columns are replaced."""
        words = (METRICS if name == "metric" else {}) | (self._words if name in NAMED else {})
        return [words.get(x, x) if isinstance(x, str) else _cells.key(x) for x in values]

    def _heading(self, name: Any) -> str:
        if name in ("time", "at"):
            return self._table.attrs.get("time", "Time")
        return "" if name is None else self._words.get(name) or heading(name)
