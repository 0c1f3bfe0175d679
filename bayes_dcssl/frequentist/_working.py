"""The paper's two working models for a surrogate, and the protocol for others."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Episodes
from bayes_dcssl.design._sample import Sample
from bayes_dcssl.frequentist._imputation import relative_hazard, score_bounds
from bayes_dcssl.frequentist._likelihood import Grid, standardise
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, LogisticLikelihood, maximise, unbounded
from bayes_dcssl.numerics._whitening import InvariantAxes, LabeledRange

# Log first visits that span less than this differ by rounding, and would repeat the intercept.
_CONSTANT = 1e-9

MODELS = ("SSL1", "SSL2")

# The cohort's tail is this share of it, or this many patients if that is more.
_TAIL_SHARE, _TAIL_COUNT = 0.01, 5
# A value is far out if, in that tail, the distance from the median leaps by this ratio to reach it.
# That takes 8 SDs for a normal covariate, and happens in 7% of cohorts for a log-normal one.
_LEAP = 2.0
# Or if it is this many times as far as the tail's start, so that outliers cannot bridge the leap.
_FAR = 8.0
# A surrogate contradicts the covariates if it comes this improbably early or late.
_IMPROBABLE = 1e-4
# Leaving out missed codes loses up to a tenth of the precision, and a second fit to the cohort. It
# pays where a control is worth fewer charts than this.
_FEW_CHARTS = 3.0


# --- The protocol for a working model.


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """What is known about some patients without reviewing their charts.

    Attributes
    ----------
    covariates : ndarray, (n, p)
        The design matrix, without an intercept. A covariate that changes has its first value.
    surrogate : Outcome
        With the arrays ``time``, ``exact``, ``left``, ``right``, ``lower`` and ``upper``, and
        ``entry`` and ``stratum``, which are None unless the fit has them.
    first_visit, last_visit : ndarray or None
    auxiliary : ndarray, (n, k)
        The columns given to `fit_ssl` as auxiliary.
    weights : ndarray
        Inverse probabilities of review, with mean 1. All 1 unless the cohort has them.
    """

    covariates: Floats
    surrogate: Outcome
    first_visit: Floats | None
    last_visit: Floats | None
    auxiliary: Floats
    weights: Floats


@runtime_checkable
class WorkingModel(Protocol):
    """Any estimator of anything, from data that the whole cohort has. It need not be correct."""

    def fit(self, rows: WorkingRows) -> tuple[Floats, Floats]:
        """Return q coefficients and their (n, q) influence values, both using ``rows.weights``.

        Deleting a row should lower the coefficients by about its influence over n. Raise
        ``numpy.linalg.LinAlgError`` if there is no estimate; the model is then left out.
        """
        ...


# --- The paper's second working model: logistic for left censoring, and Cox for the rest.


class CompositeSolution:
    """The composite likelihood's γ, and each patient's influence on it over n.

    It is logit P(left) = α₀ + α₁ log L + γ'Z, times a partial likelihood with the same γ. Without a
    left-censored surrogate the logistic part is dropped, and without a window so is log L. A first
    visit at time 0 takes no part in it: that is the limit as L → 0. A surrogate known to an
    interval counts at its upper bound. Strata and delayed entry apply to the partial likelihood.
    Given `episodes`, the covariates have a row for each.
    """

    def __init__(self, rows: WorkingRows, episodes: Episodes = Episodes()) -> None:  # noqa: B008
        n, p = rows.covariates.shape
        z, _, self._scale = standardise(rows.covariates, np.arange(n))
        self._episodes = episodes
        self._cox = _Cox(rows, z, episodes)
        self._logistic, start = _left_censoring(rows, z[:, episodes.first])
        self._theta, self._covariance, converged = maximise(
            self._objective, start, LEAST_INFORMATION * n
        )
        self.converged = converged and not unbounded(self._covariance[:p, :p], z @ z.T / n).any()
        self.coef = self._theta[:p] / self._scale

    def _objective(self, theta: Floats) -> tuple[float, Floats, Floats]:
        p = len(self._scale)
        value, gradient, information = self._logistic(theta)
        cox_value, cox_gradient, cox_information = self._cox.derivatives(theta[:p])
        gradient[:p] += cox_gradient
        information[:p, :p] += cox_information
        return value + cox_value, gradient, information

    @cached_property
    def dfbeta(self) -> Floats:
        p = len(self._scale)
        scores = self._logistic.scores(self._theta)
        scores[:p] += self._episodes.total(self._cox.scores(self._theta[:p]), 1)
        return scores.T @ (self._covariance[:, :p] / self._scale)


def _left_censoring(rows: WorkingRows, z: Floats) -> tuple[LogisticLikelihood, Floats]:
    """The logistic part and its start, in γ and then whichever of α₀ and α₁ the rows allow."""
    left, weights, first = rows.surrogate.left, rows.weights, rows.first_visit
    extra = [np.ones(len(left))]
    if first is not None and first.any():
        weights = weights * (first > 0)
        log_first = np.log(np.where(first > 0, first, first.max()))
        if np.ptp(log_first) > _CONSTANT:
            extra.append((log_first - log_first.mean()) / log_first.std())
    n_left, n_other = weights @ left, weights @ ~left
    if not (n_left > 0 and n_other > 0):
        return LogisticLikelihood(z, 0 * weights, 0 * weights), np.zeros(len(z))
    start = np.zeros(len(z) + len(extra))
    start[len(z)] = np.log(n_left / n_other)
    return LogisticLikelihood(np.vstack([z, *extra]), weights * left, weights), start


class _Cox:
    """Breslow's partial likelihood over the rows that are not left-censored.

    It is a sum over the ends of a `Grid`, in which an entry takes the patient out of earlier risk
    sets.
    """

    def __init__(self, rows: WorkingRows, z: Floats, episodes: Episodes) -> None:
        self._n = z.shape[1]
        surrogate = episodes.split(rows.surrogate)
        time = np.where(surrogate.left, -np.inf, surrogate.time)
        event = ~(surrogate.left | surrogate.right)
        self._grid = None
        if event.any():
            outcome = replace(surrogate, lower=time, upper=np.where(event, time, np.inf))
            self._grid = grid = Grid.build(outcome)
            self._z = np.take(z, grid.row, axis=1)
            self._weights = episodes.repeat(rows.weights)[grid.row]
            self._weights[grid.entries] *= -1
            self._event = self._weights * (np.arange(len(grid.row)) < grid.exact.stop)
            self._counts = grid.total(self._event)

    def _risk_sets(self, grid: Grid, gamma: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        eta = gamma @ self._z
        exposure = self._weights * np.exp(eta)
        sums = np.array([grid.total(x) for x in [exposure, *self._z * exposure]])
        sums = grid.axis.from_here(sums)
        return eta, exposure, sums[0], sums[1:] / sums[0]

    def derivatives(self, gamma: Floats) -> tuple[float, Floats, Floats]:
        if (grid := self._grid) is None:
            return 0.0, np.zeros(len(gamma)), np.zeros((len(gamma),) * 2)
        eta, exposure, total, means = self._risk_sets(grid, gamma)
        expected = exposure * grid.axis.so_far(self._counts / total)[grid.position]
        return (
            self._event @ eta - self._counts @ np.log(total),
            self._z @ (self._event - expected),
            (self._z * expected) @ self._z.T - (means * self._counts) @ means.T,
        )

    def scores(self, gamma: Floats) -> Floats:
        """∫ (Z − z̄) dM for each row."""
        out = np.zeros((len(gamma), self._n))
        if (grid := self._grid) is not None:
            _, exposure, total, means = self._risk_sets(grid, gamma)
            hazard = self._counts / total
            so_far = grid.axis.so_far(hazard)[grid.position]
            drift = grid.axis.so_far(means * hazard)[:, grid.position]
            observed = self._event * (self._z - means[:, grid.position])
            residuals = observed - exposure * (self._z * so_far - drift)
            for row, ends in zip(out, residuals, strict=True):
                row[:] = np.bincount(grid.row, ends, self._n)
        return out


# --- The paper's two working models: the outcome's own fitted to a surrogate, and the composite.


Solved = Solution | CompositeSolution


def coefficients_of(solved: Solved) -> Floats:
    if not solved.converged:
        raise np.linalg.LinAlgError("it has no finite estimate")
    return solved.coef


def estimate_of(solved: Solved) -> tuple[Floats, Floats]:
    """What `WorkingModel.fit` returns."""
    return coefficients_of(solved), len(solved.dfbeta) * solved.dfbeta


class WorkingFits:
    """The fits of each model to each surrogate of some rows, made when first asked for."""

    def __init__(self, sample: Sample, r: float, rows: Ints | slice, weights: Floats) -> None:
        self._sample, self._r, self._rows, self._weights = sample, r, rows, weights
        self._solved: dict[tuple[str, str], Solved] = {}
        self.included = np.zeros(len(sample), dtype=bool)
        self.included[rows] = True

    def without(self, patients: Mask) -> "WorkingFits":
        """The same models for all these rows but some."""
        if not patients[self.included].any():
            return self
        rows = np.flatnonzero(self.included & ~patients)
        return WorkingFits(self._sample, self._r, rows, self._weights[~patients[self.included]])

    def solved(self, model: str, surrogate: str) -> Solved:
        if (model, surrogate) not in self._solved:
            rows, episodes = self.rows(surrogate), self._sample.episodes[self._rows]
            if episodes:
                own = self._sample.episodes.of(self._rows)
                rows = replace(rows, covariates=self._sample.covariates[own])
            weights = None if (rows.weights == 1).all() else rows.weights
            self._solved[model, surrogate] = (
                Solution(rows.surrogate, rows.covariates, self._r, weights, episodes=episodes)
                if model == MODELS[0]
                else CompositeSolution(rows, episodes)
            )
        return self._solved[model, surrogate]

    def transformations(self) -> list[Solution | None]:
        """The first model of each surrogate, or None where it has no onset to learn from."""
        fits: list[Solution | None] = []
        for surrogate in self._sample.records.surrogates:
            fit = None
            with suppress(np.linalg.LinAlgError):
                fit = self.solved(MODELS[0], surrogate)
            fits.append(fit if isinstance(fit, Solution) else None)
        return fits

    def rows(self, surrogate: str) -> WorkingRows:
        """What a working model sees. It is read-only, since the model may be the user's."""

        def frozen(array: Floats) -> Floats:
            view = array[self._rows].view()
            view.flags.writeable = False
            return view

        sample, window = self._sample, self._sample.records.window
        event = sample.records.surrogates[surrogate]
        return WorkingRows(
            frozen(sample.covariates[sample.episodes.first]),
            event.map(frozen),
            None if window is None else frozen(window.first),
            None if window is None else frozen(window.last),
            frozen(sample.auxiliary),
            self._weights.copy(),
        )


# --- The patients whom the learned estimator leaves out of its working models.
#
# A working model's score is exponential in the covariates, so a few patients can move its estimate
# on the whole cohort. The charts seldom hold one, and the control is then far from mean zero. There
# are two kinds: those whose covariate is probably mistyped, and those whose code was probably
# missed.


def effective_charts(fit: Solution, n_labeled: int, among: Mask | slice = slice(None)) -> float:
    """The number of charts that a cohort's working model rests on, where it rests on fewest.

    It is Kish's number for the patients' squared influence, times the share who are reviewed. Only
    those `among` some patients may count against it.
    """
    white = fit.dfbeta @ InvariantAxes.of(fit.dfbeta).forward
    return n_labeled / len(white) / max(np.sum(white[among] ** 4, axis=0).max(initial=0), TINY)


def missed_codes(fits: WorkingFits, sample: Sample, solution: Solution) -> Mask:
    """The patients who have more likely than not had an onset that a surrogate missed.

    The charts give each patient's chance of an onset, and how often the surrogate errs. So a
    perfect one loses nobody. It is nobody too, unless a few of them dominate the cohort's `fits`.
    """
    records, episodes, weights = sample.records, sample.episodes, solution.design.weights
    ill = ~solution.outcome.right
    p = len(sample.terms)
    relative = relative_hazard((sample.covariates - solution.centre[:p]) @ solution.coef[:p])
    out = np.zeros(len(sample), dtype=bool)
    for code, fit in zip(records.surrogates.values(), fits.transformations(), strict=True):
        coded = ~code.right[records.labeled]
        missed = weights @ (ill & ~coded) / (weights @ ill)
        false = weights @ (~ill & coded) / max(weights @ ~ill, TINY)
        well = special.ndtr(-score_bounds(solution, code, relative, episodes)[0])
        own = (1 - well) * missed * np.where(code.right, 1.0, false) > well
        if fit is None or not (len(fit.coef) and own.any()):
            continue
        if effective_charts(fit, len(ill), own[fits.included]) < _FEW_CHARTS:
            out |= own
    return out


def without_outliers(everyone: WorkingFits, sample: Sample, labeled: LabeledRange) -> WorkingFits:
    """The working models of the cohort less its outliers: `everyone` itself, if it has none.

    An *outlier* is one on three counts together, since the true tail of a skewed covariate is worth
    keeping: the value is beyond every labeled one, it is far beyond the cohort's own tail, and the
    surrogate contradicts it.
    """
    far = sample.episodes.total(_far_out(labeled)) > 0
    if not far.any():
        return everyone
    others = everyone.without(far)
    outliers = np.zeros_like(far)
    covariates, episodes = sample.covariates[sample.episodes.of(far)], sample.episodes[far]
    limit = -special.ndtri(_IMPROBABLE)
    surrogates = sample.records.surrogates.values()
    for surrogate, fit in zip(surrogates, others.transformations(), strict=True):
        if fit is not None:
            relative = relative_hazard((covariates - fit.centre) @ fit.coef)
            low, high = score_bounds(fit, surrogate[far], relative, episodes)
            relative = relative[episodes.at(surrogate[far].time)]
            # Before the first jump the chance is zero for anyone, whatever their covariates.
            outliers[far] |= (low > limit) | ((high < -limit) & (relative < 1))
    if np.array_equal(outliers, far):
        return others
    return everyone.without(outliers) if outliers.any() else everyone


def _far_out(labeled: LabeledRange) -> Mask:
    n = labeled.coordinates.shape[1]
    far = np.zeros(n, dtype=bool)
    place = max(n - 1 - max(_TAIL_COUNT, int(_TAIL_SHARE * n)), 0)
    for column, beyond in zip(labeled.coordinates, labeled.beyond, strict=True):
        if beyond.any():
            distance = np.abs(column - np.median(column))
            tail = np.sort(np.partition(distance, place)[place:])
            before_leap = tail[:-1][tail[1:] > _LEAP * tail[:-1]]
            far |= beyond & (distance > before_leap.min(initial=_FAR * tail[0]))
    return far
