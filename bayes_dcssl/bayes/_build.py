"""From a formula to a PyMC model, and that model's priors on their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dcssl._support._arrays import TINY, Floats
from bayes_dcssl._support._errors import DataError, check_choice, check_r, listing
from bayes_dcssl.bayes._blocks import (
    KNOTS,
    Baseline,
    check_names,
    coefficients,
    group_effects,
    spline_baseline,
    step_baseline,
    symbolic_of,
    variable,
)
from bayes_dcssl.bayes._compat import guard_observed
from bayes_dcssl.bayes._graphs import at_draws, data, substitute, uncompiled
from bayes_dcssl.bayes._hazard import Intervals
from bayes_dcssl.bayes._imputed import ImputedCohort
from bayes_dcssl.bayes._inputs import (
    OF_COHORT,
    SPLINE,
    ModelData,
    PredictorFunction,
    bayes_sample,
    sample_of,
)
from bayes_dcssl.bayes._likelihood import (
    Cumulative,
    DoublyCensored,
    cumulative_of,
    hazard_at_entry,
    imputed_logp,
    intervals_logp,
    tie_to_labels,
)
from bayes_dcssl.bayes._posterior import Bases, PosteriorModel
from bayes_dcssl.bayes._structure import Structure, inputs_of
from bayes_dcssl.bayes._trace import with_new_groups
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.design._capabilities import (
    IMPUTED,
    OWN_HAZARD,
    POSTERIOR,
    WITH_CODES,
    features_of,
    of_r,
    refuse_unsupported,
)
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._diagnostics import check_sample, warn_of_few_onsets
from bayes_dcssl.frequentist._factor import (
    CodeEffects,
    GaussianFactor,
    code_effects,
    cohort_factor,
    tempering_power,
)

Priors = Mapping[str, Any] | str | None

_BASELINE_PRIORS = {"spline": [*SPLINE], "jumps": ["jumps"]}


# --- From a formula to a PyMC model.


@dataclass(frozen=True)
class Specification:
    """The parts of a model, and what is needed to make sense of its draws.

    `r` is None if it has a prior. The charts' likelihood is raised to `power`. The codes enter as
    normal `evidence` with each grouping's `codes`, or else as `imputed` terms.
    """

    sample: Sample
    r: float | None
    baseline: Callable[[ModelData], Baseline]
    priors: Mapping[str, Any]
    structure: Structure | None
    power: float
    semi_supervised: bool
    frailty: bool
    correlated: bool
    evidence: GaussianFactor | None
    codes: list[CodeEffects | None]
    imputed: ImputedCohort | None = None

    @cached_property
    def data(self) -> ModelData:
        return ModelData(self.sample.labeled(), self.power, scaled=self.imputed is not None)

    @cached_property
    def bases(self) -> Bases:
        if self.structure is not None and self.structure.predictor.is_hazard:
            return self.structure.bases
        with pm.Model(model=None):
            return symbolic_of(self.baseline(self.data)).bases

    @cached_property
    def model(self) -> Any:
        with pm.Model(coords=self.data.coords) as model:
            if self.structure is not None and self.structure.predictor.is_hazard:
                self._add_hazard(self.structure)
            else:
                self._add_transformation()
        tie_to_labels(model)
        guard_observed(model)
        return model

    def _add_hazard(self, structure: Structure) -> None:
        def cumulative(rows: EncodedRows) -> Any:
            return pt.exp(structure.eta(rows))

        structure.add_variables()
        intervals = Intervals.of(self.bases, LabeledRows.of(sample_of(self.data)))
        logp, weights = intervals_logp(intervals, cumulative), self.data.weights
        onset = pm.Potential(
            "onset", logp if weights is None else logp * data(weights), dims="patient"
        )
        if self.imputed is not None:
            self._add_imputed(self.imputed, onset, cumulative)

    def _add_transformation(self) -> None:
        rows, structure, model = self.data, self.structure, pm.modelcontext(None)
        if structure is None:
            # The frailties' prior then depends on η, and PyMC redraws what depends on a pm.Data.
            fixed = self.frailty and rows.entry is not None
            eta, beta = _formula_predictor(rows, self.priors, self.codes, self.correlated, fixed)
        else:
            eta, beta = structure.add_predictor()
        curve = self.baseline(rows)
        r = variable("r", self.priors["r"], positive=True) if self.r is None else data(self.r)
        if self.frailty:
            # Those who are still event-free at entry are less frail: the rate is 1 / r + V there.
            prior = pm.Gamma.dist(1 / r, pt.exp(r * hazard_at_entry(curve, eta, r)) / r)
            eta, r = eta + pt.log(variable("frailty", prior, ("patient",))), 0
        onset = DoublyCensored(
            "onset", eta, curve, r, rows.window, observed=rows.bounds, dims=("patient", "bound")
        )
        if self.evidence is not None:
            groupings = [] if structure else self.sample.encoder.groupings
            effects = [model[f"{g.name}_effect"] for g in groupings]
            name = "unlabeled" if self.semi_supervised else "review_design"
            add_factor(name, self.evidence, beta, curve, effects)
        if self.imputed is not None and structure is not None:
            logp = pm.logp(onset, rows.bounds, warn_rvs=False)
            self._add_imputed(self.imputed, logp, cumulative_of(structure.eta, curve, r))

    def _add_imputed(self, imputed: ImputedCohort, logp: Any, cumulative: Cumulative) -> None:
        """`logp` has the charts' terms, by row of the model and with their weights."""
        charts, weights = self.sample.labeled(), self.data.weights
        assert weights is not None
        loadings = charts.episodes.repeat(imputed.loadings)[
            charts.by_episode().records.outcome.counted
        ]
        gap = data(loadings.T / weights) @ logp - data(imputed.centre)
        terms = data(imputed.power * imputed.weights) @ imputed_logp(imputed.terms, cumulative)
        pm.Potential("unlabeled", terms - gap @ gap / 2).tag.holds_unlabeled = True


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
    auxiliary: str | Sequence[str] = ITS_OWN,
    correlated: bool = False,
    predictor: PredictorFunction | None = None,
    cumulative_hazard: PredictorFunction | None = None,
    call: Sequence[str] = ("fit_bayes", POSTERIOR),
) -> Specification:
    """The model. If the codes must be imputed, it is the pilot, in which they add nothing yet."""
    check_choice("baseline", baseline, _BASELINE_PRIORS)
    flat = isinstance(priors, str) and priors == "flat"
    named = _named_priors(priors, baseline)
    if isinstance(r, pt.TensorVariable):
        named["r"] = r
    fixed_r = None if "r" in named else check_r(r)
    if frailty and fixed_r == 0:
        raise DataError("At r = 0 every frailty is 1. Use r > 0, or frailty=False.")
    if auxiliary and not semi_supervised:
        raise DataError("auxiliary columns are used only with semi_supervised=True.")
    is_hazard = cumulative_hazard is not None
    features = {
        WITH_CODES: semi_supervised, "frailty=True": frailty, "correlated=True": correlated,
        "predictor=": predictor is not None, OWN_HAZARD: is_hazard, "priors=": named,
        "knots=": knots != KNOTS, "baseline='jumps'": baseline == "jumps",
    }  # fmt: skip
    use = [*call, *of_r(fixed_r), *(name for name, value in features.items() if value)]
    refuse_unsupported(*use)
    function = cumulative_hazard if is_hazard else predictor
    options: dict[str, Any] = {"auxiliary": auxiliary, "missing": missing}
    if function is not None:
        options |= {"inputs": inputs_of(function, cohort, formula, missing, use), "groups": "all"}
    sample = bayes_sample(cohort, formula, use, whole_cohort=semi_supervised, **options)
    power = tempering_power(sample.labeled(), fixed_r or 0.0)
    own = {name: named.pop(name) for name in _BASELINE_PRIORS[baseline] if name in named}
    curve: Any = partial(spline_baseline, knots=knots, priors=own)
    if baseline == "jumps":
        curve = partial(step_baseline, priors=own, every_candidate=flat)
    structure = None
    if function is None:
        check_names(named, ["r", *_BASELINE_PRIORS[baseline], *_prior_names(sample)])
    elif others := sorted(named.keys() - {"r"}):
        raise DataError(
            f"With predictor=, priors= is only for r and {listing(_BASELINE_PRIORS[baseline])}, "
            f"not {listing(others)}. The predictor gives its own variables their priors."
        )
    else:
        structure = Structure(function, ModelData(sample.labeled(), power), is_hazard)
    codes: list[CodeEffects | None] = [None] * len(sample.groups)
    flags = semi_supervised, frailty, correlated
    spec = Specification(sample, fixed_r, curve, named, structure, power, *flags, None, codes)
    return spec if fixed_r is None else _with_cohort(spec, fixed_r, baseline == "spline")


def _with_cohort(spec: Specification, r: float, smooth: bool) -> Specification:
    """With what the codes and the design of the review add.

    The normal factor speaks of the formula's coefficients, and of the effects that it makes itself.
    """
    sample, structure, power = spec.sample, spec.structure, spec.power
    is_linear = structure is None or structure.predictor.is_linear
    variates = ControlVariates(sample.reviewable(), r) if spec.semi_supervised else None
    has_own_groups = structure is not None and sample.groups and not spec.frailty
    if variates is not None and sample.has_unlabeled and (has_own_groups or not is_linear):
        refuse_unsupported(IMPUTED, features_of(sample), *["frailty=True"] * spec.frailty)
        check_sample(variates.sample)
        warn_of_few_onsets(sample)
        return replace(spec, imputed=ImputedCohort.nothing(sample, spec.bases, power))
    if not is_linear or (variates is None and not sample.unequal):
        return spec
    if variates is not None and structure is None:
        # Correlated terms follow the first, so the codes reach them through it.
        terms = slice(1 if spec.correlated else None)
        spec = replace(spec, codes=code_effects(sample, variates.surrogate_models(), terms))
    own = sample if variates is None else variates.sample
    evidence = cohort_factor(own, r, variates, power, smooth, with_effects=structure is None)
    return replace(spec, evidence=evidence)


def _formula_predictor(
    rows: ModelData,
    priors: Mapping[str, Any],
    codes: list[CodeEffects | None],
    correlated: bool,
    fixed: bool,
) -> tuple[Any, Any]:
    """η and β. The covariates are a ``pm.Data``, unless they must be `fixed`."""
    sample = sample_of(rows)
    eta, beta = data(np.zeros(len(rows.bounds))), pt.zeros(0)
    if sample.terms:
        taken = ["beta", "r", *(f"{g.name}_sd" for g in sample.encoder.groupings), "smooth_sd"]
        by_term = {term: priors[term] for term in sample.terms if term in priors.keys() - taken}
        beta = coefficients(rows, priors, by_term)
        covariates = pm.Data("covariates", rows.covariates, dims=("patient", "term"))
        eta = (data(rows.covariates) if fixed else covariates) @ beta
    for grouping, own, coded in zip(sample.encoder.groupings, sample.groups, codes, strict=True):
        eta += group_effects(grouping, *own, priors, correlated=correlated, codes=coded)
    return eta, beta


def _prior_names(sample: Sample) -> list[str]:
    """The names that ``priors=`` may have for the formula's own part of the model."""
    design = sample.encoder.design
    spreads = [g.name for g in sample.encoder.groupings]
    if design.smooths:
        spreads.append("smooth")
    return ["beta", *(f"{x}_sd" for x in spreads), *compress(design.terms, design.unpenalised)]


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


# --- The semi-supervised factor: the unlabeled cohort as one Gaussian term in a model.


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
    sample = bayes_sample(
        cohort,
        formula,
        [POSTERIOR, *of_r(check_r(r))],
        whole_cohort=True,
        auxiliary=auxiliary,
        missing=missing,
    )
    theta = pt.as_tensor(beta)
    if theta.ndim != 1 or theta.type.shape[0] not in (None, len(sample.terms)):
        raise DataError(f"beta must have one entry for each of the terms {sample.terms}.")
    variates = ControlVariates(sample.reviewable(), check_r(r))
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
    factor = pm.Potential(name, logp)
    tie_to_labels(pm.modelcontext(None))
    return factor


# --- A model's priors on their own: draws from them, and their density at the posterior's draws.


def prior_model(fitted: PosteriorModel, model: Any, seed: int | None) -> PosteriorModel:
    """The fitted model with as many draws from the priors of its PyMC `model`."""
    trace, groupings = fitted.trace, fitted.summary.encoder.groupings
    evidence = _evidence(fitted, model)
    own = [x.name for x in [*model.potentials, *model.observed_RVs] if x not in evidence]
    if others := [name for name in own if name != "onset"]:
        raise DataError(
            f"Draws from the priors would ignore the function's {listing(others)}. Write it as "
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
        raise DataError(
            "PyMC cannot draw from a flat prior or an ICAR. To see the risks of the other priors, "
            "fit again with a normal one in its place."
        ) from None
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
    priors |= {x.name: x for x in model.potentials if x not in evidence and x.name != "onset"}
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
    return [x for x in model.potentials if x.name in (*OF_COHORT, *codes)]
