"""Whether a fit is being evaluated on the charts that it was fitted to."""

import warnings

import numpy as np
import pandas as pd
from scipy import spatial

from bayes_dcssl._support._errors import DataWarning
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.prediction._model import FittedModel

# Two rows are close if they are nearer than all but this share of strangers are.
_CLOSE = 0.05
# Two tables label their rows alike if this share of the rows with the same label are close.
_ALIKE = 0.8
# Without labels, a chart is one of the fitted if it is so much nearer to it than to the next: by
# round-off alone, or by rounding.
_NEARER = (1e-4, 0.1)
# Charts are told by their values if this many times as many match as chance would give.
_BEYOND_CHANCE = 3.0
# Where no two of the fitted are near by chance, up to this many might have been: the rule of three.
_UNSEEN = 3
# A search for neighbours is quick in this many columns, which are enough to tell patients apart.
_MOST_COLUMNS = 8
# Rounding moves a mean by far less than this many SEs, and the end of follow-up by less than this
# share. Another sample moves them by more.
_MOST_MOVED, _END_MOVED = 0.05, 1e-3


def as_patients(charts: Records, encoder: Encoder) -> LabeledRows:
    """A cohort's labeled rows, as a fit to them would have kept them."""
    stretches, table = charts.changes.by_stretch(charts.frame)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # their risks gave them
        rows = encoder.encode(table)
    stratum = None if encoder.strata is None else rows.stratum[stretches.first]
    outcome = charts.outcome.from_entry(stratum)
    index = charts.frame.index
    return LabeledRows(
        index, outcome, rows.covariates, rows.groups, None, charts.weights, rows.inputs,
        charts.histories(), charts.cluster, stretches,
    )  # fmt: skip


def among(fitted: LabeledRows, charts: LabeledRows, *, imputed: bool = False) -> Ints:
    """Each chart's place among those `fitted`, or −1. They are told by label, or else by value.

    Values may have been rounded since the fit, and two cohorts may both number their rows from 0.
    If covariates were `imputed`, only the outcomes are compared.
    """
    theirs, ours = _values(fitted, imputed), _values(charts, imputed)
    scale = np.where(np.ptp(theirs, axis=0) > 0, theirs.std(axis=0), 1.0)
    theirs, ours = theirs / scale, ours / scale
    places = _by_label(fitted.index, charts.index)
    own = np.flatnonzero(places >= 0)
    if not _are_alike(theirs, places[own], ours[own]):
        places[:] = -1
    elif len(own) == min(len(theirs), len(ours)):
        return places
    return max(places, _by_value(theirs, ours), key=lambda found: np.sum(found >= 0))


def _values(patients: LabeledRows, imputed: bool) -> Floats:
    """The columns by which patients are told apart."""
    outcome, first = patients.outcome, patients.stretches.first
    columns = [outcome.time, outcome.right, outcome.exact]
    if not imputed:
        columns += [x[first] for x in (patients.covariates, patients.inputs) if x is not None]
    return np.column_stack(columns)


def _by_label(fitted: pd.Index, charts: pd.Index) -> Ints:
    """Places by label, as text, since a file keeps neither tuples nor the type of a number."""
    theirs, ours = (
        pd.Index([str(x).removesuffix(".0") for x in index.tolist()]) for index in (fitted, charts)
    )
    unique = np.flatnonzero(~theirs.duplicated(keep=False))
    found = np.append(unique, -1)[theirs[unique].get_indexer(ours)]
    return np.where(ours.duplicated(keep=False), -1, found)


def _are_alike(theirs: Floats, places: Ints, ours: Floats) -> bool:
    if not len(places):
        return False
    strangers = np.sum((theirs - np.roll(theirs, len(theirs) // 3 + 1, axis=0)) ** 2, axis=1)
    distance = np.sum((theirs[places] - ours) ** 2, axis=1)
    return bool(np.mean(distance <= np.quantile(strangers, _CLOSE) + _NEARER[0]) > _ALIKE)


def _by_value(theirs: Floats, ours: Floats) -> Ints:
    """Places by nearest neighbour, or −1 for all unless more match than would by chance."""
    finest = np.argsort([-len(np.unique(column)) for column in theirs.T], kind="stable")
    theirs, ours = (x[:, finest[:_MOST_COLUMNS]] for x in (theirs, ours))
    distinct, first, counts = np.unique(theirs, axis=0, return_index=True, return_counts=True)
    tree = spatial.KDTree(distinct)
    distances, found = tree.query(ours, 2)
    among_theirs, _ = tree.query(distinct, 3)
    best, most = np.full(len(ours), -1), 0.0
    for nearer in _NEARER:
        matched = distances[:, 0] <= nearer * distances[:, 1]
        matches = np.bincount(found[matched, 0], minlength=len(counts))
        if len(ours) == len(theirs) and np.array_equal(matches, counts):
            return first[found[:, 0]]
        # A stranger matches about as often as one of the fitted matches another.
        twins = (counts > 1) | (among_theirs[:, 1] <= nearer * among_theirs[:, 2])
        unseen = _UNSEEN * (nearer > _NEARER[0])
        by_chance = (counts @ twins + unseen) / len(theirs) + twins.any() / len(ours)
        if (excess := matched.mean() - _BEYOND_CHANCE * by_chance) > most:
            best, most = np.where(matched, first[found[:, 0]], -1), excess
    return best


def are_all_of(model: FittedModel, charts: LabeledRows) -> bool:
    """Whether these are just the charts of a fit that was saved without them."""
    summary, outcome = model.summary, charts.outcome
    if len(outcome) != summary.n_labeled:
        return False
    gap = np.abs(charts.covariates.mean(axis=0) - model.hazards(0).onset.equation().centre)
    if np.any(gap > _MOST_MOVED * charts.covariates.std(axis=0) / np.sqrt(len(outcome))):
        return False
    ends = [_end(outcome[rows]) for rows in outcome.by_stratum(len(summary.spans))]
    return bool(np.allclose(ends, [span.end for span in summary.spans], _END_MOVED, 0))


def _end(outcome: Outcome) -> float:
    return ObservedRange.of(outcome, None).end if outcome.counted.any() else np.nan
