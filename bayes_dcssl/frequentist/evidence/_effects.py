"""What the learned control says of the largest groups' effects.

A group's labeled patients may have more codes than its others by luck, and then they probably have
more onsets by luck too. This needs no group to code like another.
"""

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.npmle._solution import Solution

# A group's score is near enough to normal only if it can expect this many onsets.
_LEAST_ONSETS = 3.0
# The factor is a dense matrix in these, which each step of the sampler multiplies by.
_MOST_EFFECTS = 100
# However good the codes, the score is only roughly linear in the effect, and that error remains.
_LEAST_UNEXPLAINED = 0.3
# A combination of effects with less than this share of a group's information is all but a common
# term. Nothing would hold back a slope along it, so the factor leaves it alone.
_LEAST_SHARE = 0.2


def effects_factor(
    solution: Solution, learned: LearnedEstimator, prior: Floats
) -> tuple[Ints, Floats, Floats]:
    """Some columns, and the slope and precision of a log factor at their estimate.

    `prior` is each column's prior precision, which is positive for a group effect. The effects'
    score U has the derivative −I and the variance I. Less the control C, it keeps a share λ of that
    variance, so the log-likelihood's slope should be (U − C) / λ in place of U.
    """
    patients = np.count_nonzero(solution.stretches.total(solution.covariates), axis=0) * (prior > 0)
    sizes = patients * np.mean(~solution.outcome.right)
    count = min(np.sum(sizes >= _LEAST_ONSETS), _MOST_EFFECTS)
    chosen = np.sort(np.argsort(-sizes, kind="stable")[:count])
    if not len(chosen):
        return chosen, np.empty(0), np.empty((0, 0))
    penalised = np.linalg.inv(solution.model_covariance[np.ix_(chosen, chosen)])
    information = penalised - np.diag(prior[chosen])
    scores = learned.by_control(solution.response() @ (np.eye(len(prior))[:, chosen] @ penalised))
    unit = 1 / np.maximum(np.diag(information), TINY)
    before = scores.supervised_variance @ unit
    kept = np.clip(np.diag(scores.covariance) @ unit / max(before, TINY), _LEAST_UNEXPLAINED, 1)
    score = prior[chosen] * solution.coef[chosen]
    values, vectors = np.linalg.eigh(information * np.sqrt(np.outer(unit, unit)))
    vectors = vectors[:, values > _LEAST_SHARE]
    root = np.sqrt(unit)
    project = (vectors / root[:, None]) @ (vectors.T * root)
    slope = (score - scores.shift) / kept - score
    return chosen, project @ slope, project @ information @ project.T * (1 / kept - 1)
