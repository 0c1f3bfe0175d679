"""An estimated hazard, and the gradients of risks in its parameters."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.prediction._incidence import RiskPeriod, Trapezoid, trapezoid_partials
from bayes_dcssl.prediction._model import Equation
from bayes_dcssl.prediction._survival import Survival
from bayes_dcssl.prediction.baselines._log_hazard import LogHazardBaseline
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import StepBaseline


@dataclass(frozen=True)
class EstimatedHazard:
    """A `CumulativeHazard` whose parameters are `coef`, followed by those of its `baseline`."""

    baseline: StepBaseline | SplineBaseline | LogHazardBaseline
    coef: Floats
    r: float

    @property
    def jumps(self) -> Floats | None:
        return self.baseline.jumps

    def h(self, times: Floats) -> Floats:
        return self.baseline.h_at(times)[:, None]

    def eta(self, patients: EncodedRows) -> Floats:
        return ((patients.covariates - self.baseline.centre) @ self.coef)[:, None]

    def equation(self) -> Equation:
        return Equation(self.r, self.coef, self.baseline.centre, self.baseline.h_at)


@saved("coef", "cross", "onset_h", baseline=StepBaseline, keys={"baseline": "curve"})
@dataclass(frozen=True)
class DeathModel:
    """A proportional hazards model of death before onset, in one stratum and product-limit form.

    `cross` is the covariance of the onset's parameters with these, and `onset_h` is the
    onset's step baseline in product-limit form. Each is None if there is none.
    """

    coef: Floats
    baseline: StepBaseline
    cross: Floats | None = None
    onset_h: Floats | None = None

    @property
    def hazard(self) -> EstimatedHazard:
        return EstimatedHazard(self.baseline, self.coef, 0.0)


def coefficients_among(deaths: Iterable[DeathModel | None]) -> tuple[Floats, Floats] | None:
    """The coefficients that some strata's models of death share, and their covariance."""
    if (death := next(filter(None, deaths), None)) is None:
        return None
    return death.coef, death.baseline.covariance[: len(death.coef), : len(death.coef)]


class Gradient:
    """The derivatives of some patients' risks in one cause's parameters, in low rank.

    Most move only a few nodes of a baseline, and a product rule moves the rest in a few patterns.
    """

    def __init__(
        self, hazard: EstimatedHazard, covariates: Floats, since: Floats, time: Floats
    ) -> None:
        self._baseline = hazard.baseline
        self._z = covariates - hazard.baseline.centre
        self._ends = since, time
        self._size = len(hazard.baseline.covariance)
        self._parts: list[tuple[Floats, Floats]] = []
        self.at_start, self.at_end, self._inside = np.zeros((3, len(covariates)))

    def add(self, slopes: Floats, times: Floats, patterns: Floats | None = None) -> None:
        """Derivatives in h at `times`, which are ``patterns.T @ slopes`` if those are given."""
        places, values = self._baseline.gradient(times)
        if patterns is None:
            self._inside += slopes.sum(axis=0)
            self._parts.append((values @ slopes, self._loadings(places)))
        else:
            self._inside += patterns.sum(axis=1) @ slopes
            self._parts.append((slopes, self._loadings(places, patterns @ values.T)))

    def factors(self) -> tuple[Floats, Floats]:
        """The gradient's two factors, (rank, patients) and (rank, parameters)."""
        p = self._z.shape[1]
        parts = [(self._z.T * (self.at_start + self._inside + self.at_end), np.eye(p, self._size))]
        for times, slope in zip(self._ends, (self.at_start, self.at_end), strict=True):
            places, values = self._baseline.gradient(times)
            parts.append((values * slope, self._loadings(places)))
        slopes, loadings = zip(*parts, *self._parts, strict=True)
        return np.vstack(slopes), np.vstack(loadings)

    def roughness(self) -> Floats | float:
        return self._baseline.roughness(*self._ends, self.at_start, self.at_end)

    def _loadings(self, places: Ints, values: Floats | None = None) -> Floats:
        values = np.eye(len(places)) if values is None else values
        out = np.zeros((len(values), self._size))
        out[:, self._z.shape[1] + places] = values
        return out


def exposure_gradient(
    hazard: EstimatedHazard,
    covariates: Floats,
    since: Floats,
    time: Floats,
    curve: Survival,
    end: Floats,
) -> Gradient:
    """The gradient of log W, as in `Survival`."""
    gradient = Gradient(hazard, covariates, since, time)
    gradient.at_start[:], gradient.at_end[:] = (x[:, 0] for x in curve.slopes(end))
    return gradient


def add_rule(gradient: Gradient, cause: int, period: RiskPeriod, place: int) -> None:
    """Add what the integral of the rule in this `place` owes to one cause's h."""
    rule, curve, points = period.rules[place], period.curves[cause], period.points[place][cause]
    survival = [x[..., 0] for x in period.survival[place]]
    if isinstance(rule, Trapezoid):
        early, late = rule.outside(period)
        falls = -survival[cause] * curve.rate(points)[..., 0]
        slopes = falls * trapezoid_partials(*survival)[cause]
        gradient.at_start += np.sum(slopes * early, axis=0)
        gradient.at_end += np.sum(slopes * late, axis=0)
        gradient.add(slopes * ~(early | late), rule.times)
        return
    # The derivative of a curve in Λ is as smooth as the curve, and is interpolated in the same way.
    falls = -survival[cause] / (curve.inverse + curve.r * points)[..., 0]
    slopes = (falls[:, None] * survival[1 - cause]).reshape(-1, falls.shape[1])
    bases = [x[..., 0] for x in rule.bases]
    own = (bases[cause] * rule.values[cause]).T
    patterns = (own[:, None] * trapezoid_partials(*bases)[cause].T).reshape(len(slopes), -1)
    for k, end, total in [
        (0, period.since.min(), gradient.at_start),
        (-1, period.time.max(), gradient.at_end),
    ]:
        if rule.times[k] == end:  # the rule starts or ends with everyone's period
            total += patterns[:, k] @ slopes
            patterns[:, k] = 0.0
    gradient.add(slopes, rule.times, patterns)


def standard_error(gradients: list[Gradient], covariance: Floats) -> Floats:
    """Each patient's standard error by the delta method, from each cause's gradient."""
    slopes, loadings = zip(*(each.factors() for each in gradients), strict=True)
    x, joined = np.vstack(slopes), linalg.block_diag(*loadings)
    used = np.flatnonzero(joined.any(axis=0))
    joined, covariance = joined[:, used], covariance[np.ix_(used, used)]
    variance = np.einsum("kn,kn->n", x, np.linalg.multi_dot([joined, covariance, joined.T, x]))
    return np.sqrt((variance + gradients[0].roughness()).clip(min=0))
