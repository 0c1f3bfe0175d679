"""The fitted models that have normal estimates and a step baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data.sample._labeled import LabeledRows, not_saved
from bayes_dcssl.frequentist._baselines import StratumEstimate
from bayes_dcssl.frequentist._planning import VarianceComponents
from bayes_dcssl.frequentist.influence._deletion import DeletionByScores
from bayes_dcssl.prediction._delta_method import NormalHazards
from bayes_dcssl.prediction._gradient import DeathModel, EstimatedHazard, coefficients_among
from bayes_dcssl.prediction._model import CaseDeletion, FittedModel
from bayes_dcssl.prediction.baselines._smoothing import smoothed
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline

# A term with no finite estimate ends beyond this log cumulative hazard, which no real one nears.
_UNBOUNDED = 9.0


@saved(strata=[StratumEstimate], keys={"strata": "hazards"})
@dataclass(frozen=True, eq=False)
class StepModel(FittedModel):
    """A model with a `StratumEstimate` for each stratum, which may wait until it is needed."""

    strata: Sequence[StratumEstimate]

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> NormalHazards:
        if (smooth or counts_death) and (strata := next((x.strata for x in self.death_risks), [])):
            return NormalHazards.of_causes(strata[stratum], counts_death)
        return self.own_hazards(stratum, smooth, counts_death)

    def own_hazards(self, stratum: int, smooth: bool, counts_death: bool) -> NormalHazards:
        """As `hazards`, though the illness-death model may take their place in risks."""
        baseline, death = self.baselines(stratum, smooth)
        net = EstimatedHazard(baseline, self.coef, self.summary.r or 0.0)
        return NormalHazards.of(net, death if counts_death else None)

    def baselines(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        own = self.strata[stratum]
        return self._smoothed[stratum] if smooth else (own.onset, own.death)

    def is_unbounded(self, covariates: Floats) -> Mask:
        terms = np.isnan(np.diag(self.cov))
        if not terms.any():
            return super().is_unbounded(covariates)
        curve = self.strata[0].onset
        level = (covariates - curve.centre)[:, terms] @ self.coef[terms] + curve.h[-1]
        return np.abs(level) > _UNBOUNDED

    def with_strata(self, sources: list[int]) -> Self:
        return replace(super().with_strata(sources), strata=[self.strata[k] for k in sources])

    def death_coefficients(self) -> tuple[Floats, Floats] | None:
        return coefficients_among(each.death for each in self.strata)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        return DeletionByScores.of_npmle(self, labeled, self.summary.r or 0.0, smooth)

    @cached_property
    def _smoothed(self) -> LazyList:
        def make(stratum: int) -> tuple[SplineBaseline, DeathModel | None]:
            onset, death = self.strata[stratum].onset, self.strata[stratum].death
            spline, change = smoothed(onset, self.summary.spans[stratum].end)
            if death is not None and death.cross is not None:
                death = replace(death, cross=change @ death.cross)
            return spline, death

        return LazyList(make, len(self.strata))


@saved("values", index=pd.Index)
@dataclass(frozen=True, eq=False)
class PatientInfluence:
    """The paper's ξ, with the index of the labeled rows."""

    index: pd.Index
    values: Floats


@saved("loglik", "model_cov", influence=PatientInfluence)
@dataclass(frozen=True, eq=False)
class NPMLEModel(StepModel):
    """The NPMLE. `model_cov` is None under weights."""

    loglik: float
    model_cov: Floats | None
    influence: PatientInfluence | None

    kind = "npmle"

    def for_saving(self, include_patients: bool) -> Self:
        if include_patients and self.influence is None:
            raise not_saved("influence")
        model = super().for_saving(include_patients)
        return model if include_patients else replace(model, influence=None)


@saved(components=VarianceComponents, keys={"components": "precision"})
@dataclass(frozen=True, eq=False)
class AugmentedModel(StepModel):
    """One semi-supervised estimator."""

    components: VarianceComponents

    kind = "augmented"


@saved()
@dataclass(frozen=True, eq=False)
class PooledModel(StepModel):
    """The NPMLE, or a semi-supervised estimator, over several imputations."""

    kind = "pooled"
