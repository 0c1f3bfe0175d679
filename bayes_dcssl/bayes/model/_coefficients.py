"""The formula's coefficients as part of a PyMC model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._inputs import ModelData, sample_of
from bayes_dcssl.bayes.model._priors import Softplus, variable
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.frequentist._beta_prior import beta_covariance
from bayes_dcssl.frequentist.npmle._penalised import Block


def coefficients(rows: ModelData, priors: Mapping[str, Any], by_term: Mapping[str, Any]) -> Any:
    """β, with the default prior for each term that is given no other."""
    design, scale = sample_of(rows).encoder.design, rows.scale
    terms, free = design.terms, np.flatnonzero(design.unpenalised).tolist()

    def block(name: str, dim: str, own: list[int]) -> Any:
        if (prior := priors.get("beta")) is None:
            among = np.searchsorted(free, own)
            root = np.linalg.cholesky(_covariance(design, rows, free)[np.ix_(among, among)])
            prior = pm.MvNormal.dist(data(np.zeros(len(own))), chol=data(root))
        return variable(name, prior, (dim,), scale=scale[own])

    if not by_term and not design.smooths:
        return block("beta", "term", free)
    beta = data(np.zeros(len(terms)))
    if others := [j for j in free if terms[j] not in by_term]:
        pm.modelcontext(None).add_coord("other_term", [terms[j] for j in others])
        beta = beta[data(others)].set(block("beta_other", "other_term", others))
    for term, prior in by_term.items():
        j = terms.index(term)
        beta = beta[data(j)].set(variable(f"beta_{j}", prior, scale=scale[j]))
    if design.smooths:
        places = [place for own in design.smooths.values() for place in own]
        beta = beta[data(places)].set(_curves(design, rows, priors))
    return pm.Deterministic("beta", beta, dims="term")


def _covariance(design: Design, rows: ModelData, free: list[int]) -> Floats:
    """The default prior's covariance, for the coefficients that are `free` of any penalty."""
    terms = [
        replace(term, places=[free.index(j) for j in term.places if j not in term.penalised])
        for term in design.layout()
    ]
    return beta_covariance(rows.covariates[:, free], terms)


def _curves(design: Design, rows: ModelData, priors: Mapping[str, Any]) -> Any:
    """The penalised coefficients, term after term.

    By default, a curve's root mean square distance from a straight line has a mean of 1. The prior
    is exponential, so it favours the line and yet allows a sharp bend.

    Each is sampled in units of its posterior SD given the smoothness, as near as that is known.
    That is non-centred where the data say little and centred where they say much, so that NUTS
    meets no funnel at either end.
    """
    blocks = Block.of_smooths(design, rows.covariates)
    names = [design.terms[j] for block in blocks for j in block.places]
    pm.modelcontext(None).add_coords({"smooth": list(design.smooths), "smooth_term": names})
    if "smooth_sd" in priors:
        sd = variable("smooth_sd", priors["smooth_sd"], ("smooth",), positive=True)
    else:
        default = pm.Exponential.dist(scale=data([block.size**-0.5 for block in blocks]))
        sd = variable("smooth_sd", default, ("smooth",), default_transform=Softplus())
    own = np.repeat(np.arange(len(blocks)), [len(block.places) for block in blocks])
    stretch = pt.sqrt(1 + sd[data(own)] ** 2 * data(curve_information(rows)))
    offset = variable("smooth_offset", pm.Normal.dist(0, stretch), ("smooth_term",))
    return sd[data(own)] * offset / stretch


def curve_information(rows: ModelData) -> Floats:
    """Roughly, the charts' information about each penalised coefficient."""
    sample = sample_of(rows)
    onsets = ~sample.records.outcome.right * (1.0 if rows.weights is None else rows.weights)
    places = [place for own in sample.encoder.design.smooths.values() for place in own]
    return onsets.sum() * rows.scale[places] ** 2
