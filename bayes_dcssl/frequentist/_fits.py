"""The supervised and the semi-supervised fits, and their results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Mask
from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    check_choice,
    check_r,
    listing,
    suggestion,
    warn,
)
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.design._capabilities import MODEL_VARIANCE, WEIGHTS, of_r, refusal
from bayes_dcssl.design._design import warn_of_ties
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.design._sample import LabeledRows, Sample, SampleSummary, not_saved
from bayes_dcssl.frequentist._controls import ControlVariates, Estimators
from bayes_dcssl.frequentist._death_risks import with_death_risks
from bayes_dcssl.frequentist._diagnostics import (
    check_charts,
    check_groups,
    check_sample,
    warn_of_few_onsets,
    warn_of_outliers,
    warn_of_thin_terms,
)
from bayes_dcssl.frequentist._models import (
    AugmentedModel,
    NPMLEModel,
    PatientInfluence,
    StratumEstimate,
    names_of_terms,
    read_targets,
    solve_death,
    warning_about_death,
)
from bayes_dcssl.frequentist._npmle import ALGORITHMS, Solution, sandwich_correction
from bayes_dcssl.frequentist._penalty import penalised, penalties_of
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist._working import MODELS, WorkingModel
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.results._fit import Fit

_BUILT_IN = ("SL", "SSL1", "SSL2", "SSL3", "learned")
_LOPSIDED = (
    "The paper's working models rest on a few patients of the cohort, as with a skewed or mistyped "
    "covariate. SSL1 to SSL3 are then biased, and have no intervals. Use the learned estimator."
)


# --- The supervised fit.


class NPMLEFit(StepFit):
    """The nonparametric maximum likelihood estimate from the labeled rows.

    Attributes
    ----------
    loglik : float
        The maximised log-likelihood, less any penalty. With weights, they are scaled to mean 1.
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
            raise DataError(refusal(MODEL_VARIANCE, WEIGHTS))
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
        each site a baseline of its own. ``s(bmi)`` is a curve whose smoothness is learned, and
        ``(1 | site)`` gives the sites effects that are shrunk toward their mean.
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
    sample = prepare(
        cohort, formula, ["fit_npmle", f"variance={variance!r}", *of_r(r)], missing=missing
    )
    check_charts(cohort, sample.encoder)
    solution, deaths = solve(sample, r, algorithm), solve_death(sample)
    return supervised_fit(sample, solution, deaths, "NPMLE", variance == "model")


def solve(sample: Sample, r: float, algorithm: str = "newton") -> Solution:
    """The NPMLE for a sample of labeled rows, with a warning if it is in doubt."""
    check_groups(sample)
    warn_of_ties(sample.records.outcome)
    encoder = sample.encoder
    solution = penalised(
        LabeledRows.of(sample), r, encoder.design, encoder.groupings, algorithm=algorithm
    )
    if not solution.converged:
        advice = "Try algorithm='newton'." if algorithm == "em" else "Try fewer terms or a lower r."
        warn_of_failure(
            sample.terms, solution.unbounded[: solution.n_terms], solution.iterations, advice
        )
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
    dfbeta, bias, p = solution.dfbeta, solution.penalty_bias(solution.response()), solution.n_terms
    cov = (
        solution.model_covariance
        if model_based
        else solution.design.covariance(dfbeta) + bias.T @ bias
    )
    make = partial(StratumEstimate.supervised, solution, deaths, model_based=model_based)
    model = NPMLEModel(
        SampleSummary.of(sample, solution.r), LabeledRows.of(sample), method, solution.coef, cov,
        solution.converged, None, LazyList(make, sample.encoder.n_strata), solution.loglik,
        None if sample.unequal else solution.model_covariance[:p, :p],
        PatientInfluence(sample.records.frame.index, len(dfbeta) * dfbeta[:, :p]),
        small_sample=None if model_based else sandwich_correction(solution),
        penalties=penalties_of(solution),
    )  # fmt: skip
    warning = warning_about_death(deaths, sample.encoder.design)
    model = model.with_warnings(solution.unbounded, warning).effects_apart()
    return NPMLEFit(with_death_risks(model, sample))


# --- The results of the semi-supervised fits.


class AugmentedFit(StepFit):
    """One semi-supervised estimator."""

    _model: AugmentedModel

    def charts_worth(self) -> pd.Series:
        """By term, how many reviewed charts a supervised fit would need to be this precise."""
        model = self._model
        worth = model.summary.n_labeled * model.components.supervised / np.diag(model.cov)
        worth[~model.summary.encoder.design.unpenalised] = np.nan
        return model.summary.attach(pd.Series(worth, self._terms, name="charts_worth"))

    def charts_needed(self, target_se: float | Mapping[str, float]) -> pd.Series:
        """By term, how many charts in all, with those read, would bring the SE down to a target.

        Parameters
        ----------
        target_se : float or mapping
            One target for every term, or a target for each of some, named as in `coef` or `table`.

        Returns
        -------
        pandas.Series
            The present number where the target is already met, and inf where reviewing every chart
            would not meet it. New charts are taken to be chosen as the present ones were.
        """
        terms, summary = self._terms, self._model.summary
        targets = read_targets(target_se, terms, names_of_terms(summary))
        charts = summary.n_labeled
        needed = self._model.components.charts_needed(
            targets.reindex(terms).to_numpy(float), charts, charts + summary.n_unlabeled
        ).clip(min=charts)
        needed[np.isnan(np.diag(self._model.cov)) | ~summary.encoder.design.unpenalised] = np.nan
        return summary.attach(pd.Series(needed, terms, name="charts_needed")[targets.index])

    def _notes(self, level: float) -> list[str]:
        notes = super()._notes(level)
        if len(self._model.coef) and self.converged:
            worth = self.charts_worth().dropna()
            low, high = (f"{x:,.0f}" for x in (worth.min(), worth.max()))
            span = low if low == high else f"{low} to {high}"
            notes.append(f"As precise as a supervised fit to {span} reviewed charts.")
        return notes


class SSLFit(AugmentedFit):
    """The recommended estimator, which also holds the others: ``fit["SSL3"]``, ``fit.keys()``.

    Attributes
    ----------
    random_sample_p : float
        The p-value of the test that the labeled rows are a random sample of the cohort (once
        weighted, if the cohort has label probabilities).
    """

    def __init__(
        self, recommended: FittedModel, fits: Mapping[str, Fit], random_sample_p: float
    ) -> None:
        super().__init__(recommended)
        self._fits, self.random_sample_p = dict(fits), random_sample_p

    def __getitem__(self, name: str) -> Any:
        if name not in self._fits:
            raise KeyError(f"There is no estimator {name!r}. {suggestion(name, self._fits)}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def keys(self) -> list[str]:
        """The names of the estimators."""
        return list(self._fits)

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return {
            "kind": "ssl",
            "fits": [fit._state(include_patients) for fit in self._fits.values()],
            "recommended": self.method,
            "random_sample_p": self.random_sample_p,
        }


# --- The semi-supervised fits.


def fit_ssl(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    auxiliary: str | Sequence[str] = ITS_OWN,
    working_models: Mapping[str, WorkingModel] | None = None,
    learned: bool = True,
    missing: str = "raise",
) -> SSLFit:
    """Fit the labeled rows, and shrink the variance with the whole cohort's surrogates.

    Parameters
    ----------
    cohort : Cohort
        With a surrogate, or with chart covariates and an outcome that everyone has.
    formula, r, missing
        As in `fit_npmle`.
    auxiliary : str or sequence of str
        Further columns known for everyone, such as code counts, for the learned control. By
        default, those of the cohort.
    working_models : mapping, optional
        Your own working models by name. Each gives an estimator of that name, and is offered to
        the learned control.
    learned : bool
        False leaves out the learned estimator, and makes SSL3 the recommended one.

    Returns
    -------
    SSLFit
        The learned estimator. ``fit["SL"]``, ``["SSL1"]``, ``["SSL2"]`` and ``["SSL3"]`` are the
        paper's.
    """
    r = check_r(r)
    own = dict(working_models or {})
    for name, model in own.items():
        if name in _BUILT_IN or not isinstance(model, WorkingModel) or isinstance(model, type):
            raise DataError(
                f"working_models[{name!r}] must be an object with a method fit(rows), under a "
                f"name other than {', '.join(_BUILT_IN)}."
            )
    options: Any = {"whole_cohort": True, "auxiliary": auxiliary, "missing": missing}
    sample = (
        prepare(cohort, formula, ["fit_ssl", *of_r(r)], **options)
        .for_augmentation()
        .with_reviewed_groups()
    )
    variates = ControlVariates(sample, r)
    labeled = sample.labeled()
    p_value = check_sample(sample)
    solution, deaths = solve(labeled, r), solve_death(labeled)
    warn_of_few_onsets(labeled)

    controls = {name: variates.controls(name) for name in MODELS}
    controls["SSL3"] = controls["SSL1"] + controls["SSL2"]
    controls |= {name: variates.controls(name, model) for name, model in own.items()}
    estimators = Estimators(variates, solution, deaths)
    parts = {name: estimators.stacked(name, each) for name, each in controls.items()}
    if variates.is_lopsided:
        parts |= {name: _unsound(parts[name]) for name in (*MODELS, "SSL3")}
        if not learned:
            warn(_LOPSIDED, ConvergenceWarning)
    if learned:
        parts["learned"] = estimators.learned([c for name in own for c in controls[name]])
        warn_of_outliers(sample, variates.outliers, parts["SSL3"], parts["learned"])
    recommended = "learned" if learned else "SSL3"
    shared = with_death_risks(parts[recommended], sample)
    for name, each in parts.items():
        parts[name] = replace(each, refusal=shared.refusal, death_risks=shared.death_risks)
    fits: dict[str, Fit] = {"SL": supervised_fit(labeled, solution, deaths, "SL")}
    fits |= {name: AugmentedFit(each) for name, each in parts.items()}
    return SSLFit(parts[recommended], fits, p_value)


def _unsound(model: AugmentedModel) -> AugmentedModel:
    joint = model.with_effects and replace(model.joint, corrected_cov=np.nan * model.joint.cov)
    lacking: Any = {"small_sample": np.nan * model.cov, "with_effects": joint}
    return replace(model, converged=False, warning=_LOPSIDED, **lacking)
