"""The step baseline of a semi-supervised fit."""

import numpy as np
from scipy import optimize

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist._augment import Augmentation
from bayes_dcssl.frequentist.curves._step import Curve, choose_nodes, selector
from bayes_dcssl.frequentist.learned._blend import Learned
from bayes_dcssl.frequentist.npmle._solution import Solution

# A control may take this share off Λ. Past it, log Λ falls along its tangent, and Λ stays positive.
_MOST_REMOVED = 0.5
# The mean squared distance of steps at random times from their curve, over the squared rise.
_ROUGHNESS = 1 / 2


def augmented_curve(solution: Solution, learned: Learned, for_beta: Augmentation) -> Curve:
    """The NPMLE's baseline, augmented, made monotone, and joined to an augmented β.

    The estimate is linear in the patients on the scale of Λ, not of its logarithm, so the control
    is subtracted there. The variance of log Λ, like that of the log of a count, goes as 1/Λ.
    """
    size, p = len(solution.times), len(solution.coef)
    nodes = choose_nodes(size)
    response = solution.response(selector(nodes, size)) @ np.eye(p + len(nodes))[:, p:]
    for_h = learned.baseline(response)
    removed = np.minimum(for_h.shift, _MOST_REMOVED)
    change = np.log1p(-removed) - (for_h.shift - removed) / (1 - _MOST_REMOVED)
    h = optimize.isotonic_regression(solution.h + np.interp(np.arange(size), nodes, change)).x

    scale = np.append(np.ones(p), np.exp(-change / 2))
    covariance = for_beta.join(for_h).covariance * np.outer(scale, scale)
    if size > 1:
        roughness = _roughness(solution.h, nodes, for_h.influence)
        covariance[p:, p:] += np.diag(roughness * learned.baseline_weight**2)
    return Curve(solution.times, h, solution.infinite_from, solution.centre, nodes, covariance)


def _roughness(h: Floats, nodes: Ints, influence: Floats) -> Floats:
    """The variance that comes from having steps at the labeled rows' times, which no control cuts.

    A rise that is large but well determined, as at a scheduled visit, is no such error.
    """
    span = np.diff(nodes)
    variance = np.sum(np.diff(influence, axis=1) ** 2, axis=0) / span
    each = np.pad(np.minimum(variance, (np.diff(h[nodes]) / span) ** 2), 1, mode="edge")
    return _ROUGHNESS * (each[1:] + each[:-1]) / 2
