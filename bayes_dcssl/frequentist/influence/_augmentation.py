"""Shrinking an estimate's variance with statistics whose expectation is zero.

Influence is on the scale of the estimates throughout: a patient's ξ or η over n.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener


@dataclass(frozen=True)
class Control:
    """D = γ̂ − γ̄, a statistic on the labeled rows less the same on everyone, and its influence."""

    difference: Floats
    influence: Floats

    def __matmul__(self, combinations: Floats) -> "Control":
        return Control(self.difference @ combinations, self.influence @ combinations)


@dataclass(frozen=True)
class Augmentation:
    """What to subtract from some estimates, and each patient's influence before and after.

    `probability` is each labeled patient's chance of review. With all of them n / (n + N), the
    covariance is the paper's Σ − Ω Σ_γ⁻¹ Ω'. `margin` is the covariance of whatever error the
    influence values do not show.
    """

    shift: Floats
    influence: Floats
    residual: Floats
    probability: Floats
    margin: Floats

    @property
    def covariance(self) -> Floats:
        """That of the whole cohort's estimate, plus what is lost by reviewing only a sample."""
        chance = self.probability[:, None]
        whole = (self.influence * chance).T @ self.influence
        return whole + (self.residual * (1 - chance)).T @ self.residual + self.margin

    def __matmul__(self, combinations: Floats) -> "Augmentation":
        """That of some linear combinations of the estimates, one in each column."""
        return Augmentation(
            self.shift @ combinations,
            self.influence @ combinations,
            self.residual @ combinations,
            self.probability,
            combinations.T @ self.margin @ combinations,
        )

    def degrees_of_freedom(self, contrast: Floats) -> float:
        """Satterthwaite's, for the variance of a contrast, which a few patients may dominate."""
        whole, rest = (self.influence @ contrast) ** 2, (self.residual @ contrast) ** 2
        parts = self.probability * whole + (1 - self.probability) * rest
        total = parts.sum() + contrast @ self.margin @ contrast
        return float(2 / np.sum((parts / total) ** 2)) if parts.any() else np.inf

    def join(self, other: "Augmentation") -> "Augmentation":
        """These estimates followed by `other`'s."""
        return Augmentation(
            np.concatenate([self.shift, other.shift]),
            np.hstack([self.influence, other.influence]),
            np.hstack([self.residual, other.residual]),
            self.probability,
            linalg.block_diag(self.margin, other.margin),
        )


def stack(controls: Sequence[Control], probability: Floats) -> Control:
    """The controls as one, whose parts are uncorrelated with unit variance."""
    # Each on its own first, so that collinear terms are not taken for a repeated control.
    controls = [control @ whitener(control.influence) for control in controls]
    difference = np.concatenate([np.empty(0), *(c.difference for c in controls)])
    influence = np.hstack([np.empty((len(probability), 0)), *(c.influence for c in controls)])
    whiten = whitener(influence * np.sqrt(1 - probability)[:, None], RANK_TOLERANCE)
    return Control(difference, influence) @ whiten


def augment(influence: Floats, controls: Sequence[Control], probability: Floats) -> Augmentation:
    """The paper's estimator: the regression of the estimates on the controls."""
    control = stack(controls, probability)
    slope = control.influence.T @ (influence * (1 - probability)[:, None])
    residual = influence - control.influence @ slope
    margin = np.zeros((influence.shape[1],) * 2)
    return Augmentation(control.difference @ slope, influence, residual, probability, margin)
