"""Fitting the illness-death model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._errors import (
    DataWarning,
    check_choice,
    check_count,
    warn,
)
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._prepare import prepare
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._diagnostics import check_sampling, warn_of_few_onsets
from bayes_dcssl.frequentist.evidence._factor import reviewable
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.illness_death._diagnostics import (
    check_cohort,
    check_histories,
    check_options,
    doubt_about,
    summary_of,
)
from bayes_dcssl.illness_death._models import Layout, NormalModel, SampledIllnessDeathModel
from bayes_dcssl.illness_death._result import IllnessDeathFit, IllnessDeathPosterior
from bayes_dcssl.illness_death.estimation._augmented import augmented
from bayes_dcssl.illness_death.estimation._evidence import Evidence
from bayes_dcssl.illness_death.estimation._problem import Problem
from bayes_dcssl.illness_death.estimation._supervised import Estimate, estimate
from bayes_dcssl.illness_death.likelihood._parameters import DEATH, ONSET, Parameters

METHODS = {"mle": "MLE", "ssl": "SSL", "bayes": "Bayes", "bayes-ssl": "Bayes SSL"}


def fit_illness_death(
    cohort: Cohort,
    formula: str,
    *,
    method: str | None = None,
    auxiliary: str | Sequence[str] = (),
    missing: str = "raise",
    knots: int | None = None,
    seed: int | None = None,
    priors: Mapping[str, Any] | None = None,
    correlated: bool = False,
    **sampler: Any,
) -> IllnessDeathFit:
    """Fit onset, death without it and death after it, where deaths may follow the last visit.

    Each of the three has proportional hazards, with the formula's terms and a smooth baseline. An
    onset between the last visit and death is unseen, and the likelihood allows for it.

    Parameters
    ----------
    cohort : Cohort
        With ``death=``, and best with ``deaths_known_until=``.
    formula : str
        As in `fit_npmle`. A posterior may also have group terms, which act on all three hazards.
    method : {"mle", "ssl", "bayes", "bayes-ssl"}, optional
        Maximum likelihood or the posterior, from the charts alone or with everyone's surrogates and
        deaths. By default "ssl" if the cohort has surrogates, and otherwise "mle".
    auxiliary, missing
        As in `fit_ssl`.
    knots : int, optional
        Each baseline's interior knots. At 0 it is Weibull. By default they grow with the events.
    seed : int, optional
    priors : mapping, optional
        For a posterior's ``beta``, ``beta_death``, ``<group>_sd``, ``<group>_death_sd`` and
        ``<group>_after_onset_sd``.
    correlated, **sampler
        For a posterior, as in `fit_bayes`.

    Returns
    -------
    IllnessDeathFit

    References
    ----------
    Joly, Commenges, Helmer and Letenneur (2002), Biostatistics 3, 433-443.
    """
    records = records_of(cohort)
    method = ("ssl" if records.surrogates else "mle") if method is None else method
    check_choice("method", method, METHODS)
    with_codes, sampled = method.endswith("ssl"), method.startswith("bayes")
    own = {"priors": priors, "correlated": correlated}
    check_options(method, [*sampler, *filter(own.get, own)], auxiliary, bool(records.surrogates))
    if knots is not None:
        check_count("knots", knots, 0)
    check_cohort(records)
    options: Any = {"auxiliary": auxiliary, "missing": missing, "groups": sampled}
    sample = prepare(cohort, formula, whole_cohort=with_codes, **options).for_augmentation()
    sample = reviewable(sample)
    charts = sample.labeled()
    histories, design = check_histories(charts), sample.encoder.design
    labeled = replace(LabeledRows.of(charts), histories=histories)
    parameters = Parameters.place(histories, labeled.encoded.stratum, len(sample.terms), knots)
    problem = replace(Problem.of(parameters, labeled, design), held=sampled)
    # These matrices are small, and threads that wait on each other make them many times slower.
    with threadpool_limits(1, "blas"):
        fit = estimate(problem)
        alone = _for_factor(fit, sample, labeled) if sampled else fit
        best = _with_codes(alone, sample)
    if best is None:
        sample, method = charts, {"ssl": "mle"}.get(method, method.removesuffix("-ssl"))
    layout = Layout(parameters, problem.centre, _overall_ratio(problem))
    known = summary_of(sample, histories), labeled, f"Illness-death {METHODS[method]}"
    if not sampled:
        return _normal_fit(known, layout, best or fit)

    with quiet_backend():
        from bayes_dcssl.illness_death._posterior import build, sample_posterior

    evidence = Evidence.of(alone, best) if best is not None or labeled.unequal else None
    graph = build(fit, sample.encoder, evidence, priors, correlated)
    trace, problems = sample_posterior(graph, sample.encoder, seed, sampler)
    doubt = " ".join(problems) or None
    model = SampledIllnessDeathModel(
        *known, *trace.moments("beta"), not doubt, doubt, trace, layout
    )
    return IllnessDeathPosterior(model, graph)


def _normal_fit(
    known: tuple[SampleSummary, LabeledRows, str], layout: Layout, fit: Estimate
) -> IllnessDeathFit:
    own, covariance = layout.parameters.coefficients[ONSET], fit.influence.covariance
    of_onset = fit.theta[own], covariance[np.ix_(own, own)]
    doubt = doubt_about(fit, known[0].encoder.design.terms)
    model = NormalModel(*known, *of_onset, not doubt, doubt, layout, fit.theta, covariance)
    return IllnessDeathFit(model.with_warnings(fit.unbounded, None))


def _with_codes(fit: Estimate, sample: Sample) -> Estimate | None:
    """None if there is no unlabeled patient, or they cannot be used."""
    if len(sample.records.labeled) == len(sample.covariates):
        return None
    check_sampling(sample.records, sample.terms, sample.covariates)
    warn_of_few_onsets(sample)
    found = augmented(fit, ChartModel(sample.records, sample.auxiliary), sample.encoded)
    if found is None:
        warn(
            "The cohort could not be made to improve on these charts, as when they have few events "
            "for the model. This is the fit to the charts alone.",
            DataWarning,
        )
    return found


def _for_factor(fit: Estimate, sample: Sample, labeled: LabeledRows) -> Estimate:
    """The estimate on which a posterior's factor is built, if it needs one.

    Its group effects are held only loosely, so that the posterior can learn their spread.
    """
    groupings, has_cohort = sample.encoder.groupings, len(labeled.index) < len(sample.covariates)
    if not (groupings and (has_cohort or labeled.unequal)):
        return fit
    sizes = [np.sqrt(np.mean(varying**2, axis=0)) for _, varying in labeled.groups]
    spreads = [
        np.ones((3, len(g.levels), 1)) / np.where(x > 0, x, 1)
        for g, x in zip(groupings, sizes, strict=True)
    ]
    problem = Problem.of(fit.problem.parameters, labeled, sample.encoder.design, spreads)
    return estimate(replace(problem, held=True))


def _overall_ratio(problem: Problem) -> Floats:
    """The mean over the deaths after a known onset, as a contrast of the parameters."""
    histories, parameters = problem.histories, problem.parameters
    shares, out = problem.weights * (histories.ill & histories.died), np.zeros(parameters.size)
    shares = shares / shares.sum()
    for k, basis in enumerate(parameters.death):
        own = np.flatnonzero((shares > 0) & (problem.patients.stratum == k))
        rows = np.hstack([problem.seen.covariates[own], basis.matrix(histories.end[own])])
        out[parameters.places(k)[DEATH:]] += np.outer([-1, 1], shares[own] @ rows)
    return out
