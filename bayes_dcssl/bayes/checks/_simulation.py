"""Onsets drawn from the posterior: new ones, and those that a censored record hides."""

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.posterior._draws import PatientDraws, Posterior
from bayes_dcssl.bayes.posterior._frailty import draw_hazard
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.checks._last_visit import onset_moves_last_visit, window_without_onsets

# Thinning keeps every chart whose weight is above this quantile, so that a few cannot empty it.
_HEAVY = 0.9


def censoring_window(
    patients: LabeledRows, eta: Floats, rng: np.random.Generator
) -> tuple[Window, list[str]]:
    """The visits through which to censor replicates, with a note if they are not the records'."""
    outcome, window, n = patients.outcome, patients.window, len(eta)
    if window is None:
        first = outcome.upper.min() if outcome.left.any() else -np.inf
        return Window(np.full(n, first), np.full(n, outcome.lower.max())), [
            "The cohort has no window, so the shares of left, exact and right were not checked, "
            "and the other checks rest on onsets imputed where they were censored."
        ]
    # Charts that were chosen by their codes end otherwise after an onset, but the cohort's may not.
    like_cohort = np.arange(n) if patients.weights is None else _thinned(patients.weights, rng)
    some = outcome[like_cohort], window[like_cohort], np.ones(len(like_cohort), dtype=bool)
    if not onset_moves_last_visit(*some, eta[like_cohort]):
        return window, []
    return window_without_onsets(outcome, window, eta, rng), [
        "Records end sooner or later after an onset, so in the replicates such patients were "
        "followed as long as like patients without one."
    ]


def _thinned(weights: Floats, rng: np.random.Generator) -> Ints:
    """Some charts that are about a random sample of the cohort."""
    if weights.min() == weights.max():
        return np.arange(len(weights))
    return np.flatnonzero(rng.random(len(weights)) < weights / np.quantile(weights, _HEAVY))


def impute(
    at_mean: PatientDraws, patients: LabeledRows, window: Window, rng: np.random.Generator
) -> tuple[Outcome, Floats]:
    """The records in the form of replicates, and the hazard at each onset, less that at entry.

    Replicates are exact wherever the window allows. Under double censoring with a window, the
    records are so already.
    """
    outcome = patients.outcome
    spent, *bounds = (at_mean.hazard(x)[0] for x in (outcome.entry, outcome.lower, outcome.upper))
    hazard = draw_hazard(bounds[0], bounds[1], rng)
    [level] = at_mean.level_at(hazard[None])
    mean = at_mean.draws
    onset = mean.bases.invert(mean.baseline[0], level, outcome.stratum)
    onset = onset.clip(np.nextafter(outcome.lower, np.inf), outcome.upper)
    seen = Outcome.censor(onset, window.first, window.last)
    kept = outcome.exact
    if patients.window is not None:
        kept = kept | (outcome.left & seen.left) | (outcome.right & seen.right)
    lower, upper = np.where(kept, [outcome.lower, outcome.upper], [seen.lower, seen.upper])
    return Outcome(lower, upper), hazard - spent


def replicate(
    draws: Posterior, patients: LabeledRows, window: Window, rng: np.random.Generator
) -> Outcome:
    """A cohort for each draw. Only the onsets inside a window need their times."""
    hazards, strata = PatientDraws.of(draws, patients), patients.outcome.stratum
    spent = hazards.hazard(patients.outcome.entry)
    h = hazards.level_at(rng.exponential(size=spent.shape) + spent)
    early, late = h <= draws.h(window.first, strata), h > draws.h(window.last, strata)
    onset = np.where(early, -np.inf, np.inf)
    for out, coef, level, inside in zip(onset, draws.baseline, h, ~(early | late), strict=True):
        own = None if strata is None else strata[inside]
        out[inside] = draws.bases.invert(coef, level[inside], own)
    return Outcome.censor(onset, window.first, window.last)
