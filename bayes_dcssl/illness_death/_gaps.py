"""The chance of an onset that no chart can show, because it came after the last visit."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist._beta_prior import beta_covariance
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.multistate._imputation import CHUNK
from bayes_dcssl.frequentist.multistate._likelihood import Likelihood, Observations, quadrature
from bayes_dcssl.frequentist.multistate._parameters import Parameters
from bayes_dcssl.frequentist.multistate._paths import Quadrature
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.frequentist.multistate._supervised import estimate
from bayes_dcssl.numerics._whitening import whitener

# The accuracy of a chart's integrals, and the nodes for those that only serve an imputation.
_ACCURACY, _ROUGH_NODES = 1e-3, 3
# A combination of predictors that has less than this share of their variance is left out.
_COLLINEAR = 1e-4


@dataclass(frozen=True)
class UnseenOnsets:
    """The chances that some patients had an unseen onset `before` a period, and `inside` it.

    `time` is when the second would typically have been. `slopes` are the derivatives of the two in
    the parameters, (2, patients, parameters).
    """

    before: Floats
    inside: Floats
    time: Floats
    slopes: Floats


class GapModel:
    """The illness-death model of some charts, whose terms are any `predictors`."""

    def __init__(self, histories: Histories, predictors: Floats, weights: Floats | None) -> None:
        self._centre = predictors.mean(axis=0)
        varies = np.ptp(predictors, axis=0) > 0
        centred = (predictors - self._centre) * varies
        self._whiten = whitener(centred, _COLLINEAR) * varies[:, None]
        z = centred @ self._whiten
        stratum = np.zeros(len(z), np.int64)
        problem = Problem(
            Parameters.place(histories, stratum, z.shape[1], None),
            histories,
            EncodedRows(z, [], {}, stratum),
            np.ones(len(z)) if weights is None else weights,
            np.linalg.inv(beta_covariance(z, [])),
            held=True,
        )
        self._fit = estimate(problem)

    @property
    def influence(self) -> Influence:
        return self._fit.influence

    def roughly(self, histories: Histories, predictors: Floats, period: Floats) -> UnseenOnsets:
        """As `unseen`, for a whole cohort, and with no slopes."""
        chunks = np.array_split(np.arange(len(histories)), 1 + len(histories) // CHUNK)
        parts = (
            self.unseen(histories[rows], predictors[rows], period[:, rows], precisely=False)
            for rows in chunks
        )
        before, inside, time = np.hstack([[x.before, x.inside, x.time] for x in parts])
        return UnseenOnsets(before, inside, time, np.empty(0))

    def unseen(
        self, histories: Histories, predictors: Floats, period: Floats, precisely: bool = True
    ) -> UnseenOnsets:
        """The unseen onsets of some patients, the two ends of whose `period` are given."""
        parameters, theta, last = self._fit.problem.parameters, self._fit.theta, histories.lower
        opens, closes = period.clip(last, histories.end)
        possible = np.array([opens > last, closes > opens]) & ~histories.ill
        each = [histories.with_onset(last, opens), histories.with_onset(opens, closes), histories]
        wanted = np.flatnonzero(np.append(possible, possible.any(axis=0)))
        n = len(histories)
        z = (predictors - self._centre) @ self._whiten
        seen = Observations.of(each, z, np.zeros(n, np.int64))[wanted]
        if precisely:
            rule = quadrature(parameters, seen, theta, _ACCURACY)
        else:
            rule = Quadrature(np.full(len(wanted), _ROUGH_NODES))
        likelihood = Likelihood(parameters, seen, rule)
        logs = np.zeros((3, n))
        logs.flat[wanted] = likelihood.log_probabilities(theta)
        scores = np.zeros((3, n, len(theta) if precisely else 0))
        if precisely:
            scores[np.divmod(wanted, n)] = likelihood.each_score(theta)
        chances = np.exp(np.where(possible, logs[:2] - logs[2], -np.inf))
        chances /= np.maximum(chances.sum(axis=0), 1)
        slopes = chances[..., None] * (scores[:2] - scores[2])
        return UnseenOnsets(chances[0], chances[1], (opens + closes) / 2, slopes)
