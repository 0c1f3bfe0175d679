"""A smooth baseline through a step one.

It is the spline of the Bayesian model, fitted to `RootHazard` of the steps by generalised least
squares, with a random walk on its log slopes that pulls it toward a Weibull. It needs only the
steps and their covariance, so a saved fit can be smoothed, and the delta method carries that
covariance along. What the pull may have hidden is added to it.

A hazard with a sharp peak is no such spline. Where the steps show that, the curve joins some of
them by straight lines instead.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.numerics._newton import maximise
from bayes_dcssl.prediction.baselines._basis import SplineBasis
from bayes_dcssl.prediction.baselines._root_hazard import RootHazard
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline

# Knots grow from this many with the cube root of the jumps, up to half of the readings.
_BASE_KNOTS, _MOST_KNOTS = 6, 20
# SDs of the walk over one SD of log time, from nearly a Weibull to a hazard with a sharp peak.
# The fits are averaged by their evidence.
_WALKS = (0.3, 0.75, 2.0)
# A vague prior on the Weibull shape, with this log SD, for a baseline of one or two jumps.
_SHAPE, _SHAPE_SD = 2.0, 3.0
# The readings' covariance is itself noisy, and weights that trusted it would chase the flat
# stretches. It is averaged over this many neighbours each way, and this multiple of each variance
# is added. Both were set by the squared error of risks from 100 to 300 charts.
_NEIGHBOURS, _WHITE = 4, 2.5
# The share of that addition which is kept in the intervals. With few exact times the steps are
# rougher than their covariance says, and without it coverage falls to about 91%.
_WHITE_KEPT = 0.5
# The least variance of a reading, relative to the largest one squared: that of rounding.
_RIDGE = 1e-12
# The squared distance to the optimum, in SEs. Gauss-Newton is slow to do better.
_TOLERANCE = 1e-4
# The spline is given up if it misses a step by so many SEs, and the lines pass within so many.
_MISSED, _NEAR = 3.0, 0.75


@dataclass(frozen=True)
class Smoother:
    """A spline's coefficients, their derivative in h at the nodes, and their further covariance."""

    basis: SplineBasis
    coef: Floats
    derivative: Floats
    margin: Floats


def smoothed(curve: StepBaseline, end: float) -> tuple[SplineBaseline, Floats]:
    """The smooth counterpart of a curve that is followed until `end`, and its Jacobian."""
    p = len(curve.centre)
    fit = smoother(curve, end)
    change = linalg.block_diag(np.eye(p), fit.derivative)
    covariance = change @ curve.covariance @ change.T
    covariance[p:, p:] += fit.margin
    return SplineBaseline(fit.basis, curve.centre, fit.coef, covariance), change


def smoother(curve: StepBaseline, end: float) -> Smoother:
    spline, p = _spline(curve, end), len(curve.centre)
    h, before = curve.h[curve.nodes], np.append(-np.inf, curve.h)[curve.nodes]
    fitted = spline.basis.log_cumulative(spline.coef, curve.times[curve.nodes])
    se = np.sqrt(np.diag(curve.covariance)[p:].clip(min=TINY))
    if np.ptp(h) and np.any(np.abs(fitted - fitted.clip(before, h)) > _MISSED * se):
        return _straight_lines(curve, spline.basis, se, min(end, curve.infinite_from))
    return spline


def _straight_lines(curve: StepBaseline, scale: SplineBasis, se: Floats, end: float) -> Smoother:
    """Lines in log time through the fewest steps, found one by one, that pass near all the rest."""
    h, times = curve.h[curve.nodes], curve.times[curve.nodes]
    x = np.log(times + scale.shift)
    rises = np.diff(h, prepend=-np.inf) > 0
    knots = np.flatnonzero(rises)[[0, -1]]
    while (z := rises * np.abs(h - np.interp(x, x[knots], h[knots])) / se).max() > _NEAR:
        knots = np.union1d(knots, z.argmax())
    at, readings, unseen = times[knots], np.eye(len(h))[knots], np.zeros(len(knots))
    if end > curve.times[-1]:  # nothing happened after the last step, so half of one is expected
        at, readings = np.append(at, end), np.vstack([readings, readings[-1]])
        unseen = np.append(unseen, np.diff(np.unique(curve.h))[-1] / 2)
    basis = replace(scale, knots=(np.log(at + scale.shift) - scale.centre) / scale.scale, degree=0)
    solve = np.linalg.inv(basis.matrix(at))
    noise = solve @ unseen
    return Smoother(
        basis, solve @ readings @ h + noise, solve @ readings, 2 * np.outer(noise, noise)
    )


def _spline(curve: StepBaseline, end: float) -> Smoother:
    p, size = len(curve.centre), len(curve.times)
    readings = RootHazard.of(curve, end)
    basis = SplineBasis.through(
        np.union1d(curve.times, readings.times[[0, -1]]),
        min(size, _BASE_KNOTS + int(np.cbrt(size)), _MOST_KNOTS),
    )
    y, derivative = readings.values, readings.derivative
    covariance = _averaged(derivative @ curve.covariance[p:, p:] @ derivative.T, np.argmax(y > 0))
    white = _WHITE * np.diag(covariance)
    working = covariance + np.diag(white + readings.noise * (y > 0) + _RIDGE * y.max() ** 2)
    whiten = np.linalg.inv(np.linalg.cholesky(working))
    matrix = basis.matrix(readings.times)

    fits = [_penalised(basis, matrix, y, whiten, walk) for walk in _WALKS]
    evidence, coefs, gains, hidden = map(np.array, zip(*fits, strict=True))
    shares = special.softmax(evidence)
    coef, gain, margin = (np.tensordot(shares, each, 1) for each in (coefs, gains, hidden))
    margin += ((coefs - coef).T * shares) @ (coefs - coef)
    margin += (gain * (readings.noise + _WHITE_KEPT * white)) @ gain.T
    return Smoother(basis, coef, gain @ derivative, margin)


def _averaged(covariance: Floats, first: int | np.intp) -> Floats:
    """A covariance averaged along its diagonals. Readings before the `first` borrow its row."""
    places, last = np.arange(len(covariance)).clip(min=first), len(covariance) - 1
    shifted = [(places + k).clip(first, last) for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]
    return np.mean([covariance[np.ix_(each, each)] for each in shifted], axis=0)


def _penalised(
    basis: SplineBasis, matrix: Floats, y: Floats, whiten: Floats, walk: float
) -> tuple[float, Floats, Floats, Floats]:
    """The log evidence, the coefficients, their derivative in y, and the variance of their bias.

    The parameters θ are the intercept and the logs of the slopes.
    """
    slopes = np.eye(basis.size)[1:]
    knots = np.pad(basis.knots, 1, mode="edge")
    steps = np.diff((knots[1:] + knots[:-1]) / 2)
    of_walk = np.diff(slopes, axis=0) / (walk * np.sqrt(steps))[:, None]
    root = np.vstack([of_walk, slopes.mean(0) / _SHAPE_SD])
    prior = root.T @ root
    mean = np.append(2 * np.log(np.median(y)), np.full(len(slopes), np.log(_SHAPE * basis.scale)))

    def pieces(theta: Floats) -> tuple[Floats, Floats, Floats]:
        scale = np.append(1.0, np.exp(theta[1:]))
        fitted = np.exp(matrix @ np.append(theta[0], scale[1:]) / 2)
        return whiten @ (y - fitted), whiten @ (matrix * scale * fitted[:, None] / 2), scale

    def objective(theta: Floats) -> tuple[float, Floats, Floats]:
        residual, jacobian, _ = pieces(theta)
        pull = prior @ (theta - mean)
        return (
            float(-residual @ residual - pull @ (theta - mean)) / 2,
            residual @ jacobian - pull,
            jacobian.T @ jacobian + prior,
        )

    theta, inverse, _ = maximise(objective, mean, TINY, _TOLERANCE)
    _, jacobian, scale = pieces(theta)
    evidence = objective(theta)[0] + np.linalg.slogdet(inverse)[1] / 2 - len(steps) * np.log(walk)
    coef = np.append(theta[0], scale[1:])
    change = scale[:, None] * inverse
    return evidence, coef, change @ jacobian.T @ whiten, change @ prior @ change.T
