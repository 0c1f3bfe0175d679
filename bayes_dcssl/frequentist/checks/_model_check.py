"""Checks that rest on the NPMLE: proportionality, the left-censored, and the choice of r.

References
----------
Grambsch and Therneau (1994), Biometrika 81, 515-526.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.data.times._roundoff import same
from bayes_dcssl.frequentist.checks._check import (
    FALSE_ALARMS,
    PREVALENCE,
    PROFILE,
    PROPORTIONALITY,
    Check,
    Findings,
)
from bayes_dcssl.frequentist.checks._score_tests import ScoreTest, changing_effect, own_prevalence
from bayes_dcssl.frequentist.npmle._penalised import bounded
from bayes_dcssl.frequentist.npmle._solution import Solution

# Effects are estimated again up to these quantiles of the onsets. Earlier ones are mostly noise.
_QUANTILES = np.linspace(0.125, 1, 8)
# From proportional hazards to well past proportional odds. The likelihood is flat in between.
_PROFILED = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
# These tell r to about a tenth, and more would only make the check slow.
_MOST_PROFILED = 10_000
# Leaving out a larger share, of records that span the first visit, would bias the comparison.
_MOST_SPANNING = 0.01
# Even the best r leaves an effect changing if its test is this clear.
_STILL_CHANGING = 1e-3
_Z_95 = special.ndtri(0.975)
# The first parameter of the test of prevalence is its level, and the rest are the terms' effects.
_LEVEL = slice(1)


class ModelCheck(Check):
    """The `Check` of a frequentist fit."""

    _title = "Checks of the model"

    def plot(self, kind: str = "tests", *, ax: Any = None) -> Any:
        return super().plot(kind, ax=ax)


def check_model(patients: LabeledRows, summary: SampleSummary, seed: int | None) -> ModelCheck:
    terms, r = summary.encoder.design.terms, summary.r or 0.0
    findings = Findings()
    check_assumptions(findings, patients, terms, r)
    profile = cache(partial(profile_of_r, patients, r, np.random.default_rng(seed)))
    check_whether_r_helps(findings, patients, terms, profile)
    if terms and not patients.stretches:
        _choice_of_r(findings, profile(), r)
    elif not terms:
        findings.skipped.append("Without covariates, r and proportionality cannot be checked.")
    return ModelCheck(findings, summary)


def check_assumptions(
    findings: Findings, patients: LabeledRows, terms: list[str], r: float
) -> None:
    """Add the checks that every kind of fit has. Covariates beyond the `terms` are not tested."""
    solution = bounded(patients, r)
    if terms:
        _proportionality(findings, solution, terms)
        findings.effects = partial(_effects, patients, terms, r)
    if patients.window is not None and patients.outcome.entry is None:
        _prevalence(findings, solution, patients, terms)


def check_whether_r_helps(
    findings: Findings, patients: LabeledRows, terms: list[str], profile: Callable[[], pd.Series]
) -> None:
    """Record whether any r would do: a wrong r and a changing effect fail each other's check."""

    def worst(findings: Findings) -> float:
        tails = (
            row["tail_probability"]
            for k, row in findings.rows.items()
            if k.startswith(PROPORTIONALITY)
        )
        return min(tails, default=1.0)

    if patients.stretches:  # which allow no other r
        findings.r_may_help = False
    elif worst(findings) < FALSE_ALARMS and len(gains := profile()):
        at_best = Findings()
        _proportionality(at_best, bounded(patients, gains.idxmax()), terms)
        findings.r_may_help = worst(at_best) > _STILL_CHANGING


def _proportionality(findings: Findings, solution: Solution, terms: list[str]) -> None:
    """Add a score test for each term, of whether its effect on log Λ changes with time.

    The change follows a line from −1 to 1, as each stratum's onsets accrue. The line is smooth in
    h, so that at r = 0 the test is one of Grambsch and Therneau's.
    """
    axis, onsets = solution.axis, solution.outcome[~solution.outcome.right]
    at = axis.before(onsets.upper, onsets.stratum)
    at = at[at >= 0]
    counts = np.maximum(np.bincount(axis.stratum[at], minlength=len(axis.spans)), 1)
    means = np.bincount(axis.stratum[at], solution.h[at], len(counts)) / counts
    h = solution.h - means[axis.stratum]
    spread = 2 * h[at].std() or 1.0
    accrued = np.tanh(h / spread)[:, None]
    slopes = (1 - accrued**2) / spread
    for j, term in enumerate(terms):
        cells = cells_of(changing_effect(solution, j, accrued, slopes), ["change with time"])
        tail = cells["tail_probability"].iloc[0] * len(terms)
        findings.add(f"{PROPORTIONALITY} ({term})", cells, 0, tail)


def _effects(patients: LabeledRows, terms: list[str], r: float) -> pd.DataFrame:
    """By term and time, the estimate if follow-up had ended then, or at a later first visit."""
    outcome, window = patients.outcome, patients.window
    first = outcome.upper.max(initial=0, where=outcome.left) if window is None else window.first
    middle = (outcome.lower.clip(min=0) + outcome.upper) / 2
    onset = np.where(outcome.interval, middle, outcome.time)
    tables = {}
    for time in np.unique(np.quantile(onset[~outcome.right], _QUANTILES)):
        end = np.maximum(time, first) if time < onset[~outcome.right].max() else np.inf
        cut = (onset > end) & ~outcome.left
        bounds = np.where(cut, end, outcome.lower), np.where(cut, np.inf, outcome.upper)
        early = Outcome(*bounds, outcome.entry).from_entry(outcome.stratum)
        with suppress(np.linalg.LinAlgError):
            fit = bounded(replace(patients, outcome=early), r)
            variance = np.maximum(np.diag(fit.model_covariance), fit.design.variance(fit.dfbeta))
            margin = _Z_95 * np.sqrt(variance)
            columns = {"estimate": fit.coef, "lower": fit.coef - margin, "upper": fit.coef + margin}
            table = pd.DataFrame(columns | {"sd": fit.likelihood.scale})
            tables[time] = table.head(len(terms)).set_axis(terms)
    return pd.concat(tables, names=["time", "term"]).swaplevel().loc[terms]


def _prevalence(
    findings: Findings, solution: Solution, patients: LabeledRows, terms: list[str]
) -> None:
    """Add the test of the left-censored against the rest, and the delayed-entry twin's estimate."""
    assert patients.window is not None
    outcome, first = patients.outcome, patients.window.first
    at_first = same(outcome.time, first, patients.window.scale)
    left = outcome.left & at_first
    known = left | (outcome.lower >= first) | at_first & ~outcome.interval
    if np.sum(~known) > _MOST_SPANNING * np.sum(~outcome.right):
        findings.skipped.append(
            "Some onsets may lie on either side of the first visit, so the left-censored were not "
            "checked."
        )
        return
    weights = known * (1.0 if patients.weights is None else patients.weights)
    test = own_prevalence(solution, np.where(left, outcome.upper, first), left, weights)
    tails = [test.p_value(_LEVEL)]
    if not left.any() and tails[0] == 1:
        return
    cells = cells_of(test, ["their number", *(f"their effect of {term}" for term in terms)])
    if terms:
        tails.append(test.p_value(slice(1, len(cells))))
    worst = 1 + cells["tail_probability"].iloc[1:].argmin() if np.argmin(tails) else 0
    findings.add(PREVALENCE, cells, worst, min(tails) * len(tails))
    with suppress(np.linalg.LinAlgError):
        entered = replace(outcome, entry=first).from_entry(outcome.stratum)
        twin = bounded(replace(patients, outcome=entered), solution.r)
        columns = {"fit": solution.coef[: len(terms)], "twin": twin.coef[: len(terms)]}
        findings.parts["twin"] = pd.DataFrame(columns, pd.Index(terms, name="term"))


def cells_of(extension: ScoreTest, names: list[str]) -> pd.DataFrame:
    """The signed normal score of each of the first parameters, on its own."""
    tails = np.array([extension.p_value(slice(k, k + 1)) for k in range(len(names))])
    scores = -special.ndtri(np.maximum(tails, TINY) / 2) * np.sign(extension.score[: len(names)])
    columns = {"observed": scores, "expected": 0.0, "lower": -_Z_95, "upper": _Z_95}
    return pd.DataFrame(columns | {"tail_probability": tails}, names)


def profile_of_r(patients: LabeledRows, r: float, rng: np.random.Generator) -> pd.Series:
    """The log-likelihood less its maximum, by r.

    The likelihood of exact times has a bias that grows with r, with covariates or without. So each
    r is judged by what the covariates add.
    """
    n = len(patients.outcome)
    some = patients.take(np.sort(rng.choice(n, min(n, _MOST_PROFILED), replace=False)))
    without = replace(some, covariates=some.covariates[:, :0])
    gains = {}
    design_effect = 1.0
    for each in sorted({*_PROFILED, r}):
        with suppress(np.linalg.LinAlgError):
            full, null = (Solution.of(x, each) for x in (some, without))
            if full.optimum.converged and null.optimum.converged:
                gains[each] = full.loglik - null.loglik
                if each == r and some.cluster is not None:
                    design_effect = _design_effect(full)
    profile = pd.Series(gains, name="log_likelihood", dtype=float).rename_axis("r")
    # Unequal weights and clusters make a sample worth less than its size.
    weights = some.weights
    worth = 1 if weights is None else weights.sum() / (weights @ weights)
    return (profile - profile.max()) * worth / design_effect


def _design_effect(solution: Solution) -> float:
    """The most by which clusters raise the variance of a coefficient."""
    design, values = solution.design, solution.dfbeta
    return float(np.max(design.variance(values) / design.unclustered.variance(values), initial=1))


def _choice_of_r(findings: Findings, profile: pd.Series, r: float) -> None:
    if r not in profile.index:
        findings.skipped.append("The likelihood has no maximum, so r was not checked.")
        return
    plausible = profile.index[profile >= -(_Z_95**2) / 2]
    tail = special.chdtrc(1, -2 * profile[r])
    cells = {"observed": profile.idxmax(), "expected": r}
    cells |= {"lower": plausible.min(), "upper": plausible.max(), "tail_probability": tail}
    findings.add(PROFILE, pd.DataFrame(cells, ["best r"]), 0, tail)
    findings.parts["profile"] = profile
