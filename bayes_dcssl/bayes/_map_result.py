"""The posterior mode as a fit."""

from dataclasses import dataclass, replace
from typing import Self

from bayes_dcssl._support._saving import saved
from bayes_dcssl.frequentist._models import StepModel
from bayes_dcssl.frequentist._step_fit import StepFit
from bayes_dcssl.prediction._gradient import DeathModel
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline


@saved("logp", splines=[SplineBaseline])
@dataclass(frozen=True, eq=False)
class MAPModel(StepModel):
    """The posterior mode. With `splines`, its strata hold only steps that follow them."""

    logp: float
    splines: list[SplineBaseline] | None

    kind = "map"

    def baselines(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        if self.splines is None:
            return super().baselines(stratum, smooth)
        return self.splines[stratum], self.strata[stratum].death

    def with_strata(self, sources: list[int]) -> Self:
        splines = self.splines and [self.splines[k] for k in sources]
        return replace(super().with_strata(sources), splines=splines)


class MAPFit(StepFit):
    """The mode of the PyMC model, with normal intervals from its curvature.

    Attributes
    ----------
    logp : float
        The log-density at the mode. Under flat priors it is the log-likelihood.
    """

    def __init__(self, model: MAPModel) -> None:
        super().__init__(model)
        self.logp = model.logp
