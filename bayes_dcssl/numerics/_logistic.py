"""The chance of a yes in a chart, from what is known of everyone: a shrunk logistic regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Ints, Mask

# The prior SD of the intercept, in log odds. It matters only where every answer is the same.
_INTERCEPT_SD = 5.0
# A block's first SD counts as this many coefficients when the charts revise it.
_TRUST = 0.5
# Newton's steps and the revisions of the SDs alternate, and both have settled long before this.
_ROUNDS = 25
# No step moves anyone's log odds by more than this, and it ends when none moves by the second.
_LONGEST, _SETTLED = 4.0, 1e-2
# Enough quantiles for a predictor, and few enough to be searched in the processor's cache.
_QUANTILES = 256


@dataclass(frozen=True)
class PriorBlock:
    """Predictors whose coefficients share a prior SD, and a first guess at that SD."""

    columns: Sequence[Floats]
    sd: float


def normal_scores(values: Floats, among: Mask | None = None) -> Floats:
    """Ranks on a normal scale, so that skew and outliers do no harm. They are 0 outside `among`."""
    chosen = values if among is None else values[among]
    knots = np.sort(chosen)[:: 1 + len(chosen) // _QUANTILES]
    distinct, counts = np.unique(knots, return_counts=True)
    out = np.zeros(len(values))
    if len(distinct) > 1:
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(knots))
        out[slice(None) if among is None else among] = np.interp(chosen, distinct, scores)
    return out


def about_a_count(column: Floats, coded: Mask, since_code: Floats) -> list[Floats]:
    """A count of codes means one thing with a code and another without, and most at its least."""
    least = coded & (column == column[coded].min(initial=np.inf))
    scores = [normal_scores(column, coded), normal_scores(column, ~coded)]
    return [*scores, least * 1.0, least * since_code]


def chances(
    blocks: Sequence[PriorBlock],
    rows: Ints,
    yes: Floats,
    trials: Floats,
    offset: Floats | None = None,
) -> Floats:
    """Everyone's chance, given `yes` out of `trials` in the charts `rows`.

    Each block's SD is the one that the charts make most likely (MacKay's evidence), so a block that
    tells nothing is shrunk away. A chart's own chance is from the fit without it.
    """
    columns = [column for block in blocks for column in block.columns]
    owner = np.repeat(np.arange(len(blocks)), [len(block.columns) for block in blocks])
    x = np.column_stack([np.ones(len(rows)), *(column[rows] for column in columns)])
    first = np.array([block.sd**2 for block in blocks])
    variance, coef = first, np.zeros(x.shape[1])
    known = np.zeros(len(rows)) if offset is None else offset[rows]
    coef[0] = np.log((yes.sum() + 0.5) / (trials.sum() - yes.sum() + 0.5)) - known.mean()
    for _ in range(_ROUNDS):
        precision = np.append(_INTERCEPT_SD**-2, 1 / variance[owner])
        p = special.expit(x @ coef + known)
        covariance = np.linalg.inv((x.T * (trials * p * (1 - p))) @ x + np.diag(precision))
        step = covariance @ ((yes - trials * p) @ x - precision * coef)
        longest = np.abs(x @ step).max(initial=0)
        coef = coef + step / max(longest / _LONGEST, 1)
        if longest < _SETTLED:
            break
        determined = np.bincount(owner, (1 - precision * np.diag(covariance))[1:], len(blocks))
        sizes = np.bincount(owner, coef[1:] ** 2, len(blocks))
        variance = (sizes + _TRUST * first) / (determined + _TRUST)

    eta = coef[0] + sum(c * column for c, column in zip(coef[1:], columns, strict=True))
    eta = eta if offset is None else eta + offset
    spread, own = np.sum(x @ covariance * x, axis=1), special.expit(eta[rows])
    eta[rows] -= spread * (yes - trials * own) / (1 - trials * p * (1 - p) * spread)
    return special.expit(eta)
