"""Choosing the next wave of charts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_count, check_r, suggestion
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints, Mask, Seed
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import ITS_OWN, Records
from bayes_dcssl.data._table import locate
from bayes_dcssl.data.formula._identifiability import is_informative
from bayes_dcssl.data.sample._dependence import refuse_changes
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._prepare import prepare_records
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._estimators import learn
from bayes_dcssl.frequentist._sampling import check_sample
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.npmle._penalised import bounded
from bayes_dcssl.review._allocation import allocate, draw
from bayes_dcssl.review._plan import ReviewPlan
from bayes_dcssl.review._residual_variance import ResidualVariance

# Each patient's chance comes from a model that saw none of their own fold's charts.
_FOLDS = 10
# Nobody's chance in a wave is below this share of a random one's. That bounds the weights, and
# protects the analyses that the wave was not aimed at.
_FLOOR = 0.25
# A pilot with this many onsets is half trusted: the floor is then halfway to a random wave.
_HALF_TRUSTED = 3.0
_PRECISION = ["now", "if_random", "expected"]


def choose_charts(
    cohort: Cohort,
    formula: str,
    n: int,
    r: float = 0,
    *,
    seed: Seed = None,
    terms: str | Sequence[str] | None = None,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
) -> ReviewPlan:
    """Draw the charts to review next, favouring those that will narrow the intervals most.

    Parameters
    ----------
    cohort : Cohort
        Its charts so far were drawn at random, or it has every patient's ``label_probability``.
        If it has none yet, the first wave is a simple random sample.
    formula, r, auxiliary, missing
        Those of the fit that is planned, as in `fit_ssl`. Patients whom it would drop can still be
        drawn, so that other analyses can use the review.
    n : int
        The number of further charts.
    seed : int, optional
    terms : str or sequence of str, optional
        The coefficients to aim at, named as in ``coef``, ``table`` or the formula. By default, all.

    Returns
    -------
    ReviewPlan
        A DataFrame on the cohort's index. ``chosen`` marks the charts to review, and
        ``label_probability`` is each patient's chance of review over all waves.
    """
    records = records_of(cohort, reviewed=False)
    r = check_r(r)
    check_count("n", n, 1)
    unread = np.ones(len(records.frame), dtype=bool)
    unread[records.labeled] = False
    if n > unread.sum():
        raise DataError(f"n={n:,} is more than the {unread.sum():,} charts not yet reviewed.")
    # With the same seed for two waves, those passed over in one would be passed over again.
    rng = np.random.default_rng([np.random.default_rng(seed).integers(2**62), unread.sum()])
    first = unread.all()
    known = _as_if_reviewed(records) if first else records
    sample = prepare_records(
        known, formula, whole_cohort=True, auxiliary=auxiliary, missing=missing
    )
    refuse_changes(sample.records.changes, "choose_charts", "Plan without those terms.")
    aims = _aims(sample, terms) if sample.terms or not first else np.empty(0, dtype=np.int64)
    if first:
        chance = np.full(len(unread), n / len(unread))
        unknown = pd.DataFrame(columns=_PRECISION, dtype=float)
        return _plan(cohort, draw(chance, rng), chance, unknown)
    before = _chance_so_far(records)
    check_sample(sample)
    chance, variance = _cross_fitted_wave(sample, r, aims, before, unread, n, rng)
    at_random = before + (1 - before) * (n / unread.sum())
    after = before + (1 - before) * chance
    chances = (x[sample.rows] for x in (before, at_random, after))
    precision = _precision(sample, r, variance[sample.rows], *chances)
    return _plan(cohort, draw(chance * unread, rng), after, precision)


def _cross_fitted_wave(
    sample: Sample,
    r: float,
    aims: Ints,
    before: Floats,
    unread: Mask,
    n: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Each patient's chance in a wave of `n`, and by term the variance that their chart removes."""
    size = len(unread)
    fold = np.empty(size, dtype=np.int64)
    fold[np.lexsort([rng.random(size), unread])] = np.arange(size) % _FOLDS
    residual_variance = ResidualVariance(sample, r)
    outcome = sample.records.outcome
    chance = np.empty(size)
    variance = np.zeros((size, len(sample.terms)))
    for k in range(_FOLDS):
        own = fold == k
        usable = np.flatnonzero(own[sample.rows])
        charts = np.flatnonzero(~own[sample.rows[sample.records.labeled]])
        if is_informative(outcome[charts]):
            with suppress(np.linalg.LinAlgError):
                variance[sample.rows[usable]] = residual_variance(charts, usable)
        if not unread[own].any():
            chance[own] = n / unread.sum()
            continue
        aimed = variance[own][:, aims]
        worth = np.sqrt(np.sum(aimed / np.maximum(aimed.sum(axis=0), TINY), axis=1))
        doubt = _HALF_TRUSTED / (_HALF_TRUSTED + np.sum(~outcome[charts].right))
        floor = _FLOOR + (1 - _FLOOR) * doubt
        budget = n * unread[own].sum() / unread.sum()
        chance[own] = allocate(worth, before[own], unread[own], budget, floor)
    return chance, variance


def _as_if_reviewed(records: Records) -> Records:
    """With an onset for everyone, all at one time, so that a formula can be checked."""
    onsets = Outcome(*np.ones((2, len(records.frame))))
    return replace(records, labeled=np.arange(len(onsets)), outcome=onsets, probability=None)


def _plan(cohort: Cohort, chosen: Ints, chance: Floats, precision: pd.DataFrame) -> ReviewPlan:
    index = cohort.frame.index
    names = records_of(cohort, reviewed=False).frame.index
    columns = {"chosen": np.isin(np.arange(len(index)), chosen), "label_probability": chance}
    plan = ReviewPlan(columns, index)
    if not names.identical(index):
        plan.insert(0, names.name, names, allow_duplicates=True)
    plan.for_reviewers = pd.DataFrame({"order": 1 + np.arange(len(chosen))}, names[chosen])
    plan.precision = precision
    return plan


def _chance_so_far(records: Records) -> Floats:
    if records.probability is None:
        return np.full(len(records.frame), len(records.labeled) / len(records.frame))
    if (blank := np.isnan(records.probability)).any():
        raise DataError(
            f"label_probability is blank in {locate(records.frame.index, blank)}. A further wave "
            "needs every patient's chance in the earlier ones, reviewed or not. Fill it in."
        )
    return records.probability


def _aims(sample: Sample, terms: str | Sequence[str] | None) -> Ints:
    """The places of the coefficients that `terms` names, by the formula or in words."""
    design, labels = sample.encoder.design, sample.records.labels
    known = {term.name: term.places for term in [*design.layout(labels), *design.layout()]}
    known |= {term.label: term.places for term in design.layout()}
    for columns in (design.labels(labels), design.labels(), sample.terms):
        known |= {name: [j] for j, name in enumerate(columns)}
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise DataError("There is no coefficient to aim at. Name one, or draw charts at random.")
    for name in names:
        if name not in known:
            raise DataError(f"The formula has no term {name!r}. {suggestion(name, known)}")
    return np.unique(np.concatenate([known[name] for name in names]))


def _precision(sample: Sample, r: float, variance: Floats, *chances: Floats) -> pd.DataFrame:
    """The charts so far give the size of what a control leaves, and `variance` who has it."""
    solution = bounded(LabeledRows.of(sample.labeled()), r)
    if sample.records.surrogates and not sample.from_charts:
        result = learn(ControlVariates(sample, r), solution).coefficients(solution.response())
    else:
        so_far = chances[0][sample.records.labeled]
        result = Influence.of(replace(solution.design, probability=so_far), solution.dfbeta)
    whole = np.diag(result.design.phase_one(result.values))
    variance = np.where(variance.any(axis=0), variance, 1.0)
    lost = np.array([(1 / chance - 1) @ variance for chance in chances])
    se = np.sqrt(whole + (np.diag(result.covariance) - whole) * lost / np.maximum(lost[0], TINY))
    table = pd.DataFrame(se.T, pd.Index(sample.terms, name="term"), _PRECISION)
    labels = sample.records.labels
    return labels.attach(table, words=sample.encoder.design.words(labels))
