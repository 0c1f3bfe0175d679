"""What every fit tests: that the charts are the sample it was told of, and its own numbers."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl.data._cohort import records_of
from bayes_dcssl.data._covariates import is_blank, read_covariate
from bayes_dcssl.data._records import OWN_OUTCOME, Records
from bayes_dcssl.data._sampling import refuse_one_sided_review
from bayes_dcssl.data._table import find, locate
from bayes_dcssl.design._charts import RegressionCalibration
from bayes_dcssl.design._encoder import Encoder
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.design._terms import INTERCEPT
from bayes_dcssl.frequentist._influence import Clusters, ReviewDesign, chances_of_review
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE
from bayes_dcssl.prediction._model import FittedModel

# The p-value below which charts are refused. It is conservative, so a random review is refused far
# less often than this.
_CLEARLY = 5e-4
# Below this, a part of the cohort is not taken to be random, which costs only precision.
_UNLIKE = 0.02
_WAYS_ON = (
    "Give each chart's chance of review as label_probability=, or have the chances estimated from "
    "what is known of everyone, with label_probability='estimate'."
)

# The usual rule for regression on events, and the least at which coverage was measured to hold.
ONSETS_A_TERM = 10
# Laplace's method needs groups of this mean size. With one or two charts, risks covered 88%.
_CHARTS_A_GROUP = 5
# SSL3 and the learned estimator seldom differ by this many SEs unless outliers moved the first.
_MOVED = 1.0
# A fit passes through a handful of patients, so their residuals cannot show its error.
_HANDFUL = 5
# A sandwich variance this far below the model's is the mark of that, in any kind of term.
_SUSPECT = 1 / 9


# --- The test that the charts are the sample of the cohort that a fit was told of.
#
# Anything that is known of everyone has the same mean in the weighted charts as in the cohort. The
# *margins* are covariates, surrogates, deaths and visits. The *controls* are each patient's
# influence on a regression of a surrogate on the covariates, which a semi-supervised fit takes to
# be centred.


def check_sample(sample: Sample) -> float:
    """Test a whole cohort's sample, with each patient's mean of any covariates that change."""
    calibration = RegressionCalibration.of(sample)
    terms = [sample.terms[k] for k in calibration.independent]
    covariates = sample.episodes.mean(calibration.working.covariates)
    return check_sampling(sample.records, terms, covariates, controls=True)


def check_charts(cohort: Any, encoder: Encoder) -> None:
    """Test the margins, for a fit that uses only the charts.

    It says nothing of a level that no chart has, and a column may be known only from the charts.
    """
    records = records_of(cohort)
    labeled, table = records.labeled, records.first_values
    if len(labeled) == len(table):
        return
    factors = encoder.categories
    unknown = [find(table, x).name for x in records.unknown_among(encoder.columns)]
    stand_ins = [x for name in unknown for x in records.chart_covariates[name]]
    kept = np.ones(len(table), dtype=bool)
    columns: dict[str, Any] = {}
    for name in dict.fromkeys([*encoder.columns, *stand_ins]):
        with suppress(DataError):
            values = read_covariate(find(table, name), as_category=name in factors)
            if isinstance(values, pd.Categorical):
                kept &= np.isin(values.codes, [-1, *values.codes[labeled]]) | (name in stand_ins)
                commonest = np.argsort(-np.bincount(values.codes + 1)[1:], kind="stable")[:2]
                own = {f"{name} = {values.categories[k]}": values.codes == k for k in commonest}
            else:
                own = {name: values}
            if not is_blank(values).any():
                columns |= own
    rows = np.flatnonzero(kept)
    covariates = np.reshape(list(columns.values()), (len(columns), len(table))).T[rows]
    check_sampling(records.take(rows), list(columns), covariates)


def is_random(sample: Sample, rows: Ints) -> bool:
    """Whether some rows of a sample are like the rest, in all that is known of everyone."""
    records = replace(sample.records, labeled=rows, probability=None, answers=None)
    covariates = sample.episodes.mean(sample.covariates)
    return (
        _test(records, _margins(records, list(map(str, range(covariates.shape[1]))), covariates))[0]
        > _UNLIKE
    )


def check_sampling_within(
    records: Records, strata: Iterable[Mask], terms: list[str], covariates: Floats
) -> None:
    """Test the margins, where the chance of review may differ between `strata`."""
    parts = [rows for rows in map(np.flatnonzero, strata) if len(rows)]
    for rows in parts:
        check_sampling(records.take(rows), terms, covariates[rows], tests=len(parts))


def check_sampling(
    records: Records,
    terms: list[str],
    covariates: Floats,
    *,
    controls: bool = False,
    tests: int = 1,
) -> float:
    """The p-value of the charts, as one of so many `tests`. It refuses them if that is clear."""
    records = records.as_drawn()
    if not 0 < len(records.labeled) < len(covariates):
        return 1.0
    families = [_margins(records, terms, covariates)]
    if controls and terms:
        families.append(_controls(records, terms, covariates))
    found = [_test(records, columns) for columns in families]
    p_value = min(min(p for p, _ in found) * len(found) * tests, 1.0)
    if p_value >= _CLEARLY:
        return p_value
    refuse_one_sided_review(records)
    of_margins = found[0][0] * len(found) * tests < _CLEARLY
    remedy = _WAYS_ON
    if records.is_estimated:
        remedy = "That is with estimated chances. Add what the charts were chosen by to the table."
    elif records.probability is not None:
        remedy = f"That is after weighting, so check the chances. {_WAYS_ON}"
    if controls:
        remedy = (
            "If the review corrected a covariate or removed patients, undo that. If some charts "
            f"were likelier to be read: {remedy}"
        )
    worst = found[0 if of_margins else -1][1]
    raise DataError(
        f"The reviewed charts are not a random sample of the cohort (p = {p_value:.1g}), so the "
        f"results would be biased. They differ most in {worst}. {remedy}"
    )


def _named(surrogate: str) -> str:
    return surrogate if surrogate == OWN_OUTCOME else f"the surrogate {surrogate!r}"


def _margins(records: Records, terms: list[str], covariates: Floats) -> dict[str, Any]:
    columns = dict(zip(map(repr, terms), covariates.T, strict=True))
    columns |= {f"the spread of {k}": np.abs(x - x.mean()) for k, x in columns.items()}
    for name, surrogate in records.surrogates.items():
        columns[f"having {_named(name)}"] = ~surrogate.right
        columns[f"having {_named(name)} at the start"] = surrogate.left | ~surrogate.counted
    if records.death is not None:
        columns["having died"] = np.isfinite(records.death)
    if records.window is not None:
        columns |= {"the first visit": records.window.first, "the last visit": records.window.last}
        columns["the length of record"] = records.window.last - records.window.first
    # Being above the mean loses little, and no outlier can hide it.
    above = {name: column > column.mean() for name, column in columns.items()}
    distinct = {np.packbits(x ^ x[0]).tobytes(): name for name, x in reversed(above.items())}
    return {name: above[name] for name in distinct.values()}


def _controls(records: Records, terms: list[str], covariates: Floats) -> dict[str, Any]:
    visits = [] if records.window is None else [records.window.first, records.window.last]
    x = np.column_stack([covariates, *visits])
    x = x - x.mean(axis=0)
    size = np.maximum(np.linalg.norm(x, axis=0), TINY)
    x /= size
    pull = x @ np.linalg.pinv(x.T @ x, rtol=RANK_TOLERANCE, hermitian=True)
    out = {}
    for name, surrogate in records.surrogates.items():
        coded = surrogate.right.mean() - surrogate.right
        residual = coded - x @ (coded @ pull)
        for term, own in zip(terms, pull.T, strict=False):
            out[f"how {_named(name)} goes with {term!r}"] = own * residual
    return out


def _test(records: Records, columns: Mapping[str, Any]) -> tuple[float, str]:
    """The p-value of some columns, jointly or for the worst, and the name of that one.

    The variance is the greater of what the charts show and what the cohort leads one to expect. So
    the sum has light tails, whether a review happens to hold a rare patient or to lack them all.
    """
    names = [name for name, column in columns.items() if column.min() < column.max()]
    if not names:
        return 1.0, ""
    x = np.array([columns[name] for name in names], dtype=float).T
    x -= x.mean(axis=0)
    x /= np.linalg.norm(x, axis=0)
    design = ReviewDesign.of(records)
    weighted = x[records.labeled] / design.probability[:, None]
    gap, shown = weighted.sum(axis=0), design.phase_two(weighted)
    expected = (x.T * (1 / chances_of_review(records) - 1)) @ x
    if design.clusters is not None and records.cluster is not None:
        apart = max(design.clusters.apart, design.probability.min())
        shown += (1 - apart) * design.clusters.pairs(weighted)
        expected += (1 / apart - 1) * Clusters(records.cluster).pairs(x)
    squares = gap**2 / np.maximum(np.diag(shown), np.diag(expected)).clip(min=TINY)
    values, vectors = np.linalg.eigh(expected)
    kept = values > RANK_TOLERANCE * max(values.max(), 1.0)
    whiten = vectors[:, kept] / np.sqrt(values[kept])
    ratios, directions = np.linalg.eigh(whiten.T @ shown @ whiten)
    statistic = np.sum((gap @ whiten @ directions) ** 2 / ratios.clip(min=1))
    joint = special.chdtrc(max(kept.sum(), 1), statistic)
    worst = len(names) * special.chdtrc(1, squares.max())
    return float(min(2 * joint, 2 * worst, 1.0)), names[squares.argmax()]


# --- Diagnostics that every frequentist fit runs, each with its warning or error.


def check_groups(sample: Sample) -> None:
    charts, strata = len(sample.records.labeled), sample.encoder.strata
    fixed = [x.columns for x in sample.encoder.design.layout() if x.levels]
    for grouping, groups in zip(sample.encoder.groupings, sample.reviewed_groups, strict=True):
        is_stratum = strata is not None and grouping.name in strata.columns
        if INTERCEPT in grouping.terms and (is_stratum or [grouping.name] in fixed):
            raise DataError(
                f"Column {grouping.name!r} is also a category or a stratum, which leaves its group "
                f"term no level to estimate. Keep one, or write (0 + x | {grouping.name})."
            )
        if charts < _CHARTS_A_GROUP * len(groups):
            raise DataError(
                f"Column {grouping.name!r} has {len(groups):,} groups for {charts:,} charts. With "
                f"under {_CHARTS_A_GROUP} charts a group, this fit's intervals would be too short. "
                "Use fit_bayes, merge groups, or give the cohort cluster= in place of the term."
            )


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
        rows = sample.covariates[sample.episodes.of(outliers)]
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
    sandwich += np.sum(solution.penalty_bias(solution.response()) ** 2, axis=0)
    thin = (sandwich < _SUSPECT * np.diag(solution.model_covariance))[: solution.n_terms]
    n = len(sample.covariates)
    if n > 2 * _HANDFUL:
        for j, column in enumerate(sample.covariates.T):
            # If nearly all the rows share a value, then so do most of the first few.
            thin[j] |= n - np.sum(column == np.median(column[: 2 * _HANDFUL + 1])) < _HANDFUL
    if (thin := thin & sample.encoder.design.unpenalised).any():
        warn(
            f"The term {listing(np.array(sample.terms, dtype=object)[thin])} rests on very few "
            "labeled patients, as when a category has only one, so its interval is far wider than "
            "its standard error implies. Merge categories, or use fit_bayes.",
            DataWarning,
        )
