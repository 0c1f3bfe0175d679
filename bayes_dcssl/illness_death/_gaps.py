"""The chance of an onset that no chart can show, because it came after the last visit."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist._beta_prior import beta_covariance
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.illness_death.estimation._imputation import CHUNK, histories_of
from bayes_dcssl.illness_death.estimation._problem import Problem
from bayes_dcssl.illness_death.estimation._supervised import estimate
from bayes_dcssl.illness_death.likelihood._likelihood import Likelihood, Observations, quadrature
from bayes_dcssl.illness_death.likelihood._parameters import Parameters
from bayes_dcssl.illness_death.likelihood._paths import Quadrature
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
    """The illness-death model of the charts of those alive at `since`, with some `predictors`.

    Attributes
    ----------
    charts : UnseenOnsets
        Those of the labeled, in the period from `since` until `time`.
    influence : ndarray
        Each chart's, on the parameters.
    """

    def __init__(self, records: Records, since: Floats, time: Floats, predictors: Floats) -> None:
        rows, histories = records.labeled, records.histories()
        assert histories is not None
        self._records, self._since, self._time = records, since, time
        histories = replace(histories, first=since[rows].clip(histories.first, histories.end))
        centred = predictors - predictors[rows].mean(axis=0)
        centred = centred[:, np.ptp(predictors[rows], axis=0) > 0]
        self._z = centred @ whitener(centred[rows], _COLLINEAR) if centred.size else centred
        z, stratum = self._z[rows], np.zeros(len(rows), np.int64)
        problem = Problem(
            Parameters.place(histories, stratum, z.shape[1], None),
            histories,
            EncodedRows(z, [], {}, stratum),
            np.ones(len(rows)) if records.weights is None else records.weights,
            np.linalg.inv(beta_covariance(z, [])),
            held=True,
        )
        self._fit = estimate(problem)
        self.influence = self._fit.influence.values
        self.charts = self._unseen(histories, rows, precisely=True)

    def of_everyone(self, auxiliary: Floats) -> UnseenOnsets:
        """As they would be with no onset by the last visit, roughly and with no slopes."""
        histories = histories_of(ChartModel(self._records, auxiliary))
        chunks = np.array_split(np.arange(len(histories)), 1 + len(histories) // CHUNK)
        parts = (self._unseen(histories[rows], rows, precisely=False) for rows in chunks)
        before, inside, time = np.hstack([[x.before, x.inside, x.time] for x in parts])
        return UnseenOnsets(before, inside, time, np.empty(0))

    def _unseen(self, histories: Histories, rows: Ints, precisely: bool) -> UnseenOnsets:
        parameters, theta, last = self._fit.problem.parameters, self._fit.theta, histories.lower
        opens, closes = (x[rows].clip(last, histories.end) for x in (self._since, self._time))
        possible = np.array([opens > last, closes > opens]) & ~histories.ill
        each = [histories.with_onset(last, opens), histories.with_onset(opens, closes), histories]
        wanted = np.flatnonzero(np.append(possible, possible.any(axis=0)))
        seen = Observations.of(each, self._z[rows], np.zeros(len(rows), np.int64))[wanted]
        rule = Quadrature(np.full(len(wanted), _ROUGH_NODES))
        if precisely:
            rule = quadrature(parameters, seen, theta, _ACCURACY)
        likelihood = Likelihood(parameters, seen, rule)
        logs, scores = np.zeros((3, len(rows))), np.zeros((3, len(rows), len(theta) * precisely))
        logs.flat[wanted] = likelihood.log_probabilities(theta)
        if precisely:
            scores[np.divmod(wanted, len(rows))] = likelihood.each_score(theta)
        chances = np.exp(np.where(possible, logs[:2] - logs[2], -np.inf))
        chances /= np.maximum(chances.sum(axis=0), 1)
        slopes = chances[..., None] * (scores[:2] - scores[2])
        return UnseenOnsets(chances[0], chances[1], (opens + closes) / 2, slopes)
