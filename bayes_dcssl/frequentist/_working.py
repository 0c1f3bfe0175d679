"""The protocol for a working model, and the paper's first one."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from bayes_dcssl._typing import Floats
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.frequentist._solution import Solution


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """What is known about some patients without reviewing their charts.

    Attributes
    ----------
    covariates : ndarray, (n, p)
        The design matrix, without an intercept.
    surrogate : Outcome
        With the arrays ``time``, ``exact``, ``left``, ``right``, ``lower`` and ``upper``.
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


@dataclass(frozen=True)
class TransformationModel:
    """The outcome's own model, fitted to the surrogate."""

    r: float

    def solve(self, rows: WorkingRows) -> Solution:
        weights = None if (rows.weights == 1).all() else rows.weights
        return Solution(rows.surrogate, rows.covariates, self.r, weights)

    def fit(self, rows: WorkingRows) -> tuple[Floats, Floats]:
        solution = self.solve(rows)
        return coefficients(solution), len(rows.weights) * solution.dfbeta


def coefficients(solution: Solution) -> Floats:
    if not solution.converged:
        raise np.linalg.LinAlgError("it has no finite estimate")
    return solution.coef
