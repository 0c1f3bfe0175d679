"""Newton's method for small, dense problems, and ridge regressions that learn their penalty.

References
----------
MacKay (1992), Bayesian interpolation, Neural Computation 4(3).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._arrays import Floats, Ints, Mask

# The floor for an eigenvalue of the information, for each patient: the level of its rounding.
LEAST_INFORMATION = 1e-14
# After this many halvings a step is below the precision of a double.
HALVINGS = 50
# Newton's method needs under ten steps, or about forty to follow a coefficient that runs away.
_MAX_STEPS = 100
# A variance per SD of the covariate that only separation gives: an SE of 1,000 on the log scale.
_UNBOUNDED = 1e6
# Columns whose correlations have a smaller eigenvalue than this repeat each other exactly.
_COLLINEAR = 1e-12
# The relative rounding of a log-likelihood that is a sum over millions of patients.
_ROUNDING = 1e-12
# Newton's method stops when gradient'·step, the squared distance to the optimum in standard
# errors, falls below this.
TOLERANCE = 1e-14

Objective = Callable[[Floats], tuple[float, Floats, Floats]]

# The prior SD of the intercept, in log odds. It matters only where every answer is the same.
_INTERCEPT_SD = 5.0
# A block's first SD counts as this many coefficients when the charts revise it.
_TRUST = 0.5
# Newton's steps and the revisions of the SDs alternate, and both have settled long before this.
_ROUNDS = 25
# No step moves anyone's log odds by more than this, and it ends when none moves by the second.
_LONGEST, _SETTLED = 4.0, 1e-2


# --- Newton's method for small, dense problems, and the tolerances that all the solvers share.


def floored_inverse(matrix: Floats, floor: float) -> Floats:
    """The inverse of a symmetric matrix whose eigenvalues are first made at least `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.maximum(np.abs(values), floor)) @ vectors.T


def unbounded(covariance: Floats, correlations: Floats | None = None) -> Mask:
    """Which standardised coefficients the likelihood leaves free to run away.

    The variance that comes from the `correlations` of their columns is no such thing.
    """
    large = np.diag(covariance) > _UNBOUNDED
    if correlations is not None and large.any():
        inflation = np.diag(np.linalg.pinv(correlations, _COLLINEAR, hermitian=True))
        large &= np.diag(covariance) > _UNBOUNDED * inflation
    return large


def improves(new: float, old: float) -> bool:
    """Whether a log-likelihood is no worse than another, up to rounding. NaN is worse."""
    return old - _ROUNDING * (1 + abs(old)) <= new < np.inf


def maximise(
    objective: Objective,
    start: Floats,
    floor: float,
    tolerance: float = TOLERANCE,
    longest: float = np.inf,
) -> tuple[Floats, Floats, bool]:
    """The maximiser, the inverse information there, and whether the search converged.

    `objective` returns a value, its gradient and its negative Hessian. No step moves a parameter
    by more than `longest`.
    """
    x = start
    with np.errstate(all="ignore"):
        value, gradient, information = objective(x)
        for _ in range(_MAX_STEPS):
            covariance = floored_inverse(information, floor)
            step = covariance @ gradient
            if gradient @ step < tolerance:
                return x, covariance, True
            step /= max(np.abs(step).max() / longest, 1.0)
            for _ in range(HALVINGS):
                trial = objective(x + step)
                if improves(trial[0], value) and np.isfinite(trial[2]).all():
                    break
                step /= 2
            else:
                break
            x = x + step
            value, gradient, information = trial
    return x, covariance, False


# --- Logistic regression: its likelihood, and a fit with ridge penalties that it learns.


@dataclass(frozen=True)
class LogisticLikelihood:
    """The binomial likelihood of `successes` out of `trials`, which may be any weights.

    `x` is (predictors, rows).
    """

    x: Floats
    successes: Floats
    trials: Floats
    offset: Floats | float = 0.0

    def __call__(self, coef: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, its gradient, and the information."""
        eta = coef @ self.x + self.offset
        small = np.exp(-np.abs(eta))
        p = np.where(eta > 0, 1.0, small) / (1 + small)
        return (
            self.successes @ eta - self.trials @ (np.log1p(small) + eta.clip(min=0)),
            self.x @ (self.successes - self.trials * p),
            (self.x * (self.trials * p * (1 - p))) @ self.x.T,
        )

    def probability(self, coef: Floats) -> Floats:
        return special.expit(coef @ self.x + self.offset)

    def scores(self, coef: Floats) -> Floats:
        return self.x * (self.successes - self.trials * self.probability(coef))


@dataclass(frozen=True)
class PriorBlock:
    """Predictors whose coefficients share a prior SD, and a first guess at that SD."""

    columns: Sequence[Floats]
    sd: float


class Ridge:
    """Empirical Bayes ridge regression on the design `x` of some rows.

    Each block's prior `precision` maximises the marginal likelihood (MacKay 1992), so a block that
    tells nothing is shrunk away.
    """

    def __init__(self, blocks: Sequence[PriorBlock], rows: Ints) -> None:
        self._rows = rows
        self._columns = [column for block in blocks for column in block.columns]
        self._owner = np.repeat(np.arange(len(blocks)), [len(x.columns) for x in blocks])
        self._first = np.array([block.sd**2 for block in blocks])
        self.x = np.column_stack([np.ones(len(rows)), *(each[rows] for each in self._columns)])
        self.precision = np.append(_INTERCEPT_SD**-2, 1 / self._first[self._owner])

    def revise(self, coef: Floats, covariance: Floats) -> None:
        owner, count = self._owner, len(self._first)
        determined = np.bincount(owner, (1 - self.precision * np.diag(covariance))[1:], count)
        sizes = np.bincount(owner, coef[1:] ** 2, count)
        variance = (sizes + _TRUST * self._first) / (determined + _TRUST)
        self.precision = np.append(_INTERCEPT_SD**-2, 1 / variance[owner])

    def predict(self, coef: Floats) -> Floats:
        return coef[0] + sum(c * x for c, x in zip(coef[1:], self._columns, strict=True))

    def means(self, y: Floats) -> tuple[Floats, float]:
        """Everyone's mean of some normal scores, without their own, and the SD about it."""
        x, noise = self.x, 1.0
        gram = x.T @ x
        for _ in range(_ROUNDS):
            covariance = np.linalg.inv(gram / noise + np.diag(self.precision))
            coef, used = covariance @ (y @ x) / noise, noise
            self.revise(coef, covariance)
            freedom = len(y) - np.sum(covariance * gram) / noise
            noise = (np.sum((y - x @ coef) ** 2) + _TRUST) / (freedom + _TRUST)
        hat = np.sum(x @ covariance * x, axis=1) / used
        means = self.predict(coef)
        means[self._rows] -= hat * (y - means[self._rows]) / (1 - hat)
        return means, float(np.sqrt(noise))

    def probabilities(
        self, yes: Floats, trials: Floats, offset: Floats | None = None, *, own: bool = False
    ) -> Floats:
        """Everyone's probability, from `yes` of `trials` in the rows.

        A row's is from the fit without it, by one Newton step, unless it may use its `own` answer.
        """
        x, rows = self.x, self._rows
        known = np.zeros(len(rows)) if offset is None else offset[rows]
        coef = np.zeros(x.shape[1])
        coef[0] = np.log((yes.sum() + 0.5) / (trials.sum() - yes.sum() + 0.5)) - known.mean()
        likelihood = LogisticLikelihood(x.T, yes, trials, known)
        for _ in range(_ROUNDS):
            precision = self.precision
            p = likelihood.probability(coef)
            _, score, information = likelihood(coef)
            covariance = np.linalg.inv(information + np.diag(precision))
            step = covariance @ (score - precision * coef)
            longest = np.abs(x @ step).max(initial=0)
            coef = coef + step / max(longest / _LONGEST, 1)
            if longest < _SETTLED:
                break
            self.revise(coef, covariance)

        eta = self.predict(coef) if offset is None else self.predict(coef) + offset
        if not own:
            spread = np.sum(x @ covariance * x, axis=1)
            fitted = special.expit(eta[rows])
            eta[rows] -= spread * (yes - trials * fitted) / (1 - trials * p * (1 - p) * spread)
        return special.expit(eta)
