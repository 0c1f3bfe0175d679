"""The posterior mode as a fit."""

from typing import Any

from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._summary import Estimate
from bayes_dcssl.frequentist._step_fit import MakeHazards, StepFit
from bayes_dcssl.frequentist.curves._absolute import DeathModel
from bayes_dcssl.prediction.baselines._basis import basis_state
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline


class MAPFit(StepFit):
    """The mode of the PyMC model, with normal intervals from its curvature.

    Attributes
    ----------
    logp : float
        The log-density at the mode. Under flat priors it is the log-likelihood.
    """

    _kind = "map"

    def __init__(
        self,
        estimate: Estimate,
        hazards: MakeHazards,
        patients: LabeledRows | None,
        *,
        logp: float,
        splines: list[SplineBaseline] | None,
    ) -> None:
        super().__init__(estimate, hazards, patients)
        self.logp, self._splines = logp, splines

    def _curves(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        if self._splines is None:
            return super()._curves(stratum, smooth)
        return self._splines[stratum], self._hazards(stratum).death

    def _state(self, include_patients: bool) -> dict[str, Any]:
        splines = [vars(x) | {"basis": basis_state(x.basis)} for x in self._splines or ()] or None
        return super()._state(include_patients) | {"logp": self.logp, "splines": splines}
