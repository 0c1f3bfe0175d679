"""The data that ArviZ's checks take. Each predictive plot wants one time a patient, its own way."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import inference_data, quiet_backend
from bayes_dcssl.bayes.checks._simulation import censoring_window, impute, replicate
from bayes_dcssl.bayes.posterior._draws import PatientDraws, Posterior
from bayes_dcssl.bayes.posterior._frailty import draw_hazard
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.sample._labeled import LabeledRows

# Draws that are kept: enough for Pareto smoothing, and far more than any of the plots shows.
_DRAWS = 1_000
# Steps of this share of follow-up are invisible, yet keep apart times that ArviZ would merge.
_APART = 1e-9

Groups = dict[str, Floats]
Maker = Callable[[Posterior, LabeledRows, np.random.Generator], Groups]


def predictive_data(model: PosteriorModel, make: Maker, seed: int | None) -> Any:
    """ArviZ data in which each group that `make` gives has one variable, ``onset``."""
    patients = model.labeled_for("to_arviz()")
    if patients.unequal:
        raise DataError(
            "ArviZ's predictive plots cannot honour label_probability, so they would fault a right "
            "model. Use check(), which weights the charts."
        )
    trace, kept = model.trace.thinned(max(model.trace.size // _DRAWS, 1))
    groups = make(model.posterior[kept.ravel()], patients, np.random.default_rng(seed))
    shaped = {
        k: {"onset": x.reshape(*kept.shape, -1) if x.ndim > 1 else x} for k, x in groups.items()
    }
    return trace.inference_data({"onset": ["record"]}, **shaped)


def sensitivity_data(model: PosteriorModel, graph: Any) -> Any:
    """ArviZ data with every term of the log prior and of the log-likelihood of a PyMC model."""
    patients = model.labeled_for("to_arviz()")
    with quiet_backend():
        from bayes_dcssl.bayes._priors_alone import log_densities

        groups = log_densities(model, graph)
    weights = np.ones(len(patients.index))
    if patients.weights is not None and patients.unequal:
        weights = patients.weights * (model.power or 1)
    totals = [piece.log_likelihood(patients) @ weights for piece in model.posterior.pieces()]
    groups["log_likelihood"]["onset"] = np.concatenate(totals).reshape(model.trace.shape)
    idata = model.trace.inference_data()
    for name, terms in groups.items():  # apart, since each is a sum with none of the dimensions
        idata[name] = inference_data({"posterior": terms}, {}, {})["posterior"]
    return idata


def for_loo_pit(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """Uncensored onsets, and each censored one drawn between its bounds.

    The posterior is the one without a patient, given that patient's bounds. So an onset that is
    drawn from it has a leave-one-out PIT that is exactly uniform if the model holds.
    """
    outcome, hazards = patients.outcome, PatientDraws.of(draws, patients)
    spent, lower, upper = map(hazards.hazard, (outcome.entry, outcome.lower, outcome.upper))

    def onsets(hazard: Floats) -> Floats:
        pairs = zip(draws.baseline, hazards.level_at(hazard), strict=True)
        return np.array([draws.bases.invert(*pair, outcome.stratum) for pair in pairs])

    own = rng.integers(len(draws), size=len(outcome)), np.arange(len(outcome))
    imputed = onsets(draw_hazard(lower, upper, rng))[own]
    return {
        "observed_data": imputed.clip(outcome.lower, outcome.upper),
        "posterior_predictive": onsets(spent + rng.exponential(size=spent.shape)),
        "log_likelihood": draws.log_likelihood(patients),
    }


def for_density(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """The times of the onsets that fall within a window, and blanks for the others."""
    observed, replicated, _ = _cohorts(draws, patients, rng)
    seen, drawn = (np.where(x.exact, x.upper, np.nan) for x in (observed, replicated))
    return {"observed_data": seen, "posterior_predictive": drawn}


def for_survival(draws: Posterior, patients: LabeledRows, rng: np.random.Generator) -> Groups:
    """The time from the start of observation, for those who are event-free then.

    ArviZ sets the Kaplan-Meier curve of the records against the plain distribution of each
    replicate. So a replicate is censored as the records are, and is given as the quantiles of its
    own Kaplan-Meier curve. Those that it never reaches come just after the last visit.
    """
    observed, replicated, window = _cohorts(draws, patients, rng)
    start = window.first.clip(min=0)
    if (entry := patients.outcome.entry) is not None:
        start = np.maximum(start, entry)
    free = ~observed.left & (observed.time >= start)
    times = (observed.time - start)[free]
    count, end = len(times), times.max()
    shares = (np.arange(count) + 0.5) / count
    curves = []
    for cohort in map(Outcome, replicated.lower, replicated.upper):
        own = np.flatnonzero(~cohort.left & (cohort.time >= start))
        own = own[np.lexsort([cohort.right[own], (cohort.time - start)[own]])]
        risk = 1 - np.cumprod(1 - cohort.exact[own] / np.arange(len(own), 0, -1))
        curves.append(np.append((cohort.time - start)[own], end)[np.searchsorted(risk, shares)])
    return {
        "observed_data": times,
        "constant_data": observed.exact[free] * 1,
        "posterior_predictive": np.minimum(curves, end) + _APART * end * np.arange(count),
    }


def _cohorts(
    draws: Posterior, patients: LabeledRows, rng: np.random.Generator
) -> tuple[Outcome, Outcome, Window]:
    """The records and a replicate for each draw, in the same form, and their window."""
    at_mean = PatientDraws.of(draws.mean(), patients)
    window, _ = censoring_window(patients, at_mean.first_eta[0], rng)
    observed, _ = impute(at_mean, patients, window, rng)
    return observed, replicate(draws, patients, window, rng), window


MAKERS: dict[str, Maker] = {
    "loo_pit": for_loo_pit,
    "ppc_censored": for_survival,
    "ppc_dist": for_density,
}
