"""The patients whom the learned estimator leaves out of its working models.

A working model's score is exponential in the covariates, so a few patients can move its estimate on
the whole cohort. The charts seldom hold one, and the control is then far from mean zero. There are
two kinds: those whose covariate is probably mistyped, and those whose code was probably missed.
"""

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.imputation._copula import relative_hazard, score_bounds
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._fits import WorkingFits
from bayes_dcssl.numerics._whitening import InvariantAxes, LabeledRange

# The cohort's tail is this share of it, or this many patients if that is more.
_TAIL_SHARE, _TAIL_COUNT = 0.01, 5
# A value is far out if, in that tail, the distance from the median leaps by this ratio to reach it.
# That takes 8 SDs for a normal covariate, and happens in 7% of cohorts for a log-normal one.
_LEAP = 2.0
# Or if it is this many times as far as the tail's start, so that outliers cannot bridge the leap.
_FAR = 8.0
# A surrogate contradicts the covariates if it comes this improbably early or late.
_IMPROBABLE = 1e-4
# Leaving out missed codes loses up to a tenth of the precision, and a second fit to the cohort. It
# pays where a control is worth fewer charts than this.
_FEW_CHARTS = 3.0


def effective_charts(fit: Solution, n_labeled: int, among: Mask | slice = slice(None)) -> float:
    """The number of charts that a cohort's working model rests on, where it rests on fewest.

    It is Kish's number for the patients' squared influence, times the share who are reviewed. Only
    those `among` some patients may count against it.
    """
    white = fit.dfbeta @ InvariantAxes.of(fit.dfbeta).forward
    return n_labeled / len(white) / max(np.sum(white[among] ** 4, axis=0).max(initial=0), TINY)


def missed_codes(fits: WorkingFits, sample: Sample, solution: Solution) -> Mask:
    """The patients who have more likely than not had an onset that a surrogate missed.

    The charts give each patient's chance of an onset, and how often the surrogate errs. So a
    perfect one loses nobody. It is nobody too, unless a few of them dominate the cohort's `fits`.
    """
    records, stretches, weights = sample.records, sample.stretches, solution.design.weights
    ill = ~solution.outcome.right
    p = len(sample.terms)
    relative = relative_hazard((sample.covariates - solution.centre[:p]) @ solution.coef[:p])
    out = np.zeros(len(sample), dtype=bool)
    for code, fit in zip(records.surrogates.values(), fits.transformations(), strict=True):
        coded = ~code.right[records.labeled]
        missed = weights @ (ill & ~coded) / (weights @ ill)
        false = weights @ (~ill & coded) / max(weights @ ~ill, TINY)
        well = special.ndtr(-score_bounds(solution, code, relative, stretches)[0])
        own = (1 - well) * missed * np.where(code.right, 1.0, false) > well
        if fit is None or not (p and own.any()):
            continue
        if effective_charts(fit, len(ill), own[fits.included]) < _FEW_CHARTS:
            out |= own
    return out


def without_outliers(everyone: WorkingFits, sample: Sample, labeled: LabeledRange) -> WorkingFits:
    """The working models of the cohort less its outliers: `everyone` itself, if it has none.

    An *outlier* is one on three counts together, since the true tail of a skewed covariate is worth
    keeping: the value is beyond every labeled one, it is far beyond the cohort's own tail, and the
    surrogate contradicts it.
    """
    far = sample.stretches.total(_far_out(labeled)) > 0
    if not far.any():
        return everyone
    others = everyone.without(far)
    outliers = np.zeros_like(far)
    covariates, stretches = sample.covariates[sample.stretches.of(far)], sample.stretches[far]
    limit = -special.ndtri(_IMPROBABLE)
    surrogates = sample.records.surrogates.values()
    for surrogate, fit in zip(surrogates, others.transformations(), strict=True):
        if fit is not None:
            relative = relative_hazard((covariates - fit.centre) @ fit.coef)
            low, high = score_bounds(fit, surrogate[far], relative, stretches)
            relative = relative[stretches.at(surrogate[far].time)]
            # Before the first jump the chance is zero for anyone, whatever their covariates.
            outliers[far] |= (low > limit) | ((high < -limit) & (relative < 1))
    if np.array_equal(outliers, far):
        return others
    return everyone.without(outliers) if outliers.any() else everyone


def _far_out(labeled: LabeledRange) -> Mask:
    n = labeled.coordinates.shape[1]
    far = np.zeros(n, dtype=bool)
    place = max(n - 1 - max(_TAIL_COUNT, int(_TAIL_SHARE * n)), 0)
    for column, beyond in zip(labeled.coordinates, labeled.beyond, strict=True):
        if beyond.any():
            distance = np.abs(column - np.median(column))
            tail = np.sort(np.partition(distance, place)[place:])
            before_leap = tail[:-1][tail[1:] > _LEAP * tail[:-1]]
            far |= beyond & (distance > before_leap.min(initial=_FAR * tail[0]))
    return far
