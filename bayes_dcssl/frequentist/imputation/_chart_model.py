"""The model of a chart, given what is known of everyone.

The learned control, `evaluate` and `choose_charts` each impute charts from it. It need not be
right: an error costs them precision, and never validity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._window import Window
from bayes_dcssl.numerics._logistic import PriorBlock

# The middles of three equally likely thirds. Each further point costs a pass over the cohort.
THIRDS = (1 / 6, 1 / 2, 5 / 6)
# First guesses at the size of coefficients, in log odds: for a code, and for all else.
STRONG, WEAK = 3.0, 0.3
# Enough quantiles for a predictor, and few enough to be searched in the processor's cache.
_QUANTILES = 256


@dataclass(frozen=True, eq=False)
class ChartModel:
    """The surrogates, visits and `auxiliary` columns of some records, as predictors of a chart."""

    records: Records
    auxiliary: Floats

    @property
    def codes(self) -> list[Outcome]:
        return list(self.records.surrogates.values())

    @cached_property
    def window(self) -> Window:
        """The visits, or else those that censored times reveal, or else typical ones."""
        if self.records.window is not None:
            return self.records.window
        events = self.codes or [self.records.outcome]
        times, left, right = (
            np.array([getattr(x, k) for x in events]) for k in ("time", "left", "right")
        )
        typical_first = np.median(times[left]) if left.any() else -np.inf
        typical_last = np.median(times[right]) if right.any() else np.inf
        if not self.codes:
            n = len(self.records.frame)
            return Window(np.full(n, typical_first), np.full(n, max(typical_first, typical_last)))
        first, last = times.min(axis=0), times.max(axis=0)
        return Window(
            np.where(left.any(axis=0), first, np.minimum(first, typical_first)),
            np.where(right.any(axis=0), last, np.maximum(last, typical_last)),
        )

    def lags(self, code: Outcome, charts: Mask) -> Floats:
        """The times from onset to a `code`, in those of some `charts` that have both, or else 0."""
        own, outcome = code[self.records.labeled], self.records.outcome
        both = charts & ~(own.right | outcome.right)
        return (own.time - outcome.time)[both] if both.any() else np.zeros(1)

    def counts(self, coded: Mask, since_code: Floats) -> list[PriorBlock]:
        """The auxiliary columns as predictors.

        A count of codes means one thing with a code and another without, and most at its least.
        """
        blocks = []
        for column in self.auxiliary.T:
            least = coded & (column == column[coded].min(initial=np.inf))
            scores = [normal_scores(column, coded), normal_scores(column, ~coded)]
            blocks.append(PriorBlock([*scores, least * 1.0, least * since_code], WEAK))
        return blocks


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
