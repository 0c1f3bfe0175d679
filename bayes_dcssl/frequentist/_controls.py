"""The control variates that a sample's surrogates provide."""

from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from bayes_dcssl._support._errors import ConvergenceWarning, DataError, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data.sample._dependence import check_proportional
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.frequentist.influence._augmentation import Control
from bayes_dcssl.frequentist.influence._influence import ReviewDesign
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.learned._candidates import WorkingStack
from bayes_dcssl.frequentist.learned._control import LearnedControl
from bayes_dcssl.frequentist.learned._features import CohortData
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.frequentist.working._fits import MODELS, WorkingFits, coefficients_of, estimate_of
from bayes_dcssl.frequentist.working._outliers import (
    effective_charts,
    missed_codes,
    without_outliers,
)
from bayes_dcssl.frequentist.working._protocol import WorkingModel
from bayes_dcssl.numerics._whitening import LabeledRange, whitener


class ControlVariates:
    """The control variates of a sample: working models of its labeled rows, less everyone's."""

    def __init__(self, sample: Sample, r: float) -> None:
        records = sample.records
        if not records.surrogates:
            raise DataError(
                "A semi-supervised fit needs a surrogate. Give the Cohort one, as in "
                "surrogates={'icd': ('icd_age', 'icd_status')}, or use the labeled rows alone."
            )
        check_proportional(records, r)
        self.sample, self.r = sample, r
        self.has_unlabeled = sample.has_unlabeled
        self.design = ReviewDesign.of(records)
        self._labeled = WorkingFits(sample, r, records.labeled, self.design.weights)
        self._everyone = WorkingFits(sample, r, slice(None), np.ones(len(sample)))

    def controls(self, name: str, model: WorkingModel | None = None) -> list[Control]:
        """A control for each surrogate that the user's `model`, or the built-in one, can fit."""
        if not self.has_unlabeled:
            return []
        records = self.sample.records
        controls = []
        for surrogate in records.surrogates:
            try:
                if model is None:
                    coef, influence = estimate_of(self._labeled.solved(name, surrogate))
                    everyone = coefficients_of(self._everyone.solved(name, surrogate))
                else:
                    coef, influence = model.fit(self._labeled.rows(surrogate))
                    everyone = model.fit(self._everyone.rows(surrogate))[0]
                controls.append(_control(name, coef, everyone, influence, records.labeled))
            except np.linalg.LinAlgError as error:
                warn(
                    f"{name} leaves out the surrogate {surrogate!r}: its working model failed, as "
                    f"{error}. The estimate stays valid but gains less. This happens when no "
                    "labeled patient in some category has the surrogate.",
                    ConvergenceWarning,
                )
        return controls

    def learn(
        self, solution: Solution, target: InfluenceMap, of_groups: Any = None
    ) -> LearnedEstimator:
        """The learned estimator for `solution`, whose last columns may be sparse, `of_groups`."""
        sample, records = self.sample, self.sample.records
        design = held = self._range.winsorised()
        if of_groups is not None:
            of_groups = _winsorised(of_groups, sample.labeled_rows)
            design = sparse.hstack([sparse.csr_array(held), of_groups], format="csr")
        charts = ChartModel(records, sample.auxiliary)
        missed = missed_codes(self._trusted, sample, solution)
        labeled, cohort = self._labeled.without(missed), self._trusted.without(missed)
        known = CohortData(design, held, cohort.transformations(), charts, sample.stretches, missed)
        control = LearnedControl(solution, target, known, records.labeled, self.design)
        stack = partial(self._stack, labeled, cohort)
        return LearnedEstimator(solution, control, stack, self.design)

    def surrogate_models(self) -> list[Solution | None]:
        """The outcome's model, fitted to each surrogate of the cohort without its outliers."""
        return self._trusted.transformations()

    @property
    def is_lopsided(self) -> bool:
        """Whether the paper's controls rest on patients so rare that most reviews have none."""
        if not (self.has_unlabeled and self.sample.terms):
            return False
        fits, n = filter(None, self._everyone.transformations()), len(self.design.weights)
        return any(effective_charts(fit, n) < 1 for fit in fits if fit.converged)

    @cached_property
    def outliers(self) -> Mask:
        """The unlabeled patients whom the learned estimator leaves out of its working models."""
        return ~self._trusted.included

    @cached_property
    def _range(self) -> LabeledRange:
        return LabeledRange(self.sample.covariates, self.sample.labeled_rows)

    @cached_property
    def _trusted(self) -> WorkingFits:
        return without_outliers(self._everyone, self.sample, self._range)

    def _stack(self, of_charts: WorkingFits, of_cohort: WorkingFits) -> WorkingStack:
        """SSL3's controls, from fits that leave some patients out."""
        kept = of_charts.included[self.sample.records.labeled]
        differences, influences, wide = [np.empty(0)], [], []
        for name, surrogate in product(MODELS, self.sample.records.surrogates):
            with suppress(np.linalg.LinAlgError):
                labeled = of_charts.solved(name, surrogate)
                trusted = of_cohort.solved(name, surrogate)
                difference = coefficients_of(labeled) - coefficients_of(trusted)
                whiten = whitener(labeled.dfbeta)
                differences.append(difference @ whiten)
                influences.append(np.zeros((len(kept), whiten.shape[1])))
                influences[-1][kept] = labeled.dfbeta @ whiten
                wide.append(trusted.dfbeta @ whiten)
        influence = np.hstack([np.empty((len(self.design.weights), 0)), *influences])
        count = of_cohort.included.sum()
        on_cohort = np.hstack([np.empty((count, 0)), *wide])
        covariance = ReviewDesign.of_charts(count, None).covariance(on_cohort)
        return WorkingStack(Control(np.concatenate(differences), influence), covariance)


def _winsorised(columns: Any, labeled: Ints) -> Any:
    """Sparse columns, each held to the range of its labeled rows."""
    rows, held = columns[labeled].toarray(), columns.copy()
    held.data = held.data.clip(rows.min(axis=0)[held.indices], rows.max(axis=0)[held.indices])
    return held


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
