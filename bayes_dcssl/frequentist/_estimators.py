"""Turning controls into estimates and risk curves."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._baselines import (
    AugmentedBaseline,
    StratumEstimate,
    death_alone,
    has_support,
)
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._death import warning_about_death
from bayes_dcssl.frequentist._models import AugmentedModel
from bayes_dcssl.frequentist._planning import VarianceComponents
from bayes_dcssl.frequentist.influence._augmentation import Control, augment
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.influence._small_sample import sandwich_correction
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction._gradient import DeathModel


class Estimators:
    """The estimators of one sample. The baseline of each, and death, take the learned control."""

    def __init__(
        self, variates: ControlVariates, solution: Solution, deaths: Solution | None
    ) -> None:
        self._variates, self._solution, self._deaths = variates, solution, deaths
        self._summary = SampleSummary.of(variates.sample, solution.r)
        self._labeled = LabeledRows.of(variates.sample.labeled())
        self._of_death = AugmentedDeathModel(variates.sample, deaths)

    def stacked(self, name: str, controls: list[Control]) -> AugmentedModel:
        supervised = Influence.of(self._variates.design, self._solution.dfbeta)
        model = self._fit(name, augment(supervised, controls))
        if controls or not self._solution.converged:
            return model
        return replace(model, small_sample=sandwich_correction(self._solution))

    def learned(self, extra: list[Control]) -> AugmentedModel:
        if not self._variates.has_unlabeled:
            return self.stacked("learned", [])
        return self._fit("learned", self._learned.coefficients(self._solution.response(), extra))

    @cached_property
    def _learned(self) -> LearnedEstimator:
        return learn(self._variates, self._solution)

    def _fit(self, name: str, result: Influence) -> AugmentedModel:
        solution, sample = self._solution, self._variates.sample
        strata = LazyList(partial(self._stratum, result), sample.encoder.n_strata)
        coef = solution.coef - result.shift * ~solution.unbounded
        model = AugmentedModel(
            self._summary, self._labeled, name, coef, result.covariance,
            solution.converged, None, strata, VarianceComponents.of(result),
            small_sample=self._for_few_clusters(result),
        )  # fmt: skip
        return model.with_warnings(
            solution.unbounded, warning_about_death(self._deaths, sample.encoder.design)
        )

    def _for_few_clusters(self, result: Influence) -> Floats | None:
        """The variance that the clusters' scale would leave out.

        The fit takes up a share of each cluster's whole error, also of what the controls remove.
        """
        if (clusters := self._summary.cluster_correction) is None:
            return None
        design = result.design.unclustered
        removed = design.variance(result.values) - design.variance(result.residual)
        return np.diag((1 - 1 / clusters.scales) * removed.clip(min=0))

    def _stratum(self, for_beta: Influence, stratum: int) -> StratumEstimate:
        # The huge errors of an unbounded term and of the baseline cancel only before augmentation.
        if not self._variates.has_unlabeled or self._solution.unbounded.any():
            return StratumEstimate.supervised(self._solution, self._deaths, stratum)
        onset = AugmentedBaseline(self._solution, self._learned, for_beta, stratum)
        return StratumEstimate(onset.curve, self._of_death(stratum, onset))


class AugmentedDeathModel:
    """The model of death before onset, for which death before a code is the surrogate."""

    def __init__(self, sample: Sample, deaths: Solution | None) -> None:
        self._sample, self._deaths = sample.of_death(), deaths

    def __call__(self, stratum: int, onset: AugmentedBaseline | None = None) -> DeathModel | None:
        """One stratum's model of death, and its covariance with the `onset` if that is given."""
        sample, deaths = self._sample, self._deaths
        if sample is None or deaths is None or not has_support(deaths, stratum):
            return None
        if not sample.has_unlabeled:
            return death_alone(deaths, stratum)
        learned, for_coef = self._parts
        own = AugmentedBaseline(deaths, learned, for_coef, stratum)
        death = own.nodes.death_model(own.curve, deaths.coef - for_coef.shift)
        if onset is None:
            return death
        onset_h = onset.nodes.product_limit(onset.curve.h)
        return replace(death, cross=onset.covariance_with(own), onset_h=onset_h)

    @cached_property
    def _parts(self) -> tuple[LearnedEstimator, Influence]:
        assert self._sample is not None
        assert self._deaths is not None
        learned = learn(ControlVariates(self._sample, 0.0), self._deaths)
        return learned, learned.coefficients(self._deaths.response())


def learn(variates: ControlVariates, solution: Solution) -> LearnedEstimator:
    target = solution.response(baseline_summaries(solution.axis))
    return variates.learn(solution, target)
