"""A model's priors on their own: draws from them, and their density at the posterior's draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._graphs import at_draws, substitute, uncompiled
from bayes_dcssl.bayes.posterior._groups import with_new_groups
from bayes_dcssl.bayes.posterior._model import PosteriorModel

# The potentials that hold data: the codes' evidence, and the design of the review.
_OF_COHORT = ("unlabeled", "review_design")


def prior_model(fitted: PosteriorModel, model: Any, seed: int | None) -> PosteriorModel:
    """The fitted model with as many draws from the priors of its PyMC `model`."""
    trace, groupings = fitted.trace, fitted.summary.encoder.groupings
    evidence = _evidence(fitted, model)
    own = [x.name for x in [*model.potentials, *model.observed_RVs] if x not in evidence]
    if others := [name for name in own if name != "onset"]:
        raise DataError(
            f"Draws from the priors would ignore the predictor's {listing(others)}. Write it as "
            "the distribution of a variable."
        )
    wanted = [*(x for x in model.free_RVs if x.name != "frailty"), *model.deterministics]
    # Groups' effects that do not agree with their codes owe nothing to them.
    agreements = [model.named_vars.get(f"{g.name}_agreement") for g in groupings]
    apart = {x: pt.zeros_like(x.owner.inputs[0]) for x in agreements if evidence and x is not None}
    rng = np.random.default_rng(seed)
    draw = uncompiled([], substitute(wanted, apart), int(rng.integers(2**31)))
    try:
        each = zip(*(draw() for _ in range(trace.size)), strict=True)
    except NotImplementedError:
        raise DataError("A flat prior has no draws. Give every variable a proper one.") from None
    draws = {
        x.name: np.reshape(values, (*trace.shape, *values[0].shape))
        for x, values in zip(wanted, each, strict=True)
    }
    if "jumps" in draws:  # their vague gamma prior underflows
        draws["jumps"] = np.maximum(draws["jumps"], TINY)
    trace = replace(trace, draws=draws, diagnostics={})
    if fitted.predictor is None:
        trace = with_new_groups(trace, groupings, rng)
    return replace(fitted, trace=trace)


def log_densities(fitted: PosteriorModel, model: Any) -> dict[str, dict[str, Floats]]:
    """By chain and draw, each term of the ``log_prior``, and the cohort's ``log_likelihood``.

    A variable for each group or patient is part of the model and no assumption about its
    parameters, so it is left out, as is usual in power-scaling.
    """
    trace, evidence = fitted.trace, _evidence(fitted, model)
    latent = {"patient", "smooth_term", *(g.name for g in fitted.summary.encoder.groupings)}
    top = [x for x in model.free_RVs if not latent & set(trace.dims.get(x.name, ()))]
    priors = {x.name: pm.logp(x, x, warn_rvs=False) for x in top}
    priors |= {x.name: x for x in model.potentials if x not in evidence}
    data = {x.name: x for x in evidence}
    for x in model.observed_RVs:
        if x.name != "onset":
            data[x.name] = pm.logp(x, model.rvs_to_values[x], warn_rvs=False)
    draws = {rv: trace.pooled(rv.name) for rv in model.free_RVs}
    out = {}
    for group, terms in {"log_prior": priors, "log_likelihood": data}.items():
        values = at_draws([x.sum() for x in terms.values()], draws, trace.size)
        out[group] = {name: x.reshape(trace.shape) for name, x in zip(terms, values, strict=True)}
    return out


def _evidence(fitted: PosteriorModel, model: Any) -> list[Any]:
    codes = [f"{g.name}_codes" for g in fitted.summary.encoder.groupings if not fitted.predictor]
    return [x for x in model.potentials if x.name in (*_OF_COHORT, *codes)]
