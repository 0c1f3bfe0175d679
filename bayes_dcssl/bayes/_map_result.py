"""The posterior mode as a fit."""

from collections.abc import Callable
from typing import Any

from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.frequentist.curves._basis import basis_state
from bayes_dcssl.frequentist.curves._spline import Spline
from bayes_dcssl.frequentist.curves._step import Curve
from bayes_dcssl.results._setting import Estimate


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

    def _baseline(self, smooth: bool) -> Curve | Spline:
        return self._spline or super()._baseline(smooth)

    def _state(self, include_patients: bool) -> dict[str, Any]:
        spline = self._spline and vars(self._spline) | {"basis": basis_state(self._spline.basis)}
        return super()._state(include_patients) | {"logp": self.logp, "spline": spline}
