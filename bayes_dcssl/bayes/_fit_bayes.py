"""Sampling the model that a formula describes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.bayes._bayes_result import BayesFit
from bayes_dcssl.bayes.model._build import Priors, specify
from bayes_dcssl.bayes.posterior._groups import with_new_groups
from bayes_dcssl.bayes.posterior._model import PosteriorModel
from bayes_dcssl.bayes.posterior._trace import COEFFICIENTS
from bayes_dcssl.bayes.predictor._data import PredictorFunction
from bayes_dcssl.bayes.sampler._nuts import run_nuts
from bayes_dcssl.bayes.sampler._tables import from_formula
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._death import solve_death, warning_about_death
from bayes_dcssl.frequentist._estimators import AugmentedDeathModel
from bayes_dcssl.frequentist.evidence._factor import reviewable
from bayes_dcssl.frequentist.multistate._risks import with_death_risks


def fit_bayes(
    cohort: Cohort,
    formula: str,
    r: Any = 0,
    baseline: str = "spline",
    semi_supervised: bool = False,
    priors: Priors = None,
    seed: int | None = None,
    *,
    frailty: bool = False,
    knots: int = 5,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    correlated: bool = False,
    predictor: PredictorFunction | None = None,
    **sampler: Any,
) -> BayesFit:
    """Sample the posterior of the transformation model.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        The covariates, with any group terms: ``"age + (1 + treatment | site)"``, or nested
        ones: ``"age + (1 | region/site)"``. ``s(bmi)`` is a curve whose smoothness is learned.
    r : float or PyMC distribution
        A value, or a prior such as ``pm.Gamma.dist(2, 2)``.
    baseline : {"spline", "jumps"}
        A monotone spline for log Λ in log t, or the NPMLE's step function.
    semi_supervised : bool
        Let the whole cohort's surrogates tighten the posterior, that of any group effects too.
    priors : mapping, optional
        Distributions made with ``.dist()``, for any of ``beta``, a single term, ``intercept``,
        ``slopes``, ``steepness``, ``jumps``, ``r``, ``smooth_sd`` and ``<group>_sd``.
    seed : int, optional
    frailty : bool
        Write the gamma frailties out as latent variables, rather than integrating them out.
    knots : int
        The spline's interior knots.
    auxiliary, missing
        As in `fit_ssl`.
    correlated : bool
        Let the terms that vary by one grouping column be correlated.
    predictor : callable, optional
        A linear predictor of your own. It takes a `bayes.PredictorData`, makes PyMC variables, and
        returns the whole of η for those patients. It is called again for new patients. The formula
        then only fills its ``covariates`` and ``groups``, and gives the strata and the terms of
        the model of death.
    **sampler
        ``draws=1000``, ``tune=400``, ``chains=4``, ``target_accept``, and the other options of
        ``nutpie.sample`` but ``save_warmup``, ``blocking`` and ``return_raw_trace``. Unless it is
        given, ``target_accept`` is 0.9, and sampling is repeated at 0.99 if a transition diverges.

    Returns
    -------
    BayesFit
    """
    if isinstance(priors, str) and priors == "flat":
        raise DataError(
            "Flat priors can leave the posterior improper, so they serve only fit_map. Leave out "
            "priors=, or widen one: priors={'beta': pm.Normal.dist(0, 100)}."
        )
    spec = specify(
        cohort, formula, r, baseline, semi_supervised, priors,
        frailty=frailty, knots=knots, auxiliary=auxiliary, missing=missing, correlated=correlated,
        predictor=predictor,
    )  # fmt: skip
    deaths = solve_death(spec.sample)
    rng = np.random.default_rng(sampler.pop("random_seed", seed))
    trace, problems = run_nuts(spec.model, rng, partial(from_formula, spec), **sampler)
    if about_death := warning_about_death(deaths, spec.sample.encoder.design):
        problems.append(about_death)
    if (structure := spec.structure) is None:
        trace, name = with_new_groups(trace, spec.sample.encoder.groupings, rng), "beta"
    else:
        trace, name = structure.completed(trace), COEFFICIENTS
    death = AugmentedDeathModel(reviewable(spec.sample), deaths)
    charts = spec.sample.labeled()
    if charts.stretches:
        trace = trace.by_stretch()
    method = "Bayes SSL" if semi_supervised else "Bayes"
    coef, cov = trace.moments(name)
    model = PosteriorModel(
        summary=SampleSummary.of(spec.sample, spec.r),
        labeled=LabeledRows.of(charts.take(np.flatnonzero(charts.records.outcome.counted))),
        method=f"{method} (jumps)" if baseline == "jumps" else method,
        coef=coef,
        cov=cov,
        converged=not problems,
        warning=" ".join(problems) or None,
        trace=trace,
        bases=spec.bases.parts,
        centre=spec.data.centre,
        deaths=LazyList(death, len(spec.bases.parts)),
        predictor=None if structure is None else structure.predictor,
        power=spec.power,
    )
    return BayesFit(with_death_risks(model, charts, unable="This posterior"), spec.model)
