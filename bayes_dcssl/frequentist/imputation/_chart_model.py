"""x"""

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Mask

# Enough quantiles for a predictor, and few enough to be searched in the processor's cache.
_QUANTILES = 256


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
