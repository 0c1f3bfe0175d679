"""Newton's method for the NPMLE, with an active set for the jumps that may be zero.

A candidate with an exact time always has a positive jump. The others join the support when the
Karush-Kuhn-Tucker conditions ask for them, and leave when a step would make their jump negative.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.frequentist.npmle._information import Information
from bayes_dcssl.frequentist.npmle._likelihood import Derivatives, Likelihood, Point
from bayes_dcssl.numerics._newton import HALVINGS, TOLERANCE, improves

# Double censoring takes about eight steps, and intervals dozens while their support settles.
_MAX_ITERATIONS = 300
# In log Λ or the SD of the linear predictor. No quadratic model holds over a ratio of 150.
_LONGEST_MOVE = 5.0
# Within one standard error of the optimum, the slopes that admit candidates can be trusted.
_NEAR = 1.0
# A candidate must gain more than the rounding of a sum over patients, or it would come and go.
_LEAST_SLOPE = 1e-9
# A step aimed at zero leaves about this share of a rise behind, through rounding.
_LEFT_OVER = 1e-12


@dataclass(frozen=True)
class Optimum:
    """The point where a solver stopped, and the derivatives there."""

    point: Point
    terms: Derivatives
    information: Information
    converged: bool
    iterations: int


@dataclass(frozen=True)
class _Step:
    """A Newton step, with the information that it came from."""

    move: Point
    gain: float  # the directional derivative of the log-likelihood
    information: Information


def newton(likelihood: Likelihood) -> Optimum:
    """Maximise the likelihood. About eight steps suffice at any sample size."""
    jumps = likelihood.starting_jumps(likelihood.grid.least_support().astype(float))
    point = Point.from_jumps(likelihood.start, jumps, likelihood.grid.axis)
    with np.errstate(all="ignore"):
        terms = likelihood.terms(point)
        step = _feasible_step(likelihood, point, terms, admit=False)
        iterations, admit, converged = 0, False, False
        while not converged and iterations < _MAX_ITERATIONS:
            # Far from the optimum, candidates that ask to join are mostly turned away again.
            admit |= step.gain < _NEAR
            try:
                new_point, new_terms = _line_search(likelihood, point, terms, step.move)
                step = _feasible_step(likelihood, new_point, new_terms, admit)
            except np.linalg.LinAlgError:
                break
            point, terms = new_point, new_terms
            iterations += 1
            converged = admit and step.gain < TOLERANCE
    information, support = step.information, point.support
    if not np.array_equal(information.support, np.flatnonzero(support)):
        information = Information(likelihood, terms, support)
    return Optimum(point, terms, information, converged, iterations)


def distance_to_optimum(likelihood: Likelihood, point: Point) -> float:
    """The squared distance from `point` to the optimum, in standard errors."""
    return _feasible_step(likelihood, point, likelihood.terms(point), admit=True).gain


def _feasible_step(likelihood: Likelihood, point: Point, terms: Derivatives, admit: bool) -> _Step:
    """An ascent step that leaves no optional rise negative, and may `admit` new ones."""
    optional = (likelihood.events == 0) & ~point.axis.is_first
    held = point.support
    support = held | _entering(likelihood, terms, held) if admit else held.copy()
    while True:
        step = _newton_step(likelihood, point, terms, support)
        refused = ~held & (step.move.rise < 0)
        if not refused.any():
            break
        support &= ~refused

    pooled = step
    while (leaving := optional & support & (point.rise + pooled.move.rise < 0)).any():
        support &= ~leaving
        pooled = _newton_step(likelihood, point, terms, support)
    if pooled is step:
        return step
    # Dropping many jumps at once is fast but need not ascend; stopping at the first zero must.
    falling = optional & (step.move.rise < 0)
    length = np.min(point.rise[falling] / -step.move.rise[falling])
    if pooled.gain > length * step.gain:
        return _Step(pooled.move, step.gain, step.information)
    move = Point(length * step.move.beta, length * step.move.rise, point.axis)
    return _Step(move, step.gain, step.information)


def _entering(likelihood: Likelihood, terms: Derivatives, held: Mask) -> Mask:
    """In each cell, the candidate where a new rise would gain the most, if any would gain."""
    slope = likelihood.grid.axis.from_here(likelihood.grid.total(terms.slope))
    outside = np.flatnonzero(~held & (slope > _LEAST_SLOPE))
    cell = np.cumsum(held)[outside]
    order = np.lexsort((-slope[outside], cell))
    entering = np.zeros_like(held)
    entering[outside[order][np.diff(cell[order], prepend=-1) > 0]] = True
    return entering


def _newton_step(likelihood: Likelihood, point: Point, terms: Derivatives, support: Mask) -> _Step:
    """The optimum of the quadratic model, given that rises outside `support` go to zero."""
    grid = likelihood.grid
    information = Information(likelihood, terms, support)
    rise = -point.rise * ~support
    slope, gain = terms.slope, 0.0
    if rise.any():
        shift = grid.axis.so_far(rise)[grid.position]
        slope = slope - information.curvature * shift
        pull = terms.coupling * (shift[grid.closes] - shift[grid.opens])
        slope[grid.closes] -= pull
        slope[grid.opens] += pull
        gain = float(terms.slope @ shift)

    def gradient(slope: Floats) -> tuple[Floats, Floats]:
        for_h = information.total(slope) - np.diff(information.rise_slope, append=0.0)
        return likelihood.z @ slope - likelihood.precision * point.beta, for_h

    for_beta, for_h = gradient(slope)
    beta, h = information.solve(for_beta, for_h)
    if slope is not terms.slope:
        for_beta, for_h = gradient(terms.slope)
    rise[information.support] = np.where(grid.axis.is_first[support], h, np.diff(h, prepend=0.0))
    gain = float(gain + for_beta @ beta + for_h @ h)
    return _Step(Point(beta, rise, grid.axis), gain, information)


def _line_search(
    likelihood: Likelihood, point: Point, terms: Derivatives, move: Point
) -> tuple[Point, Derivatives]:
    """Backtrack along a path that starts as `move` and keeps exact times' rises positive.

    Such a rise falls as rise / (1 + fall / rise), which is exact for log(rise) − c·rise. Cutting
    the whole step short instead would let the worst of thousands of jumps set the pace.
    """
    axis = point.axis
    firsts = np.flatnonzero(axis.is_first)
    middles = (firsts + np.append(firsts[1:], len(axis))) // 2
    falling = (likelihood.events > 0) & (move.rise < 0) & ~axis.is_first
    braking = np.divide(-move.rise, point.rise, out=np.zeros(len(falling)), where=falling)
    longest = max(np.abs(move.h).max(), likelihood.size(move.beta))
    length = min(1.0, _LONGEST_MOVE / max(longest, 1.0))
    for _ in range(HALVINGS):
        rise = point.rise + length * move.rise / (1 + length * braking)
        rise[rise < _LEFT_OVER * point.rise] = 0.0
        rise[firsts] += point.h[middles] + length * move.h[middles] - axis.so_far(rise)[middles]
        trial = Point(point.beta + length * move.beta, rise, axis)
        trial_terms = likelihood.terms(trial)
        if improves(trial_terms.loglik, terms.loglik) and np.isfinite(trial_terms.curvature.sum()):
            return trial, trial_terms
        length /= 2
    raise np.linalg.LinAlgError("no step improves the likelihood")
