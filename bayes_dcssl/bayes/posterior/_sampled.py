"""What every model that is known by its draws shares."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Ints
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.prediction._model import FittedModel

# These put the Monte Carlo error of a 95% limit below a tenth of the posterior's SD. A longer run
# than the default gives one draw in every few.
_PREDICTION_DRAWS, _STRIDE = 1000, 4


def for_prediction(count: int) -> Ints:
    """The draws, among so many, on which risks rest."""
    most = max(_PREDICTION_DRAWS, count // _STRIDE)
    return np.linspace(0, count - 1, min(most, count)).astype(int)


@saved(trace=Trace, unsaved=["thinned"])
@dataclass(frozen=True, eq=False)
class SampledModel(FittedModel):
    """A posterior's draws. If it is `thinned`, risks rest on only some of them."""

    trace: Trace
    thinned: bool = field(default=True, kw_only=True)

    @property
    def coefficient_name(self) -> str:
        """The variable that holds the draws of `coef`."""
        return "beta"

    @property
    def groupings(self) -> list[Grouping]:
        """The groupings that have effects in the trace, under their names there."""
        return self.summary.encoder.groupings

    @property
    @abstractmethod
    def spread_rows(self) -> dict[str, list[str]]:
        """By variable, the rows of a summary that follow the coefficients, and are printed."""

    @property
    @abstractmethod
    def effect_rows(self) -> dict[str, list[str]]:
        """By variable, the last rows: the groups' effects, or a predictor's arrays."""

    @property
    def summary_rows(self) -> dict[str, list[str]]:
        rows = {self.coefficient_name: list(self.summary.encoder.design.terms)}
        return {k: x for k, x in (rows | self.spread_rows | self.effect_rows).items() if x}

    @cached_property
    def diagnosed(self) -> Trace:
        return self.trace.with_diagnostics(self.summary_rows)

    def for_saving(self, include_patients: bool) -> Self:
        """With the diagnostics, which then read the same everywhere."""
        if include_patients:
            self.labeled_for("include_patients")
        model = super().for_saving(include_patients)
        trace = replace(self.diagnosed, coords=model.trace.coords)
        return replace(model, trace=trace if include_patients else trace.without_patients())
