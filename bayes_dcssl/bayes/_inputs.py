"""The patients as the arrays that a PyMC model and a user's predictor take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.design._capabilities import POSTERIOR
from bayes_dcssl.design._design import warn_of_ties
from bayes_dcssl.design._encoder import EncodedRows, Encoder, names_of
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.frequentist._diagnostics import check_charts
from bayes_dcssl.frequentist._factor import tempering_power
from bayes_dcssl.prediction._baselines import SplineBasis

SPLINE = ("intercept", "steepness", "slopes")
# The potentials that hold data: the codes' evidence, and the design of the review.
OF_COHORT = ("unlabeled", "review_design")
# The names of the library's own variables and dimensions.
RESERVED = {
    *("chain", "draw", "term", "patient", "bound", "knot", "jump_time", "covariates"),
    *("beta", "r", *SPLINE, "jumps", "frailty", "onset", *OF_COHORT),
}


# --- The labeled rows as the arrays that a PyMC model takes.


class ModelData:
    """The labeled rows of a cohort, from `model_data`, less any whose record ends by entry.

    If it has the unlabeled rows too, their bounds say nothing, and add nothing to a likelihood.

    Attributes
    ----------
    covariates : ndarray, (patients, terms)
        The design matrix, centred.
    centre, scale : ndarray
        Each column's mean before centring, and its standard deviation.
    bounds : ndarray, (patients, 2)
        The observed value of `DoublyCensored`.
    labeled : ndarray of bool
    surrogates : dict
        Each surrogate's bounds, in the form of `bounds`.
    window : (ndarray, ndarray) or None
        The first and last visits.
    entry, stratum : ndarray or None
        Each patient's time of delayed entry, and their stratum as an integer. A baseline that is
        made from these data passes them on to `DoublyCensored`.
    weights : ndarray or None
        If charts had unequal chances of review, the power of each patient's likelihood. These are
        inverse probabilities, scaled so that a posterior is not too tight. A baseline passes them
        on too.
    groups : dict
        For each grouping column of the formula, each patient's place in its `coords`. A group keeps
        its place if it has no chart, and a Categorical's level even if it has no patient.
    coords : dict
        For ``pm.Model``: ``term``, ``patient``, ``bound``, any ``stratum``, and each grouping
        column.
    frame : pandas.DataFrame
        The rows themselves.
    """

    def __init__(self, sample: Sample, power: float, *, scaled: bool = False) -> None:
        """If it is `scaled`, even equal weights are raised to the `power`."""
        charts = sample.covariates[sample.labeled_rows]
        self.centre, self.scale = charts.mean(axis=0), charts.std(axis=0)
        weights = np.ones(len(charts)) if scaled else None
        if sample.unequal and not sample.has_unlabeled:
            weights = sample.episodes.repeat(sample.weights)
        sample = sample.by_episode()
        idle = ~sample.records.outcome.counted
        self.weights = None if weights is None else power * weights[~idle]
        kept = np.delete(np.arange(len(sample)), sample.records.labeled[idle])
        self._sample = sample = sample.take(kept)
        records, groupings = sample.records, sample.encoder.groupings
        self.labeled = np.isin(np.arange(len(sample)), records.labeled)
        self.surrogates = {k: np.c_[x.lower, x.upper] for k, x in records.surrogates.items()}
        entry = records.entry if sample.has_unlabeled else records.outcome.entry
        self.entry = None if entry is None else entry.copy()
        self.stratum = None if sample.stratum is None else sample.stratum.copy()
        self.covariates = np.ascontiguousarray(sample.covariates - self.centre)
        self.bounds = np.tile([-np.inf, np.inf], (len(sample), 1))
        if self.entry is not None:
            self.bounds[:, 0] = self.entry
        self.bounds[records.labeled] = np.c_[records.outcome.lower, records.outcome.upper]
        window = records.window
        self.window = None if window is None else (window.first.copy(), window.last.copy())
        self.groups = {
            grouping.name: places.copy()
            for grouping, (places, _) in zip(groupings, sample.groups, strict=True)
        }
        self.coords: dict[str, Any] = {
            "term": list(sample.terms),
            "patient": range(len(self.bounds)),
            "bound": ["lower", "upper"],
        }
        self.coords |= {grouping.name: grouping.labels for grouping in groupings}
        if sample.encoder.strata is not None:
            self.coords["stratum"] = names_of(sample.encoder.strata)

    @property
    def frame(self) -> pd.DataFrame:
        return self._sample.records.frame.copy()


def sample_of(data: ModelData) -> Sample:
    return data._sample


def outcome_of(data: ModelData) -> Outcome:
    return Outcome(data.bounds[:, 0], data.bounds[:, 1], data.entry, data.stratum)[data.labeled]


def model_data(
    cohort: Cohort, formula: str, *, missing: str = "raise", unlabeled: bool = False
) -> ModelData:
    """The arrays for a model of your own.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        May have group terms and strata.
    missing : {"raise", "drop", "indicator"}
    unlabeled : bool
        Give every patient, for a model of how the codes arise. A likelihood of everyone needs no
        weights, as long as it models whatever the charts were chosen by.

    Returns
    -------
    ModelData
    """
    options = {"missing": missing, "whole_cohort": unlabeled, "groups": "all"}
    sample = bayes_sample(cohort, formula, ["model_data", POSTERIOR], **options)
    if unlabeled and any((places < 0).any() for places, _ in sample.groups):
        raise DataError("The cohort has too many groups for each to have a place. Merge some.")
    return ModelData(sample, 1.0 if sample.has_unlabeled else tempering_power(sample, 0.0))


def bayes_sample(cohort: Cohort, formula: str, use: Sequence[str], **options: Any) -> Sample:
    options.setdefault("groups", "declared")
    sample = prepare(cohort, formula, use, **options).for_augmentation()
    if_used = {"stratum": sample.encoder.strata, "smooth": sample.encoder.design.smooths}
    for grouping in sample.encoder.groupings:
        taken = grouping.name in RESERVED or if_used.get(grouping.name)
        if taken or "/" in grouping.name or "::" in grouping.name:
            raise DataError(
                f"The model cannot use {grouping.name!r} as the name of a dimension. Rename the "
                f"grouping column, to {grouping.name.split('/')[0].split(':')[0] + '_id'!r} say."
            )
    if not sample.has_unlabeled:
        check_charts(cohort, sample.encoder)
    warn_of_ties(sample.records.outcome)
    return sample


# --- The patients as a user's function sees them.


class Splines:
    """Each stratum's spline, which the charts' `outcome` places when it is first asked for.

    A saved fit has only the `parts`. The `offsets` are the distances from 0, in SDs, of any other
    `inputs` that a function reads. It `is_stretched` once its times have depended on a variable.
    """

    def __init__(
        self,
        outcome: Outcome | None = None,
        parts: Sequence[Any] = (),
        inputs: Floats | None = None,
    ) -> None:
        self.parts, self.is_stretched, self.offsets = list(parts), False, np.zeros(0)
        if inputs is not None:
            sd = inputs.std(axis=0)
            self.offsets = np.abs(inputs.mean(axis=0)) / np.where(
                np.ptp(inputs, axis=0) > 0, sd, np.inf
            )
        self._strata = [] if outcome is None else [outcome[x] for x in outcome.by_stratum()]

    def place(self, knots: int) -> list[SplineBasis]:
        self.parts = self.parts or [SplineBasis.place(x, knots) for x in self._strata]
        if len(self.parts[0].knots) != knots + 2:
            raise DataError("A fit has one set of knots. Give spline_baseline the same number.")
        return self.parts

    @property
    def levels(self) -> Floats:
        """By stratum, roughly log Λ at the median onset: the onsets by then, over those at risk."""
        levels = np.zeros(len(self.parts))
        for k, outcome in enumerate(self._strata):
            median = np.median(np.unique(outcome.upper[~outcome.right]))
            onsets = np.sum(outcome.upper <= median)
            entered = True if outcome.entry is None else outcome.entry < median
            levels[k] = np.log(onsets / (np.sum(entered & (outcome.time > median)) + onsets / 2))
        return levels


class PredictorData:
    """The argument of a ``predictor=`` or a ``cumulative_hazard=``: the charts, or other patients.

    Attributes
    ----------
    covariates : ndarray, (patients, terms)
        The formula's design, less `centre`.
    centre, scale : ndarray
        Each term's mean and standard deviation among the charts.
    groups : dict
        For each grouping column of the formula, each patient's place in its `coords`.
    stratum : ndarray or None
        Each patient's stratum, as an integer.
    coords : dict
        The model's dimensions: ``term``, ``patient``, any ``stratum``, and each grouping column.
        That has a Categorical's levels in their order, or else the table's values, sorted, whether
        or not they have a chart. Any groups that are new to the fit come last.

    Notes
    -----
    A new group gets draws from the prior of each variable that has the group's dimension, under
    which groups must be independent, so not ``ZeroSumNormal``. A variable for each patient is
    refused. An ``s()`` gives only its columns, and their prior is yours. PyMC's ``HSGP`` takes its
    range from its rows, so fix that by two more: ``gp.prior("f", X=np.r_[15, 60, bmi.clip(15,
    60)][:, None])[2:]``.
    """

    def __init__(
        self,
        encoder: Encoder,
        centre: Floats,
        scale: Floats,
        rows: EncodedRows,
        n_new: Mapping[str, int] | None = None,
        *,
        splines: Splines | None = None,
    ) -> None:
        self._inputs, self._values = encoder.inputs, rows.inputs
        self._splines, self._times = splines, rows.times
        self.covariates = np.ascontiguousarray(rows.covariates - centre)
        self.centre, self.scale = centre.copy(), scale.copy()
        self.groups: dict[str, Ints] = _Groups()
        self.coords: dict[str, Any] = {"term": list(encoder.design.terms)}
        self.coords["patient"] = range(len(rows))
        self.stratum = None if encoder.strata is None else rows.stratum.copy()
        if encoder.strata is not None:
            self.coords["stratum"] = names_of(encoder.strata)
        for grouping, (places, _) in zip(encoder.groupings, rows.groups, strict=True):
            new = [f"new {k + 1}" for k in range((n_new or {}).get(grouping.name, 0))]
            self.groups[grouping.name] = places.copy()
            self.coords[grouping.name] = grouping.labels + new

    def __len__(self) -> int:
        return len(self.covariates)

    @property
    def frame(self) -> pd.DataFrame:
        """The table's columns that the predictor uses, with the types that they had in the fit."""
        if self._inputs is None or self._values is None or not self._inputs.kinds:
            return pd.DataFrame(index=pd.RangeIndex(len(self)))
        return self._inputs.frame(self._values)

    def encode(self, formula: str) -> Floats:
        """The design of any other terms, with the knots, centres and levels of the fit.

        It is (patients, columns), and is not centred. A category has no column for its first level,
        unless the terms begin with ``0 +``.
        """
        if self._inputs is None or self._values is None or formula not in self._inputs.texts:
            raise DataError(
                f"The predictor asks to encode {formula!r}, which it did not when it was fitted. "
                "Give the same function, and have it ask for the same terms for all patients."
            )
        return self._inputs.matrices(self._values)[formula].copy()


def times_of(data: PredictorData) -> Floats | None:
    """Where a cumulative hazard is wanted, or None for a predictor."""
    return data._times


def splines_of(data: ModelData | PredictorData) -> Splines:
    if isinstance(data, ModelData):
        return Splines(outcome_of(data))
    if data._splines is None:
        raise DataError(
            "A predictor= returns η alone, and the library adds the baseline. To build on the "
            "baseline, give the function as cumulative_hazard=."
        )
    return data._splines


class _Groups(dict):
    """A mapping that says how to get a grouping that it lacks."""

    def __missing__(self, name: str) -> Ints:
        raise DataError(
            f"data.groups has no {name!r}. Name it in the formula, as in '... + (1 | {name})'."
        )


PredictorFunction = Callable[[PredictorData], Any]
