"""Which counts a table must hide, so that no small one is shown or follows from the others."""

from typing import Any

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
    _warn_of_others(numbers, least)
    if counts and {*counts} <= {*STATUSES}:  # these add up along a row
        statuses = [np.arange(len(counts))]
        rows = [
            _states(row, row.max(), statuses, least) for row in np.transpose([*counts.values()])
        ]
        return dict(zip(counts, np.reshape(rows, (-1, len(counts))).T, strict=True))
    sums = _sums(table.index)
    return {
        name: _states(own, _total(name, numbers), sums, least, counts.get("patients"))
        for name, own in counts.items()
    }


def _total(name: str, numbers: dict[Any, Floats]) -> float:
    """The most patients that a column is seen to count, or that a count and its share imply."""
    counts = numbers[name]
    blank = np.full(len(counts), np.nan)
    shares = numbers.get(f"{name}_mean", blank)
    is_share = (shares > 0) & (shares <= 1) & np.isnan(numbers.get(f"{name}_sd", blank))
    implied = np.round(counts[is_share] / shares[is_share])
    return np.nanmax(np.append(counts, implied), initial=0)


def _is_small(values: Floats, least: int) -> Mask:
    return (values > 0) & (values < least)


def _warn_of_others(numbers: dict[Any, Floats], least: int) -> None:
    """Of columns that may be counts, or shares of them, but not under a name that says so."""

    def may_reveal(name: Any, values: Floats) -> bool:
        if str(name).endswith("_mean") and name.removesuffix("_mean") not in numbers:
            return True
        return are_whole(values) and bool(_is_small(values, least).any())

    known = *COUNTS, *KEYS, "df"
    others = [name for name, x in numbers.items() if name not in known and may_reveal(name, x)]
    if others or not numbers.keys() & COUNTS:
        where = f"in {listing(others)}" if others else "here"
        warn(
            f"min_count hides nothing {where}, since it knows counts only by the library's names "
            "for their columns. Format the table as it came, and change it afterwards.",
            DataWarning,
        )


def _sums(index: pd.Index) -> list[Ints]:
    """The sets of rows whose total may be known: a variable's levels, or one row's subgroups."""
    paths: list[Any] = [x if isinstance(x, tuple) else (x,) for x in index]
    keys = [[x[:-1] for x in paths]]
    if index.name == "term":
        keys = [[str(x).rpartition(": ")[0] or x for x in index]]
    if index.names[0] == "subgroup":
        keys.append([x[1:] for x in paths])
    groups = (pd.Series(range(len(index))).groupby(list(map(str, each))) for each in keys)
    return [rows for each in groups for rows in each.indices.values()]


def _states(
    counts: Floats, total: float, sums: list[Ints], least: int, within: Floats | None = None
) -> Ints:
    """Each count is a part of the `total`, and of any count of its row that it is `within`."""
    revealing = _is_small(total - counts, least)
    if within is not None:
        revealing |= _is_small(within - counts, least)
    states = np.select([_is_small(counts, least), revealing], [SMALL, REVEALING], SHOWN)
    while True:
        before = states.copy()
        for rows in sums:
            # What the rows leave of the total is as good as a hidden row: it may have been cut.
            rest = total - counts[rows].sum(keepdims=True)
            hidden = np.append(counts[rows][states[rows] != SHOWN], rest[_is_small(rest, least)])
            others = rows[(states[rows] == SHOWN) & (counts[rows] > 0)]
            # The total pins one that is alone, or several that are all at the same bound.
            is_pinned = len(hidden) == 1 or {*hidden} in ({1}, {least - 1})
            if is_pinned and len(others):
                states[others[np.argmin(counts[others])]] = REVEALING
        if np.array_equal(states, before):
            return states
