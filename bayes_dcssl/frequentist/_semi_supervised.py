"""The semi-supervised fits."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

from bayes_dcssl._support._errors import DataError, check_r
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._sample import Sample, prepare
from bayes_dcssl.frequentist._augment import Augmentation, Control, augment
from bayes_dcssl.frequentist._augmented_fit import Augmented, AugmentedFit, SSLFit
from bayes_dcssl.frequentist._cohortwide import CohortWide
from bayes_dcssl.frequentist._doubts import check_sampling, warn_of_few_onsets, warn_of_strays
from bayes_dcssl.frequentist._planning import Precision
from bayes_dcssl.frequentist._supervised import solve, supervised_fit
from bayes_dcssl.frequentist.curves._augmented import augmented_curve
from bayes_dcssl.frequentist.curves._step import Curve
from bayes_dcssl.frequentist.learned._blend import Learned
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._fits import MODELS
from bayes_dcssl.frequentist.working._protocol import WorkingModel
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results._setting import Estimate, Setting

_BUILT_IN = ("SL", "SSL1", "SSL2", "SSL3", "learned")


def fit_ssl(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    auxiliary: str | Sequence[str] = (),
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
        Further columns known for everyone, such as code counts, for the learned control.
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
    r, own = check_r(r), dict(working_models or {})
    for name, model in own.items():
        if name in _BUILT_IN or not isinstance(model, WorkingModel) or isinstance(model, type):
            raise DataError(
                f"working_models[{name!r}] must be an object with a method fit(rows), under a "
                f"name other than {', '.join(_BUILT_IN)}."
            )
    sample = prepare(cohort, formula, whole_cohort=True, auxiliary=auxiliary, missing=missing)
    wide, labeled = CohortWide(sample, r), sample.labeled()
    p_value = check_sampling(sample)
    solution = solve(labeled, r)
    warn_of_few_onsets(labeled)

    controls = {name: wide.controls(name) for name in MODELS}
    controls["SSL3"] = controls["SSL1"] + controls["SSL2"]
    controls |= {name: wide.controls(name, model) for name, model in own.items()}
    estimators = _Estimators(sample, solution, wide)
    parts = {name: estimators.stacked(name, each) for name, each in controls.items()}
    if learned:
        parts["learned"] = estimators.learned([c for name in own for c in controls[name]])
        warn_of_strays(sample, wide.strays, parts["SSL3"].estimate, parts["learned"].estimate)
    fits: dict[str, Fit] = {"SL": supervised_fit(labeled, solution, "SL")}
    fits |= {name: AugmentedFit(each) for name, each in parts.items()}
    return SSLFit(parts["learned" if learned else "SSL3"], fits, p_value)


class _Estimators:
    """Turns controls into fits. The baseline of each is augmented by the learned control."""

    def __init__(self, sample: Sample, solution: Solution, wide: CohortWide) -> None:
        self._sample, self._solution, self._wide = sample, solution, wide
        self._setting = Setting.of(sample, solution.r)

    def stacked(self, name: str, controls: list[Control]) -> Augmented:
        return self._fit(name, augment(self._solution.dfbeta, controls, self._wide.probability))

    def learned(self, extra: list[Control]) -> Augmented:
        if not self._wide.has_unlabeled:
            return self.stacked("learned", [])
        return self._fit("learned", self._learned.coefficients(self._solution.response(), extra))

    @cached_property
    def _learned(self) -> Learned:
        solution = self._solution
        target = solution.response(baseline_summaries(len(solution.times)))
        return self._wide.learn(solution, target, self._sample.covariates)

    def _fit(self, name: str, result: Augmentation) -> Augmented:
        solution = self._solution
        coef = solution.coef - result.shift
        estimate = Estimate(self._setting, name, coef, result.covariance, solution.converged)
        estimate = estimate.without(solution.unbounded)
        return Augmented(estimate, partial(self._curve, result), Precision.of(result))

    def _curve(self, for_beta: Augmentation) -> Curve:
        if not self._wide.has_unlabeled:
            return Curve.supervised(self._solution)
        return augmented_curve(self._solution, self._learned, for_beta)
