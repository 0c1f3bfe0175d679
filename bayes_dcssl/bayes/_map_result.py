"""The posterior mode as a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._basis import SplineBasis, basis_state
from bayes_dcssl.frequentist._curve import Curve, choose_nodes
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.results._setting import Estimate


@dataclass(frozen=True)
class Spline:
    """A spline baseline's coefficients, and their covariance jointly with β."""

    basis: SplineBasis
    centre: Floats
    coef: Floats
    covariance: Floats

    def curve(self, times: Floats) -> Curve:
        """A step curve that agrees with the spline at `times`."""
        times = np.unique(np.append(times[self.basis.is_positive(times)], times.max() + 1))
        matrix, nodes = self.basis.matrix(times), choose_nodes(len(times))
        change = linalg.block_diag(np.eye(len(self.centre)), matrix[nodes])
        h = np.maximum.accumulate(matrix @ self.coef)
        return Curve(times, h, np.inf, self.centre, nodes, change @ self.covariance @ change.T)


class MAPFit(StepFit):
    """The mode of the PyMC model, with normal intervals from its curvature.

    Attributes
    ----------
    logp : float
        The log-density at the mode. Under flat priors it is the log-likelihood.
    """

    _kind = "map"

    def __init__(
        self, estimate: Estimate, curve: Callable[[], Curve], *, logp: float, spline: Spline | None
    ) -> None:
        super().__init__(estimate, curve)
        self.logp, self._spline = logp, spline

    def _curve_at(self, times: Floats) -> Curve:
        return self._curve if self._spline is None else self._spline.curve(times)

    def _state(self, include_patients: bool) -> dict[str, Any]:
        spline = self._spline and vars(self._spline) | {"basis": basis_state(self._spline.basis)}
        return super()._state(include_patients) | {"logp": self.logp, "spline": spline}
