"""Tables of the factors that a reader could not work out from their names, such as splines."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.formula.syntax._parse import parse

# Points are added until a straight line between them is out by less than this share of a column's
# range. A curve that needs more halvings than these has a jump.
_TOLERANCE, _MOST_HALVINGS = 1e-3, 16
# The first points. So few would hide a narrow bump, so the line is judged at three in each gap.
_FIRST_POINTS, _PROBES = 9, np.array([0.25, 0.5, 0.75])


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
