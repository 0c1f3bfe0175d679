"""From any of the library's tables to one of text, as a journal prints it."""

import html
import os
from collections.abc import Iterator
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats
from bayes_dcssl._support._display import printable
from bayes_dcssl._support._errors import DataError, check_count, listing
from bayes_dcssl._support._files import atomic, csv_text
from bayes_dcssl._support._suppression import COUNTS, GROUPS, concealed, counts_of, is_small
from bayes_dcssl.results._tables import LEAST_UNITS

RATIOS = "hazard_ratio", "odds_ratio", "ratio"
ESTIMATES = *RATIOS, "risk", "estimate", "observed"
# Columns of numbers that say what a row is about, and so are not rounded as an estimate is.
KEYS = "time", "at", "threshold", "reference", "group", "reference_group"
# Those whose values may be the names of columns, surrogates or terms.
NAMED = None, "term", "surrogate", "model", "reference", "check", "worst_cell", "cell", "metric"
METRICS = {
    "auc": "AUC",
    "brier": "Brier score",
    "brier_gain": "Scaled Brier score",
    "observed_over_expected": "Observed / expected",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "calibration_slope": "Calibration slope",
    "share_treated": "Share treated",
    "net_benefit": "Net benefit",
    "net_benefit_of_treating_all": "Net benefit of treating all",
    "agreement": "Agreement",
    "kappa": "Cohen's kappa",
    "mean_error": "Mean error",
    "correlation": "Correlation",
    "variance_explained": "Variance explained",
    "same_date": "Share of dates that are the same",
    "median_gap": "Median gap between dates",
    "mean_difference": "Mean difference of dates",
    "sd_of_differences": "SD of their differences",
    "prevalent_sensitivity": "Prevalent cases with a code",
    "prevalent_coded_late": "Of those, first coded after the first visit",
}
_HEADINGS = METRICS | {
    "p_value": "P value",
    "nonlinear_p_value": "P for non-linearity",
    "se": "SE",
    "se_ratio": "Supervised SE over this one",
    "smd": "Standardised difference",
    "weighted_smd": "Once weighted",
    "df": "df",
    "fmi": "Fraction of missing information",
    "r_hat": "R-hat",
    "ess": "Effective draws",
    "statistic": "χ²",
    "left": "By the first visit",
    "exact": "Dated",
    "interval": "In an interval",
    "right": "None",
    "labeled": "Reviewed",
    "label_probability": "Chance of review",
    "before": "Before weighting",
    "after": "After weighting",
    "e_value": "E-value",
    "e_value_of_limit": "E-value of the limit",
}
# Names that need only a space for each underscore, and a capital.
_PLAIN = {
    *COUNTS, *ESTIMATES, *KEYS, *NAMED, "lower", "upper", "method", "quantity", "reason", "part",
    "value", "transition", "subgroup", "stratum", "extrapolated", "death_counted",
    "covariates_held", "well", "ill", "dead", "worst_cell", "expected", "tail_probability",
    "flagged", "by_chance", "probability", "prevalent", "probability_positive", "probability_wrong",
    "from_codes", "correction", "now", "if_random", "supervised", "semi_supervised",
    "charts_needed", "charts_worth", "cell", "status", "first_visit", "last_visit", "entry",
    "death", "alive_until", "chosen", "converged", "step", "kind", "arm", "difference",
}  # fmt: skip

# Anything smaller shows as zero. It is far below what a study can measure, and above round-off.
_MOST_DECIMALS = 8
_LEAST_P = 0.001
# Above this, only separation gives a ratio, and its digits mean nothing.
_GREATEST = 1e9
# The significant digits of a time or a threshold. From 10 to that power on, they are decimals.
_KEY_DIGITS = 6

# The byte-order mark, which tells Excel that a file is UTF-8.
_BOM = "\ufeff"
_STYLE = "border-collapse:collapse;border-top:1pt solid;border-bottom:1pt solid"
_CELL = "text-align:left;padding:2pt 8pt;mso-number-format:'\\@'"

_Column = tuple[str, list[str]]


# --- The library's own names for columns and metrics, and how a journal writes them.


def heading(name: Any) -> str:
    """Any name that is not the library's own stays as it is."""
    if name in _HEADINGS:
        return _HEADINGS[name]
    return name.replace("_", " ").capitalize() if name in _PLAIN else str(name)


# --- Numbers as a reader expects them: rounded, with no exponent and no NaN.


def floats(values: pd.Series | pd.DataFrame) -> Floats:
    return values.to_numpy(float, na_value=np.nan)


def are_whole(values: Floats) -> bool:
    return bool(np.all(np.nan_to_num(values) % 1 == 0))


def text(value: Any, digits: int) -> str:
    """Any value, with a number to so many significant digits."""
    if isinstance(value, str):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return fixed(int(value), 0)
    if isinstance(value, Real):
        return fixed(float(value), decimals_for(float(value), digits))
    return str(value)


def key(value: Any) -> str:
    """A value that says what a row is about, such as a time or an id, with nothing added."""
    if isinstance(value, float) and np.isfinite(value):
        is_long = bool(abs(value) >= 10**_KEY_DIGITS)
        rounded = round(value, _MOST_DECIMALS)
        return np.format_float_positional(rounded, _KEY_DIGITS, fractional=is_long, trim="-")
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    return text(value, _KEY_DIGITS)


def decimals_for(size: float, digits: int) -> int:
    if not np.isfinite(size) or abs(size) < 10.0**-_MOST_DECIMALS:
        return 0
    return int(np.clip(digits - 1 - np.floor(np.log10(abs(size))), 0, _MOST_DECIMALS))


def fixed(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    shown = "∞" if abs(value) > _GREATEST else f"{abs(value):,.{decimals}f}"
    return "−" * bool(value < 0 and shown.strip("0.")) + shown


def share(value: float) -> str:
    """A percentage, which is 0 or 100 only if it is exactly so."""
    return fixed(100 * value, max(decimals_for(100 * min(value, 1 - value), 1), 1)) + "%"


def mean_and_sd(mean: float, sd: float, digits: int) -> str:
    """Of any size, to the SD's precision. Four figures have no comma, as they may be a year."""
    size = sd if sd > abs(mean) * 10.0**-_MOST_DECIMALS else abs(mean) or 1.0
    decimals = int(max(digits - 1 - np.floor(np.log10(size)), size < 1e3))
    cells = [f"{x:z{',' * bool(abs(x) >= 1e4)}.{decimals}f}" for x in (mean, sd)]
    return cells[0].replace("-", "−") + f" ({cells[1]})" * bool(np.isfinite(sd))


def p_value(value: float) -> str:
    return f"<{_LEAST_P}" if value < _LEAST_P else fixed(value, 3)


def interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """With more decimals than usual if its width, or a limit near 0, needs them."""
    if np.isnan(estimate):
        return ""
    if np.isnan([lower, upper]).all() or lower == upper:
        return text(estimate, digits)
    usual = digits - 1 if abs(estimate) < 10 else 1
    finest = min(upper - lower, lower) if lower > 0 else upper - lower
    decimals = max(usual, decimals_for(finest / LEAST_UNITS, max(digits - 2, 1)))
    for limit in (lower, upper):
        if limit < 0:  # shown as 0, it would hide which side of 0 it is on
            decimals = max(decimals, decimals_for(2 * limit, 1))
    limits = (fixed(x, decimals) or "unknown" for x in (lower, upper))
    return f"{fixed(estimate, decimals)} ({' to '.join(limits)})"


# --- A table of text, as a notebook shows it and as it is saved.


class FormattedTable(pd.DataFrame):
    """A DataFrame of text. What a notebook shows of it pastes into a word processor as a table.

    It comes from `format_table`. Its constructor is not public.
    """

    @property
    def _constructor(self) -> Any:
        return FormattedTable

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as ``.html``, which a word processor opens, or as ``.csv``."""
        target = Path(path).expanduser()
        if (kind := target.suffix.lower()) not in (".html", ".csv"):
            raise DataError(f"A table is saved as .html or .csv, not as {target.name!r}.")
        if kind == ".csv":
            content = _BOM + csv_text(self, index=False)
        else:
            content = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self._repr_html_()}\n'
        with atomic(target) as file:
            file.write(content.encode())

    def __repr__(self) -> str:
        return printable(self.to_string(index=False))

    def _repr_html_(self) -> str:
        def row(cells: Any, tag: str, style: str) -> str:
            parts = (f'<{tag} style="{style}">{html.escape(str(x))}</{tag}>' for x in cells)
            return f"<tr>{''.join(parts)}</tr>"

        head = row(self.columns, "th", f"{_CELL};border-bottom:0.5pt solid")
        body = "\n".join(row(x, "td", _CELL) for x in self.itertuples(index=False))
        return (
            f'<table class="tex2jax_ignore mathjax_ignore" style="{_STYLE}">\n'
            f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"
        )


# --- From any of the library's tables to one of text.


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
        return given.set_axis([", ".join(map(key, x)) for x in given.columns], axis=1)
    if given.columns.has_duplicates:
        raise DataError("Two of the table's columns have one name. Rename one of them.")
    return given


def _refuse_unknown_counts(table: pd.DataFrame, least: int) -> None:
    """Columns that may be counts, or follow from them, but not under a name that says so."""
    counts = counts_of(table)
    groups = counts[len(COUNTS) :] or list(GROUPS)
    sources = {f"{x}_mean": [x] for x in groups} | dict.fromkeys(["smd", "weighted_smd"], groups)
    known = *KEYS, *ESTIMATES, "expected", "df", "level", *table.attrs.get("columns", ())
    is_transposed = any(name in COUNTS for name in table.index) and not {*table} & {*COUNTS}

    def may_reveal(name: Any, column: pd.Series) -> bool:
        if name in sources:
            return not {*sources[name]} <= {*table}
        if name in counts:
            return column.dtype.kind not in "iufb"
        if str(name) in known or column.dtype.kind not in "iuf":
            return is_transposed and str(name) not in known
        values = floats(column)
        return is_transposed or (are_whole(values) and bool(is_small(values, least).any()))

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
        self._counts = [x for x in counts_of(table) if x in table and table[x].dtype.kind in "iuf"]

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
        values = floats(self._table[[name, *limits]])
        cells = [interval(x, low, high, self._digits) for x, low, high in values]
        words = self._table.get("text", cells)
        return np.where(np.isnan(values[:, 1]), words, cells).tolist()

    def _values(self, name: Any, column: pd.Series) -> list[str]:
        if name in self._counts:
            return [self._count(name, row, x) for row, x in enumerate(column)]
        if not pd.api.types.is_float_dtype(column) or name in KEYS:
            return self._keys(name, column)
        values = floats(column)
        if str(name).endswith(("p_value", "tail_probability")):
            return list(map(p_value, values))
        if str(name).endswith("smd") or name in ("before", "after"):
            return [fixed(x, 2) for x in values]
        if are_whole(values):
            is_ours = heading(name) != name  # one of the user's may be an id
            return [fixed(x, 0) if is_ours else key(x) for x in values]
        # An equation's numbers are for computing with.
        return [text(x, self._digits + 2 * (name == "value")) for x in values]

    def _count(self, name: str, row: int, count: Any) -> str:
        """A count, or the words that hide it. A baseline table adds a share, or has a mean."""
        mean, sd = (self._table.iloc[row].get(f"{name}_{x}", np.nan) for x in ("mean", "sd"))
        if self._is_mean[row] and not np.isnan(mean):
            return mean_and_sd(mean, sd, self._digits - 1)
        if isinstance(count, str):
            return count
        if self._is_mean[row] or pd.isna(count):
            return ""
        has_share = self._is_baseline and not np.isnan(mean)
        return fixed(count, 0) + (f" ({share(mean)})" if has_share else "")

    def _characteristic(self, row: int, variable: str, level: Any) -> str:
        if level != "":
            return f"{variable}: {key(level)}"
        is_total = self._table.filter(regex="_sd$").iloc[row].isna().all() and "erson-" in variable
        return variable + ", mean (SD)" * bool(self._is_mean[row] and not is_total)

    def _keys(self, name: Any, values: Any) -> list[str]:
        """Only the library's own words and the names of columns are replaced."""
        words = (METRICS if name == "metric" else {}) | (self._words if name in NAMED else {})
        words = {"hazard_ratio": "hazard ratio"} if name == "quantity" else words
        return [words.get(x, x) if isinstance(x, str) else key(x) for x in values]

    def _heading(self, name: Any) -> str:
        if name in ("time", "at"):
            return self._table.attrs.get("time", "Time")
        return "" if name is None else self._words.get(name) or heading(name)
