"""The illness-death model behind another fit's risks.

A model of death during follow-up is right only if each death ends a record, and if the disease has
not kept patients from reaching a first visit. Otherwise risks come from the illness-death model,
which is fitted when one is first asked for. A fit that it cannot stand in for refuses them.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._arrays import TINY, Floats
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.data._outcome import Histories
from bayes_dcssl.data._records import Records
from bayes_dcssl.design._capabilities import (
    DEATHS,
    FATAL,
    GAP_DEATHS,
    IGNORING_DEATH,
    features_of,
    of_r,
    refusal,
)
from bayes_dcssl.design._charts import ChartModel, RegressionCalibration
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._diagnostics import ONSETS_A_TERM
from bayes_dcssl.frequentist._multistate import DEATH, DEATH_AFTER_ONSET, ONSET, Parameters
from bayes_dcssl.frequentist._multistate_estimate import (
    CoefficientPrior,
    Problem,
    augmented,
    estimate,
    estimate_with_knots,
)
from bayes_dcssl.frequentist._penalty import bounded
from bayes_dcssl.prediction._model import DeathRisks, FittedModel

Model = TypeVar("Model", bound=FittedModel)
# Risks are too low by about the share of the onsets that died before a first visit. From the first
# of these shares they come from the illness-death model, and from the second they are refused if
# they cannot, as a risk of 0.3 is then out by 0.015.
_SOME_LOST, _MANY_LOST = 0.025, 0.05
# For a refusal, the share must be so many SEs from none.
_CLEARLY = 3.0
# So many deaths would be missing by chance once in 20,000 cohorts.
EXPECTED_DEATHS = 10
# An entry that this share of the charts have in common is a fixed age, not a visit.
_ONE_TIME = 0.25
# Where the onset's coefficients are given, these are prior SDs of a whole linear predictor: of any
# departure from those, of death, and of how death after onset differs.
_HELD_SD, _DEATH_SD, _AFTER_SD = 1e-3, 1.5, 0.5


def with_death_risks(model: Model, sample: Sample, *, call: str = "", held: bool = False) -> Model:
    """The model that a `call` fitted to a `sample`, with what its risks need to count death.

    The illness-death model estimates its own coefficients of onset, unless this one's are shrunk
    and so are `held`.
    """
    histories = sample.histories
    if histories is None or not histories.died.any():
        return model
    has_gaps, held = histories.has_many_gap_deaths, held or model.penalties is not None
    refused = partial(refusal, call, *of_r(model.summary.r), features_of(sample))
    cause = refused(DEATHS) or doubt_of_follow_up(sample.records, histories)
    if cause := cause or (refused(GAP_DEATHS) if has_gaps else None):
        return replace(model, refusal=cause)
    if not (has_gaps or np.any(histories.ill & (histories.upper <= histories.first))):
        return model

    def make(_: int) -> DeathRisks:
        own = sample.within_registry()
        with threadpool_limits(1, "blas"):
            lost, se = (1.0, 0.0) if has_gaps else _lost_before_first_visit(own.labeled())
            unable = refused(
                {FATAL: f"about {lost / (1 + lost):.0%} of onsets never reach the cohort"}
            )
            if unable and lost > max(_MANY_LOST, _CLEARLY * se):
                return DeathRisks([], unable)
            if unable or lost < _SOME_LOST:
                return DeathRisks([], None)
            try:
                return _fitted(own, model if held else None)
            except DataError as error:
                return DeathRisks([], f"{error} {IGNORING_DEATH}")

    return replace(model, death_risks=LazyList(make, 1))


def doubt_of_follow_up(records: Records, histories: Histories) -> str | None:
    """Any reason why the deaths in gaps cannot be set against the time for which others lived."""
    if not histories.has_many_gap_deaths:
        return None
    if records.alive_until is None:
        return (
            "Some patients died after an event-free last visit, so a risk depends on how long they "
            "were followed for death. Give the cohort deaths_known_until=: the date to which the "
            "record of deaths is complete, or the column of the last visit if follow-up was "
            "stopped there by design."
        )
    if records.entry is None or records.window is None:
        return None
    entry, last = records.entry[records.labeled], records.window.last[records.labeled]
    unseen = (last < entry) & (records.vital_end[records.labeled] > entry)
    later = entry[entry > records.window.first[records.labeled]]
    shared = np.unique(later, return_counts=True)[1].max(initial=0)
    if unseen.sum() >= EXPECTED_DEATHS or shared <= _ONE_TIME * len(entry):
        return None
    return (
        "entry= falls between visits, and the table has only those who lived until a later visit, "
        "so mortality would be understated. Keep the patients whose last visit came before it, or "
        "make entry= each patient's first visit from that time on."
    )


def check_deaths(histories: Histories) -> None:
    """Refuse histories from which the two hazards of death cannot be told."""
    ill, died = histories.ill, histories.died
    if not died.any():
        raise DataError(
            "No labeled patient died, so mortality cannot be told apart by onset. Check that "
            "deaths were joined to the reviewed charts too, or use fit_npmle or fit_ssl."
        )
    at_death = ill & died & (histories.lower == histories.end)
    if 2 * at_death.sum() > ill.sum():
        raise DataError(
            f"{at_death.sum():,} of the {ill.sum():,} onsets are on the day of death, so they were "
            "found by the death, and the illness-death model does not apply. If an onset is never "
            "unseen, end each record at the death or at the end of follow-up for it, and use "
            "fit_npmle or fit_ssl."
        )
    after = np.where(ill, histories.end - np.maximum(histories.upper, histories.first), 0.0)
    expected = died.sum() * after.sum() / np.sum(histories.end - histories.first)
    if not np.any(died & ~ill) or (expected > EXPECTED_DEATHS and not np.any(died & ill)):
        kind = "with no onset seen" if np.any(died & ill) else "after an onset"
        raise DataError(
            f"No labeled patient died {kind}, so that hazard cannot be estimated. death= must "
            "have every death, with an onset or without."
        )


def _lost_before_first_visit(charts: Sample) -> tuple[float, float]:
    """The onsets that the cohort lacks because the disease kills, over those it has, and its SE."""
    histories = charts.histories
    assert histories is not None
    if not np.any(histories.ill & histories.died):
        return 0.0, 0.0
    stratum = np.zeros(len(histories), np.int64)
    weights = np.ones(len(stratum)) if charts.weights is None else charts.weights
    patients = EncodedRows(np.empty((len(stratum), 0)), [], {}, stratum)
    parameters = Parameters.place(histories, stratum, 0, None)
    fit = estimate(Problem(parameters, histories, patients, weights, np.eye(0)))
    [places] = parameters.baselines

    def lost(theta: Floats) -> float:
        harmless = theta.copy()
        harmless[places[DEATH_AFTER_ONSET]] = theta[places[DEATH]]
        would, did = (
            fit.likelihood.log_probabilities(x)[len(stratum) :] for x in (harmless, theta)
        )
        return float(weights @ np.expm1(would - did) / (weights @ histories.ill))

    # Its error is mostly that of the mortality ratio, where most deaths after onset are.
    level = np.zeros(parameters.size)
    at = parameters.death[0].matrix(histories.end[histories.ill & histories.died]).mean(axis=0)
    level[places[DEATH_AFTER_ONSET]], level[places[DEATH]] = at, -at
    towards = fit.influence.covariance @ level
    share = lost(fit.theta)
    return share, share - lost(fit.theta - towards / np.sqrt(level @ towards))


def _fitted(sample: Sample, held: FittedModel | None) -> DeathRisks:
    charts = sample.labeled()
    assert charts.histories is not None
    check_deaths(charts.histories)
    labeled = replace(LabeledRows.of(charts), histories=charts.histories.untied())
    design, given = sample.encoder.design, None
    posed = partial(Problem.of, labeled=labeled, design=design)
    if held is not None and sample.terms:
        shift, noise = _bias_of_steps(labeled, design)
        posed = partial(posed, given_prior=_holding(held.coef + shift, labeled.covariates))
        given = held.cov + noise
    fit = estimate_with_knots(labeled, None, posed)
    parameters = fit.problem.parameters
    if not fit.converged:
        raise DataError(
            "Risks that count these deaths need the illness-death model, which did not converge. "
            "Try fewer terms, or fit_illness_death with fewer knots."
        )
    if sample.has_unlabeled and sample.records.surrogates:
        patients = RegressionCalibration.of(sample).sample.encoded
        fit = augmented(fit, ChartModel(sample.records, sample.auxiliary), patients) or fit
    covariance, own = fit.influence.covariance, parameters.coefficients[ONSET]
    if given is not None:
        through = fit.inverse @ fit.problem.precision[:, own]
        covariance = covariance + through @ given @ through.T
    strata = range(len(parameters.onset))
    centre = fit.problem.centre
    return DeathRisks([parameters.causes(k, centre, fit.theta, covariance) for k in strata], None)


def _bias_of_steps(labeled: LabeledRows, design: Design) -> tuple[Floats, Floats]:
    """What the coefficients gain by counting these deaths, and the covariance of that.

    It is the difference of two fits to the same charts, shrunk by James and Stein's rule.
    """
    p = len(design.terms)
    if np.sum(~labeled.outcome.right) < ONSETS_A_TERM * p:
        return np.zeros(p), np.zeros((p, p))
    steps = bounded(labeled, 0.0, design)
    fit = estimate_with_knots(
        labeled, None, lambda x: replace(Problem.of(x, labeled, design), held=True)
    )
    own = fit.problem.parameters.coefficients[ONSET]
    shift = fit.theta[own] - steps.coef
    noise = steps.design.covariance(fit.influence.values[:, own] - steps.dfbeta)
    distance = shift @ np.linalg.pinv(noise, hermitian=True) @ shift
    share = max(1 - max(p - 2, 0) / max(distance, TINY), 0.0)
    return share * shift, share * noise


def _holding(coef: Floats, covariates: Floats) -> CoefficientPrior:
    """A prior that holds the onset's coefficients, and shrinks those of death as they are many."""
    centred = covariates - covariates.mean(axis=0)
    gram = centred.T @ centred / len(centred)
    gram = len(coef) * (gram + _HELD_SD * np.diag(np.diag(gram)))
    of_death = np.diag([_DEATH_SD**-2, 0]) + np.array([[1, -1], [-1, 1]]) / _AFTER_SD**2
    precision = np.kron(linalg.block_diag(_HELD_SD**-2, of_death), gram)
    return CoefficientPrior(np.array([coef, 0 * coef, 0 * coef]), precision)
