"""The errors of sums of risks over strata, each of which keeps only its own covariance.

Strata share the coefficients of the onset and of death. Given those, their baselines are taken as
independent, as they are when the model holds.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints


@dataclass(frozen=True)
class StratumGradients:
    """The `gradients` of some sums, one in each row, in parameters that have this `covariance`.

    `shared` are the places of the coefficients: the onset's, and then those of death if any.
    """

    gradients: Floats
    covariance: Floats
    shared: Ints


def joint_errors(strata: list[StratumGradients]) -> Floats:
    """A square root of the covariance of the totals over the strata."""
    widest = max(strata, key=lambda each: len(each.shared))
    size, count = len(widest.shared), len(widest.gradients)
    through_shared, covariance = np.zeros((size, count)), np.zeros((count, count))
    for each in strata:
        block = each.covariance[np.ix_(each.shared, each.shared)]
        cross = each.covariance[each.shared] @ each.gradients.T
        sd = np.sqrt(np.maximum(np.diag(block), TINY))[:, None]
        slopes = np.linalg.pinv(block / sd / sd.T, hermitian=True) @ (cross / sd) / sd
        through_shared[: len(each.shared)] += slopes
        covariance += each.gradients @ each.covariance @ each.gradients.T - cross.T @ slopes
    block = widest.covariance[np.ix_(widest.shared, widest.shared)]
    values, vectors = linalg.eigh(covariance + through_shared.T @ block @ through_shared)
    return vectors * np.sqrt(values.clip(min=0))
