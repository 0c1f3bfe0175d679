"""The illness-death model without one of its charts."""

from dataclasses import replace

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist.multistate._parameters import ONSET
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.frequentist.multistate._supervised import estimate
from bayes_dcssl.prediction.baselines._log_hazard import interpolation


class DeletionByInfluence:
    """A `CaseDeletion`, whose W is the hazard of onset.

    `variances` are those of the fit's own coefficients, if it used the codes.
    """

    r = 0.0

    def __init__(self, problem: Problem, variances: Floats | None) -> None:
        self._fit = fit = estimate(replace(problem, held=True))
        alone = np.diag(fit.influence.covariance)[: len(problem.weak)]
        ratios = alone[:0] if variances is None else (alone / variances)[np.isfinite(variances)]
        self.efficiency = max(float(np.median(ratios)), 1.0) if len(ratios) else 1.0

    def influence(self, charts: Ints) -> Floats:
        influence = self._fit.influence
        return influence.design.deleted(influence.values.__getitem__, charts)

    def gradient(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        problem, theta = self._fit.problem, self._fit.theta
        parameters = problem.parameters
        out = np.zeros((len(patients), len(theta)))
        out[:, parameters.coefficients[ONSET]] = problem.columns(patients)
        for k in np.unique(patients.stratum):
            basis, places = parameters.onset[k], parameters.baselines[k, ONSET]
            own = np.flatnonzero(patients.stratum == k)
            before, after = (interpolation(basis.edges, x[own]) for x in (since, time))
            slopes = (after - before) @ basis.jacobian(theta[places])
            out[np.ix_(own, places)] = slopes / np.maximum(slopes.sum(axis=1)[:, None], TINY)
        return out
