"""Risk curves from a spline baseline and a joint covariance."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.curves._conditional import log_exposure, risk_bounds
from bayes_dcssl.prediction.baselines._basis import SplineBasis
from bayes_dcssl.prediction.baselines._step import StepBaseline, choose_nodes

# Risks whose gradients are held at once: about 20 MB.
_CHUNK = 100_000
# Points between the knots, and over the whole time asked for. The trapezoid rule is then good to
# about a thousandth of a risk.
_GRID_INSIDE, _GRID_OUTSIDE = 129, 65


@dataclass(frozen=True)
class SplineBaseline:
    """A spline baseline's coefficients, and their covariance jointly with β."""

    basis: SplineBasis
    centre: Floats
    coef: Floats
    covariance: Floats

    def steps(self, times: Floats) -> StepBaseline:
        """A step curve that agrees with the spline at `times`."""
        times = np.unique(np.append(times[self.basis.is_positive(times)], times.max() + 1))
        matrix, nodes = self.basis.matrix(times), choose_nodes(len(times))
        change = linalg.block_diag(np.eye(len(self.centre)), matrix[nodes])
        h = np.maximum.accumulate(matrix @ self.coef)
        return StepBaseline(
            times, h, np.inf, self.centre, nodes, change @ self.covariance @ change.T
        )

    def risk(
        self,
        covariates: Floats,
        coef: Floats,
        r: float,
        times: Floats,
        since: Floats,
        level: float | None,
    ) -> Floats:
        """As `StepBaseline.risk`."""
        n, width = len(covariates), times.shape[1]
        out, step = np.empty((3, n, width)), max(1, _CHUNK // width)
        for start in range(0, n, step):
            rows = slice(start, start + step)
            own = (x if len(x) == 1 else x[rows] for x in (times, since))
            out[:, rows] = self._risk(covariates[rows] - self.centre, coef, r, *own, level=level)
        return out

    def _risk(
        self, z: Floats, coef: Floats, r: float, *ends: Floats, level: float | None
    ) -> Floats:
        (h, at_time), (h_since, at_since) = map(self.at, ends)
        rises = h > h_since
        log_w, a, b = log_exposure(
            np.where(rises, h, 0.0), np.where(rises, h_since, -np.inf), (z @ coef)[:, None], r
        )
        a, b = (np.broadcast_to(x, log_w.shape)[..., None] for x in (a, b))
        gradient = np.concatenate([(a + b) * z[:, None], a * at_time + b * at_since], axis=2)
        variance = np.sum(gradient @ self.covariance * gradient, axis=2)
        return risk_bounds(log_w, variance, r, level) * rises

    def grid(self, latest: float) -> Floats:
        """Times over which to integrate against this curve: between its knots, and beyond."""
        inside = self.basis.times(_GRID_INSIDE)
        return np.union1d(inside, np.linspace(0, latest, _GRID_OUTSIDE))

    def roughness(self, *ends: Floats) -> float:
        """A spline's coefficients show all of its variance."""
        return 0.0

    def h_at(self, times: Floats) -> Floats:
        return self.at(times)[0]

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """h, and its gradient along a new last axis."""
        positive = self.basis.is_positive(times)
        matrix = self.basis.matrix(np.where(positive, times, 1.0).ravel())
        matrix = matrix.reshape(*times.shape, len(self.coef))
        return np.where(positive, matrix @ self.coef, -np.inf), matrix
