"""Leaving out, from among many surrogates or auxiliary columns, those that say nothing of onsets.

Every one costs the imputation some parameters. With dozens, a chart is no longer well left out of
its own guess, and the variance is understated.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import stats

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._records import Records

# Up to so many are all used, as measured to be safe. A warehouse makes three auxiliary columns for
# each surrogate, and one for the visits.
_MOST_SURROGATES, _MOST_AUXILIARY = 4, 13
# One useless column in 400 has a partial correlation of so many SEs. Among 1,000 charts, one that
# falls short explains under 1% of the variance.
_CLEAR = 3.0


def screened(records: Records, auxiliary: Floats, covariates: Floats) -> tuple[Records, Floats]:
    """The surrogates and `auxiliary` columns that predict onsets, given visits and `covariates`."""
    rows, outcome, window = records.labeled, records.outcome, records.window
    if len(records.surrogates) <= _MOST_SURROGATES and auxiliary.shape[1] <= _MOST_AUXILIARY:
        return records, auxiliary
    visits = [] if window is None else [window.first[rows], window.last[rows]]
    given = np.column_stack([np.ones(len(rows)), covariates[rows], *visits])

    def partial_z(columns: Floats, target: Floats | Mask) -> Floats:
        both = np.column_stack([target, columns]).astype(float)
        both -= given @ np.linalg.lstsq(given, both)[0]
        products = both[:, 1:] * both[:, :1]
        if records.weights is not None:
            products *= records.weights[:, None]
        return np.abs(products.sum(axis=0)) / np.maximum(np.linalg.norm(products, axis=0), TINY)

    if auxiliary.shape[1] > _MOST_AUXILIARY:
        ranks = stats.rankdata(auxiliary[rows], axis=0)
        auxiliary = auxiliary[:, partial_z(ranks, ~outcome.right) > _CLEAR]
    if len(records.surrogates) > _MOST_SURROGATES:
        codes = [each[rows] for each in records.surrogates.values()]
        z = np.maximum(
            partial_z(np.transpose([x.right for x in codes]), outcome.right),
            partial_z(np.transpose([x.time for x in codes]), outcome.time),
        )
        kept = compress(records.surrogates.items(), z >= min(_CLEAR, z.max()))
        records = replace(records, surrogates=dict(kept))
    return records, auxiliary
