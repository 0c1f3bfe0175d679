"""The charts' profile likelihood near some coefficients, augmented by the codes.

Nothing here needs the NPMLE to exist, so there may be nearly as many terms as onsets.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._baselines import AugmentedBaseline, StratumEstimate
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._spike_slab import NormalLikelihood
from bayes_dcssl.prediction.baselines._step import StepBaseline

# Directions with less than this share of the greatest information repeat others.
_LEAST_INFORMATION = 1e-10


def control_variates(sample: Sample, r: float) -> ControlVariates | None:
    """The sample's control variates, or None if it has no surrogate or no unlabeled patient."""
    is_useful = sample.records.surrogates and sample.has_unlabeled
    return ControlVariates(sample, r) if is_useful else None


class Profile:
    """The profile likelihood near `coef`, in the directions that are the columns of `basis`."""

    def __init__(
        self,
        charts: Sample,
        r: float,
        variates: ControlVariates | None,
        coef: Floats,
        basis: Floats,
    ) -> None:
        self._variates = variates
        self.solution = Solution.of(LabeledRows.of(charts), r, fixed=coef)
        self._scores = self.solution.profile_scores() @ basis
        values, vectors = np.linalg.eigh(basis.T @ self.solution.profile_information @ basis)
        kept = values > _LEAST_INFORMATION * max(values.max(initial=0), 1)
        self.information = (vectors * values * kept) @ vectors.T
        self._whiten = vectors[:, kept] / np.sqrt(values[kept])

    def likelihood(self, at: Floats) -> NormalLikelihood:
        """Its normal approximation, in coordinates in which `coef` is `at`."""
        score = self._values.sum(axis=0) - self._augmented.shift
        slope = score + self.information @ at
        return NormalLikelihood(slope / self.dispersion, self.information / self.dispersion)

    @cached_property
    def dispersion(self) -> float:
        """The variance of the augmented score, over the information.

        It is one number, because the charts cannot tell a covariance with as many terms as onsets.
        Weights and clusters raise it, and the codes lower it.
        """
        design = self.solution.design
        white = self._values @ self._whiten
        once = design.unclustered.variance(white / np.sqrt(design.weights)[:, None])
        return max(design.variance(white).sum(), TINY) / max(once.sum(), TINY) / self.efficiency

    @cached_property
    def efficiency(self) -> float:
        """The factor by which the codes divide the variance of the score."""
        white = self._augmented @ self._whiten
        before = max(white.supervised_variance.sum(), TINY)
        return max(before / max(np.trace(white.covariance), TINY), 1.0)

    def baseline(self, stratum: int, covariance: Floats) -> StepBaseline:
        """A stratum's baseline at `coef`, allowing for the `covariance` of those."""
        solution, p = self.solution, len(covariance)
        if self._variates is None:
            curve = StratumEstimate.supervised(solution, None, stratum).onset
        else:
            known = Influence.of(self._variates.design, np.zeros((len(solution.outcome), p)))
            curve = AugmentedBaseline(solution, self._learned, known, stratum).curve
        drift = solution.drift[solution.axis.spans[stratum]][curve.nodes]
        through = np.vstack([np.eye(p), -drift])
        return replace(curve, covariance=curve.covariance + through @ covariance @ through.T)

    @cached_property
    def _values(self) -> Floats:
        return self.solution.influence(self._scores)

    @cached_property
    def _augmented(self) -> Influence:
        if self._variates is None:
            return Influence.of(self.solution.design, self._values)
        return self._learned.by_control(self._scores)

    @cached_property
    def _learned(self) -> LearnedEstimator:
        assert self._variates is not None
        solution = self.solution
        summaries = solution.response(baseline_summaries(solution.axis))
        of_baseline = summaries @ np.eye(summaries.to_h.shape[1])[:, len(solution.coef) :]
        return self._variates.learn(solution, self._scores.join(of_baseline))
