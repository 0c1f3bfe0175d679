"""The two shapes of baseline, in NumPy, so that predicting from a posterior needs no PyMC.

A basis turns a vector of coefficients into h = log Λ. Coefficients may have leading axes, as for
posterior draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._saving import restore, saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome

# The degree of the slope, so that h is cubic and the hazard has no corners.
_DEGREE = 2
# Where h is inverted by interpolation. The error falls with its square, to about a millionth.
_GRID_POINTS = 1025
# With a single onset time, the knots span one unit of log time around it: any width would do.
_AROUND_ONE_TIME = np.array([-0.5, 0.5])


@saved("knots", "centre", "scale", "shift", unsaved=["degree"])
@dataclass(frozen=True, eq=False)
class SplineBasis:
    """A cubic spline for h in x = (log(t + shift) − centre) / scale, linear beyond its knots.

    The coefficients are h at x = 0, then the positive B-spline coefficients of dh/dx. Equal slopes
    give a Weibull baseline. `shift` is 0 unless an onset is recorded at or before time 0. If the
    slopes' `degree` is 0, the curve is straight between its knots.
    """

    knots: Floats
    centre: float
    scale: float
    shift: float
    degree: int = _DEGREE

    @classmethod
    def place(cls, outcome: Outcome, n_knots: int) -> "SplineBasis":
        """Put `n_knots` interior knots at quantiles of the times by which onsets were seen."""
        return cls.through(np.unique(outcome.upper[~outcome.right]), n_knots, outcome.time)

    @classmethod
    def through(cls, seen: Floats, n_knots: int, others: Floats | None = None) -> "SplineBasis":
        """Put the knots at quantiles of some sorted times. `others` set any shift."""
        others = seen if others is None else others
        shift = 0.0
        if seen[0] == 0:
            positive = others[others > 0]
            shift = float(positive.min()) / 2 if len(positive) else 1.0
        x = np.log(seen + shift)
        if len(x) == 1:
            x = x + _AROUND_ONE_TIME
        centre, scale = float(np.median(x)), float(x.std())
        knots = np.quantile((x - centre) / scale, np.linspace(0, 1, n_knots + 2))
        return cls(knots, centre, scale, shift)

    @property
    def size(self) -> int:
        return len(self.knots) + self.degree

    @cached_property
    def _slopes(self) -> BSpline:
        knots = np.pad(self.knots, self.degree, mode="edge")
        return BSpline(knots, np.eye(self.size - 1), self.degree)

    @cached_property
    def _integrals(self) -> BSpline:
        return self._slopes.antiderivative()

    def _x(self, times: Floats) -> Floats:
        return (np.log(times + self.shift) - self.centre) / self.scale

    def is_positive(self, times: Floats) -> Floats:
        """Whether Λ > 0."""
        return times + self.shift > 0

    def is_finite(self, times: Floats) -> Floats:
        """Whether Λ < ∞."""
        return times < np.inf

    def matrix(self, times: Floats) -> Floats:
        """h at `times`, where it is finite, is this times the coefficients."""
        x = self._x(times)
        inside = x.clip(self.knots[0], self.knots[-1])
        rise = self._integrals(inside) - self._integrals(0.0)
        rise = rise + (x - inside)[:, None] * self._slopes(inside)
        return np.column_stack([np.ones(len(x)), rise])

    def rate_matrix(self, times: Floats) -> Floats:
        """dh/dt at `times` is this times the coefficients."""
        slopes = self._slopes(self._x(times).clip(self.knots[0], self.knots[-1]))
        per_time = slopes / (self.scale * (times + self.shift))[:, None]
        return np.column_stack([np.zeros(len(times)), per_time])

    def log_cumulative(self, coef: Floats, times: Floats) -> Floats:
        positive, finite = self.is_positive(times), self.is_finite(times)
        usable = np.where(positive & finite, times, 1.0)
        if coef.size > self.size:
            h = coef @ self.matrix(usable).T
        else:  # one curve is quicker to evaluate than the whole basis
            x, flat = self._x(usable), coef.ravel()
            inside = x.clip(self.knots[0], self.knots[-1])
            integrals = self._integrals
            rise = BSpline.construct_fast(integrals.t, integrals.c @ flat[1:], integrals.k)
            outer_slope = flat[np.where(x < inside, 1, -1)]
            h = flat[0] + rise(inside) - rise(0.0) + (x - inside) * outer_slope
            h = h.reshape(*coef.shape[:-1], -1)
        return np.where(positive, np.where(finite, h, np.inf), -np.inf)

    def log_rate(self, coef: Floats, times: Floats) -> Floats:
        """log(dΛ / Λ)."""
        return np.log(coef @ self.rate_matrix(times).T)

    @cached_property
    def grid(self) -> Floats:
        """Values of log(t + shift), so close that h is all but linear between them and beyond."""
        inside = np.linspace(self.knots[0], self.knots[-1], _GRID_POINTS)
        return self.centre + self.scale * np.r_[inside[0] - 1, inside, inside[-1] + 1]

    def times(self, count: int) -> Floats:
        """So many times from the first knot to the last, evenly spaced in x, and any corners."""
        x = np.linspace(self.knots[0], self.knots[-1], count)
        x = x if self.degree else np.union1d(x, self.knots)
        return np.exp(self.centre + self.scale * x) - self.shift

    @cached_property
    def grid_matrix(self) -> Floats:
        return self.matrix(np.exp(self.grid) - self.shift)

    def invert(self, coef: Floats, h: Floats) -> Floats:
        """The times at which one baseline reaches the values `h`."""
        on_grid = self.grid_matrix @ coef
        k = np.searchsorted(on_grid[1:-1], h)
        along = (h - on_grid[k]) / (on_grid[k + 1] - on_grid[k])
        log_time = self.grid[k] + along * (self.grid[k + 1] - self.grid[k])
        return np.maximum(np.exp(log_time.clip(max=MAX_EXPONENT)) - self.shift, 0.0)


@saved("times", "infinite_from")
@dataclass(frozen=True, eq=False)
class StepBasis:
    """A step function: Λ jumps at `times` by the coefficients, and is infinite from a time on."""

    times: Floats
    infinite_from: float

    @property
    def size(self) -> int:
        return len(self.times)

    def is_positive(self, times: Floats) -> Floats:
        return times >= self.times[0]

    def is_finite(self, times: Floats) -> Floats:
        return times < self.infinite_from

    def index(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right") - 1

    def log_cumulative(self, coef: Floats, times: Floats) -> Floats:
        h = np.log(np.cumsum(coef, axis=-1))[..., self.index(times)]
        positive, finite = self.is_positive(times), self.is_finite(times)
        return np.where(positive, np.where(finite, h, np.inf), -np.inf)

    def log_rate(self, coef: Floats, times: Floats) -> Floats:
        return np.log(coef / np.cumsum(coef, axis=-1))[..., self.index(times)]

    def invert(self, coef: Floats, h: Floats) -> Floats:
        k = np.searchsorted(np.log(np.cumsum(coef)), h)
        return np.append(self.times, self.infinite_from)[k]


Basis = SplineBasis | StepBasis


def restore_basis(state: Mapping[str, Any]) -> Basis:
    return restore(SplineBasis if "knots" in state else StepBasis, state)
