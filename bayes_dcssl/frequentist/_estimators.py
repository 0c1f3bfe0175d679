"""Turning controls into estimates and risk curves."""

from functools import cached_property, partial

from bayes_dcssl.data._sample import Sample
from bayes_dcssl.frequentist._augment import Augmentation, Control, augment
from bayes_dcssl.frequentist._augmented_fit import Augmented
from bayes_dcssl.frequentist._cohortwide import CohortWide
from bayes_dcssl.frequentist._death import doubt_about_death
from bayes_dcssl.frequentist._planning import Precision
from bayes_dcssl.frequentist.curves._absolute import Death
from bayes_dcssl.frequentist.curves._augmented import AugmentedCurve
from bayes_dcssl.frequentist.curves._hazards import Hazards, death_alone, has_support
from bayes_dcssl.frequentist.learned._blend import Learned
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.results._patients import Patients
from bayes_dcssl.results._setting import Estimate, Setting


class Estimators:
    """The baseline of each estimator, and the model of death, take the learned control."""

    def __init__(self, wide: CohortWide, solution: Solution, deaths: Solution | None) -> None:
        self._wide, self._solution, self._deaths = wide, solution, deaths
        self._setting = Setting.of(wide.sample, solution.r)
        self._patients = Patients.of(wide.sample.labeled())
        self._of_death = DeathWithCodes(wide.sample, deaths)

    def stacked(self, name: str, controls: list[Control]) -> Augmented:
        return self._fit(name, augment(self._solution.dfbeta, controls, self._wide.probability))

    def learned(self, extra: list[Control]) -> Augmented:
        if not self._wide.has_unlabeled:
            return self.stacked("learned", [])
        return self._fit("learned", self._learned.coefficients(self._solution.response(), extra))

    @cached_property
    def _learned(self) -> Learned:
        return learn(self._wide, self._solution)

    def _fit(self, name: str, result: Augmentation) -> Augmented:
        solution = self._solution
        coef = solution.coef - result.shift
        estimate = Estimate(self._setting, name, coef, result.covariance, solution.converged)
        doubt = doubt_about_death(self._deaths, self._wide.sample.terms)
        estimate = estimate.without(solution.unbounded).doubting(doubt)
        hazards = partial(self._hazards, result)
        return Augmented(estimate, hazards, self._patients, Precision.of(result))

    def _hazards(self, for_beta: Augmentation, stratum: int) -> Hazards:
        if not self._wide.has_unlabeled:
            return Hazards.supervised(self._solution, self._deaths, stratum)
        onset = AugmentedCurve(self._solution, self._learned, for_beta, stratum)
        return Hazards(onset.curve, self._of_death(stratum, onset))


class DeathWithCodes:
    """The model of death before onset, for which death before a code is the surrogate."""

    def __init__(self, sample: Sample, deaths: Solution | None) -> None:
        self._sample, self._deaths = sample.of_death(), deaths

    def __call__(self, stratum: int, onset: AugmentedCurve | None = None) -> Death | None:
        """With its covariance with the `onset`, if that is given."""
        sample, deaths = self._sample, self._deaths
        if sample is None or deaths is None or not has_support(deaths, stratum):
            return None
        if len(sample.records.labeled) == len(sample.covariates):
            return death_alone(deaths, stratum)
        learned, for_coef = self._parts
        own = AugmentedCurve(deaths, learned, for_coef, stratum)
        death = Death.of(own.nodes, own.curve, deaths.coef - for_coef.shift)
        if onset is None:
            return death
        return death.beside(onset.nodes, onset.curve, onset.covariance_with(own))

    @cached_property
    def _parts(self) -> tuple[Learned, Augmentation]:
        assert self._sample is not None
        assert self._deaths is not None
        learned = learn(CohortWide(self._sample, 0.0), self._deaths)
        return learned, learned.coefficients(self._deaths.response())


def learn(wide: CohortWide, solution: Solution) -> Learned:
    target = solution.response(baseline_summaries(solution.axis))
    return wide.learn(solution, target)
