"""Score tests of the NPMLE against larger models, which need no further fit."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.transformation import G

# A direction with less information than this, a fraction of one event's, has nothing to test.
_LEAST_INFORMATION = 0.05


@dataclass(frozen=True)
class ScoreTest:
    """Rao's score test of further parameters at zero, with β and the baseline profiled out.

    Attributes
    ----------
    score, model, empirical : ndarray
        The efficient score, and its covariance under the model and from the patients themselves.
    """

    score: Floats
    model: Floats
    empirical: Floats

    @classmethod
    def of(
        cls, solution: Solution, scores: Floats, own: Floats, for_beta: Floats, for_h: Floats
    ) -> "ScoreTest":
        """The test from each patient's `scores` for the further parameters.

        `own` is the information about those, and `for_beta` and `for_h` are its cross blocks.
        """
        beta, h = solution.optimum.information.solve(for_beta, for_h)
        drift = beta / solution.likelihood.scale[:, None]
        scores = scores - solution.influence(InfluenceMap(solution.centre, drift, h))
        model = own - for_beta.T @ beta - for_h.T @ h
        empirical = solution.design.covariance(scores - scores.mean(axis=0))
        return cls(scores.sum(axis=0), model, empirical)

    def p_value(self, which: slice) -> float:
        """The p-value for some of the parameters, by the larger of the two variances.

        The model's variance misses heavy tails, and the empirical one misses rare events.
        """
        variances = [self.model[which, which], self.empirical[which, which]]
        # Far from the model, its observed information can be negative, and is then no variance.
        if np.linalg.eigvalsh(variances[0])[0] < -_LEAST_INFORMATION:
            del variances[0]
        values, vectors = np.linalg.eigh(variances[0])
        vectors = vectors[:, values > _LEAST_INFORMATION]
        if not vectors.size:
            return 1.0
        score = self.score[which] @ vectors
        statistic = min(
            score @ np.linalg.pinv(vectors.T @ each @ vectors, hermitian=True) @ score
            for each in variances
        )
        return float(special.chdtrc(len(score), statistic))


def changing_effect(solution: Solution, term: int, shapes: Floats, slopes: Floats) -> ScoreTest:
    """The score test of whether a term's effect on log Λ changes with time.

    For each SD of the term it changes by `shapes`, (support, parameters). They are functions of h,
    with derivatives `slopes`. Were they held at their fitted values, each jump would take up its
    own onset's score, and could leave the information negative.
    """
    likelihood, information = solution.likelihood, solution.optimum.information
    grid, cell, z = likelihood.grid, information.cell, likelihood.z[term]
    on_ends = z[:, None] * shapes[cell]
    weighted = information.curvature[:, None] * on_ends

    # An exact time couples its cell to the one before, and an interval those of its two ends.
    q = information.q[cell[grid.exact]]
    upper = np.append(cell[grid.exact], cell[grid.closes])
    lower = np.append((cell[grid.exact] - 1).clip(min=0), cell[grid.opens])
    exact_weights = likelihood.end_weights[grid.exact]
    coupling = np.append(exact_weights * q * (1 + q), solution.optimum.terms.coupling)
    across = np.append(z[grid.exact], z[grid.closes])[:, None] * (shapes[upper] - shapes[lower])
    size = len(shapes)
    for_h = [
        information.total(ends) + np.bincount(upper, pull, size) - np.bincount(lower, pull, size)
        for ends, pull in zip(weighted.T, coupling * across.T, strict=True)
    ]

    standard = (solution.covariates[:, term] - solution.centre[term]) / likelihood.scale[term]
    return ScoreTest.of(
        solution,
        scores=solution.stretches.total(standard[:, None] * (solution.scores @ shapes)),
        own=on_ends.T @ weighted + (coupling * across.T) @ across,
        for_beta=likelihood.z @ weighted,
        for_h=np.column_stack(for_h) - slopes * (solution.scores.T @ standard)[:, None],
    )


def own_prevalence(solution: Solution, first: Floats, left: Mask, weights: Floats) -> ScoreTest:
    """The score test of whether an onset before the first visit has a level and effects of its own.

    The likelihood is that of the delayed-entry twin times that of this yes or no. With these
    parameters the second factor no longer speaks of β, so the test is that of the twin against the
    fit. Unlike their plain difference, it need not know Λ at the earliest visit, which the twin
    cannot tell.
    """
    axis, strata, r = solution.axis, solution.outcome.stratum, solution.r
    cell = axis.before(np.where(left, first, np.nextafter(first, -np.inf)), strata)
    weights = weights * ((cell >= 0) & axis.is_finite(first, strata))
    cell = cell.clip(min=0)
    centred = solution.covariates[solution.stretches.first] - solution.centre
    v = np.exp(solution.h[cell] + centred @ solution.coef)
    rate = v / (1 + r * v)
    with np.errstate(over="ignore"):
        odds = np.where(left, 1 / np.expm1(G(v, r)), -1.0)
    slope = weights * rate * odds
    curvature = left * slope * rate * (1 + odds) - slope / (1 + r * v)

    design = np.column_stack([np.ones(len(v)), centred / solution.likelihood.scale])
    weighted = curvature[:, None] * design
    own = design.T @ weighted
    for_h = np.column_stack([np.bincount(cell, column, len(axis)) for column in weighted.T])
    return ScoreTest.of(solution, slope[:, None] * design, own, own[1:], for_h)
