"""Augmentation by control variates: statistics whose expectation is zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.influence._influence import Influence, ReviewDesign
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener


@dataclass(frozen=True)
class Control:
    """A control variate D = γ̂ − γ̄, the labeled rows' less everyone's, and its influence."""

    difference: Floats
    influence: Floats

    def __matmul__(self, combinations: Floats) -> "Control":
        return Control(self.difference @ combinations, self.influence @ combinations)


def stack(controls: Sequence[Control], design: ReviewDesign) -> Control:
    """The controls as one, whose parts are uncorrelated with unit variance."""
    # Each on its own first, so that collinear terms are not taken for a repeated control.
    controls = [control @ whitener(control.influence) for control in controls]
    difference = np.concatenate([np.empty(0), *(c.difference for c in controls)])
    influence = np.hstack([np.empty((len(design.weights), 0)), *(c.influence for c in controls)])
    return Control(difference, influence) @ whitener(design.scaled(influence), RANK_TOLERANCE)


def augment(supervised: Influence, controls: Sequence[Control]) -> Influence:
    """The paper's estimator: the regression of the estimates on the controls."""
    control = stack(controls, supervised.design)
    slope = supervised.design.phase_two(control.influence, supervised.values)
    residual = supervised.values - control.influence @ slope
    return replace(supervised, residual=residual, shift=control.difference @ slope)
