"""The step baseline of a semi-supervised fit."""

import numpy as np
from scipy import optimize

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction.baselines._step import Nodes

# A control may take this share off Λ. Past it, log Λ falls along its tangent, and Λ stays positive.
_MOST_REMOVED = 0.5
# The mean squared distance of steps at random times from their curve, over the squared rise.
_ROUGHNESS = 1 / 2


class AugmentedBaseline:
    """One stratum of the NPMLE's baseline, augmented, made monotone, and joined to an augmented β.

    The estimate is linear in the patients on the scale of Λ, not of its logarithm, so the control
    is subtracted there. The variance of log Λ, like that of the log of a count, goes as 1/Λ.
    """

    def __init__(
        self, solution: Solution, learned: LearnedEstimator, for_beta: Influence, stratum: int
    ) -> None:
        nodes, p = Nodes(solution, stratum), len(solution.coef)
        size, for_h = len(nodes.h), learned.baseline(nodes.response @ np.eye(nodes.size)[:, p:])
        removed = np.minimum(for_h.shift, _MOST_REMOVED)
        change = np.log1p(-removed) - (for_h.shift - removed) / (1 - _MOST_REMOVED)
        h = optimize.isotonic_regression(
            nodes.h + np.interp(np.arange(size), nodes.places, change)
        ).x

        self._whole, self._scale = for_beta.join(for_h), np.append(np.ones(p), np.exp(-change / 2))
        covariance = self._whole.covariance * np.outer(self._scale, self._scale)
        if size > 1:
            roughness = _roughness(nodes.h, nodes.places, for_h)
            covariance[p:, p:] += np.diag(roughness * learned.baseline_weight**2)
        self.nodes, self.curve = nodes, nodes.curve(covariance, h)

    def covariance_with(self, other: "AugmentedBaseline") -> Floats:
        """That of two curves from the same labeled patients."""
        size, joint = len(self._scale), self._whole.join(other._whole).covariance
        return joint[:size, size:] * np.outer(self._scale, other._scale)


def _roughness(h: Floats, nodes: Ints, influence: Influence) -> Floats:
    """The variance that comes from having steps at the labeled rows' times, which no control cuts.

    A rise that is large but well determined, as at a scheduled visit, is no such error.
    """
    span = np.diff(nodes)
    variance = influence.design.variance(np.diff(influence.values, axis=1)) / span
    each = np.pad(np.minimum(variance, (np.diff(h[nodes]) / span) ** 2), 1, mode="edge")
    return _ROUGHNESS * (each[1:] + each[:-1]) / 2
