"""A posterior's check: the observed cohort against its replicates, and then the score tests."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._errors import check_count
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.checks._discrepancies import CURVE, FOR_R, Discrepancies
from bayes_dcssl.bayes.checks._simulation import censoring_window, impute, replicate
from bayes_dcssl.bayes.checks._turnbull import turnbull
from bayes_dcssl.bayes.posterior._draws import PatientDraws, Posterior
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.bayes.predictor._predictor import agree
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.checks._check import Check, Findings
from bayes_dcssl.frequentist.checks._model_check import (
    check_assumptions,
    check_whether_r_helps,
    profile_of_r,
)
from bayes_dcssl.transformation import G

# With fewer, no tail probability could fall below a check's share of the error rate.
_LEAST_REPLICATES = 200
# The central 95%, to match the intervals that users read elsewhere.
_BAND = (0.025, 0.975)
# Keeps a residual finite: this is about the nearest that a double comes to a probability of 1.
_TAIL = 1e-15
# Replicated records that are held at once, so that their arrays stay in the processor's cache.
_RECORDS_AT_ONCE = 100_000
_REST = "the rest of the predictor"


def run_checks(model: PosteriorModel, replicates: int, seed: int | None) -> Check:
    check_count("replicates", replicates, _LEAST_REPLICATES)
    posterior, patients = model.posterior, model.labeled_for("check()")
    outcome = patients.outcome
    rng = np.random.default_rng(seed)
    at_mean = PatientDraws.of(posterior.mean(), patients)
    window, skipped = censoring_window(patients, at_mean.first_eta[0], rng)
    n_pieces = min(1 + replicates * len(outcome) // _RECORDS_AT_ONCE, replicates)
    pieces = np.array_split(rng.integers(len(posterior), size=replicates), n_pieces)
    typical = replicate(posterior[pieces[0]], patients, window, rng)
    group_names = [(g.name, g.labels) for g in model.summary.encoder.groupings]
    measure = Discrepancies(at_mean, patients, group_names, window, typical)
    if FOR_R not in measure.cells and not patients.stretches:
        skipped.append("Without covariates, r and the risk score cannot be checked.")
    records, hazard = impute(at_mean, patients, window, rng)
    observed = measure.of_observed(records)

    measured, risks = [], []
    with working("Replicating", len(pieces)) as advance:
        for piece in pieces:
            draws = posterior[piece]
            measured.append(measure(replicate(draws, patients, window, rng)))
            if patients.window is None and outcome.entry is None:
                risks.append(_mean_risks(draws, patients, measure.times))
            advance()

    replicated = {check: np.vstack([each[check] for each in measured]) for check in observed}
    findings = _tabulate(measure, observed, replicated)
    lower, upper = np.quantile(np.vstack(risks) if risks else replicated[CURVE], _BAND, axis=0)
    if outcome.entry is None:
        estimate = turnbull(outcome, measure.times, patients.weights)
    else:
        estimate = observed[CURVE][0]
    findings.parts["curve"] = pd.DataFrame(
        {"turnbull": estimate, "lower": lower, "upper": upper},
        pd.Index(measure.times, name="time"),
    )
    scores = -special.ndtri(np.exp(-hazard).clip(_TAIL, 1 - _TAIL))
    findings.parts["residuals"] = pd.Series(scores, patients.index, name="residual")
    findings.parts["weights"] = patients.weights
    findings.skipped += skipped

    patients, terms = _as_covariates(model, patients, at_mean.eta[0])
    r = float(at_mean.draws.r[0])
    check_assumptions(findings, patients, terms, r)
    check_whether_r_helps(findings, patients, terms, partial(profile_of_r, patients, r, rng))
    return Check(findings, model.summary, finest=1 / (1 + replicates))


def _as_covariates(
    model: PosteriorModel, patients: LabeledRows, eta: Floats
) -> tuple[LabeledRows, list[str]]:
    """The rows with the covariates that the score tests take, and the names of those to test.

    A smooth term is its fitted curve. What is left of η, such as the groups' effects, comes last.
    """
    design, x = model.summary.encoder.design, patients.covariates
    columns: dict[str, Floats] = {}
    for term in design.layout():
        if term.penalised and model.predictor is None:
            columns[term.label] = x[:, term.places] @ model.coef[term.places]
        else:
            columns |= {design.terms[j]: x[:, j] for j in term.places}
    known = np.column_stack([np.ones(len(x)), *columns.values()])
    terms = list(columns)
    if not agree(eta, known @ np.linalg.lstsq(known, eta)[0]):
        columns[_REST] = eta - x @ np.nan_to_num(model.coef)
        if model.predictor is not None and not model.predictor.is_linear:
            terms.append(_REST)
    covariates = np.reshape(list(columns.values()), (len(columns), len(x))).T
    return replace(patients, covariates=covariates), terms


def _mean_risks(draws: Posterior, patients: LabeledRows, times: Floats) -> Floats:
    """The patients' mean risk: (draws, times)."""
    hazards = PatientDraws.of(draws, patients)
    strata = np.arange(len(draws.bases.parts))
    stratum = patients.outcome.stratum
    if stratum is None:
        stratum = np.zeros(len(patients.index), int)
    risks = []
    for time in times:
        h = draws.h(np.full(len(strata), time), strata)[:, stratum]
        hazard = G(np.exp(hazards.at_level(h)), draws.r[:, None])
        risks.append(1 - np.average(np.exp(-hazard), axis=1, weights=patients.weights))
    return np.column_stack(risks)


def _tabulate(
    measure: Discrepancies, observed: dict[str, Floats], replicated: dict[str, Floats]
) -> Findings:
    """Each check's table of cells, and one tail probability for them all, from the worst."""
    findings = Findings()
    for check, cells in measure.cells.items():
        values = np.vstack([observed[check], replicated[check]])
        spread = np.sqrt(values.var(axis=0) + measure.resolution[check] ** 2)
        distance = np.abs(values - values.mean(axis=0)) / spread
        lower, upper = np.quantile(values[1:], _BAND, axis=0)
        cell_table = pd.DataFrame(
            {
                "observed": values[0],
                "expected": values[1:].mean(axis=0),
                "lower": lower,
                "upper": upper,
                "tail_probability": np.mean(distance >= distance[0], axis=0),
            },
            cells,
        )
        tail = np.mean(distance.max(axis=1) >= distance[0].max())
        findings.add(check, cell_table, distance[0].argmax(), tail)
    return findings
