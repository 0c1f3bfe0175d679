"""A fit as one long table, from which a risk can be worked out by hand."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.formula._lookups import lookups
from bayes_dcssl.data.formula._strata import names_of

# A line between neighbours among this many is within about 1e-4 of a smooth baseline's range.
_LEAST_POINTS = 80


@dataclass(frozen=True)
class Equation:
    """The model of the onset, or of death, in one stratum.

    `h` is log Λ for covariates at `centre`, and `times` are enough to draw it. Each of `effects`
    is (groups, terms).
    """

    r: float
    coef: Floats
    centre: Floats
    times: Floats
    h: Callable[[Floats], Floats]
    effects: list[Floats] = field(default_factory=list)


def along_smooth(end: float) -> Floats:
    """Round times up to `end`, close enough to join by straight lines."""
    step = 10.0 ** np.floor(np.log10(end / _LEAST_POINTS))
    step *= max(k for k in (1, 2, 5) if k * step <= end / _LEAST_POINTS * (1 + 1e-9))
    return np.append(np.arange(0, end, step).round(12), end)


def equation_table(
    encoder: Encoder, strata: list[Mapping[str, Equation]], times: Floats | None
) -> pd.DataFrame:
    """Each of `strata` has its equations by the name of their model."""
    names = [None] if encoder.strata is None else names_of(encoder.strata)
    rows: list[list[Any]] = []
    for model, equation in {k: x for stratum in strata for k, x in stratum.items()}.items():
        rows += [[model, *row] for row in _predictor(encoder, equation)]
        for name, stratum in zip(names, strata, strict=True):
            at = times
            if at is None:
                at = np.unique(np.concatenate([[0], *(x.times for x in stratum.values())]))
                at = at[np.isfinite(at)]
            values = np.exp(stratum[model].h(at)) if model in stratum else np.zeros(len(at))
            rows += [[model, "baseline", None, name, *x] for x in zip(at, values, strict=True)]
    designs = [encoder.design, *(design for g in encoder.groupings for design in g.designs)]
    for name, value in {k: x for design in designs for k, x in design.fills.items()}.items():
        rows.append([None, "if_missing", name, None, value, np.nan])
    for name, table in {k: x for design in designs for k, x in lookups(design).items()}.items():
        rows += [[None, "lookup", name, None, *pair] for pair in table.items()]
    return pd.DataFrame(rows, columns=["model", "part", "term", "group", "at", "value"])


def _predictor(encoder: Encoder, equation: Equation) -> Iterator[list[Any]]:
    yield ["r", None, None, None, equation.r]
    yield ["intercept", None, None, None, 0.0 - equation.centre @ equation.coef]
    for term, value in zip(encoder.design.labels(), equation.coef, strict=True):
        yield ["coefficient", term, None, None, value]
    for grouping, effects in zip(encoder.groupings, equation.effects, strict=False):
        terms = [term for design in grouping.designs for term in design.labels()]
        for label, own in zip(grouping.labels, effects, strict=True):
            for term, value in zip(terms, own, strict=True):
                yield ["group_effect", term, f"{grouping.name}: {label}", None, value]
