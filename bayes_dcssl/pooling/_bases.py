"""Writing each imputation's linear predictor in the terms of the first.

Knots, centres and reference levels are learned from the data, so they differ between imputations,
and coefficients of one name need not mean the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.prediction._model import FittedModel

# Made-up patients on whom two bases are compared: so many, and so many more for each term.
_PROBES, _FOR_EACH = 2_000, 20
# A curve that the first fit's knots miss by this share of its SE costs three points of coverage.
_MOST_MISSED = 0.5
# The share of the made-up patients who lack a covariate that may be blank.
_BLANK_SHARE = 0.2


@dataclass(frozen=True)
class Rebasing:
    """One fit's design columns as ``offset + first @ matrix``, where `first` has the first's."""

    matrix: Floats
    offset: Floats

    def shift(self, own: Floats, common: Floats) -> Floats:
        """Times the coefficients, what log Λ gains from its `own` centre to a `common` one."""
        return self.offset + common @ self.matrix - own


def rebasings(models: Sequence[FittedModel]) -> list[Rebasing]:
    """Each fit's `Rebasing`: exact but for splines, whose nearest curve is by least squares."""
    designs = [model.summary.encoder.design for model in models]
    _check_levels(designs)
    probes = _probes(designs)
    matrices = [design.encode(probes)[0] for design in designs]
    first = matrices[0]
    mean, sd = first.mean(axis=0), np.where(np.ptp(first, axis=0) > 0, first.std(axis=0), 1.0)
    out = []
    missed = 0.0
    for model, own in zip(models, matrices, strict=True):
        if np.array_equal(own, first):
            out.append(Rebasing(np.eye(len(mean)), np.zeros(len(mean))))
            continue
        centred = own - own.mean(axis=0)
        matrix = np.linalg.lstsq((first - mean) / sd, centred)[0] / sd[:, None]
        out.append(Rebasing(matrix, own.mean(axis=0) - mean @ matrix))
        error = np.linalg.norm((centred - (first - mean) @ matrix) @ model.coef)
        missed = max(missed, error / np.sqrt(np.sum(centred @ model.cov * centred)))
    if missed > _MOST_MISSED:
        raise DataError(
            "The imputations' knots differ, and writing each curve on the first's moves it by up "
            f"to {missed:.1f} of its SE. Give the knots in the formula, as in bs(x, "
            "knots=[20, 30], lower_bound=10, upper_bound=60)."
        )
    return out


def _check_levels(designs: Sequence[Design]) -> None:
    first = designs[0]
    for k, design in enumerate(designs, 1):
        for name in {*first.levels, *design.levels}:
            if odd := {*first.levels.get(name, [])} ^ {*design.levels.get(name, [])}:
                raise DataError(
                    f"Column {name!r} has the level {listing(sorted(odd, key=str))} in only one of "
                    f"fits 1 and {k}. Impute only levels that were seen, or merge rare ones."
                )
        if len(design.terms) != len(first.terms) or design.indicators != first.indicators:
            raise DataError(
                f"Fit {k} has the terms {listing(design.terms, 20)}, and fit 1 has "
                f"{listing(first.terms, 20)}. Fill in the same columns in every imputation."
            )


def _probes(designs: Sequence[Design]) -> pd.DataFrame:
    """Patients within every fit's range, most of them near the middle."""
    first = designs[0]
    rng = np.random.default_rng(0)
    count = _PROBES + _FOR_EACH * len(first.terms)
    columns = {
        k: pd.Series(x).sample(count, replace=True, random_state=rng).to_numpy()
        for k, x in first.levels.items()
    }
    for name in first.ranges:
        lows, highs = np.transpose([design.ranges[name] for design in designs])
        low, high = lows.max(), highs.min()
        middle = np.clip(first.medians.get(name, (low + high) / 2), low, high)
        columns[name] = np.interp(rng.beta(3, 3, count), [0, 0.5, 1], [low, middle, high])
    table = pd.DataFrame(columns, range(count))
    return table.assign(**{k: table[k].mask(rng.random(count) < _BLANK_SHARE) for k in first.fills})
