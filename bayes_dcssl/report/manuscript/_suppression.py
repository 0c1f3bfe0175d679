"""Which counts a table must hide, so that no small one is shown or follows from the others."""

from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.report.manuscript._cells import are_whole, floats
from bayes_dcssl.report.manuscript._words import COUNTS, KEYS, STATUSES

SHOWN, SMALL, REVEALING = range(3)


def suppressed(table: pd.DataFrame, least: int | None) -> dict[str, Ints]:
    """By column of counts, whether each is `SHOWN`, `SMALL`, or `REVEALING` of a small one."""
    numbers = {name: floats(column) for name, column in table.items() if column.dtype.kind in "iuf"}
    counts = {name: x for name, x in numbers.items() if name in COUNTS}
    if least is None:
        return {name: np.full(len(table), SHOWN) for name in counts}
    _warn_of_others(table, numbers, least)
    if counts and {*counts} <= {*STATUSES}:  # these add up along a row
        statuses = _Sums([np.arange(len(counts))])
        rows = [
            _states(row, row.max(), statuses, least) for row in np.transpose([*counts.values()])
        ]
        return dict(zip(counts, np.reshape(rows, (-1, len(counts))).T, strict=True))
    sums = _Sums.of(_row_names(table))
    return {
        name: _states(own, _total(name, numbers, sums), sums, least, counts.get("patients"))
        for name, own in counts.items()
    }


@dataclass(frozen=True)
class _Sums:
    """The sets of `rows` whose total may be known: a variable's levels, or one row's subgroups.

    In an evaluation's population, the greatest row of a set is its `own_total`. Elsewhere each set
    divides all the patients, unless rows are `repeated`.
    """

    rows: list[Ints]
    own_total: bool = False
    repeated: bool = False

    @classmethod
    def of(cls, names: pd.DataFrame) -> Self:
        """From the columns of text that say what each row is."""
        keys = [names.iloc[:, :-1]]
        if names.shape[1] == 1:
            variables = names.map(lambda x: x.rpartition(": ")[0] or x)
            if "term" in names or not variables.equals(names):
                keys = [variables]
        if "subgroup" in names:
            keys.append(names.drop(columns="subgroup"))
        rows = [rows for each in keys for rows in _alike(each)]
        return cls(rows, own_total="group" in names, repeated=len(_alike(names)) < len(names))

    def rest(self, counts: Floats, total: float) -> Floats:
        """What a set's `counts` leave of its total, as an array of one."""
        return (2 * counts.max() if self.own_total else total) - counts.sum(keepdims=True)


def _row_names(table: pd.DataFrame) -> pd.DataFrame:
    """A table's index, and any columns before its counts to which an index was reset."""
    leading = takewhile(lambda name: name not in COUNTS, table.columns)
    names = [x for x in leading if x in KEYS or table[x].dtype.kind not in "iuf" or x == "level"]
    parts = [table[names].reset_index(drop=True)]
    if any(table.index.names) or table.index.dtype.kind != "i":
        parts.insert(0, table.index.to_frame(index=False))
    return pd.concat(parts, axis=1).astype(object).map(str)


def _alike(names: pd.DataFrame) -> list[Ints]:
    """The sets of rows that have the same names."""
    rows = pd.Series(list(map(str, names.to_numpy().tolist())))
    return list(rows.groupby(rows).indices.values())


def _total(name: str, numbers: dict[Any, Floats], sums: _Sums) -> float:
    """The most patients that a column counts in one row or set, or that a count's share implies."""
    counts = numbers[name]
    blank = np.full(len(counts), np.nan)
    shares = numbers.get(f"{name}_mean", blank)
    is_share = (shares > 0) & (shares <= 1) & np.isnan(numbers.get(f"{name}_sd", blank))
    implied = np.round(counts[is_share] / shares[is_share])
    added = [] if sums.own_total or sums.repeated else [counts[rows].sum() for rows in sums.rows]
    return np.nanmax([0, *counts, *implied, *added])


def _is_small(values: Floats, least: int) -> Mask:
    return (values > 0) & (values < least)


def _warn_of_others(table: pd.DataFrame, numbers: dict[Any, Floats], least: int) -> None:
    """Of columns that may be counts, or shares of them, but not under a name that says so."""

    def may_reveal(name: Any, column: pd.Series) -> bool:
        if str(name).endswith("_mean"):
            return name.removesuffix("_mean") not in table
        values = numbers.get(name)
        if values is None:
            return name in COUNTS and column.dtype.kind != "b"
        return name not in known and are_whole(values) and bool(_is_small(values, least).any())

    known = *COUNTS, *KEYS, "df", "level"
    is_transposed = any(name in COUNTS for name in table.index) and not numbers.keys() & COUNTS
    if others := [x for x, column in table.items() if is_transposed or may_reveal(x, column)]:
        warn(
            f"min_count hides nothing in {listing(others)}, since it knows counts only by the "
            "library's names for their columns. Format the table as it came, and change it "
            "afterwards.",
            DataWarning,
        )


def _states(
    counts: Floats, total: float, sums: _Sums, least: int, within: Floats | None = None
) -> Ints:
    """Each count is a part of the `total`, and of any count of its row that it is `within`."""
    revealing = _is_small(total - counts, least)
    if within is not None:
        revealing |= _is_small(within - counts, least)
    states = np.select([_is_small(counts, least), revealing], [SMALL, REVEALING], SHOWN)
    while True:
        before = states.copy()
        for rows in sums.rows:
            # What the rows leave of the total is as good as a hidden row: it may have been cut.
            rest = sums.rest(counts[rows], total)
            hidden = np.append(counts[rows][states[rows] != SHOWN], rest[_is_small(rest, least)])
            others = rows[(states[rows] == SHOWN) & (counts[rows] > 0)]
            # The total pins one that is alone, or several that are all at the same bound.
            is_pinned = len(hidden) == 1 or {*hidden} in ({1}, {least - 1})
            if is_pinned and len(others):
                states[others[np.argmin(counts[others])]] = REVEALING
        if np.array_equal(states, before):
            return states
