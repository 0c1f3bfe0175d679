"""The supervised fit."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    check_choice,
    check_r,
    listing,
    warn,
)
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.formula._identifiability import warn_of_ties
from bayes_dcssl.data.sample._dependence import check_proportional
from bayes_dcssl.data.sample._labeled import LabeledRows, not_saved
from bayes_dcssl.data.sample._prepare import prepare
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._baselines import StratumEstimate
from bayes_dcssl.frequentist._death import solve_death, warning_about_death
from bayes_dcssl.frequentist._diagnostics import warn_of_thin_terms
from bayes_dcssl.frequentist._models import NPMLEModel, PatientInfluence
from bayes_dcssl.frequentist._sampling import check_charts
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist.influence._small_sample import sandwich_correction
from bayes_dcssl.frequentist.multistate._risks import with_death_risks
from bayes_dcssl.frequentist.npmle._solution import ALGORITHMS, Solution


class NPMLEFit(StepFit):
    """The nonparametric maximum likelihood estimate from the labeled rows.

    Attributes
    ----------
    loglik : float
        The maximised log-likelihood; with weights, they are scaled to mean 1.
    """

    def __init__(self, model: NPMLEModel) -> None:
        super().__init__(model)
        self._model: NPMLEModel = model
        self.loglik = model.loglik

    @property
    def influence(self) -> pd.DataFrame:
        """The paper's ξ: one row for each labeled patient, n times their pull on the estimate."""
        if (own := self._model.influence) is None:
            raise not_saved("influence")
        return pd.DataFrame(own.values, own.index, self._terms, copy=True)

    @property
    def model_se(self) -> pd.Series:
        """Standard errors from the inverse information, which trust the whole model."""
        if self._model.model_cov is None:
            raise _no_model_variance()
        return pd.Series(np.sqrt(np.diag(self._model.model_cov)), self._terms, name="se")


def fit_npmle(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    algorithm: str = "newton",
    *,
    variance: str = "sandwich",
    missing: str = "raise",
) -> NPMLEFit:
    """Fit the transformation model to the labeled rows by nonparametric maximum likelihood.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        The covariates, such as ``"age + sex * race"``, or ``"1"`` for none. ``strata(site)`` gives
        each site a baseline of its own.
    r : float
        0 for proportional hazards, 1 for proportional odds, or any value that is not negative.
    algorithm : {"newton", "em"}
        Both reach the same optimum; Newton's method is much faster.
    variance : {"sandwich", "model"}
        The paper's variance from the influence function, or the inverse information.
    missing : {"raise", "drop", "indicator"}
        What to do with rows that lack a covariate. Dropped rows are counted in a warning.
        "indicator" keeps them, here and in prediction: a blank takes the median or the reference
        level, and a term such as ``missing(bmi)`` says how such patients differ.

    Returns
    -------
    NPMLEFit
    """
    r = check_r(r)
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_choice("variance", variance, ("sandwich", "model"))
    sample = prepare(cohort, formula, missing=missing)
    if variance == "model" and sample.weights is not None:
        raise _no_model_variance()
    if variance == "model" and sample.records.cluster is not None:
        raise _no_model_variance("cluster=")
    check_charts(cohort, sample.encoder)
    solution, deaths = solve(sample, r, algorithm), solve_death(sample)
    return supervised_fit(sample, solution, deaths, "NPMLE", variance == "model")


def solve(sample: Sample, r: float, algorithm: str = "newton") -> Solution:
    """The NPMLE for a sample of labeled rows, with a warning if it is in doubt."""
    check_proportional(sample.records, r)
    warn_of_ties(sample.records.outcome)
    solution = Solution.of(LabeledRows.of(sample), r, algorithm=algorithm)
    if not solution.converged:
        advice = "Try algorithm='newton'." if algorithm == "em" else "Try fewer terms or a lower r."
        warn_of_failure(sample.terms, solution.unbounded, solution.iterations, advice)
    else:
        warn_of_thin_terms(sample, solution)
    return solution


def warn_of_failure(terms: list[str], unbounded: Mask, iterations: int, advice: str) -> None:
    if unbounded.any():
        message = (
            f"Separation: {listing(np.array(terms, dtype=object)[unbounded])} has no finite "
            "estimate, as when a category has no events, so its value means nothing and it has no "
            "interval. Merge categories, remove the term, or use fit_bayes, whose prior bounds it."
        )
    else:
        message = (
            f"The fit did not converge in {iterations:,} iterations, so the baseline and the "
            f"terms {listing(terms)} are in doubt. {advice}"
        )
    warn(message, ConvergenceWarning)


def supervised_fit(
    sample: Sample,
    solution: Solution,
    deaths: Solution | None,
    method: str,
    model_based: bool = False,
) -> NPMLEFit:
    dfbeta = solution.dfbeta
    cov = solution.model_covariance if model_based else solution.design.covariance(dfbeta)
    make = partial(StratumEstimate.supervised, solution, deaths, model_based=model_based)
    model = NPMLEModel(
        SampleSummary.of(sample, solution.r), LabeledRows.of(sample), method, solution.coef, cov,
        solution.converged, None, LazyList(make, sample.encoder.n_strata), solution.loglik,
        solution.model_covariance if sample.weights is None else None,
        PatientInfluence(sample.records.frame.index, len(dfbeta) * dfbeta),
        small_sample=None if model_based else sandwich_correction(solution),
    )  # fmt: skip
    warning = warning_about_death(deaths, sample.encoder.design)
    return NPMLEFit(with_death_risks(model.with_warnings(solution.unbounded, warning), sample))


def _no_model_variance(option: str = "label_probability") -> DataError:
    return DataError(
        f"Model-based standard errors cannot honour {option}. Use the default, variance='sandwich'."
    )
