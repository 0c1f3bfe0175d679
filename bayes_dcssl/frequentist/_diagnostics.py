"""Diagnostics that every frequentist fit runs, each with its warning."""

import numpy as np

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction._model import FittedModel

# The usual rule for regression on events, and the least at which coverage was measured to hold.
ONSETS_A_TERM = 10
# SSL3 and the learned estimator seldom differ by this many SEs unless outliers moved the first.
_MOVED = 1.0
# A fit passes through a handful of patients, so their residuals cannot show its error.
_HANDFUL = 5
# A sandwich variance this far below the model's is the mark of that, in any kind of term.
_SUSPECT = 1 / 9


def warn_of_few_onsets(sample: Sample) -> None:
    onsets = np.sum(~sample.records.outcome.right)
    terms = sample.encoder.design.unpenalised.sum()
    if onsets < ONSETS_A_TERM * max(terms, 1):
        warn(
            f"Few events: the labeled rows have {onsets:,} onsets for {terms:,} term(s). With "
            f"fewer than {ONSETS_A_TERM} events a term, semi-supervised intervals may be too "
            "narrow. Review more charts, or use fewer terms.",
            DataWarning,
        )


def warn_of_outliers(
    sample: Sample, outliers: Mask, stacked: FittedModel, learned: FittedModel
) -> None:
    """Name the outliers if they have moved the paper's estimators, which keep them."""
    moved = np.abs(stacked.coef - learned.coef) > _MOVED * np.sqrt(np.diag(learned.cov))
    if outliers.any() and moved.any():
        labeled = sample.covariates[sample.labeled_rows]
        rows = sample.covariates[sample.stretches.of(outliers)]
        beyond = np.any((rows < labeled.min(axis=0)) | (rows > labeled.max(axis=0)), axis=0)
        beyond |= not beyond.any()  # it is their combination that no labeled patient has
        warn(
            f"The term {listing(np.array(sample.terms, dtype=object)[beyond])} is far beyond the "
            f"rest of the cohort in {locate(sample.records.frame.index, outliers)}, whose "
            "surrogates contradict it. The learned estimator is protected from this, but SSL1 to "
            "SSL3 are not. Check these values for typing errors and units.",
            DataWarning,
        )


def warn_of_thin_terms(sample: Sample, solution: Solution) -> None:
    """Name the terms that rest on so few labeled patients that the sandwich cannot be trusted."""
    sandwich = solution.design.unclustered.variance(solution.dfbeta)
    thin = sandwich < _SUSPECT * np.diag(solution.model_covariance)
    n = len(sample.covariates)
    if n > 2 * _HANDFUL:
        for j, column in enumerate(sample.covariates.T):
            # If nearly all the rows share a value, then so do most of the first few.
            thin[j] |= n - np.sum(column == np.median(column[: 2 * _HANDFUL + 1])) < _HANDFUL
    if thin.any():
        warn(
            f"The term {listing(np.array(sample.terms, dtype=object)[thin])} rests on very few "
            "labeled patients, as when a category has only one, so its interval is far wider than "
            "its standard error implies. Merge categories, or use fit_bayes.",
            DataWarning,
        )
