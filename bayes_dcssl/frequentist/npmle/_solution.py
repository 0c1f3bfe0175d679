"""A fitted transformation model, and the influence of each patient on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayes_dcssl._support._typing import Floats, Index, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import PathHazard, Stretches
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.influence._influence import ReviewDesign
from bayes_dcssl.frequentist.npmle._em import em
from bayes_dcssl.frequentist.npmle._likelihood import Likelihood
from bayes_dcssl.frequentist.npmle._newton import newton
from bayes_dcssl.numerics._newton import unbounded
from bayes_dcssl.transformation import G

# Leverage is only approximate here, so the variance that it corrects is at most doubled.
_MOST_LEVERAGE = 0.5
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

    The `covariates` and `scores` are by stretch. Influence and leverage are by patient.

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
        stretches: Stretches = Stretches(),  # noqa: B008, it is immutable
        cluster: Ints | None = None,
    ) -> None:
        rows = stretches.split(outcome)
        assert len(rows) == len(covariates)
        likelihood = Likelihood(rows, covariates, r, stretches.repeat(weights), precision, fixed)
        self.likelihood, self.stretches = likelihood, stretches
        self.design = ReviewDesign.of_charts(len(outcome), weights, cluster)
        self.optimum = optimum = ALGORITHMS[algorithm](likelihood)
        information, scale = optimum.information, likelihood.scale
        self.outcome, self.covariates, self.r = outcome, covariates, r
        self.centre = likelihood.centre
        self.coef = optimum.point.beta / scale
        self.model_covariance = information.covariance / np.outer(scale, scale)
        self.axis = likelihood.grid.axis[information.support]
        self.h = optimum.point.h[information.support]
        self.loglik, self.iterations = optimum.terms.loglik, optimum.iterations
        self.unbounded: Mask = unbounded(information.covariance, likelihood.correlations)
        self.converged = bool(optimum.converged and not self.unbounded.any())

    @classmethod
    def of(cls, rows: LabeledRows, r: float, **options: Any) -> Self:
        """The solution for some charts, with their weights, stretches and clusters."""
        options |= {"stretches": rows.stretches, "cluster": rows.cluster}
        return cls(rows.outcome, rows.covariates, r, rows.weights, **options)

    @cached_property
    def scores(self) -> sparse.csr_array:
        """Each stretch's weighted score for h."""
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

    def along(self, stretches: Stretches, strata: StratumCodes, relative: Floats) -> PathHazard:
        """The cumulative hazards of some patients, who are in these `strata`."""
        assert stretches.start is not None
        starts = self.axis.before(stretches.start, stretches.repeat(strata))
        return PathHazard(stretches, relative, self.cumulative[starts])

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

    def respond_with(self, sensitivity: Floats) -> None:
        """Take fixed coefficients as estimates that move by this times the profile score."""
        scale = self.likelihood.scale
        self.optimum.information.covariance = sensitivity * np.outer(scale, scale)

    def influence(self, response: InfluenceMap, rows: Index | None = None) -> Floats:
        """The influence of each patient, or of some, on the estimates that have this `response`."""
        if rows is None:
            return self.stretches.total(response.of(self.scores, self.covariates))
        own = self.stretches.of(rows)
        return self.stretches[rows].total(response.of(self.scores[own], self.covariates[own]))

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
        by_stretch = np.bincount(likelihood.grid.row, share, likelihood.n)
        return self.stretches.total(by_stretch).clip(0, _MOST_LEVERAGE)


def score_matrix(index: Ints, value: Floats, n_support: int) -> sparse.csr_array:
    """The scores whose row i has the entries value[i] at the support points index[i]."""
    n, width = value.shape
    starts = np.arange(0, n * width + 1, width, dtype=index.dtype)
    return sparse.csr_array((value.ravel(), index.ravel(), starts), shape=(n, n_support))
