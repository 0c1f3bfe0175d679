"""A model for a patient's onset given everything that the cohort records about them.

Onset is put on the normal scale, Y = Φ⁻¹(F(T | Z)), where the covariates no longer matter. Y is
then normal given the predictors, with a mean and a log spread that are linear in them: a censored
regression, which is exact under a Gaussian copula and is useful far from one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._newton import maximise

# Chances are kept this far from 0 and 1, which holds normal scores within about 7.
_TAIL = 1e-12
# The predictors are standardised and Y has unit variance, so coefficients much above 1 are absurd.
_PRIOR_PRECISION = 2.0
# A linear predictor beyond this means certainty either way, and its products must not overflow.
_MOST_ETA = 30.0
# Bounds on Y that meet, as both do in a tail, are parted by this so that their chance is positive.
_LEAST_WIDTH = 1e-4
# The spread of Y, from a perfect surrogate's to twenty times that of no knowledge, as a logarithm.
_LOG_SPREADS = (-10.0, 3.0)


def relative_hazard(eta: Floats) -> Floats:
    return np.exp(eta.clip(-_MOST_ETA, _MOST_ETA))


def normal_score(hazard: Floats) -> Floats:
    """The normal quantile of the risk under a cumulative hazard."""
    return -special.ndtri(np.exp(-hazard.clip(min=0)).clip(_TAIL, 1 - _TAIL))


def score_bounds(
    solution: Solution, outcome: Outcome, relative: Floats, stretches: Stretches
) -> tuple[Floats, Floats]:
    """Bounds on Y under `solution`, given no onset by entry. An exact time spans its jump."""
    axis, strata = solution.axis, outcome.stratum
    upper = axis.before(outcome.time, strata)
    lower = np.where(outcome.exact & (upper == axis.first(strata)), -1, upper - outcome.exact)
    interval = outcome[outcome.interval]
    lower[outcome.interval] = axis.before(interval.lower, interval.stratum)
    lower[outcome.left | (upper < 0)] = -1
    entry = np.array(-1) if outcome.entry is None else axis.before(outcome.entry, strata)
    if stretches:
        path = solution.along(stretches, strata, relative)
        spent, before, after = (
            path.at(solution.cumulative[x]) for x in np.broadcast_arrays(entry, lower, upper)
        )
    else:
        spent, before, after = (solution.hazard(x, relative) for x in (entry, lower, upper))
    after = np.where(axis.is_finite(outcome.upper, strata), after, np.inf)
    low = normal_score(before - spent)
    return low, np.maximum(normal_score(after - spent), low + _LEAST_WIDTH)


def truncated_moments(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal between two bounds."""
    _, a, b = _hazards(lower, upper)
    mean = a - b
    return mean, (1 + lower * a - upper * b - mean**2).clip(0, 1)


@dataclass(frozen=True)
class CensoredRegression:
    """A censored normal regression's coefficients, and those without each labeled patient."""

    coef: Floats
    left_out: Floats

    @classmethod
    def fit(
        cls, bounds: tuple[Floats, Floats], for_mean: Floats, for_spread: Floats, weights: Floats
    ) -> "CensoredRegression":
        """Penalised maximum likelihood. Leaving a patient out is one Newton step away."""
        k = for_mean.shape[1]

        def pieces(theta: Floats) -> tuple[Floats, Floats, Floats]:
            mean, spread = for_mean @ theta[:k], np.exp(for_spread @ theta[k:])
            low, high = ((bound - mean) / spread for bound in bounds)
            log_chance, a, b = _hazards(low, high)
            m0, m1, m2, m3 = (a * low**j - b * high**j for j in range(4))
            scores = np.hstack([for_mean * (m0 / spread)[:, None], for_spread * m1[:, None]])
            # The negative Hessian in (mean, log spread).
            mm, ms, ss = (m0**2 - m1) / spread**2, (m0 + m0 * m1 - m2) / spread, m1 + m1**2 - m3
            cross = (for_mean.T * (weights * ms)) @ for_spread
            information = np.block(
                [
                    [(for_mean.T * (weights * mm)) @ for_mean, cross],
                    [cross.T, (for_spread.T * (weights * ss)) @ for_spread],
                ]
            )
            return weights @ log_chance, scores * weights[:, None], information

        def objective(theta: Floats) -> tuple[float, Floats, Floats]:
            value, scores, information = pieces(theta)
            return (
                float(value - _PRIOR_PRECISION * theta @ theta / 2),
                scores.sum(axis=0) - _PRIOR_PRECISION * theta,
                information + _PRIOR_PRECISION * np.eye(len(theta)),
            )

        # Converged or not, the result is only a predictor: it can cost precision, never validity.
        start = np.zeros(k + for_spread.shape[1])
        theta, covariance, _ = maximise(objective, start, _PRIOR_PRECISION)
        return cls(theta, theta - pieces(theta)[1] @ covariance)

    def predict(
        self, for_mean: Floats, for_spread: Floats, *, left_out: bool
    ) -> tuple[Floats, Floats]:
        """The mean and spread of Y."""
        coef = self.left_out if left_out else self.coef
        k = for_mean.shape[1]
        mean = np.einsum("...k,...k->...", for_mean, coef[..., :k])
        log_spread = np.einsum("...k,...k->...", for_spread, coef[..., k:])
        return mean, np.exp(log_spread.clip(*_LOG_SPREADS))


def _hazards(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """log P(lower < Y < upper), and the normal density at each bound over that probability."""
    flip = lower + upper > 0
    top = special.log_ndtr(np.where(flip, -lower, upper))
    log_chance = top + np.log(-np.expm1(special.log_ndtr(np.where(flip, -upper, lower)) - top))
    log_constant = log_chance + np.log(2 * np.pi) / 2
    return (
        log_chance,
        np.exp(-(lower**2) / 2 - log_constant),
        np.exp(-(upper**2) / 2 - log_constant),
    )
