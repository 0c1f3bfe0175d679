"""The NPMLE, by Newton's method or EM, with each patient's influence.

References
----------
MacKinnon and White (1985), Journal of Econometrics 29, 305-325.
Varadhan and Roland (2008), Scandinavian Journal of Statistics 35, 335-353.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayes_dcssl._support._arrays import TINY, Floats, Index, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Episodes, PathHazard
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._influence import ReviewDesign
from bayes_dcssl.frequentist._likelihood import Derivatives, Information, Likelihood, Point
from bayes_dcssl.numerics._newton import (
    HALVINGS,
    LEAST_INFORMATION,
    TOLERANCE,
    floored_inverse,
    improves,
    unbounded,
)
from bayes_dcssl.numerics._whitening import whitener
from bayes_dcssl.transformation import G, G_prime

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

# Pure interval data can take thousands of cycles. This only ends a search that is going nowhere.
_MAX_CYCLES = 20_000
# A test of convergence is a Newton step, which costs several cycles.
_CYCLES_BETWEEN_TESTS = 20
# The squared distance to the optimum: 1e-5 of a standard error. EM is too slow to ask for more.
_EM_TOLERANCE = 1e-10
# Square roots of jumps, relative to their start: the floor that lets a jump come back from zero,
# and the size below which it counts as zero.
_LEAST_ROOT, _ZERO_ROOT = 1e-8, 1e-5
# The factor by which the longest extrapolation grows or shrinks, as in Varadhan and Roland's.
_GROWTH = 4
# An M-step ends once it moves η by less than the second, which leaves an error of about its square.
_MOST_NEWTON_STEPS, _LAST_STEP = 10, 1e-3

# Leverage is only approximate here, so the variance that it corrects is at most doubled.
_MOST_LEVERAGE = 0.5

# A sandwich can be this many of its own SDs too small by chance. Past that, the model is wrong.
_BY_CHANCE = 2.0
# If the terms together rest on more onsets than one over this, the plain sandwich covers 94%, and
# intervals are left as R gives them.
_NEGLIGIBLE = 1 / 16


# --- Newton's method for the NPMLE, with an active set for the jumps that may be zero.
#
# A candidate with an exact time always has a positive jump. The others join the support when the
# Karush-Kuhn-Tucker conditions ask for them, and leave when a step would make their jump negative.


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


# --- The gamma-frailty/Poisson EM algorithm, accelerated by SQUAREM.
#
# Given a frailty μ with mean 1 and variance r, a patient has independent Poisson counts with means
# μ λ_k exp(β'Z), and onset is the first time with a count. The paper also imputes the counts after
# a patient's own time. They carry no information and slow the iteration greatly, so here they are
# integrated out; the fixed point is the same.
#
# Delayed entry takes away, at each time up to the entry, the exposure that a patient who was only
# known to be event-free then would have. Where that is more than their own, the excess is added as
# counts instead, so that no risk set turns negative.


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
                converged = distance_to_optimum(likelihood, as_point(x)) < _EM_TOLERANCE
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
        information = (
            (z * fitted) @ z.T - (means * counts) @ means.T + np.diag(likelihood.precision)
        )
        if not np.isfinite(information).all():
            return beta * np.nan, counts
        score = z @ (count - fitted) - likelihood.precision * beta
        step = floored_inverse(information, LEAST_INFORMATION * likelihood.n) @ score
        size = likelihood.size(step)
        beta = beta + step / max(1.0, size)
        if size < _LAST_STEP:
            break
    return beta, counts / axis.from_here(grid.total(frailty * np.exp(beta @ z)))


# --- A fitted transformation model, and the influence of each patient on it.


ALGORITHMS = {"newton": newton, "em": em}


@dataclass(frozen=True)
class InfluenceMap:
    """The linear map from scores to influence on some estimates: their inverse information.

    A patient's score for h has a few entries, and the score for β is the centred covariates
    times their sum. So a sparse (patients × support) matrix holds all the scores.
    """

    centre: Floats
    to_beta: Floats  # (p, estimates)
    to_h: Floats  # (support, estimates)

    def join(self, other: "InfluenceMap") -> "InfluenceMap":
        """These estimates followed by `other`'s."""
        parts = (self.to_beta, other.to_beta), (self.to_h, other.to_h)
        return InfluenceMap(self.centre, *map(np.hstack, parts))

    def __matmul__(self, combinations: Floats) -> "InfluenceMap":
        return InfluenceMap(self.centre, self.to_beta @ combinations, self.to_h @ combinations)

    def of(self, scores: sparse.csr_array, covariates: Floats) -> Floats:
        """The change in the estimates due to each row of `scores`."""
        change = covariates @ self.to_beta
        change -= self.centre @ self.to_beta
        change *= (scores @ np.ones(scores.shape[1]))[:, None]
        change += scores @ self.to_h
        return change


class Solution:
    """The NPMLE, or with `fixed` coefficients that of the baseline alone.

    The `covariates` and `scores` are by episode. Influence and leverage are by patient.

    Attributes
    ----------
    coef, model_covariance : ndarray
        β, and its block of the inverse information.
    axis : Axis
        The support.
    h : ndarray
        log Λ there, for a patient whose covariates equal `centre`.
    unbounded : ndarray of bool
        The coefficients that have no finite estimate.
    n_terms : int
        How many of the coefficients are of common terms. Any others are group effects.
    """

    def __init__(
        self,
        outcome: Outcome,
        covariates: Floats,
        r: float,
        weights: Floats | None = None,
        *,
        precision: Floats | None = None,
        fixed: Floats | None = None,
        algorithm: str = "newton",
        episodes: Episodes = Episodes(),  # noqa: B008, it is immutable
        cluster: Ints | None = None,
        loadings: Floats | None = None,
    ) -> None:
        rows = episodes.split(outcome)
        assert len(rows) == len(covariates)
        likelihood = Likelihood(rows, covariates, r, episodes.repeat(weights), precision, fixed)
        self.likelihood, self.episodes = likelihood, episodes
        self.design = ReviewDesign.of_charts(len(outcome), weights, cluster, loadings)
        self.optimum = optimum = ALGORITHMS[algorithm](likelihood)
        information, scale = optimum.information, likelihood.scale
        self.outcome, self.covariates, self.r = outcome, covariates, r
        self.centre, self.n_terms = likelihood.centre, len(scale)
        self.precision = likelihood.precision * scale**2
        self.coef = optimum.point.beta / scale
        self.model_covariance = information.covariance / np.outer(scale, scale)
        self.axis = likelihood.grid.axis[information.support]
        self.h = optimum.point.h[information.support]
        self.loglik, self.iterations = optimum.terms.loglik, optimum.iterations
        self.unbounded: Mask = unbounded(information.covariance, likelihood.correlations)
        self.converged = bool(optimum.converged and not self.unbounded.any())

    @classmethod
    def of(cls, rows: LabeledRows, r: float, **options: Any) -> Self:
        """The solution for some charts, with their weights, episodes and clusters."""
        options |= {"episodes": rows.episodes, "cluster": rows.cluster, "loadings": rows.loadings}
        return cls(rows.outcome, rows.covariates, r, rows.weights, **options)

    def among(self, charts: Ints) -> Self:
        """The same estimate, with the scores and influence of only some charts."""
        own, rows = copy.copy(self), self.episodes.of(charts)
        own.outcome, own.episodes = self.outcome[charts], self.episodes[charts]
        own.covariates, own.scores = self.covariates[rows], self.scores[rows]
        own.dfbeta, own.leverage = self.dfbeta[charts], self.leverage[charts]
        own.design = ReviewDesign.of_charts(len(charts), self.design.weights[charts])
        return own

    @cached_property
    def scores(self) -> sparse.csr_array:
        """Each episode's weighted score for h."""
        likelihood, optimum = self.likelihood, self.optimum
        grid, cell, slope = likelihood.grid, optimum.information.cell, optimum.terms.slope
        shape = likelihood.n, 2 + grid.has_entries
        index, value = np.zeros(shape, dtype=np.int32), np.zeros(shape)
        rows = grid.row[grid.entries]
        index[rows, -1], value[rows, -1] = cell[grid.entries], slope[grid.entries]
        main = slice(grid.opens.stop)
        index[grid.row[main], 0], value[grid.row[main], 0] = cell[main], slope[main]
        rows = grid.row[grid.closes]
        index[rows, 1], value[rows, 1] = cell[grid.closes], slope[grid.closes]
        rows, cell = grid.row[grid.exact], cell[grid.exact]
        for_rise = optimum.information.q[cell] * likelihood.end_weights[grid.exact]
        value[rows, 0] += for_rise
        index[rows, 1], value[rows, 1] = np.maximum(cell - 1, 0), -for_rise
        return score_matrix(index, value, len(self.axis))

    def hazard(self, index: Ints, relative: Floats) -> Floats:
        """G(V) just after the support points `index`, −1 meaning before the first."""
        return G(self.cumulative[index] * relative, self.r)

    def hazard_by(self, times: Floats | None, strata: StratumCodes, relative: Floats) -> Floats:
        """G(V) at some times, without the infinite jump. It is 0 if the times are None."""
        if times is None:
            return 0 * relative
        return self.hazard(self.axis.before(times, strata), relative)

    def along(self, episodes: Episodes, strata: StratumCodes, relative: Floats) -> PathHazard:
        """The cumulative hazards of some patients, who are in these `strata`."""
        assert episodes.start is not None
        starts = self.axis.before(episodes.start, episodes.repeat(strata))
        return PathHazard(episodes, relative, self.cumulative[starts])

    @cached_property
    def cumulative(self) -> Floats:
        """Λ at the support points, and then the 0 that is its value at −1."""
        return np.append(np.exp(self.h), 0.0)

    def response(self, contrasts: Floats | None = None) -> InfluenceMap:
        """The response of β, followed by that of ``h @ contrasts``."""
        information, scale = self.optimum.information, self.likelihood.scale
        to_beta = information.covariance / scale
        to_h = -information.drift @ to_beta
        if contrasts is not None:
            beta, h = information.solve(np.zeros((len(scale), contrasts.shape[1])), contrasts)
            to_beta, to_h = np.hstack([to_beta, beta]), np.hstack([to_h, h])
        return InfluenceMap(self.centre, to_beta / scale[:, None], np.ascontiguousarray(to_h))

    @property
    def drift(self) -> Floats:
        """How far the best h falls for a unit increase in each coefficient, (support, p)."""
        return self.optimum.information.drift * self.likelihood.scale

    @property
    def profile_information(self) -> Floats:
        """The information of β's profile likelihood, in which h is always at its best."""
        scale = self.likelihood.scale
        return self.optimum.information.profile * np.outer(scale, scale)

    def profile_scores(self) -> InfluenceMap:
        """The map to the scores of the profile likelihood."""
        return InfluenceMap(self.centre, np.eye(len(self.coef)), -self.drift)

    def penalty_bias(self, response: InfluenceMap) -> Floats:
        """A root of the covariance of the bias that a learned penalty gives to some estimates."""
        return response.to_beta[:0]

    def respond_with(self, sensitivity: Floats) -> None:
        """Take fixed coefficients as estimates that move by this times the profile score."""
        scale = self.likelihood.scale
        self.optimum.information.covariance = sensitivity * np.outer(scale, scale)

    def influence(self, response: InfluenceMap, rows: Index | None = None) -> Floats:
        """The influence of each patient, or of some, on the estimates that have this `response`."""
        if rows is None:
            return self.episodes.total(response.of(self.scores, self.covariates))
        own = self.episodes.of(rows)
        return self.episodes[rows].total(response.of(self.scores[own], self.covariates[own]))

    @cached_property
    def dfbeta(self) -> Floats:
        """Each patient's influence on β, over n: about what β loses when the patient is deleted."""
        return self.influence(self.response())

    @cached_property
    def leverage(self) -> Floats:
        """Each patient's share of the information about their own linear predictor."""
        likelihood, optimum = self.likelihood, self.optimum
        information = optimum.information
        apart = likelihood.z.T - information.drift[information.cell]
        spread = np.einsum("ij,ij->i", apart @ information.covariance, apart)
        curvature = optimum.terms.curvature
        share = curvature * (spread + 1 / curvature.sum())
        by_episode = np.bincount(likelihood.grid.row, share, likelihood.n)
        return self.episodes.total(by_episode).clip(0, _MOST_LEVERAGE)


def score_matrix(index: Ints, value: Floats, n_support: int) -> sparse.csr_array:
    """The scores whose row i has the entries value[i] at the support points index[i]."""
    n, width = value.shape
    starts = np.arange(0, n * width + 1, width, dtype=index.dtype)
    return sparse.csr_array((value.ravel(), index.ravel(), starts), shape=(n, n_support))


# --- Small-sample corrections to the sandwich variance.


def corrected_influence(solution: Solution, response: InfluenceMap) -> Floats:
    """Each chart's influence, corrected for its leverage as in HC2 (MacKinnon and White 1985)."""
    return solution.influence(response) / np.sqrt(1 - solution.leverage[:, None])


def sandwich_correction(solution: Solution) -> Floats | None:
    """What the coefficients' plain sandwich lacks: leverage and `shortfall`, or None."""
    if not (solution.converged and len(solution.coef)):
        return None
    design, response = solution.design.unclustered, solution.response()
    lacking, noise = _shortfall(solution, response)
    if noise < _NEGLIGIBLE:
        return None
    corrected = design.covariance(corrected_influence(solution, response))
    return corrected - design.covariance(solution.dfbeta) + lacking


def shortfall(solution: Solution, response: InfluenceMap) -> Floats:
    """What the sandwich lacks of the model's variance, for combinations of the coefficients.

    Where few onsets are expected, as at the end of a spline, a sample that happens to have none is
    far off and yet has small residuals. So the sandwich is raised to the model's variance in each
    direction in which it is lower, by no more than chance explains. That vanishes in large samples,
    whether or not the model holds.
    """
    return _shortfall(solution, response)[0]


def _shortfall(solution: Solution, response: InfluenceMap) -> tuple[Floats, float]:
    """That, and the sum over its directions of one over their effective number of onsets."""
    likelihood, design = solution.likelihood, solution.design.unclustered
    influence = corrected_influence(solution, response)
    whiten = whitener(influence)
    white, to_beta = influence @ whiten, response.to_beta @ whiten
    standard = to_beta * likelihood.scale[:, None]
    information = np.linalg.inv(solution.optimum.information.covariance)
    model = standard.T @ (information - np.diag(likelihood.precision)) @ standard
    design_effect = design.design_effect(white)
    ratios, directions = np.linalg.eigh(design_effect * model)

    curvature = solution.optimum.terms.curvature
    expected = np.bincount(likelihood.grid.row, curvature, likelihood.n).clip(min=0)
    squares = ((solution.covariates - solution.centre) @ to_beta @ directions) ** 2
    noise = np.sqrt(expected @ squares**2) / np.maximum(expected @ squares, TINY)
    lacking = np.minimum(ratios - 1, _BY_CHANCE * noise * ratios).clip(min=0)
    back = (white @ directions).T @ influence
    return (back.T * lacking) @ back, float(design_effect * noise @ noise)
