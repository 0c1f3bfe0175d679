"""The protocol for a working model."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._outcome import Outcome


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
