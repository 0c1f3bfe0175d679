"""A spline baseline, with its covariance."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import linalg

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.prediction.baselines._basis import SplineBasis
from bayes_dcssl.prediction.baselines._step import StepBaseline, choose_nodes, continued

# Points between the knots, and before them. The trapezoid rule is then good to about a thousandth
# of a risk.
_GRID_INSIDE, _GRID_OUTSIDE = 129, 65


@saved("centre", "coef", "covariance", basis=SplineBasis)
@dataclass(frozen=True)
class SplineBaseline:
    """A spline baseline's coefficients, and their covariance jointly with β."""

    basis: SplineBasis
    centre: Floats
    coef: Floats
    covariance: Floats

    jumps: ClassVar[None] = None
    infinite_from: ClassVar[float] = np.inf

    def steps(self, times: Floats) -> StepBaseline:
        """A step curve that agrees with the spline at `times`."""
        times = np.unique(np.append(times[self.basis.is_positive(times)], times.max() + 1))
        matrix = self.basis.matrix(times)
        nodes = choose_nodes(len(times))
        change = linalg.block_diag(np.eye(len(self.centre)), matrix[nodes])
        h = np.maximum.accumulate(matrix @ self.coef)
        covariance = change @ self.covariance @ change.T
        return StepBaseline(times, h, np.inf, self.centre, nodes, covariance)

    def rising(self, since: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The period itself, since a spline rises at once. See `StepBaseline.rising`."""
        return since, time

    def grid(self, latest: float) -> Floats:
        """Times over which to integrate against this curve: between its knots, and beyond."""
        inside = self.basis.times(_GRID_INSIDE)
        return np.union1d(inside, continued(np.linspace(0, inside[-1], _GRID_OUTSIDE), latest))

    def roughness(self, *ends: Floats) -> float:
        """A spline's coefficients show all of its variance."""
        return 0.0

    def h_at(self, times: Floats) -> Floats:
        return self.basis.log_cumulative(self.coef, times)

    def gradient(self, times: Floats) -> tuple[Ints, Floats]:
        """The coefficients on which h depends, and its derivatives, (coefficients, times)."""
        usable = np.where(self.basis.is_positive(times), times, 1.0)
        return np.arange(len(self.coef)), self.basis.matrix(usable).T
