"""A fit's coefficients and equation, as a journal prints them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Mask
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import Encoder, names_of
from bayes_dcssl.design._parse import parse
from bayes_dcssl.design._sample import EventCounts
from bayes_dcssl.design._terms import Term
from bayes_dcssl.prediction._model import Equation, FittedModel

REFERENCE = "reference"
# Ratios get two decimals, or up to this many if their limits would otherwise look the same.
_MOST_DECIMALS = 6
# An interval's width, and its distance from 0, are at least so many units of its last decimal.
LEAST_UNITS = 3

# Points are added until a straight line between them is out by less than this share of a column's
# range. A curve that needs more halvings than these has a jump.
_TOLERANCE, _MOST_HALVINGS = 1e-3, 16
# The first points. So few would hide a narrow bump, so the line is judged at three in each gap.
_FIRST_POINTS, _PROBES = 9, np.array([0.25, 0.5, 0.75])

# A line between neighbours among this many is within about 1e-4 of a smooth baseline's range.
_LEAST_POINTS = 80


# --- A fit's coefficients as a journal prints them.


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
        text = "no single ratio" if np.isnan(ratios[place, 0]) else _text(*known)
        return [label, *counts("having", place), *known, p_values[place], text]

    def rows(term: Term, joint: float) -> Iterator[list[Any]]:
        if term.is_curve:
            text = f"curve with {round(tests.at[term.label, 'df'], 1):g} df"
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


# --- Tables of the factors that a reader could not work out from their names, such as splines.


def lookups(design: Design) -> dict[str, pd.Series]:
    """By a factor's column in words, its value at each level or at points along its covariate."""
    used = " × ".join(["", *(row for term in design.layout() for row in term.rows), ""])
    out: dict[str, pd.Series] = {}
    for factor in parse(design.formula).factors.values():
        alone = replace(design, formula=factor.quoted, intercept=False, indicators=[])
        [term] = alone.layout()
        is_coded = factor.label in design.factor_levels and design.factor_levels[factor.label]
        wanted = [(j, row) for j, row in enumerate(term.rows) if f" × {row} × " in used]
        if not wanted or not (factor.stateful or (is_coded and not term.levels)):
            continue
        name, *others = dict.fromkeys(factor.columns)
        at: Any = design.levels.get(name)
        if at is None and not others and not is_coded:
            at = _points(partial(alone.along, name), *design.ranges[name])
        if at is None or others:
            raise DataError(
                f"{factor.label} cannot be written as a table of one covariate. Compute it as a "
                "column, and fit again."
            )
        values = alone.along(name, at)
        out |= {row: pd.Series(values[:, j], at) for j, row in wanted}
    return out


def _points(function: Callable[[Floats], Floats], least: float, greatest: float) -> Floats | None:
    at = np.linspace(least, greatest, _FIRST_POINTS)
    for _ in range(_MOST_HALVINGS):
        values, probes = function(at), at[:-1, None] + np.diff(at)[:, None] * _PROBES
        line = values[:-1, None] + np.diff(values, axis=0)[:, None] * _PROBES[:, None]
        errors = np.abs(function(probes.ravel()).reshape(line.shape) - line)
        bent = (errors > _TOLERANCE * np.ptp(values, axis=0)).any(axis=(1, 2))
        if not bent.any():
            return at
        at = np.union1d(at, probes[bent, 1])
    return None


# --- A fit as one long table, from which a risk can be worked out by hand.


def _along_smooth(end: float) -> Floats:
    """Round times that reach `end`, which is a patient's own, close enough to join by lines."""
    step = 10.0 ** np.floor(np.log10(end / _LEAST_POINTS))
    step *= max(k for k in (1, 2, 5) if k * step <= end / _LEAST_POINTS * (1 + 1e-9))
    return np.arange(0, end + step, step).round(12)


def equation_table(
    model: FittedModel,
    times: Floats | None,
    smooth: bool,
    counts_death: bool,
    include_patients: bool,
) -> pd.DataFrame:
    """As ``Fit.equation``."""
    encoder, spans = model.summary.encoder, model.summary.spans
    names = [None] if encoder.strata is None else names_of(encoder.strata)
    by_cause: dict[str, list[list[Any]]] = {"onset": [], "death": []}
    equations: dict[str, Equation] = {}
    left_out = (
        [x.is_withheld for x in spans]
        if include_patients
        else model.summary.small_strata("The equation")
    )
    for k, (name, span) in enumerate(zip(names, spans, strict=True)):
        if left_out[k]:
            continue
        hazards = model.hazards(k, smooth, counts_death)
        causes = {"onset": hazards.onset} | ({"death": hazards.death} if hazards.death else {})
        own = [_along_smooth(span.end) if x.jumps is None else x.jumps for x in causes.values()]
        at = np.unique(np.concatenate([[0], *own])) if times is None else times
        at = at[np.isfinite(at)]
        known = {cause: hazard.equation() for cause, hazard in causes.items()}
        if model.is_unbounded(known["onset"].centre[None] * 0).any():
            raise DataError(
                "A reference level has no finite estimate, as when it has no onsets, so no "
                "equation can count from it. Merge categories, or choose another reference."
            )
        known["onset"] = _bounded(known["onset"], np.isnan(np.diag(model.cov)))
        equations |= known
        if not known["onset"].is_whole:
            raise DataError(
                "This fit's function is more than the formula's terms times their coefficients, "
                "so a table cannot hold it. Publish the saved fit with the function's code."
            )
        for cause, lines in by_cause.items():
            values = np.exp(known[cause].h(at)) if cause in known else np.zeros(len(at))
            lines += [["baseline", None, name, *x] for x in zip(at, values, strict=True)]
    rows: list[list[Any]] = [
        [cause, *row]
        for cause, equation in equations.items()
        for row in [*_predictor(encoder, equation), *by_cause[cause]]
    ]
    designs = [encoder.design, *(design for g in encoder.groupings for design in g.designs)]
    for name, value in {k: x for design in designs for k, x in design.fills.items()}.items():
        rows.append([None, "if_missing", name, None, value, np.nan])
    for name, table in {k: x for design in designs for k, x in lookups(design).items()}.items():
        rows += [[None, "lookup", name, None, *pair] for pair in table.items()]
    table = pd.DataFrame(rows, columns=["model", "part", "term", "group", "at", "value"])
    return table if model.converged else table.assign(converged=False)


def _bounded(equation: Equation, unbounded: Mask) -> Equation:
    """The equation with blanks for `unbounded` terms, and with none of them in its baseline."""
    if not unbounded.any():
        return equation
    shift = equation.centre[unbounded] @ equation.coef[unbounded]
    coef, centre = np.where(unbounded, np.nan, equation.coef), equation.centre * ~unbounded
    return replace(equation, coef=coef, centre=centre, h=lambda times: equation.h(times) - shift)


def _predictor(encoder: Encoder, equation: Equation) -> Iterator[list[Any]]:
    yield ["r", None, None, None, equation.r]
    yield ["intercept", None, None, None, 0.0 - np.nansum(equation.centre * equation.coef)]
    for term, value in zip(encoder.design.labels(), equation.coef, strict=True):
        yield ["coefficient", term, None, None, value]
    for grouping, effects in zip(encoder.groupings, equation.effects, strict=False):
        terms = [term for design in grouping.designs for term in design.labels()]
        for label, own in zip(grouping.labels, effects, strict=True):
            for term, value in zip(terms, own, strict=True):
                yield ["group_effect", term, f"{grouping.name}: {label}", None, value]
