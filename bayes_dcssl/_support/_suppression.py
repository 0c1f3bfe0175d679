"""Which counts to hide, so that no small one follows from the rest, even by knowing this rule."""

from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask

GROUPS = "reviewed", "unreviewed"
STATUSES = "left", "exact", "interval", "right"
COUNTS = "patients", "onsets", "labeled", "events", *GROUPS, *STATUSES
REMAIN, LEFT_OUT, OF_THESE = "remain", "left out", "of these"
HIDDEN = "suppressed"
# What a reader can tell of a count: all, that it is not small, that it is, or nothing.
SHOWN, LARGE, SMALL, UNKNOWN = range(4)


def counts_of(table: pd.DataFrame) -> list[str]:
    """The names of the columns that may be counts of patients."""
    known = table.attrs.get("columns", ())
    return list(
        dict.fromkeys([*COUNTS, *(x for x in known if f"{x}_mean" in known and f"{x}_sd" in known)])
    )


def is_small(values: Floats, least: int) -> Mask:
    return (values > 0) & (values < least)


def count_text(count: float, least: int | None, total: float = np.inf) -> str:
    """One count, which is part of a `total` that the reader may know."""
    [state, _] = _states(np.array([[count], [total - count]]), least or 1)
    return f"{count:,.0f}" if state == SHOWN else _mark(state, least)


def concealed(table: pd.DataFrame, least: int | None = None) -> pd.DataFrame:
    """The table with words for its hidden counts, and blanks for what would give them away.

    By default, `least` is the table's own ``min_count``.
    """
    least = least or table.attrs.get("min_count") or 1
    if least == 1 or {*table}.isdisjoint([*counts_of(table), "observed"]):
        return table
    out, names = table.copy(), _row_names(table)
    for name, states in _by_column(table, names, least).items():
        hidden = (states != SHOWN) & table[name].notna().to_numpy()
        if hidden.any():
            marks = [_mark(x, least) for x in states]
            out[name] = table[name].astype(object).mask(hidden, np.array(marks, object))
        # A share gives its count away. The mean of many patients' values does not.
        hidden &= (states != LARGE) | np.isnan(_numbers(table, f"{name}_sd"))
        for other in {f"{name}_mean", f"{name}_sd", "smd", "weighted_smd"} & {*table}:
            out[other] = out[other].mask(hidden)
    if "check" in names and "observed" in table:  # these are shares of the charts of any group
        shares = names["check"].str.startswith(("shares", "onsets")).to_numpy(bool)
        out["observed"] = out["observed"].mask(shares)
    return out


def _mark(state: int, least: int | None) -> str:
    return f"<{least}" if state == SMALL else HIDDEN


def _states(parts: Floats, least: int, already: Mask | bool = False) -> Ints:
    """The state of each row of `parts`, whose columns have known totals. Some are `already` hidden.

    Rows with a small count are hidden, and then others in their order, until the hidden counts
    average `least`. That asks only what the reader can work out, so each small count could still be
    any from 1 up. A choice by size would bound it. Where the rows run out, or have several parts
    that would bound each other, all are hidden alike.
    """
    small = is_small(parts, least).any(axis=1)
    hidden: Mask = np.asarray(small | already)
    if parts.shape[1] > 1 or least <= 2:  # "<2" would be 1
        return np.full(len(parts), UNKNOWN * hidden.any())
    if is_small(parts.sum(), least):
        return np.full(len(parts), SMALL)
    others = list(np.flatnonzero(~hidden & parts.any(axis=1)))
    while parts[hidden].sum() < least * hidden.sum():
        if not others:
            return np.full(len(parts), UNKNOWN)
        hidden[others.pop(0)] = True
    return hidden * np.where(small, SMALL, LARGE)


def _by_column(table: pd.DataFrame, names: pd.DataFrame, least: int) -> dict[str, Ints]:
    counts = {
        x: _numbers(table, x)
        for x in counts_of(table)
        if x in table and table[x].dtype.kind in "iuf"
    }
    counts = {name: np.nan_to_num(x) for name, x in counts.items() if len(x)}
    if counts and {*counts} <= {*STATUSES}:  # these add up along a row
        rows = [_states(row[:, None], least) for row in np.transpose([*counts.values()])]
        return dict(zip(counts, np.transpose(rows), strict=True))
    if "group" in names:
        return {name: _of_population(x, names, least) for name, x in counts.items()}
    if "step" in names and "kind" in names:
        return {name: _of_flow(x, names["kind"].to_numpy(), least) for name, x in counts.items()}
    if "reason" in names:  # a warehouse's attrition, whose first row is the sum of the others
        return {name: _states(x[:, None], least) for name, x in counts.items()}
    return _of_levels(table, counts, names, least) if counts else {}


def _of_flow(counts: Floats, kinds: Any, least: int) -> Ints:
    """Those who are left out and the last who remain divide the first. Each other is a sum."""
    parts = np.append(np.flatnonzero(kinds[:-1] == LEFT_OUT), len(counts) - 1)
    states = np.full(len(counts), SHOWN)
    states[parts] = _states(counts[parts, None], least)
    hidden, total = np.flatnonzero(states), np.inf
    for k, (count, kind) in enumerate(zip(counts[:-1], kinds, strict=False)):
        if kind == REMAIN:
            total = count
            is_between = (hidden < k).any() and (hidden > k).any()
            states[k] = SMALL if is_small(count, least) else UNKNOWN * is_between
        elif kind == OF_THESE:
            states[k] = _states(np.array([[count], [total - count]]), least)[0]
    return states


def _of_levels(
    table: pd.DataFrame, counts: dict[str, Floats], names: pd.DataFrame, least: int
) -> dict[str, Ints]:
    """Where the levels of each variable divide all the patients, and the rest may have been cut."""
    sets = _variables(names, table.attrs.get("variables", {}))
    totals = {name: _total(table, name, sets) for name in counts}
    out = {name: np.full(len(table), SHOWN) for name in counts}
    for rows in sets:
        own = {k: np.append(x[rows], max(totals[k] - x[rows].sum(), 0)) for k, x in counts.items()}
        for name, x in own.items():
            parts, hidden = x[:, None], np.zeros(len(x), bool)
            if name == "onsets" and "patients" in own:
                parts = np.column_stack([x, own["patients"] - x])
                hidden[:-1] = out["patients"][rows] != SHOWN
            if len(rows) > 1 and not is_small(parts[-1], least).any():  # it may be shown elsewhere
                parts, hidden = parts[:-1], hidden[:-1]
            out[name][rows] = _states(parts, least, hidden)[: len(rows)]
    if "term" in names:  # an interaction repeats a level, or divides it
        for states in out.values():
            states[names["term"].str.contains(" × ").to_numpy(bool)] = UNKNOWN
    return out


def _of_population(counts: Floats, names: pd.DataFrame, least: int) -> Ints:
    """An evaluation's. A row is hidden at every horizon, and in every subgroup, or in none."""
    keys = names.reindex(columns=["group", "subgroup", "time"], fill_value="")
    row, subgroup, time = places = tuple(pd.factorize(x)[0] for _, x in keys.items())
    cube = np.zeros([x.max() + 1 for x in places])
    cube[row, subgroup, time] = counts
    # The rows up to this one divide the cohort, and those after it divide this one.
    last = row[(keys["group"] == "evaluated").to_numpy()].min(initial=len(cube) - 1)

    def states_of(block: Floats, hidden: Mask) -> Ints:
        hidden = hidden | is_small(np.abs(np.diff(block)), least).any(axis=(1, 2))
        parts = block.reshape(len(block), -1)
        states = np.full(len(block), SHOWN)
        states[: last + 1] = _states(parts[: last + 1], least, hidden[: last + 1])
        if is_small(parts[last], least).any():
            return np.where(np.arange(len(block)) > last, UNKNOWN, states)
        beside = np.flatnonzero(states[:last] * states[last])
        rows = np.append(beside, np.arange(len(block) - 1, last, -1))
        cut = np.round(parts[last] - parts[last + 1 :].sum(axis=0))
        hidden = np.append((hidden | (states != SHOWN))[rows], False)
        found = _states(np.vstack([parts[rows], cut * is_small(cut, least)]), least, hidden)
        states[rows[len(beside) :]] = found[len(beside) : -1]
        return states

    everyone = states_of(cube[:, :1], np.zeros(len(cube), bool))
    cube[:, 0] = np.round(cube[:, 0] - cube[:, 1:].sum(axis=1)).clip(min=0)  # those in no subgroup
    return np.where(subgroup == 0, everyone[row], states_of(cube, everyone != SHOWN)[row])


def _row_names(table: pd.DataFrame) -> pd.DataFrame:
    """A table's index, and any columns before its counts to which an index was reset."""
    leading = takewhile(lambda name: name not in counts_of(table), table.columns)
    keys = "time", "group", "subgroup", "level"
    names = [x for x in leading if x in keys or table[x].dtype.kind not in "iuf"]
    parts = [table[names].reset_index(drop=True)]
    if any(table.index.names) or table.index.dtype.kind != "i":
        parts.insert(0, table.index.to_frame(index=False))
    every = pd.concat(parts, axis=1).astype(object).map(str)
    return every.loc[:, ~every.columns.duplicated()]


def _variables(names: pd.DataFrame, known: dict[str, str]) -> list[Ints]:
    """The sets of rows that are levels of one variable. A row that recurs starts another."""
    keys = names.iloc[:, :-1]
    if names.shape[1] == 1:
        variables = names.map(lambda x: known.get(x) or x.rpartition(": ")[0] or x)
        if "term" in names or not variables.equals(names):
            keys = variables
    whole, own = (pd.Series(list(map(str, x.to_numpy().tolist()))) for x in (names, keys))
    repeat = whole.groupby(whole).cumcount() * bool(names.shape[1])
    return list(own.groupby([own, repeat]).indices.values())


def _total(table: pd.DataFrame, name: str, sets: list[Ints]) -> float:
    """The table's own, or else the most that it counts in one set, or that a share implies."""
    counts, shares, sd = (_numbers(table, name + x) for x in ("", "_mean", "_sd"))
    is_share = (shares > 0) & (shares <= 1) & np.isnan(sd)
    implied = np.round(counts[is_share] / shares[is_share])
    most = max([*implied, *(np.nansum(counts[rows]) for rows in sets)])
    return table.attrs.get("totals", {}).get(name, most)


def _numbers(table: pd.DataFrame, name: Any) -> Floats:
    """A column, which is blank if the table lacks it."""
    return table.get(name, pd.Series(np.nan, table.index)).to_numpy(float, na_value=np.nan)
