"""From a formula to a PyMC model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_choice, check_r
from bayes_dcssl.bayes._compat import guard_observed
from bayes_dcssl.bayes.model._baselines import (
    check_names,
    spline_baseline,
    step_baseline,
    symbolic_of,
)
from bayes_dcssl.bayes.model._coefficients import coefficients
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._factor import add_factor
from bayes_dcssl.bayes.model._groups import group_effects
from bayes_dcssl.bayes.model._inputs import ModelData, bayes_sample, sample_of
from bayes_dcssl.bayes.model._likelihood import DoublyCensored, hazard_at_entry
from bayes_dcssl.bayes.model._priors import variable
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist.evidence._codes import CodeEffects, code_effects
from bayes_dcssl.frequentist.evidence._factor import GaussianFactor, cohort_factor, reviewable
from bayes_dcssl.frequentist.evidence._tempering import tempering_power

Priors = Mapping[str, Any] | str | None

_BASELINE_PRIORS = {"spline": ["intercept", "steepness", "slopes"], "jumps": ["jumps"]}


@dataclass(frozen=True)
class Specification:
    """A model, and what is needed to make sense of its draws. `r` is None if it has a prior."""

    model: Any
    sample: Sample
    data: ModelData
    bases: Bases
    r: float | None
    evidence: GaussianFactor | None
    codes: list[CodeEffects | None]


def build_model(
    cohort: Cohort,
    formula: str,
    r: Any = 0,
    baseline: str = "spline",
    semi_supervised: bool = False,
    priors: Priors = None,
    *,
    frailty: bool = False,
    knots: int = 5,
    auxiliary: str | Sequence[str] = (),
    missing: str = "raise",
    correlated: bool = False,
) -> Any:
    """The ``pm.Model`` that `fit_bayes` samples. The arguments are those of `fit_bayes`."""
    return specify(
        cohort, formula, r, baseline, semi_supervised, priors,
        frailty=frailty, knots=knots, auxiliary=auxiliary, missing=missing, correlated=correlated,
    ).model  # fmt: skip


def specify(
    cohort: Cohort,
    formula: str,
    r: Any,
    baseline: str,
    semi_supervised: bool,
    priors: Priors,
    *,
    knots: int,
    missing: str,
    frailty: bool = False,
    auxiliary: str | Sequence[str] = (),
    correlated: bool = False,
) -> Specification:
    check_choice("baseline", baseline, _BASELINE_PRIORS)
    flat = isinstance(priors, str) and priors == "flat"
    named = _named_priors(priors, baseline)
    if isinstance(r, pt.TensorVariable):
        named["r"] = r
    fixed_r = None if "r" in named else check_r(r)
    _check_combination(fixed_r, semi_supervised, frailty, auxiliary)
    sample = bayes_sample(
        cohort, formula, whole_cohort=semi_supervised, auxiliary=auxiliary, missing=missing
    )
    power = tempering_power(sample.labeled(), fixed_r or 0.0)
    rows, groupings = ModelData(sample.labeled(), power), sample.encoder.groupings
    if frailty and rows.weights is not None:
        raise DataError(
            "Latent frailties cannot honour label_probability. Leave out frailty=True, which "
            "changes nothing in the model, and draw them afterwards with fit.frailty()."
        )
    for_baseline = _BASELINE_PRIORS[baseline]
    known = ["beta", "r", *for_baseline, *(f"{g.name}_sd" for g in groupings)]
    known += ["smooth_sd"] * bool(sample.encoder.design.smooths)
    free = list(compress(sample.terms, sample.encoder.design.unpenalised))
    by_term = {term: named[term] for term in free if term in named and term not in known}
    check_names(named, known + free)
    variates, evidence = None, None
    codes: list[CodeEffects | None] = [None] * len(groupings)
    if semi_supervised and fixed_r is not None:
        # Correlated terms follow the first, so the codes reach them through it.
        variates = ControlVariates(reviewable(sample), fixed_r)
        codes = code_effects(sample, variates.surrogate_models(), slice(1 if correlated else None))

    with pm.Model(coords=rows.coords) as model:
        eta, beta = data(np.zeros(len(rows.bounds))), pt.zeros(0)
        if sample.terms:
            beta = coefficients(rows, named, by_term)
            covariates = pm.Data("covariates", rows.covariates, dims=("patient", "term"))
            if frailty and rows.entry is not None:
                # The frailties' prior depends on η, and PyMC redraws what depends on a pm.Data.
                covariates = data(rows.covariates)
            eta = covariates @ beta
        for grouping, rows_of, coded in zip(groupings, sample_of(rows).groups, codes, strict=True):
            eta += group_effects(grouping, *rows_of, named, correlated=correlated, codes=coded)

        own = {name: named[name] for name in for_baseline if name in named}
        if baseline == "spline":
            curve = spline_baseline(rows, knots=knots, priors=own)
        else:
            curve = step_baseline(rows, priors=own, every_candidate=flat)

        r = variable("r", named["r"], positive=True) if fixed_r is None else data(fixed_r)
        if frailty:
            # Those who are still event-free at entry are less frail: the rate is 1 / r + V there.
            prior = pm.Gamma.dist(1 / r, pt.exp(r * hazard_at_entry(curve, eta, r)) / r)
            eta, r = eta + pt.log(variable("frailty", prior, ("patient",))), 0
        DoublyCensored(
            "onset", eta, curve, r, rows.window, observed=rows.bounds, dims=("patient", "bound")
        )
        if fixed_r is not None and (variates is not None or rows.weights is not None):
            name, own_rows = (
                ("review_design", sample) if variates is None else ("unlabeled", variates.sample)
            )
            smooth = baseline == "spline"
            evidence = cohort_factor(own_rows, fixed_r, variates, power, smooth, with_effects=True)
            add_factor(name, evidence, beta, curve, [model[f"{g.name}_effect"] for g in groupings])
    guard_observed(model)
    return Specification(model, sample, rows, symbolic_of(curve).bases, fixed_r, evidence, codes)


def _named_priors(priors: Priors, baseline: str) -> dict[str, Any]:
    if not isinstance(priors, str | Mapping | None):
        raise DataError("priors must map names to distributions: {'beta': pm.Normal.dist(0, 1)}.")
    if not isinstance(priors, str):
        return dict(priors or {})
    check_choice("priors", priors, ("weak", "flat"))
    if priors == "weak":
        return {}
    if baseline == "jumps":
        return {"beta": pm.Flat.dist(), "jumps": pm.HalfFlat.dist()}
    return {"beta": pm.Flat.dist(), "intercept": pm.Flat.dist(), "slopes": pm.HalfFlat.dist()}


def _check_combination(
    r: float | None, semi_supervised: bool, frailty: bool, auxiliary: str | Sequence[str]
) -> None:
    if semi_supervised and r is None:
        raise DataError(
            "semi_supervised=True needs a fixed r, because its factor is built on the NPMLE at "
            "that r. Estimate r from the labeled rows first, then fix it."
        )
    if frailty and r == 0:
        raise DataError("At r = 0 every frailty is 1. Use r > 0, or frailty=False.")
    if auxiliary and not semi_supervised:
        raise DataError("auxiliary columns are used only with semi_supervised=True.")
