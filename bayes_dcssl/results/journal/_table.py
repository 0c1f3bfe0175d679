"""A fit's coefficients as a journal prints them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl.data.formula._layout import Term
from bayes_dcssl.data.sample._counts import EventCounts

REFERENCE = "reference"
# Ratios get two decimals, or up to this many if their limits would otherwise look the same.
_MOST_DECIMALS = 6
# An interval's width, and its distance from 0, are at least so many units of its last decimal.
LEAST_UNITS = 3


def ratio_name(r: float | None) -> str:
    """What exp(β) is."""
    return {0.0: "hazard_ratio", 1.0: "odds_ratio"}.get(-1 if r is None else r, "ratio")


def journal_table(
    terms: list[Term],
    estimates: pd.DataFrame,
    tests: pd.DataFrame,
    events: EventCounts | None,
    name: str,
) -> pd.DataFrame:
    """The table, from `estimates` by coefficient and `tests` by term."""
    with np.errstate(over="ignore"):
        ratios = np.exp(estimates[["estimate", "lower", "upper"]].to_numpy())
    p_values = estimates.get("p_value", np.nan * estimates["se"]).to_numpy()

    def counts(kind: str, place: int) -> Any:
        return [None, None] if events is None else getattr(events, kind)[place]

    def coefficient(label: str, place: int) -> list[Any]:
        known = ratios[place] if np.isfinite(ratios[place, 1]) else [np.nan] * 3
        return [label, *counts("having", place), *known, p_values[place], _text(*known)]

    def rows(term: Term, joint: float) -> Iterator[list[Any]]:
        if term.is_curve:
            text = f"curve with {len(term.places)} df"
            yield [term.name, *counts("known", term.places[0]), *[np.nan] * 3, joint, text]
        elif not term.levels:
            yield from map(coefficient, term.rows, term.places)
        for level, place in term.levels.items():
            label, own = f"{term.name}: {level}", counts("reference", term.places[0])
            reference = [label, *own, 1.0, *[np.nan] * 3, REFERENCE]
            yield reference if place is None else coefficient(label, place)

    joint = tests.get("p_value", np.nan * tests["df"])
    lines = [row for pair in zip(terms, joint, strict=True) for row in rows(*pair)]
    columns = ["term", "patients", "onsets", name, "lower", "upper", "p_value", "text"]
    table = pd.DataFrame(lines, columns=columns).set_index("term")
    table = table.astype({"patients": "Int64", "onsets": "Int64"})
    if events is not None:  # with which to tell what a row's counts leave over
        table.attrs["totals"] = dict(zip(columns[1:3], map(int, events.total), strict=True))
    table.attrs["variables"] = {f"{x.name}: {level}": x.name for x in terms for level in x.levels}
    return table if "p_value" in estimates else table.drop(columns="p_value")


def _text(ratio: float, lower: float, upper: float) -> str:
    if np.isnan(ratio):
        return "not estimable"
    with np.errstate(divide="ignore"):
        finest = min(lower, upper - lower)
        decimals = int(np.clip(np.ceil(-np.log10(finest / LEAST_UNITS)), 2, _MOST_DECIMALS))
    shown = [f"{x:.{decimals}f}" if x < 1e4 else f"{x:.2g}" for x in (ratio, lower, upper)]
    return "{} ({} to {})".format(*shown)
