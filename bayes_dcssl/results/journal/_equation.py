"""A fit as one long table, from which a risk can be worked out by hand."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.prediction._model import Equation, FittedModel
from bayes_dcssl.results.journal._lookups import lookups

# A line between neighbours among this many is within about 1e-4 of a smooth baseline's range.
_LEAST_POINTS = 80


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
                "This fit's predictor= is more than the formula's terms times their coefficients, "
                "so a table cannot hold it. Publish the saved fit with the predictor's code."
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
