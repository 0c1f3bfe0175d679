"""Whether a fit is being judged on the charts that it was fitted to."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.formula._encoder import Rows
from bayes_dcssl.results._coefficients import setting_of
from bayes_dcssl.results._fit import Fit, centre_of
from bayes_dcssl.results._patients import Patients
from bayes_dcssl.results._span import Span

# Two tables label their rows alike if this share of the labels in both has the same values.
_ALIKE = 0.9
# Charts are told by their values if this many times as many match as chance would give.
_BEYOND_CHANCE = 3.0
# Means are compared to this relative precision, which a file that was written and read keeps.
_PRECISION = 1e-5


def as_patients(charts: Records, rows: Rows, stratified: bool) -> Patients:
    """A cohort's labeled rows, as a fit to them would have kept them."""
    outcome = charts.outcome.from_entry(rows.stratum if stratified else None)
    weights = None if charts.probability is None else 1 / charts.probability
    weights = None if weights is None else weights / weights.mean()
    return Patients(charts.frame.index, outcome, rows.covariates, rows.groups, None, weights)


def among(fitted: Patients, charts: Patients) -> Ints:
    """Each chart's place among those `fitted`, or −1. They are told by label, or else by value."""
    theirs, ours = _digests(fitted), _digests(charts)
    if fitted.index.is_unique:
        places = fitted.index.astype(str).get_indexer(charts.index.astype(str))
        agree = (places >= 0) & (theirs[places] == ours)
        if agree.sum() > _ALIKE * np.sum(places >= 0):
            return np.where(agree, places, -1)
    distinct, first, counts = np.unique(theirs, return_index=True, return_counts=True)
    found = pd.Index(distinct).get_indexer(ours)
    # A stranger matches about as often as one of the fitted matches another.
    by_chance = np.sum(counts[counts > 1]) / len(theirs) + bool((counts > 1).any()) / len(ours)
    if np.mean(found >= 0) > _BEYOND_CHANCE * by_chance or np.array_equal(
        np.sort(theirs), np.sort(ours)
    ):
        return np.where(found >= 0, first[found], -1)
    return np.full(len(ours), -1)


def are_all_of(fit: Fit, charts: Patients) -> bool:
    """Whether these are just the charts of a fit that was saved without them."""
    setting, outcome = setting_of(fit), charts.outcome
    if len(outcome) != setting.n_labeled:
        return False
    gap = np.abs(charts.covariates.mean(axis=0) - centre_of(fit))
    if np.any(gap > _PRECISION * np.abs(charts.covariates).max(axis=0)):
        return False
    ends = [_end(outcome[rows]) for rows in outcome.by_stratum(len(setting.spans))]
    return bool(np.allclose(ends, [span.end for span in setting.spans], _PRECISION, 0))


def _end(outcome: Outcome) -> float:
    return Span.of(outcome, None).end if outcome.counted.any() else np.nan


def _digests(patients: Patients) -> Ints:
    outcome = patients.outcome
    values = pd.DataFrame(
        _rounded(np.column_stack([outcome.lower, outcome.upper, patients.covariates]))
    )
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _rounded(values: Floats) -> Floats:
    return values.astype(np.float32) + 0.0
