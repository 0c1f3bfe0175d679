"""The semi-supervised fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_dcssl._support._errors import ConvergenceWarning, DataError, check_r, warn
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.data.sample._prepare import prepare
from bayes_dcssl.frequentist._augmented_fit import AugmentedFit, SSLFit
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._death import solve_death
from bayes_dcssl.frequentist._diagnostics import warn_of_few_onsets, warn_of_outliers
from bayes_dcssl.frequentist._estimators import Estimators
from bayes_dcssl.frequentist._models import AugmentedModel
from bayes_dcssl.frequentist._sampling import check_sample
from bayes_dcssl.frequentist._supervised import solve, supervised_fit
from bayes_dcssl.frequentist.multistate._risks import with_death_risks
from bayes_dcssl.frequentist.working._fits import MODELS
from bayes_dcssl.frequentist.working._protocol import WorkingModel
from bayes_dcssl.results._fit import Fit

_BUILT_IN = ("SL", "SSL1", "SSL2", "SSL3", "learned")
_LOPSIDED = (
    "The paper's working models rest on a few patients of the cohort, as with a skewed or mistyped "
    "covariate. SSL1 to SSL3 are then biased, and have no intervals. Use the learned estimator."
)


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
        With at least one surrogate.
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
    sample = prepare(cohort, formula, whole_cohort=True, auxiliary=auxiliary, missing=missing)
    sample = sample.for_augmentation()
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
    shared = with_death_risks(parts["SSL3"], sample)
    for name, each in parts.items():
        parts[name] = replace(each, refusal=shared.refusal, death_risks=shared.death_risks)
    fits: dict[str, Fit] = {"SL": supervised_fit(labeled, solution, deaths, "SL")}
    fits |= {name: AugmentedFit(each) for name, each in parts.items()}
    return SSLFit(parts["learned" if learned else "SSL3"], fits, p_value)


def _unsound(model: AugmentedModel) -> AugmentedModel:
    return replace(model, converged=False, warning=_LOPSIDED, small_sample=np.nan * model.cov)
