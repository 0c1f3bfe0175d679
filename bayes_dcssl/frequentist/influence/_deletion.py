"""Case deletion by one Newton step: the infinitesimal jackknife, corrected for leverage."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist._baselines import Nodes, StratumEstimate
from bayes_dcssl.frequentist.influence._small_sample import corrected_influence
from bayes_dcssl.frequentist.npmle._penalised import bounded
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.prediction._gradient import EstimatedHazard, exposure_gradient
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.prediction._survival import Survival, cumulative
from bayes_dcssl.prediction.baselines._smoothing import smoothed


class DeletionByScores:
    """A `CaseDeletion` by a solution's influence on β and on each stratum's baseline."""

    def __init__(
        self,
        model: FittedModel,
        labeled: LabeledRows,
        solution: Solution,
        efficiency: float,
        smooth: bool,
    ) -> None:
        self.r, self.solution, self.efficiency = solution.r, solution, efficiency
        self._model, self._labeled, self._smooth = model, labeled, smooth

    @classmethod
    def of_npmle(cls, model: FittedModel, labeled: LabeledRows, r: float, smooth: bool) -> Self:
        solution = bounded(labeled, r, model.summary.encoder.design)
        deletion = cls(model, labeled, solution, 1.0, smooth)
        if model.summary.n_unlabeled:
            deletion.efficiency = max(deletion.relative(_variances(solution)), 1.0)
        return deletion

    def relative(self, variances: Floats) -> float:
        """The typical ratio of some variances of the coefficients to the model's own."""
        unpenalised = self._model.summary.encoder.design.unpenalised
        ratios = (variances / np.diag(self._model.cov))[unpenalised]
        return float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 1.0

    def shrink(self) -> None:
        """Allow for priors of any strength, by normal ones that would give the model's variances.

        The least shrunk coefficient tells what the surrogates did.
        """
        solution = self.solution
        ratios = _variances(solution) / np.diag(self._model.cov)
        if np.isfinite(ratios).any():
            self.efficiency = min(self.efficiency, max(np.nanmin(ratios), 1.0))
            excess = np.fmax(ratios / self.efficiency - 1, 0)
            precision = solution.likelihood.precision * solution.likelihood.scale**2
            precision += excess / np.diag(solution.model_covariance)
            self.solution = Solution.of(self._labeled, self.r, precision=precision)

    def influence(self, charts: Ints) -> Floats:
        return self.solution.design.deleted(self._own_influence, charts)

    def _own_influence(self, charts: Ints) -> Floats:
        solution = self.solution
        responses = [solution.response(), *(response for _, response in self._strata)]
        influence = np.hstack([solution.influence(each, charts) for each in responses])
        return influence / (1 - solution.leverage[charts, None])

    def gradient(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        p = len(self.solution.coef)
        parts = [np.zeros((len(patients), p))]
        for k, (hazard, response) in enumerate(self._strata):
            parts.append(np.zeros((len(patients), response.to_h.shape[1])))
            own = np.flatnonzero(patients.stratum == k)
            if len(own):
                some, s, t = patients[own], since[own], time[own]
                curve = Survival.of(self.r, hazard.eta(some), hazard.h(s))
                end = cumulative(hazard.h(t))
                gradient = exposure_gradient(hazard, some.covariates, s, t, curve, end)
                slopes, loadings = gradient.factors()
                parts[0][own], parts[-1][own] = np.split(slopes.T @ loadings, [p], axis=1)
        return np.hstack(parts)

    @cached_property
    def _strata(self) -> list[tuple[EstimatedHazard, InfluenceMap]]:
        solution = self.solution
        out = []
        for k, span in enumerate(self._model.summary.spans):
            baseline: Any = StratumEstimate.supervised(solution, None, k).onset
            change = np.eye(len(baseline.covariance))
            if self._model.hazards(k, self._smooth).onset.jumps is None:
                baseline, change = smoothed(baseline, span.end)
            response = Nodes(solution, k).response @ change[len(solution.coef) :].T
            out.append((EstimatedHazard(baseline, solution.coef, self.r), response))
        return out


def _variances(solution: Solution) -> Floats:
    return solution.design.variance(corrected_influence(solution, solution.response()))
