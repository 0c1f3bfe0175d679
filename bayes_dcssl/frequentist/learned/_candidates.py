"""The controls that the learned estimator blends, each with the error that it leaves unseen."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.influence._augmentation import Control
from bayes_dcssl.frequentist.influence._influence import ReviewDesign
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# A patient who alone decides a slope has hat value 1. This keeps their left-out residual finite.
_MOST_HAT = 0.99
# By chance alone, a few hundred rows often show a variance this many times too small.
_BY_CHANCE = 1.3
# The error from a tail that the charts missed is lopsided, and normal intervals need this multiple
# of its variance to cover it. It was set on log-normal covariates.
_LOPSIDED = 3.0
# That margin is generous. This share of it is enough to keep a useless working model, whose
# cohort-wide tail is enormous, out of the blend, and too little to turn the blend from a good one.
_TAIL_HANDICAP = 0.03


@dataclass(frozen=True)
class WorkingStack:
    """Some working models' controls as one, and the covariance of their cohort-wide fits."""

    control: Control
    cohort_covariance: Floats


@dataclass(frozen=True)
class Candidate:
    """One way to augment some estimates.

    `left_out` is each patient's influence as predicted without them, and gives the variance, with
    `margin`. `fair` is the prediction on which candidates are compared, with `handicap`.
    """

    shift: Floats
    left_out: Floats
    margin: Floats
    fair: Floats
    handicap: Floats


def linear(control: Floats, leverage: Floats, design: ReviewDesign) -> Candidate:
    """The learned control. Its margin is the remainder of the expansion that it takes as exact."""
    remainder = design.phase_two(control * leverage[:, None], control)
    return Candidate(control.sum(axis=0), control, remainder, control, remainder)


def stacked(influence: Floats, working: WorkingStack, design: ReviewDesign) -> Candidate:
    """The paper's regression on working models, with the same shift.

    A left-out residual overstates the loss of one patient of high leverage, which would make the
    comparison noisy. So `fair` uses the studentised residual, plus the mean cost of the slopes.
    """
    whiten = whitener(design.scaled(working.control.influence), RANK_TOLERANCE)
    x = working.control.influence @ whiten
    slope = whiten @ design.phase_two(x, influence)
    fitted = working.control.influence @ slope
    residual = influence - fitted
    hat = np.minimum(np.sum(design.scaled(x) ** 2, axis=1, keepdims=True), _MOST_HAT)
    margin = _unseen_tail(influence, fitted, slope.T @ working.cohort_covariance @ slope, design)
    return Candidate(
        shift=working.control.difference @ slope,
        left_out=influence - residual / (1 - hat),
        margin=margin,
        fair=influence - residual * np.sqrt((1 + hat.mean()) / (1 - hat)),
        handicap=_TAIL_HANDICAP * margin,
    )


def _unseen_tail(influence: Floats, fitted: Floats, cohort: Floats, design: ReviewDesign) -> Floats:
    """The variance that the control has in the `cohort` but not among the labeled rows.

    A skewed covariate puts much of it in patients so rare that most samples have none. Only the
    share that the outcome does not follow is an error.
    """
    scale = whitener(influence)
    seen = design.phase_one(fitted)
    values, vectors = np.linalg.eigh(scale.T @ (cohort - _BY_CHANCE * seen) @ scale)
    unexplained = design.variance((influence - fitted) @ scale).sum() / max(len(values), 1)
    factor = _LOPSIDED * (1 + unexplained * np.mean(1 / design.probability - 1))
    directions = design.covariance(influence) @ scale @ vectors
    return (directions * factor * values.clip(min=0)) @ directions.T
