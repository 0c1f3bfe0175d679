"""What the fits with a step baseline share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._encoder import Rows
from bayes_dcssl.frequentist.curves._smooth import smoothed
from bayes_dcssl.frequentist.curves._spline import Spline
from bayes_dcssl.frequentist.curves._step import Curve
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results._horizons import Horizons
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

    @cached_property
    def _smooth(self) -> Spline:
        return smoothed(self._curve, self._setting.end)

    def _baseline(self, smooth: bool) -> Curve | Spline:
        return self._smooth if smooth else self._curve

    def _jumps(self) -> Floats | None:
        baseline = self._baseline(smooth=False)
        return baseline.jumps if isinstance(baseline, Curve) else None

    def _risk(self, rows: Rows, horizons: Horizons, level: float, smooth: bool) -> Floats:
        return self._baseline(smooth).risk(
            rows.covariates, self._coef, self.r or 0.0, horizons.times, horizons.since, level
        )

    def _state(self, include_patients: bool) -> dict[str, Any]:
        return super()._state(include_patients) | {"curve": vars(self._curve)}
