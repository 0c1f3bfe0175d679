"""What the fits with a step baseline share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist._curve import Curve
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results._setting import Estimate


@dataclass(frozen=True)
class Ready:
    """A curve that is already made, where one would otherwise be made on first use."""

    curve: Curve

    def __call__(self) -> Curve:
        return self.curve


class StepFit(Fit):
    """A fit whose baseline is a step function, with normal intervals."""

    def __init__(self, estimate: Estimate, curve: Callable[[], Curve]) -> None:
        super().__init__(estimate)
        self._make_curve = curve

    @cached_property
    def _curve(self) -> Curve:
        return self._make_curve()

    @property
    def baseline(self) -> pd.DataFrame:
        """The ``jump`` and ``cumulative`` value of Λ by time, for covariates that are all zero.

        ``log_cumulative`` stays finite where zero is so far from the data that these overflow.
        """
        curve = self._curve
        with np.errstate(over="ignore", divide="ignore"):
            log_cumulative = curve.h - curve.centre @ self._coef
            share = -np.expm1(-np.diff(curve.h, prepend=-np.inf))
            columns = {"jump": log_cumulative + np.log(share), "cumulative": log_cumulative}
            table = np.exp(pd.DataFrame(columns, pd.Index(curve.times, name="time")))
        table["log_cumulative"] = log_cumulative
        if curve.infinite_from < np.inf:
            table.loc[curve.infinite_from] = np.inf
        return table

    def _curve_at(self, times: Floats) -> Curve:
        """A curve that is right at `times`."""
        return self._curve

    def _risk(self, new: pd.DataFrame, times: Floats, since: Floats, level: float) -> Floats:
        covariates = self._setting.encoder.design.encode(new)
        curve = self._curve_at(np.append(times, since))
        return curve.risk(covariates, self._coef, self.r or 0.0, times, since, level)

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return super()._state(include_patients) | {"curve": vars(self._curve)}
