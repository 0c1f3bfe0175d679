"""The semi-supervised factor: the unlabeled cohort as one Gaussian term in a model."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._errors import DataError, check_r
from bayes_dcssl.bayes.model._baselines import Baseline, symbolic_of
from bayes_dcssl.bayes.model._data import data
from bayes_dcssl.bayes.model._inputs import bayes_sample
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist.evidence._factor import GaussianFactor, cohort_factor, reviewable
from bayes_dcssl.frequentist.evidence._tempering import tempering_power


def semi_supervised_factor(
    cohort: Cohort,
    formula: str,
    beta: Any,
    r: float = 0,
    *,
    baseline: Baseline | None = None,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
) -> Any:
    """Add the evidence of the cohort's surrogates to the current model, as ``unlabeled``.

    The factor is the density of the learned control, given the NPMLE and the parameters. With flat
    priors it turns the labeled posterior into the estimate and variance of `fit_ssl`. It needs no
    correct model for the surrogates, and its size does not depend on the number of patients.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        The linear predictor of the model, group terms included.
    beta : tensor
        The coefficients of the formula's common terms.
    r : float
    baseline : Baseline, optional
        Tighten the baseline too. The linear predictor must then use ``ModelData.covariates``.
    auxiliary, missing
        As in `fit_ssl`.
    """
    sample = bayes_sample(cohort, formula, whole_cohort=True, auxiliary=auxiliary, missing=missing)
    theta = pt.as_tensor(beta)
    if theta.ndim != 1 or theta.type.shape[0] not in (None, len(sample.terms)):
        raise DataError(f"beta must have one entry for each of the terms {sample.terms}.")
    variates = ControlVariates(reviewable(sample), check_r(r))
    smooth = None if baseline is None else symbolic_of(baseline).bases.is_spline
    power = tempering_power(sample.labeled(), 0.0)
    evidence = cohort_factor(variates.sample, variates.r, variates, power, smooth)
    return add_factor("unlabeled", evidence, theta, baseline)


def add_factor(
    name: str,
    evidence: GaussianFactor,
    theta: Any,
    baseline: Baseline | None,
    effects: Sequence[Any] = (),
) -> Any:
    if baseline is not None and evidence.contrasts.size:
        h = baseline.log_cumulative(evidence.times, stratum=evidence.strata)
        theta = pt.concatenate([theta, data(evidence.contrasts.T) @ h])
    if effects:
        every = pt.concatenate([effect.ravel() for effect in effects])
        theta = pt.concatenate([theta, every[data(evidence.effects)]])
    gap = theta - data(evidence.estimate)
    logp = (gap * (data(evidence.slope) - data(evidence.precision / 2) @ gap)).sum()
    return pm.Potential(name, logp)
