"""Score tests against larger illness-death models, and knots added until the shape fits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.checks._score_tests import ScoreTest
from bayes_dcssl.frequentist.multistate._likelihood import Point
from bayes_dcssl.frequentist.multistate._parameters import DEATH, ONSET, TRANSITIONS, Parameters
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.frequentist.multistate._supervised import Estimate, estimate

# A chart that alone decides a parameter has leverage 1. This keeps its residual finite.
_MOST_LEVERAGE = 0.9
# The events are counted by the times at which these shares of them have come, if that is so many.
_SHARES, _LEAST_EVENTS = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9]), 10
# Knots are doubled, at most so many times, while the counts are out at this level.
_MOST_DOUBLINGS, _MISFIT = 2, 0.005


class ScoreTests:
    """Tests of further scores, given those of the fit, whose outer product is its information."""

    def __init__(self, fit: Estimate) -> None:
        problem = fit.problem
        self._design, self._weights = fit.influence.design, problem.weights[:, None]
        self._own = own = fit.likelihood.scores(fit.theta, problem.signed) * problem.unit
        information = own.T @ (own / self._weights)
        information += problem.precision * np.outer(problem.unit, problem.unit)
        self._pull = np.linalg.solve(information, own.T).T
        leverage = np.sum(self._pull * own / self._weights, axis=1, keepdims=True)
        self._kept = 1 - leverage.clip(max=_MOST_LEVERAGE)

    def __call__(self, scores: Floats) -> ScoreTest:
        residual = scores - self._pull @ (self._own.T @ (scores / self._weights))
        variance = self._design.covariance(residual / self._kept)
        return ScoreTest(scores.sum(axis=0), variance, variance)


def score_along(point: Point, transition: int, curve: Floats) -> Floats:
    """Each path's score for adding a `curve`, given at the grid's edges, to a log hazard."""
    block = point.block
    rises = (
        block.bases[transition].increments(point.coef[transition]) * (curve[1:] + curve[:-1]) / 2
    )
    expected = block.stays[transition] @ np.append(0.0, np.cumsum(rises))
    return block.happens[transition] @ curve - point.relative[transition] * expected


def shape_scores(fit: Estimate) -> dict[str, Floats]:
    """By patient, the onsets and the deaths before onset by some times, less those expected."""
    seen, histories = fit.problem.seen, fit.problem.histories
    dated = histories.ill & (histories.upper > histories.first)
    events = {ONSET: histories.upper[dated], DEATH: histories.end[histories.died & ~histories.ill]}
    cuts = [
        (k, time)
        for k, times in events.items()
        if len(shares := _SHARES[np.minimum(_SHARES, 1 - _SHARES) * len(times) >= _LEAST_EVENTS])
        for time in np.unique(np.quantile(times, shares))
    ]
    scores = np.zeros((len(seen), len(cuts)))
    for block in fit.likelihood.blocks:
        point, edges = block.at(fit.theta), block.bases[0].edges
        for j, (k, time) in enumerate(cuts):
            # A ramp, since a sharp cut would see which side of it the ties of a rounded time fall.
            curve = np.interp(edges, [0.95 * time, 1.05 * time], [1.0, 0.0])
            scores[block.rows, j] = block.paths.total(point.share * score_along(point, k, curve))
    own = seen.by_patient(scores, fit.problem.signed).T
    return {f"{TRANSITIONS[k]} by {time:.4g}": x for (k, time), x in zip(cuts, own, strict=True)}


def estimate_with_knots(
    labeled: LabeledRows, knots: int | None, problem: Callable[[Parameters], Problem]
) -> Estimate:
    """The estimate of a `problem`. Unless its `knots` are given, it gets as many as it needs."""
    assert labeled.histories is not None
    charts = labeled.histories, labeled.encoded.stratum, labeled.covariates.shape[1]
    fit = estimate(problem(Parameters.place(*charts, knots)))
    for _ in range(_MOST_DOUBLINGS if knots is None else 0):
        if not (fit.converged and _misfits(fit)):
            break
        finer = Parameters.place(*charts, 2 * fit.problem.parameters.n_knots, whole=True)
        if not (other := estimate(replace(fit.problem, parameters=finer))).converged:
            break
        fit = replace(other, unbounded=fit.unbounded | other.unbounded)
    return fit


def _misfits(fit: Estimate) -> bool:
    if not (scores := shape_scores(fit)):
        return False
    test = ScoreTests(fit)(np.column_stack(list(scores.values())))
    worst = np.max(test.score**2 / np.maximum(np.diag(test.model), TINY))
    return bool(len(scores) * special.chdtrc(1, worst) < _MISFIT)
