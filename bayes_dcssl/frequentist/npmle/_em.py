"""The gamma-frailty/Poisson EM algorithm, accelerated by SQUAREM.

Given a frailty μ with mean 1 and variance r, a patient has independent Poisson counts with means
μ λ_k exp(β'Z), and onset is the first time with a count. The paper also imputes the counts after
a patient's own time. They carry no information and slow the iteration greatly, so here they are
integrated out; the fixed point is the same.

Delayed entry takes away, at each time up to the entry, the exposure that a patient who was only
known to be event-free then would have. Where that is more than their own, the excess is added as
counts instead, so that no risk set turns negative.

References
----------
Varadhan and Roland (2008), Scandinavian Journal of Statistics 35, 335-353.
"""

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.npmle._information import Information
from bayes_dcssl.frequentist.npmle._likelihood import Likelihood, Point
from bayes_dcssl.frequentist.npmle._newton import Optimum, distance_to_optimum
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, floored_inverse, improves
from bayes_dcssl.transformation import G, G_prime

# Pure interval data can take thousands of cycles. This only ends a search that is going nowhere.
_MAX_CYCLES = 20_000
# A test of convergence is a Newton step, which costs several cycles.
_CYCLES_BETWEEN_TESTS = 20
# The squared distance to the optimum: 1e-5 of a standard error. EM is too slow to ask for more.
_TOLERANCE = 1e-10
# Square roots of jumps, relative to their start: the floor that lets a jump come back from zero,
# and the size below which it counts as zero.
_LEAST_ROOT, _ZERO_ROOT = 1e-8, 1e-5
# The factor by which the longest extrapolation grows or shrinks, as in Varadhan and Roland's.
_GROWTH = 4
# An M-step ends once it moves η by less than the second, which leaves an error of about its square.
_MOST_NEWTON_STEPS, _LAST_STEP = 10, 1e-3


def expectations(v_lower: Floats, v_upper: Floats, r: float) -> tuple[Floats, Floats]:
    """The E-step: E[frailty] and E[count up to the patient's own time], given the record.

    The arguments are V = Λ exp(β'Z) at the two bounds: equal for an exact time, 0 below for left
    censoring, and inf above for right censoring.
    """
    frailty = G_prime(v_lower, r)
    exact = v_lower == v_upper
    count = exact.astype(float)
    between = ~exact & (v_upper < np.inf)
    a, b = v_lower[between], v_upper[between]
    onset = -np.expm1(G(a, r) - G(b, r))
    count[between] = (b - a) * frailty[between] / onset
    frailty[between] = (frailty[between] - (1 - onset) * G_prime(b, r)) / onset
    frailty[exact] *= 1 + r
    return frailty, count


def em(likelihood: Likelihood) -> Optimum:
    """Maximise the likelihood over β and the jumps at every candidate.

    SQUAREM extrapolates the square roots of the jumps, so none turns negative. EM's own steps
    are tiny long before it arrives, so convergence is judged by the distance to the optimum.
    """
    p, axis = len(likelihood.z), likelihood.grid.axis
    required = (likelihood.events > 0) | axis.is_first
    jumps = likelihood.starting_jumps(np.ones(len(required)))
    unit = np.concatenate([np.ones(p), np.sqrt(jumps)])
    x = np.concatenate([np.zeros(p), np.ones(len(jumps))])
    longest = 1.0
    converged, updates = False, 0

    def update(x: Floats) -> Floats:
        beta, jumps = _update(likelihood, x[:p], (x * unit)[p:] ** 2)
        return np.concatenate([beta, np.maximum(np.sqrt(jumps) / unit[p:], _LEAST_ROOT)])

    def as_point(x: Floats) -> Point:
        kept = required | (np.abs(x[p:]) > _ZERO_ROOT)
        return Point.from_jumps(x[:p], (x * unit)[p:] ** 2 * kept, axis)

    with np.errstate(all="ignore"):
        loglik = likelihood.terms(as_point(x)).loglik
        for cycle in range(1, _MAX_CYCLES + 1):
            once = update(x)
            twice = update(once)
            change, bend = once - x, twice - 2 * once + x
            length = np.clip(np.sqrt(change @ change / (bend @ bend + TINY)), 1.0, longest)
            trial = update(x + 2 * length * change + length**2 * bend)
            updates += 3
            trial_loglik = likelihood.terms(as_point(trial)).loglik
            if improves(trial_loglik, loglik):
                x, loglik = trial, trial_loglik
                if length == longest:
                    longest *= _GROWTH
            elif np.isfinite(twice).all():
                x, loglik = twice, likelihood.terms(as_point(twice)).loglik
                longest = max(1.0, length / _GROWTH)
            else:
                break
            if cycle % _CYCLES_BETWEEN_TESTS == 0:
                converged = distance_to_optimum(likelihood, as_point(x)) < _TOLERANCE
                if converged:
                    break
        point = as_point(x)
        terms = likelihood.terms(point)
    information = Information(likelihood, terms, point.support)
    return Optimum(point, terms, information, converged, updates)


def _update(likelihood: Likelihood, beta: Floats, jumps: Floats) -> tuple[Floats, Floats]:
    """One E-step, and the M-step."""
    grid, z, weights = likelihood.grid, likelihood.z, likelihood.end_weights
    axis = grid.axis
    cumulative = axis.so_far(jumps)[grid.position]
    relative = np.exp(beta @ z)
    below, above = cumulative.copy(), cumulative.copy()
    below[grid.left], below[grid.closes] = 0.0, cumulative[grid.opens]
    above[grid.right] = above[grid.opens] = above[grid.entries] = np.inf
    frailty, count = expectations(below * relative, above * relative, likelihood.r)
    frailty[grid.opens] = 0.0  # an interval is at risk once, up to its upper end
    if grid.has_entries:
        run, exits = grid.entries, slice(grid.entries.start)
        own = np.bincount(grid.row[exits], frailty[exits], likelihood.n)[grid.row[run]]
        count[run] = np.maximum(frailty[run] - own, 0) * cumulative[run] * relative[run]
        frailty[run] = -np.minimum(frailty[run], own)
        below[run], above[run] = 0.0, cumulative[run]
    frailty, count = frailty * weights, count * weights

    # A censored patient's count is shared among the jumps between the bounds.
    rate = np.divide(count, above - below, out=np.zeros_like(count), where=above > below)
    rate[grid.opens] = -rate[grid.closes]
    counts = likelihood.events + jumps * axis.from_here(grid.total(rate)).clip(min=0)

    return _maximise(likelihood, beta, frailty, count, counts)


def _maximise(
    likelihood: Likelihood, beta: Floats, frailty: Floats, count: Floats, counts: Floats
) -> tuple[Floats, Floats]:
    """The M-step, given the expected counts by patient and by jump.

    The jumps have a closed form. What is left is Cox's partial likelihood, for Newton's method.
    """
    grid, z, axis = likelihood.grid, likelihood.z, likelihood.grid.axis
    for _ in range(_MOST_NEWTON_STEPS if len(beta) else 0):
        exposure = frailty * np.exp(beta @ z)
        at_risk = axis.from_here(grid.total(exposure))
        means = axis.from_here(np.array([grid.total(column * exposure) for column in z])) / at_risk
        fitted = exposure * axis.so_far(counts / at_risk)[grid.position]
        information = (z * fitted) @ z.T - (means * counts) @ means.T
        if not np.isfinite(information).all():
            return beta * np.nan, counts
        score = z @ (count - fitted)
        step = floored_inverse(information, LEAST_INFORMATION * likelihood.n) @ score
        size = likelihood.size(step)
        beta = beta + step / max(1.0, size)
        if size < _LAST_STEP:
            break
    return beta, counts / axis.from_here(grid.total(frailty * np.exp(beta @ z)))
