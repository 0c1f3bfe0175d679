"""Which counts a table must hide, so that no small one is shown or follows from the others."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._baseline_table import GROUPS
from bayes_dcssl.report.manuscript._words import COUNTS, KEYS, STATUSES

SHOWN, SMALL, REVEALING = range(3)


def suppressed(table: pd.DataFrame, least: int | None) -> dict[str, Ints]:
    """By column of counts, whether each is `SHOWN`, `SMALL`, or `REVEALING` of a small one."""
    numbers = {
        k: x.to_numpy(float, na_value=np.nan) for k, x in table.items() if x.dtype.kind in "iuf"
    }
    counts = {name: x for name, x in numbers.items() if name in COUNTS}
    if least is None:
        return {name: np.full(len(table), SHOWN) for name in counts}
    _warn_of_others(numbers, least)
    if counts and {*counts} <= {*STATUSES}:  # these add up along a row
        rows = [_states(x, [np.arange(len(x))], least) for x in np.transpose([*counts.values()])]
        return dict(zip(counts, np.reshape(rows, (-1, len(counts))).T, strict=True))
    sums, whole = _sums(table.index), counts.get("patients")
    return {k: _states(x, sums, least, None if k in GROUPS else whole) for k, x in counts.items()}


def _is_small(values: Floats, least: int) -> Mask:
    return (values > 0) & (values < least)


def _warn_of_others(numbers: dict[Any, Floats], least: int) -> None:
    """Of columns that may be counts, or shares of them, but not under a name that says so."""
    others = [
        name
        for name, x in numbers.items()
        if name not in (*COUNTS, *KEYS, "df")
        and (
            (np.all(np.nan_to_num(x) % 1 == 0) and _is_small(x, least).any())
            or (str(name).endswith("_mean") and name.removesuffix("_mean") not in numbers)
        )
    ]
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


def _states(counts: Floats, sums: list[Ints], least: int, within: Floats | None = None) -> Ints:
    """A count is also a part of the column's greatest, and of any that it is `within`."""
    rests = [np.nanmax(counts, initial=0) - counts, *([] if within is None else [within - counts])]
    revealing = np.any([_is_small(x, least) for x in rests], axis=0)
    out, before = np.select([_is_small(counts, least), revealing], [SMALL, REVEALING]), np.empty(0)
    while not np.array_equal(out, before):
        before = out.copy()
        for rows in sums:
            hidden = counts[rows][out[rows] != SHOWN]
            others = rows[(out[rows] == SHOWN) & (counts[rows] > 0)]
            # The total pins one that is alone, or several that are all at the same bound.
            is_pinned = len(hidden) == 1 or {*hidden} in ({1}, {least - 1})
            if is_pinned and len(others):
                out[others[np.argmin(counts[others])]] = REVEALING
    return out
