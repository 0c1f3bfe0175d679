"""The semi-supervised fits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_dcssl._support._errors import DataError, check_r, suggestion
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._sample import Sample, prepare
from bayes_dcssl.frequentist._augment import Augmentation, Control, augment
from bayes_dcssl.frequentist._cohortwide import CohortWide
from bayes_dcssl.frequentist._curve import Curve, choose_nodes, selector
from bayes_dcssl.frequentist._planning import Precision
from bayes_dcssl.frequentist._randomness import check_sampling
from bayes_dcssl.frequentist._supervised import StepFit, solve, supervised_fit
from bayes_dcssl.frequentist.learned._control import LearnedControl, baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._composite import CompositeModel
from bayes_dcssl.frequentist.working._protocol import WorkingModel
from bayes_dcssl.results._fit import Fit, Setting

_BUILT_IN = ("SL", "SSL1", "SSL2", "SSL3", "learned")


class AugmentedFit(StepFit):
    """One semi-supervised estimator."""

    _kind = "augmented"

    def __init__(self, *common: Any, curve: Callable[[], Curve], precision: Precision) -> None:
        super().__init__(*common, curve=curve)
        self._precision = precision

    def charts_worth(self) -> pd.Series:
        """By term, how many reviewed charts a supervised fit would need to be this precise."""
        worth = self._setting.n_labeled * self._precision.supervised / np.diag(self._cov)
        return pd.Series(worth, self._terms, name="charts_worth")

    def charts_needed(self, target_se: float | Mapping[str, float]) -> pd.Series:
        """By term, how many more charts from this cohort would bring the SE down to a target.

        Parameters
        ----------
        target_se : float or mapping
            One target for every term, or a target for each of some terms.

        Returns
        -------
        pandas.Series
            0 where the target is already met, and inf where reviewing every chart would not meet
            it. New charts are taken to be chosen as the present ones were.
        """
        terms = self._terms
        named = isinstance(target_se, Mapping | pd.Series)
        targets = pd.to_numeric(pd.Series(target_se, None if named else terms), errors="coerce")
        for term in targets.index.difference(terms):
            raise DataError(f"The fit has no term {term!r}. {suggestion(term, terms)}")
        if not (targets > 0).all():
            raise DataError(f"target_se must be positive, not {target_se!r}.")
        setting = self._setting
        more = self._precision.more_charts(
            targets.reindex(terms).to_numpy(float), setting.n_labeled, setting.n_unlabeled
        )
        return pd.Series(more, terms, name="charts_needed")[targets.index]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if len(self._coef):
            worth = self.charts_worth()
            low, high = (f"{x:,.0f}" for x in (worth.min(), worth.max()))
            span = low if low == high else f"{low} to {high}"
            notes.append(f"As precise as a supervised fit to {span} reviewed charts.")
        return notes

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return super()._state(include_patients) | {"precision": vars(self._precision)}


class SSLFit(AugmentedFit):
    """The recommended estimator, which also holds the others: ``fit["SSL3"]``, ``fit.keys()``.

    Attributes
    ----------
    random_sample_p : float
        The p-value of the test that the labeled rows are a random sample of the cohort (once
        weighted, if the cohort has label probabilities).
    """

    _kind = "ssl"

    def __init__(self, fits: Mapping[str, Fit], recommended: str, random_sample_p: float) -> None:
        vars(self).update(vars(fits[recommended]))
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
            "kind": self._kind,
            "fits": [fit._state(include_patients) for fit in self._fits.values()],
            "recommended": self.method,
            "random_sample_p": self.random_sample_p,
        }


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

    controls = {
        "SSL1": wide.transformation_controls("SSL1"),
        "SSL2": wide.controls("SSL2", CompositeModel()),
    }
    controls["SSL3"] = controls["SSL1"] + controls["SSL2"]
    controls |= {name: wide.controls(name, model) for name, model in own.items()}
    estimators = _Estimators(sample, solution, wide)
    fits: dict[str, Fit] = {"SL": supervised_fit(labeled, solution, "SL")}
    fits |= {name: estimators.stacked(name, each) for name, each in controls.items()}
    if learned:
        fits["learned"] = estimators.learned([c for name in own for c in controls[name]])
    return SSLFit(fits, "learned" if learned else "SSL3", p_value)


class _Estimators:
    """Turns controls into fits. The baseline of each is augmented by the learned control."""

    def __init__(self, sample: Sample, solution: Solution, wide: CohortWide) -> None:
        self._sample, self._solution, self._wide = sample, solution, wide
        self._setting = Setting.of(sample, solution.r)

    def stacked(self, name: str, controls: list[Control]) -> AugmentedFit:
        return self._fit(name, augment(self._solution.dfbeta, controls, self._wide.probability))

    def learned(self, extra: list[Control]) -> AugmentedFit:
        if not self._wide.has_unlabeled:
            return self.stacked("learned", [])
        return self._fit("learned", self._control.augment(self._solution.response(), extra))

    @cached_property
    def _control(self) -> LearnedControl:
        solution = self._solution
        target = solution.response(baseline_summaries(len(solution.times)))
        return self._wide.learn(solution, target, self._sample.covariates)

    def _fit(self, name: str, result: Augmentation) -> AugmentedFit:
        solution = self._solution
        return AugmentedFit(
            self._setting,
            name,
            solution.coef - result.shift,
            result.covariance,
            solution.converged,
            curve=partial(self._curve, result),
            precision=Precision.of(result),
        )

    def _curve(self, for_beta: Augmentation) -> Curve:
        solution = self._solution
        if not self._wide.has_unlabeled:
            return Curve.supervised(solution)
        size, p = len(solution.times), len(solution.coef)
        nodes = choose_nodes(size)
        response = solution.response(selector(nodes, size)) @ np.eye(p + len(nodes))[:, p:]
        for_h = self._control.augment(response)
        h: Floats = solution.h - np.interp(np.arange(size), nodes, for_h.shift)
        monotone = optimize.isotonic_regression(h).x
        covariance = for_beta.join(for_h).covariance
        return Curve(
            solution.times, monotone, solution.infinite_from, solution.centre, nodes, covariance
        )
