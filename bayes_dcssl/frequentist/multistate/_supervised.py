"""The maximum likelihood estimate from the charts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.frequentist.influence._influence import Influence, ReviewDesign
from bayes_dcssl.frequentist.multistate._likelihood import Likelihood, quadrature
from bayes_dcssl.frequentist.multistate._paths import Quadrature
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, Objective, maximise

# The relative error of each chart's integrals, which is far below that of any estimate.
_ACCURACY = 1e-3
# A first search needs only to come near, so it takes so many nodes, and at most so many charts.
_FIRST_NODES, _FIRST_CHARTS = 5, 2_000
# The nodes are chosen again if the estimate has since moved by this squared distance, in SEs.
_MOVED, _MOST_ROUNDS = 1.0, 4
# Newton's method stops at this squared distance from the optimum, in SEs.
_SETTLED = 1e-7
# The longest step in a log hazard. The nodes suit only parameters near those they were chosen at.
_LONGEST = 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The parameters, the `inverse` of the information with its prior, and each chart's influence.

    `likelihood` is that of the charts. The onset's coefficients that are `unbounded` have no finite
    estimate, and were held by the weak prior.
    """

    problem: Problem
    likelihood: Likelihood
    theta: Floats
    inverse: Floats
    influence: Influence
    converged: bool
    unbounded: Mask


def estimate(problem: Problem) -> Estimate:
    parameters, seen, weights = problem.parameters, problem.seen, problem.signed
    some = np.flatnonzero(seen.patient % (1 + len(problem.weights) // _FIRST_CHARTS) == 0)
    rough = Likelihood(parameters, seen[some], Quadrature(np.full(len(some), _FIRST_NODES)))
    held = replace(problem, held=True)
    theta = search(held, partial(rough, weights=weights[some]), problem.mean, _MOVED)[0]
    for _ in range(_MOST_ROUNDS):
        start = theta
        likelihood = Likelihood(parameters, seen, quadrature(parameters, seen, start, _ACCURACY))
        theta, inverse, converged = search(problem, partial(likelihood, weights=weights), start)
        # The baseline's prior stops a coefficient that runs away, but far beyond the weak one.
        free = np.diag(inverse)[: len(problem.weak)] > np.diag(np.linalg.inv(problem.weak))
        if free.any() and not problem.held:
            return replace(estimate(held), unbounded=free)
        if (theta - start) @ np.linalg.solve(inverse, theta - start) < _MOVED:
            break
    design = ReviewDesign.of_charts(len(problem.weights), problem.weights, problem.cluster)
    unclustered = design.unclustered
    scores = likelihood.scores(theta, weights)
    # Chances of review may depend on the outcome, so only sums that are weighted once estimate
    # the information. What the scores lack of it is then scaled by Kish's design effect.
    lacking = np.linalg.inv(inverse) - problem.precision
    lacking -= unclustered.covariance(scores / np.sqrt(problem.weights)[:, None])
    expected = unclustered.covariance(scores) + np.mean(problem.weights**2) * lacking
    influence = influence_of(problem, inverse, Influence.of(design, scores), expected)
    return Estimate(problem, likelihood, theta, inverse, influence, converged, free)


def search(
    problem: Problem, objective: Objective, start: Floats, tolerance: float = _SETTLED
) -> tuple[Floats, Floats, bool]:
    """As `maximise`, for a log-likelihood with the problem's prior."""
    unit, units = problem.unit, np.outer(problem.unit, problem.unit)

    def penalised(x: Floats) -> tuple[float, Floats, Floats]:
        theta = x * unit
        value, gradient, information = objective(theta)
        gap = theta - problem.mean
        pull = problem.precision @ gap
        return (
            value - gap @ pull / 2,
            (gradient - pull) * unit,
            (information + problem.precision) * units,
        )

    floor = LEAST_INFORMATION * len(problem.weights)
    x, inverse, converged = maximise(penalised, start / unit, floor, tolerance, _LONGEST)
    return x * unit, inverse * units, converged


def influence_of(
    problem: Problem, inverse: Floats, scores: Influence, expected: Floats
) -> Influence:
    """The influence on the parameters, from that on the score.

    Where few events are expected, charts that happen to have none show too little variance, so it
    is raised to the model's `expected` covariance in each direction in which it is less. The
    prior's precision is added to it, which allows for the bias of the smoothing.
    """
    units = np.outer(problem.unit, problem.unit)
    shown = replace(scores, design=scores.design.unclustered).covariance * units
    expected = expected * units
    values, vectors = np.linalg.eigh(shown + expected + problem.precision * units)
    root = vectors * np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION * values.max()))
    lacking, directions = np.linalg.eigh(linalg.solve(root, linalg.solve(root, expected - shown).T))
    back = root @ directions
    margin = (back * lacking.clip(min=0)) @ back.T / units + problem.precision
    return replace(scores, margin=margin) @ inverse
