"""The controls that a sample's surrogates provide."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import ConvergenceWarning, DataError, warn
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._sample import Sample
from bayes_dcssl.frequentist._augment import Control
from bayes_dcssl.frequentist.learned._control import LearnedControl
from bayes_dcssl.frequentist.learned._features import Known
from bayes_dcssl.frequentist.npmle._solution import Response, Solution
from bayes_dcssl.frequentist.working._composite import CompositeModel
from bayes_dcssl.frequentist.working._protocol import WorkingModel, WorkingRows
from bayes_dcssl.frequentist.working._transformation import TransformationModel, coefficients


class CohortWide:
    """Fits working models to the labeled rows and to everyone.

    Attributes
    ----------
    weights, probability : ndarray
        Each labeled row's weight (mean 1), and its chance of review, scaled so that the weights
        add up to the cohort at hand.
    """

    def __init__(self, sample: Sample, r: float) -> None:
        records = sample.records
        if not records.surrogates:
            raise DataError(
                "A semi-supervised fit needs a surrogate. Give the Cohort one, as in "
                "surrogates={'icd': ('icd_age', 'icd_status')}, or use the labeled rows alone."
            )
        self._sample, self._model = sample, TransformationModel(r)
        n, total = len(records.labeled), len(sample.covariates)
        self.has_unlabeled = n < total
        self.weights = np.ones(n) if sample.weights is None else sample.weights
        self.probability = np.minimum(n / total / self.weights, 1.0) if n < total else np.ones(n)

    def controls(self, name: str, model: WorkingModel) -> list[Control]:
        """One control for each surrogate that `model` can be fitted to."""
        return self._each(name, model, lambda surrogate: model.fit(self._everyone(surrogate))[0])

    def transformation_controls(self, name: str) -> list[Control]:
        def on_everyone(surrogate: str) -> Floats:
            fit = self._surrogate_fits[surrogate]
            if fit is None:
                raise np.linalg.LinAlgError("it has no onset to learn from")
            return coefficients(fit)

        return self._each(name, self._model, on_everyone)

    def composite_controls(self, name: str) -> list[Control]:
        model = CompositeModel()
        return self._each(name, model, lambda each: model.coefficients(self._everyone(each)))

    def learn(self, solution: Solution, target: Response, design: Any) -> LearnedControl:
        """The learned control for `solution`, whose design for the whole cohort is `design`."""
        sample, records = self._sample, self._sample.records
        known = Known(
            design,
            list(records.surrogates.values()),
            list(self._surrogate_fits.values()),
            records.window,
            sample.auxiliary,
        )
        return LearnedControl(
            solution, target, known, records.labeled, self.weights, self.probability
        )

    @cached_property
    def _surrogate_fits(self) -> dict[str, Solution | None]:
        fits: dict[str, Solution | None] = {}
        for name in self._sample.records.surrogates:
            try:
                fits[name] = self._model.solve(self._everyone(name))
            except np.linalg.LinAlgError:
                fits[name] = None
        return fits

    def _each(
        self, name: str, model: WorkingModel, on_everyone: Callable[[str], Floats]
    ) -> list[Control]:
        labeled, controls = self._sample.records.labeled, []
        for surrogate in self._sample.records.surrogates if self.has_unlabeled else ():
            try:
                coef, influence = model.fit(self._rows(surrogate, labeled, self.weights))
                controls.append(_control(name, coef, on_everyone(surrogate), influence, labeled))
            except np.linalg.LinAlgError as error:
                warn(
                    f"{name} leaves out the surrogate {surrogate!r}: its working model failed, as "
                    f"{error}. The estimate stays valid but gains less. This happens when no "
                    "labeled patient in some category has the surrogate.",
                    ConvergenceWarning,
                )
        return controls

    def _everyone(self, surrogate: str) -> WorkingRows:
        return self._rows(surrogate, slice(None), np.ones(len(self._sample.covariates)))

    def _rows(self, surrogate: str, rows: Ints | slice, weights: Floats) -> WorkingRows:
        def frozen(array: Floats) -> Floats:
            view = array[rows].view()
            view.flags.writeable = False
            return view

        sample, window = self._sample, self._sample.records.window
        event = sample.records.surrogates[surrogate]
        return WorkingRows(
            frozen(sample.covariates),
            type(event)(frozen(event.lower), frozen(event.upper)),
            None if window is None else frozen(window.first),
            None if window is None else frozen(window.last),
            frozen(sample.auxiliary),
            weights.copy(),
        )


def _control(name: str, labeled: Any, everyone: Any, influence: Any, rows: Ints) -> Control:
    labeled, everyone, influence = (np.asarray(x, float) for x in (labeled, everyone, influence))
    if labeled.shape != everyone.shape or influence.shape != (len(rows), *labeled.shape[:1]):
        raise DataError(
            f"The working model {name!r} gave coefficients of shape {labeled.shape} and "
            f"{everyone.shape} and influence values of shape {influence.shape}. They should be "
            f"(q,) both times, and ({len(rows)}, q)."
        )
    difference = np.atleast_1d(labeled - everyone)
    if not (np.isfinite(difference).all() and np.isfinite(influence).all()):
        raise np.linalg.LinAlgError("its result is not finite")
    return Control(difference, influence.reshape(len(rows), -1) / len(rows))
