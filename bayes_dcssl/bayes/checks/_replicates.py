"""Posterior predictive checks of the censoring."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._errors import check_count
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.checks._discrepancies import CURVE, Discrepancies
from bayes_dcssl.bayes.checks._turnbull import turnbull
from bayes_dcssl.bayes.posterior._draws import Posterior
from bayes_dcssl.bayes.posterior._frailty import draw_hazard
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.checks._check import Check, Findings
from bayes_dcssl.frequentist.checks._last_visit import onset_moves_last_visit, window_without_onsets
from bayes_dcssl.frequentist.checks._model_check import (
    check_assumptions,
    check_model,
    check_whether_r_helps,
    profile_of_r,
)
from bayes_dcssl.transformation import G, G_inverse

# With fewer, no tail probability could fall below a check's share of the error rate.
_LEAST_REPLICATES = 200
# The central 95%, to match the intervals that users read elsewhere.
_BAND = (0.025, 0.975)
# Keeps a residual finite: this is about the nearest that a double comes to a probability of 1.
_TAIL = 1e-15
# Replicated records that are held at once, so that their arrays stay in the processor's cache.
_RECORDS_AT_ONCE = 100_000


def run_checks(
    posterior: Posterior,
    patients: LabeledRows,
    terms: list[str],
    group_names: list[tuple[str, list[Any]]],
    replicates: int,
    seed: int | None,
) -> Check:
    check_count("replicates", replicates, _LEAST_REPLICATES)
    rng, outcome, n = np.random.default_rng(seed), patients.outcome, len(patients.outcome)
    at_mean = posterior.mean()
    if patients.unequal:
        check = check_model(_with_groups(patients, at_mean), terms, float(at_mean.r[0]), seed)
        check.skipped.append(
            "Charts had unequal chances of review, so replicated cohorts would not resemble them. "
            "The shares, the Turnbull curve and the residuals were not checked."
        )
        return check
    skipped = []
    window = patients.window
    if window is None:
        skipped.append(
            "The cohort has no window, so the shares of left, exact and right were not checked, "
            "and the other checks rest on onsets imputed where they were censored."
        )
        first = outcome.upper.min() if outcome.left.any() else -np.inf
        window = Window(np.full(n, first), np.full(n, outcome.lower.max()))
    else:
        risk = at_mean.eta(patients.covariates, patients.groups)[0]
        if onset_moves_last_visit(outcome, window, np.ones(n, dtype=bool), risk):
            window = window_without_onsets(outcome, window, risk, rng)
            skipped.append(
                "Records end sooner or later after an onset, so in the replicates such patients "
                "were followed as long as like patients without one."
            )
    pieces = np.array_split(
        rng.integers(len(posterior), size=replicates),
        min(1 + replicates * n // _RECORDS_AT_ONCE, replicates),
    )
    typical = _replicate(posterior[pieces[0]], patients, window, rng)
    measure = Discrepancies(at_mean, patients, group_names, window, typical)
    if "residuals for r" not in measure.cells:
        skipped.append("Without covariates, r and the risk score cannot be checked.")

    # Replicates are exact wherever the window allows, so the observed rows are first brought to
    # that form. Under double censoring with a window, this changes nothing.
    spent, *bounds = (
        at_mean.hazard(measure.eta[None], times, outcome.stratum)[0]
        for times in (outcome.entry, outcome.lower, outcome.upper)
    )
    hazard = draw_hazard(bounds[0], bounds[1], rng)
    level = _level(hazard, at_mean.r, measure.eta)
    onset = at_mean.bases.invert(at_mean.baseline[0], level, outcome.stratum)
    seen = Outcome.censor(
        onset.clip(np.nextafter(outcome.lower, np.inf), outcome.upper), window.first, window.last
    )
    kept = outcome.exact | (outcome.left & seen.left) | (outcome.right & seen.right)
    kept &= outcome.exact if patients.window is None else True
    lower, upper = np.where(kept, [outcome.lower, outcome.upper], [seen.lower, seen.upper])
    observed = measure.of_observed(Outcome(lower, upper))

    measured, risks = [], []
    with working("Replicating", len(pieces)) as advance:
        for piece in pieces:
            measured.append(measure(_replicate(draws := posterior[piece], patients, window, rng)))
            if patients.window is None and outcome.entry is None:
                risks.append(_mean_risks(draws, patients, measure.times))
            advance()

    replicated = {check: np.vstack([each[check] for each in measured]) for check in observed}
    findings = _tabulate(measure, observed, replicated)
    band = np.quantile(np.vstack(risks) if risks else replicated[CURVE], _BAND, axis=0)
    estimate = turnbull(outcome, measure.times) if outcome.entry is None else observed[CURVE][0]
    findings.parts["curve"] = pd.DataFrame(
        {"turnbull": estimate, "lower": band[0], "upper": band[1]},
        pd.Index(measure.times, name="time"),
    )
    scores = -special.ndtri(np.exp(spent - hazard).clip(_TAIL, 1 - _TAIL))
    findings.parts["residuals"] = pd.Series(scores, patients.index, name="residual")
    findings.skipped += skipped

    patients = _with_groups(patients, at_mean)
    check_assumptions(findings, patients, terms, r := float(at_mean.r[0]))
    check_whether_r_helps(findings, patients, terms, partial(profile_of_r, patients, r, rng))
    return Check(findings, finest=1 / (1 + replicates))


def _with_groups(patients: LabeledRows, at_mean: Posterior) -> LabeledRows:
    """With the effects of any groups as one more covariate."""
    if not patients.groups:
        return patients
    of_groups = at_mean.eta(0 * patients.covariates + at_mean.centre, patients.groups)[0]
    return replace(patients, covariates=np.column_stack([patients.covariates, of_groups]))


def _replicate(
    draws: Posterior, patients: LabeledRows, window: Window, rng: np.random.Generator
) -> Outcome:
    """A cohort for each draw. Only the onsets inside a window need their times."""
    eta, strata = draws.eta(patients.covariates, patients.groups), patients.outcome.stratum
    hazard = rng.exponential(size=eta.shape) + draws.hazard(eta, patients.outcome.entry, strata)
    h = _level(hazard, draws.r[:, None], eta)
    early, late = h <= draws.h(window.first, strata), h > draws.h(window.last, strata)
    onset = np.where(early, -np.inf, np.inf)
    for out, coef, level, inside in zip(onset, draws.baseline, h, ~(early | late), strict=True):
        own = None if strata is None else strata[inside]
        out[inside] = draws.bases.invert(coef, level[inside], own)
    return Outcome.censor(onset, window.first, window.last)


def _level(hazard: Floats, r: Floats, eta: Floats) -> Floats:
    """The log Λ at which G(V) reaches `hazard`."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(G_inverse(hazard, r)) - eta


def _mean_risks(draws: Posterior, patients: LabeledRows, times: Floats) -> Floats:
    """By draw and time, over the patients."""
    eta, strata = draws.eta(patients.covariates, patients.groups), patients.outcome.stratum
    every, own = np.arange(len(draws.bases.parts)), [0] if strata is None else strata
    levels = (draws.h(np.full(len(every), time), every)[:, own] for time in times)
    hazards = (G(np.exp(h + eta), draws.r[:, None]) for h in levels)
    return np.column_stack([1 - np.exp(-hazard).mean(axis=1) for hazard in hazards])


def _tabulate(
    measure: Discrepancies, observed: dict[str, Floats], replicated: dict[str, Floats]
) -> Findings:
    """A check's cells are judged together, by the worst."""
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
