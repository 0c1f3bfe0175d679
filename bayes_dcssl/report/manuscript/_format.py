"""From any of the library's tables to one of text."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_count, listing
from bayes_dcssl._support._suppression import COUNTS, GROUPS, concealed, is_small
from bayes_dcssl.report.manuscript import _cells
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
        of that table from which it would follow. By default it is the cohort's. 1 hides nothing.
    digits : int
        Significant digits. An interval has one fewer decimals than this, unless it is too narrow.

    Returns
    -------
    FormattedTable
    """
    check_count("digits", digits, 2)
    table = _as_table(table)
    least = (table.attrs.get("min_count") or 1) if min_count is None else min_count
    check_count("min_count", least, 1)
    if least > 1:
        _refuse_unknown_counts(table, least)
    formatter = _Formatter(table, least, digits)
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


def _refuse_unknown_counts(table: pd.DataFrame, least: int) -> None:
    """Columns that may be counts, or follow from them, but not under a name that says so."""
    sources = {f"{x}_mean": [x] for x in GROUPS} | dict.fromkeys(["smd", "weighted_smd"], GROUPS)
    known = *KEYS, *ESTIMATES, "expected", "df", "level", *table.attrs.get("columns", ())
    is_transposed = any(name in COUNTS for name in table.index) and not {*table} & {*COUNTS}

    def may_reveal(name: Any, column: pd.Series) -> bool:
        if name in sources:
            return not {*sources[name]} <= {*table}
        if name in COUNTS:
            return column.dtype.kind not in "iufb"
        if str(name) in known or column.dtype.kind not in "iuf":
            return is_transposed and str(name) not in known
        values = _cells.floats(column)
        return is_transposed or (_cells.are_whole(values) and bool(is_small(values, least).any()))

    if others := [x for x, column in table.items() if may_reveal(x, column)]:
        raise DataError(
            f"min_count={least} can hide nothing in {listing(others)}, since it knows counts only "
            "by the library's names for their columns, such as 'patients'. Format the table as it "
            "came and change it afterwards, or pass min_count=1 to hide nothing."
        )


class _Formatter:
    """The headings and cells of one table."""

    def __init__(self, table: pd.DataFrame, least: int, digits: int) -> None:
        self._table, self._digits = concealed(table, least), digits
        self._words = table.attrs.get("labels", {})
        self._is_baseline = table.index.names == ["variable", "level"]
        # The rows of a baseline table that are of a number, and not a count.
        has_mean = table.filter(regex="_mean$").notna().any(axis=1).to_numpy()
        self._is_mean = has_mean & (self._is_baseline and table.index.get_level_values(1) == "")
        self._counts = [x for x in COUNTS if x in table and table[x].dtype.kind in "iuf"]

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
        if name in self._counts:
            return [self._count(name, row, x) for row, x in enumerate(column)]
        if not pd.api.types.is_float_dtype(column) or name in KEYS:
            return self._keys(name, column)
        values = _cells.floats(column)
        if str(name).endswith(("p_value", "tail_probability")):
            return list(map(_cells.p_value, values))
        if str(name).endswith("smd"):
            return [_cells.fixed(x, 2) for x in values]
        if _cells.are_whole(values):
            is_ours = heading(name) != name  # one of the user's may be an id
            return [_cells.fixed(x, 0) if is_ours else _cells.key(x) for x in values]
        # An equation's numbers are for computing with.
        return [_cells.text(x, self._digits + 2 * (name == "value")) for x in values]

    def _count(self, name: str, row: int, count: Any) -> str:
        """A count, or the words that hide it. A baseline table adds a share, or has a mean."""
        mean, sd = (self._table.iloc[row].get(f"{name}_{x}", np.nan) for x in ("mean", "sd"))
        if self._is_mean[row] and not np.isnan(mean):
            return _cells.mean_and_sd(mean, sd, self._digits - 1)
        if isinstance(count, str):
            return count
        if self._is_mean[row] or pd.isna(count):
            return ""
        has_share = self._is_baseline and not np.isnan(mean)
        return _cells.fixed(count, 0) + (f" ({_cells.share(mean)})" if has_share else "")

    def _characteristic(self, row: int, variable: str, level: Any) -> str:
        if level != "":
            return f"{variable}: {_cells.key(level)}"
        return variable + ", mean (SD)" * bool(self._is_mean[row])

    def _keys(self, name: Any, values: Any) -> list[str]:
        """Only the library's own words and the names of columns are replaced."""
        words = (METRICS if name == "metric" else {}) | (self._words if name in NAMED else {})
        return [words.get(x, x) if isinstance(x, str) else _cells.key(x) for x in values]

    def _heading(self, name: Any) -> str:
        if name in ("time", "at"):
            return self._table.attrs.get("time", "Time")
        return "" if name is None else self._words.get(name) or heading(name)
