"""Newton's method for small, dense problems, and the tolerances that all the solvers share."""

from collections.abc import Callable

import numpy as np

from bayes_dcssl._support._typing import Floats, Mask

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
