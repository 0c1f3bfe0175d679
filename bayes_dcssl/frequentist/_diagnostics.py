"""Diagnostics that every frequentist fit runs, each with its warning."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.influence._influence import ReviewDesign
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE
from bayes_dcssl.prediction._model import FittedModel

# Every fit runs this test, so it must almost never alarm on a random sample.
_CLEARLY = 1e-4
# The χ² approximation needs about this many patients expected on the rarer side of an indicator.
_LEAST_EXPECTED = 10
# The usual rule for regression on events, and the least at which coverage was measured to hold.
ONSETS_A_TERM = 10
# SSL3 and the learned estimator seldom differ by this many SEs unless outliers moved the first.
_MOVED = 1.0
# A fit passes through a handful of patients, so their residuals cannot show its error.
_HANDFUL = 5
# A sandwich variance this far below the model's is the mark of that, in any kind of term.
_SUSPECT = 1 / 9


def check_sample(sample: Sample) -> float:
    """The p-value of `check_sampling`, with each patient's mean of any covariates that change."""
    return check_sampling(sample.records, sample.terms, sample.stretches.mean(sample.covariates))


def check_sampling_within(
    records: Records, strata: Iterable[Mask], terms: list[str], covariates: Floats
) -> None:
    """As `check_sampling`, where the chance of review may differ between `strata`. Warns once."""
    for rows in map(np.flatnonzero, strata):
        if len(rows) and check_sampling(records.take(rows), terms, covariates[rows]) < _CLEARLY:
            return


def check_sampling(records: Records, terms: list[str], covariates: Floats) -> float:
    """The p-value of labeled against cohort-wide means; warns if they clearly differ.

    The comparison is of covariates, surrogate statuses and visits. It is used instead of
    D'Cov(D)⁻¹D because regression coefficients barely move when code-positive charts are
    oversampled, and because the cohort gives the covariance of means exactly.
    """
    labeled, total = records.labeled, len(covariates)
    columns = dict(zip(map(repr, terms), covariates.T, strict=True))
    for name, surrogate in records.surrogates.items():
        columns[f"having the surrogate {name!r}"] = ~surrogate.right
        columns[f"the surrogate {name!r} being left-censored"] = surrogate.left
    if records.death is not None:
        columns["having died"] = np.isfinite(records.death)
    if records.window is not None:
        columns |= {"the first visit": records.window.first, "the last visit": records.window.last}
    # Each becomes an indicator of being above its mean, so that no outlier can set off the alarm.
    above = {name: column > column.mean() for name, column in columns.items()}
    smaller = min(len(labeled), total - len(labeled))
    names = [
        k for k, x in above.items() if smaller * min(x.mean(), 1 - x.mean()) >= _LEAST_EXPECTED
    ]
    if not names:
        return 1.0
    x = np.array([above[name] for name in names], dtype=float)
    x -= x.mean(axis=1, keepdims=True)
    if records.probability is None and records.cluster is None:
        gap = x[:, labeled].sum(axis=1)
        covariance = x @ x.T * len(labeled) * (total - len(labeled)) / (total * (total - 1))
    else:
        design = ReviewDesign.as_drawn(records)
        weighted = (x[:, labeled] / design.probability).T
        gap, covariance = weighted.sum(axis=0), design.phase_two(weighted)
        if design.clusters is not None:
            covariance += (1 - design.clusters.apart) * design.clusters.pairs(weighted)
    statistic = gap @ np.linalg.pinv(covariance, rtol=RANK_TOLERANCE, hermitian=True) @ gap
    rank = max(1, np.linalg.matrix_rank(covariance, rtol=RANK_TOLERANCE, hermitian=True))
    p_value = float(special.chdtrc(rank, statistic))
    if p_value < _CLEARLY:
        worst = names[np.argmax(gap**2 / np.diag(covariance).clip(min=TINY))]
        advice = (
            "If charts were chosen with known probabilities, give that column to Cohort as "
            "label_probability=."
            if records.probability is None
            else "That is after weighting, so check the label_probability column."
        )
        warn(
            f"The labeled rows do not look like a random sample of the cohort (p = {p_value:.1g}); "
            f"they differ most in {worst}. The estimates may be biased. {advice}",
            DataWarning,
        )
    return p_value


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
            "labeled patients, as when a category has only one, so its standard error and p-value "
            "may be far too small. Merge categories, or use fit_bayes, which allows for it.",
            DataWarning,
        )
