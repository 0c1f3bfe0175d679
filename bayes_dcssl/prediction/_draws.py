"""Risks with credible intervals, from draws of the hazards.

Single precision is ample beside the Monte Carlo error, and several times faster.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.prediction._gradient import EstimatedHazard
from bayes_dcssl.prediction._horizons import Horizons
from bayes_dcssl.prediction._incidence import periods
from bayes_dcssl.prediction._model import CumulativeHazard, Equation, Errors


def single(values: Floats) -> Floats:
    return values.astype(np.float32, order="C")


@dataclass(frozen=True)
class NormalDraws:
    """A `CumulativeHazard` that is drawn from the normal approximation to an `estimate`."""

    estimate: EstimatedHazard
    count: int

    @property
    def r(self) -> float:
        return self.estimate.r

    @property
    def jumps(self) -> Floats | None:
        return self.estimate.jumps

    def h(self, times: Floats) -> Floats:
        places, gradient = self.estimate.baseline.gradient(times)
        errors = self._errors[len(self.estimate.coef) + places]
        return single(self.estimate.h(times)) + single(gradient.T) @ errors

    def eta(self, patients: EncodedRows) -> Floats:
        z = single(patients.covariates - self.estimate.baseline.centre)
        return single(self.estimate.eta(patients)) + z @ self._errors[: z.shape[1]]

    def equation(self) -> Equation:
        return self.estimate.equation()

    @cached_property
    def _errors(self) -> Floats:
        """Draws of the parameters' errors. The seed is fixed, so that a fit's risks never vary."""
        covariance = self.estimate.baseline.covariance
        rng = np.random.default_rng(0)
        options: Any = {"method": "eigh", "check_valid": "ignore"}
        zero = np.zeros(len(covariance))
        return single(rng.multivariate_normal(zero, covariance, self.count, **options).T)


@dataclass(frozen=True)
class SampledHazards:
    """`Hazards` that are known by their draws, and integrated over `times`."""

    onset: CumulativeHazard
    death: CumulativeHazard | None
    times: Floats

    batch: ClassVar[tuple[int, int]] = 1_024, 1_024

    def grid(self, latest: float) -> Floats:
        return self.times

    def risk(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, level: float | None
    ) -> Floats:
        """The mean and the quantiles of the draws."""
        out = np.zeros((3, len(patients), horizons.times.shape[1]))
        for rows, j, risk in self._draws(in_one_new_group(patients), horizons, grid):
            out[0, rows, j] = risk.mean(axis=1)
            if level is not None:
                risk.sort(axis=1)
                along, below = np.modf((risk.shape[1] - 1) * (1 + np.array([-level, level])) / 2)
                low, high = (risk[:, below.astype(int) + k] for k in (0, 1))
                out[1:, rows, j] = ((1 - along) * low + along * high).T
        return out.clip(0, 1)

    def total(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The risks, and by time each draw of their weighted sum."""
        risks = np.zeros(weights.shape)
        totals = [np.zeros(1)] * weights.shape[1]
        for rows, j, risk in self._draws(patients, horizons, grid):
            risks[rows, j] = risk.mean(axis=1).clip(0, 1)
            totals[j] = totals[j] + single(weights[rows, j]) @ risk
        if any(places.min() < -1 for places, _ in patients.groups):
            risks = self.risk(patients, horizons, grid, None)[0]
        return risks, np.array(totals)

    def draws(self, patients: EncodedRows, horizons: Horizons, grid: Floats) -> Floats:
        """Each draw of the risks, (patients, times, draws)."""
        shape = len(patients), horizons.times.shape[1], self.onset.h(np.ones(1)).shape[1]
        out = np.empty(shape, np.float32)
        for rows, j, risk in self._draws(patients, horizons, grid):
            out[rows, j] = risk.clip(0, 1)
        return out

    def errors(self, strata: list[tuple[Any, Floats]]) -> Errors:
        draws = np.sum([parts for _, parts in strata], axis=0)
        return Errors((draws - draws.mean(axis=2, keepdims=True)) / np.sqrt(draws.shape[2]), True)

    def _draws(
        self, patients: EncodedRows, horizons: Horizons, grid: Floats
    ) -> Iterator[tuple[slice, int, Floats]]:
        causes = [self.onset] if self.death is None else [self.onset, self.death]
        return ((rows, j, x.risk) for rows, j, x in periods(causes, patients, horizons, grid))


def in_one_new_group(patients: EncodedRows) -> EncodedRows:
    """The patients with all new groups made one, whose draw is right for each patient alone."""
    return replace(patients, groups=[(places.clip(min=-1), z) for places, z in patients.groups])
