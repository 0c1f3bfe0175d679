"""Sampling the model that a formula describes, or finding its mode."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from bayes_dcssl._support._arrays import Floats, Mask
from bayes_dcssl._support._errors import ConvergenceWarning, DataError, check_r, suggestion
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.bayes._blocks import KNOTS
from bayes_dcssl.bayes._build import Priors, Specification, specify
from bayes_dcssl.bayes._compat import quiet_backend
from bayes_dcssl.bayes._density import Density
from bayes_dcssl.bayes._hazard import HazardModel
from bayes_dcssl.bayes._imputed import imputed_cohort
from bayes_dcssl.bayes._inputs import PredictorFunction
from bayes_dcssl.bayes._posterior import PosteriorModel
from bayes_dcssl.bayes._results import BayesFit, MAPFit, MAPModel
from bayes_dcssl.bayes._sampler import from_formula, run_nuts
from bayes_dcssl.bayes._trace import COEFFICIENTS, Trace, with_new_groups
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.design._sample import LabeledRows, SampleSummary
from bayes_dcssl.frequentist._controls import AugmentedDeathModel
from bayes_dcssl.frequentist._death_risks import with_death_risks
from bayes_dcssl.frequentist._fits import warn_of_failure
from bayes_dcssl.frequentist._models import (
    StratumEstimate,
    death_alone,
    solve_death,
    warning_about_death,
)
from bayes_dcssl.numerics._newton import floored_inverse
from bayes_dcssl.prediction._baselines import SplineBaseline, StepBaseline, StepBasis, choose_nodes

# The pilot's draws must span the posterior, so it has so many for each parameter, within limits.
_PILOT_FOR_EACH, _PILOT_DRAWS, _PILOT_TUNE = 8, (200, 1_000), 250

# L-BFGS stalls when its memory of the curvature goes stale, and a restart clears it. This only
# bounds a search that keeps gaining.
_RESTARTS = 10
# A restart that gains less log-density than this has nothing left to find.
_LEAST_GAIN = 1e-8
# Hundreds of jumps need a longer memory and line search than SciPy's defaults. The test on the
# function's value is off, because it stops long before the gradient is small.
_LBFGS = {"maxiter": 5000, "maxcor": 30, "maxls": 100, "ftol": 0.0, "gtol": 1e-8}
# Newton's steps after L-BFGS. Each doubles the correct digits, so this many is ample.
_POLISHES = 5
# Squared distances to the mode, in standard errors: where rounding ends the polishing, and what
# counts as converged (1e-5 of a standard error).
_POLISHED, _CONVERGED = 1e-16, 1e-10
# A step may lose this much log-density, which is the rounding of a sum over the patients.
_ROUNDING = 1e-9
# Steps of central differences, near the cube root of the machine's precision, where their
# truncation and rounding errors balance.
_GRADIENT_STEP, _VALUE_STEP = 1e-5, 1e-6
# A floor for the curvature, so that a flat direction gets a huge variance and not an infinite one.
_LEAST_CURVATURE = 1e-12
# A variance per SD of the covariate, net of collinearity, that only separation gives: an SE of 30.
_UNBOUNDED = 1e3
# Keeps the logarithm of a squared variable finite at zero, and its exponential from underflowing.
_LEAST_SQUARE = 1e-200
# A jump that is a smaller share of Λ than this is one that the optimiser has driven to zero.
_LEAST_JUMP = 1e-10
# `baseline` shows a spline at every so many points of its grid: 65 rows, which plot as a curve.
_GRID_STRIDE = 16
ValueAndGradient = Callable[[Floats], tuple[float, Floats]]


# --- Sampling the model that a formula describes.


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
    knots: int = KNOTS,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    correlated: bool = False,
    predictor: PredictorFunction | None = None,
    cumulative_hazard: PredictorFunction | None = None,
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
    cumulative_hazard : callable, optional
        A whole model of your own. It is called as a `predictor` is, and returns a function from a
        tensor of times, one a patient, to their cumulative hazards. It may build on
        ``bayes.spline_baseline(data)``, which gives each stratum its own curve.
    **sampler
        ``draws=1000``, ``tune=400``, ``chains=4``, ``target_accept``, and the other options of
        ``nutpie.sample`` but ``save_warmup``, ``blocking`` and ``return_raw_trace``. Unless it is
        given, ``target_accept`` is 0.9, and sampling is repeated at 0.99 if a transition diverges.
        ``nuts_sampler="pymc"``, ``"numpyro"`` or ``"blackjax"`` goes through ``pm.sample``, with
        its options and ``tune=1000``.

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
        predictor=predictor, cumulative_hazard=cumulative_hazard,
    )  # fmt: skip
    spec, deaths = _after_pilot(spec), solve_death(spec.sample)
    rng = np.random.default_rng(sampler.pop("random_seed", seed))
    trace, problems = run_nuts(spec.model, rng, partial(from_formula, spec), **sampler)
    if about_death := warning_about_death(deaths, spec.sample.encoder.design):
        problems.append(about_death)
    death = AugmentedDeathModel(spec.sample.reviewable(), deaths)
    model = replace(
        _fitted(spec, trace, rng),
        converged=not problems,
        warning=" ".join(problems) or None,
        deaths=LazyList(death, len(spec.bases.parts)),
    )
    if isinstance(model, HazardModel):
        model.check_draws()
    return BayesFit(with_death_risks(model, spec.sample.labeled(), call="fit_bayes"), spec.model)


def build_model(
    cohort: Cohort,
    formula: str,
    r: Any = 0,
    baseline: str = "spline",
    semi_supervised: bool = False,
    priors: Priors = None,
    *,
    frailty: bool = False,
    knots: int = KNOTS,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    correlated: bool = False,
    predictor: PredictorFunction | None = None,
    cumulative_hazard: PredictorFunction | None = None,
) -> Any:
    """The ``pm.Model`` that `fit_bayes` samples. The arguments are those of `fit_bayes`.

    To give the codes to a model of your own, it first makes a short run on the charts.
    """
    spec = specify(
        cohort, formula, r, baseline, semi_supervised, priors,
        frailty=frailty, knots=knots, auxiliary=auxiliary, missing=missing, correlated=correlated,
        predictor=predictor, cumulative_hazard=cumulative_hazard,
    )  # fmt: skip
    return _after_pilot(spec).model


def _after_pilot(spec: Specification) -> Specification:
    """With any imputed codes. The seed is fixed, so that the model depends on the data alone."""
    if spec.imputed is None:
        return spec
    assert spec.structure is not None
    size = (
        sum(x[0].size for x in spec.structure.predictor.reference.values()) + spec.bases.edges[-1]
    )
    draws = int(np.clip(_PILOT_FOR_EACH * size, *_PILOT_DRAWS)) // 2
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        trace, _ = run_nuts(
            spec.model, rng, draws=draws, tune=_PILOT_TUNE, chains=2, target_accept=0.9
        )
    imputed = imputed_cohort(spec.sample, _fitted(spec, trace, rng).posterior, spec.power)
    return replace(spec, imputed=imputed, power=imputed.power)


def _fitted(spec: Specification, trace: Trace, rng: np.random.Generator) -> PosteriorModel:
    """The draws as a model, as yet with no death and no warning."""
    if (structure := spec.structure) is None:
        trace, name = with_new_groups(trace, spec.sample.encoder.groupings, rng), "beta"
    else:
        trace, name = structure.completed(trace), COEFFICIENTS
    charts, predictor = spec.sample.labeled(), structure.predictor if structure else None
    if charts.episodes:
        trace = trace.by_episode()
    method = "Bayes SSL" if spec.semi_supervised else "Bayes"
    coef, cov = trace.moments(name)
    return (HazardModel if predictor and predictor.is_hazard else PosteriorModel)(
        summary=SampleSummary.of(spec.sample, spec.r),
        labeled=LabeledRows.of(charts.take(np.flatnonzero(charts.records.outcome.counted))),
        method=method if spec.bases.is_spline else f"{method} (jumps)",
        coef=coef,
        cov=cov,
        converged=True,
        warning=None,
        trace=trace,
        bases=spec.bases.parts,
        centre=spec.data.centre,
        deaths=[],
        predictor=predictor and replace(predictor, splines=None),
        power=spec.power,
    )


# --- The mode of the PyMC model.


def fit_map(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    baseline: str = "jumps",
    priors: Priors = "flat",
    *,
    start: Mapping[str, Any] | None = None,
    knots: int = KNOTS,
    missing: str = "raise",
) -> MAPFit:
    """Maximise the PyMC model's log-density. With the defaults, the mode is the NPMLE.

    Parameters
    ----------
    cohort, formula, r, baseline, knots, missing
        As in `fit_bayes`, but with a fixed r and no group or smooth terms.
    priors : "flat", "weak" or mapping
        "weak" gives the default priors of `fit_bayes`. With proper priors the mode is that of the
        unconstrained variables, such as the log jumps.
    start : mapping, optional
        Starting values by variable, such as ``{"beta": [3, -3]}``.

    Returns
    -------
    MAPFit
        Its covariance is the inverse curvature at the mode.
    """
    r = check_r(r)
    flat = isinstance(priors, str) and priors == "flat"
    spec = specify(
        cohort, formula, r, baseline, False, priors, knots=knots, missing=missing, call=["fit_map"]
    )
    model, bases, terms = spec.model, spec.bases, spec.sample.terms
    _set_start(model, start or {}, int(bases.edges[-1]) if flat and baseline == "jumps" else None)
    with quiet_backend():
        density = Density(model, jacobian=not flat)
        evaluate = density.compile()

    # A flat prior lets a jump or a slope end on zero, which is at infinity in its logarithm but an
    # ordinary optimum in its square root. The other variables are scaled to like curvature.
    root = np.zeros(len(density.start), dtype=bool)
    scale = np.full(len(root), len(spec.data.bounds) ** -0.5)
    if baseline == "jumps":
        scale[density.slices["jumps"]] = 1.0
    root[density.slices["jumps" if baseline == "jumps" else "slopes"]] = flat
    to_x, objective = _reparametrise(evaluate, root, scale)
    y, covariance, converged, iterations = _minimise(objective, root * 1.0)

    def estimates(ys: Floats) -> Floats:
        values = density.expand(to_x(ys))
        if bases.is_spline:
            coef = np.concatenate([values["intercept"][..., None], values["slopes"]], axis=-1)
        else:
            coef = values["jumps"]
        return np.hstack([values.get("beta", ys[:, :0]), coef.reshape(len(ys), -1)])

    with quiet_backend():
        at_mode = estimates(y[None])[0]
        nudge = _VALUE_STEP * np.eye(len(y))
        jacobian = (estimates(y + nudge) - estimates(y - nudge)).T / (2 * _VALUE_STEP)
    covariance = jacobian @ covariance @ jacobian.T
    p = len(terms)
    z = spec.data.covariates / spec.data.scale
    inflation = np.diag(np.linalg.inv(z.T @ z / len(z)))
    unbounded = np.diag(covariance)[:p] * spec.data.scale**2 > _UNBOUNDED * inflation
    if unbounded.any() or not converged:
        converged = False
        warn_of_failure(terms, unbounded, iterations, "Try another start, or priors='weak'.")

    deaths = solve_death(spec.sample)
    strata, splines = [], []
    for k, (basis, span) in enumerate(zip(bases.parts, bases.spans, strict=True)):
        own = np.r_[:p, p + span.start : p + span.stop]
        parts = spec.data.centre, at_mode[own[p:]], covariance[np.ix_(own, own)]
        if bases.is_spline:
            splines.append(SplineBaseline(basis, *parts))
            curve = splines[-1].steps(np.exp(basis.grid[1:-1:_GRID_STRIDE]) - basis.shift)
        else:
            curve = _step_curve(basis, *parts)
        strata.append(StratumEstimate(curve, death_alone(deaths, k)))
    mode = MAPModel(
        SampleSummary.of(spec.sample, r), LabeledRows.of(spec.sample), "MAP", at_mode[:p],
        covariance[:p, :p].copy(), converged, None, strata, -objective(y)[0], splines or None,
    )  # fmt: skip
    about_death = warning_about_death(deaths, spec.sample.encoder.design)
    mode = mode.with_warnings(unbounded, about_death)
    return MAPFit(with_death_risks(mode, spec.sample, call="fit_map"))


def _set_start(model: Any, start: Mapping[str, Any], n_flat_jumps: int | None) -> None:
    variables = {rv.name: rv for rv in model.free_RVs}
    default = {"jumps": 1 / n_flat_jumps} if n_flat_jumps else {}
    for name, value in (default | dict(start)).items():
        if name not in variables:
            raise DataError(f"The model has no variable {name!r}. {suggestion(name, variables)}")
        shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ())]
        try:
            model.set_initval(variables[name], np.broadcast_to(value, shape).astype(float))
        except ValueError:
            raise DataError(f"start[{name!r}] must be a number or have shape {shape}.") from None


def _reparametrise(
    evaluate: ValueAndGradient, root: Mask, scale: Floats
) -> tuple[Callable[[Floats], Floats], ValueAndGradient]:
    """x as a function of y, and the negative log-density in y."""

    def to_x(y: Floats) -> Floats:
        return np.where(root, np.log(y**2 + _LEAST_SQUARE), scale * y)

    def objective(y: Floats) -> tuple[float, Floats]:
        value, gradient = evaluate(to_x(y))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(y)
        return -value, -gradient * np.where(root, 2 * y / (y**2 + _LEAST_SQUARE), scale)

    return to_x, objective


def _minimise(objective: ValueAndGradient, y: Floats) -> tuple[Floats, Floats, bool, int]:
    """L-BFGS, then steps with a finite-difference Hessian to reach the last digits."""
    iterations, value = 0, np.inf
    for _ in range(_RESTARTS):
        result = optimize.minimize(objective, y, jac=True, method="L-BFGS-B", options=_LBFGS)
        gain = value - result.fun
        y, value = result.x, result.fun
        iterations += result.nit
        if not gain > _LEAST_GAIN:
            break
    nudges = _GRADIENT_STEP * np.eye(len(y))
    hessian = np.array([objective(y + e)[1] - objective(y - e)[1] for e in nudges])
    hessian /= 2 * _GRADIENT_STEP
    covariance = floored_inverse((hessian + hessian.T) / 2, _LEAST_CURVATURE)
    for _ in range(_POLISHES):
        value, gradient = objective(y)
        step = covariance @ gradient
        if gradient @ step < _POLISHED or not objective(y - step)[0] <= value + _ROUNDING:
            break
        y = y - step
    return y, covariance, bool(np.isfinite(value) and gradient @ step < _CONVERGED), iterations


def _step_curve(
    basis: StepBasis, centre: Floats, jumps: Floats, covariance: Floats
) -> StepBaseline:
    """The curve on the jumps that are not zero. `covariance` is that of (β, jumps)."""
    p = len(centre)
    cumulative = np.cumsum(jumps)
    support = np.flatnonzero(jumps > _LEAST_JUMP * cumulative)
    nodes = choose_nodes(len(support))
    change = np.zeros((p + len(nodes), p + len(jumps)))
    change[:p, :p] = np.eye(p)
    at = support[nodes, None]
    change[p:, p:] = (np.arange(len(jumps)) <= at) / cumulative[at]
    h = np.log(cumulative[support])
    covariance = change @ covariance @ change.T
    return StepBaseline(basis.times[support], h, basis.infinite_from, centre, nodes, covariance)
