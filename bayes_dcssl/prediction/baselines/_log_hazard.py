"""A baseline whose log hazard is a natural cubic spline in log time.

Unlike a spline for log Λ, it needs no constraint, and is as well determined under delayed entry as
without. It is integrated on a fine grid, within whose cells Λ is taken as linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.prediction.baselines._step import continued

# Cells that are even in time, even in its logarithm, even in the data, and beyond the data. With
# these, Λ is good to about 1 part in 2,000.
_EVEN, _GEOMETRIC, _BY_DATA, _BEYOND = 192, 96, 64, 32
# The first cell's share of the whole follow-up.
_FIRST_CELL = 1e-5
# A time that is just after 0, as a share of the grid.
_EARLY = 1e-4
# At three times the floor, this leaves the logarithm of time within 0.003.
_SHARPNESS = 4
# No hazard is above the exponential of this, so that sums of them stay finite.
_MOST_LOG_HAZARD = 200.0


def grid_edges(origin: float, times: Floats) -> Floats:
    """The edges of the cells, from the `origin` to twice the last of some `times`."""
    shares = [np.linspace(0, 1, _EVEN + 1), np.geomspace(_FIRST_CELL, 1, _GEOMETRIC, False)]
    shares.append(np.linspace(1, 2, _BEYOND + 1)[1:])
    by_data = np.quantile(times, np.linspace(0, 1, _BY_DATA)).clip(min=origin)
    return np.sort(np.append(origin + (times.max() - origin) * np.concatenate(shares), by_data))


def locate(edges: Floats, times: Floats) -> tuple[Ints, Floats]:
    """Each time's cell, and how far along it the time is. The last cell goes on for ever."""
    times = times.clip(edges[0], edges[-1] / TINY**0.1)
    cell = np.searchsorted(edges[:-1], times, "right") - 1
    return cell, (times - edges[cell]) / np.diff(edges)[cell]


def interpolation(edges: Floats, times: Floats) -> sparse.csr_array:
    """The matrix that takes values at the `edges` to those at `times`."""
    return combination(edges, [(locate(edges, times), 1.0)])


def combination(
    edges: Floats, terms: list[tuple[tuple[Ints, Floats], Floats | float]]
) -> sparse.csr_array:
    """The matrix for a sum of interpolated values, each at some located times and with a factor."""
    shape = len(terms[0][0][0]), 2 * len(terms)
    values, columns = np.empty(shape), np.empty(shape, np.int32)
    for k, ((cell, along), factor) in enumerate(terms):
        columns[:, 2 * k], columns[:, 2 * k + 1] = cell, cell + 1
        values[:, 2 * k], values[:, 2 * k + 1] = factor * (1 - along), factor * along
    rows = np.arange(0, values.size + 1, shape[1], dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), rows), (shape[0], len(edges)))


@saved("knots", "floor", "edges")
@dataclass(frozen=True, eq=False)
class HazardBasis:
    """The basis whose coefficients are the log hazards at the `knots`, which are times.

    Beyond the knots it is a Weibull hazard. The one before them passes through both outer
    knots, since a tangent would be too unsteady to carry far, and levels off before the time
    `floor`. Λ is 0 at the first of the `edges`.
    """

    knots: Floats
    floor: float
    edges: Floats

    def matrix(self, times: Floats) -> Floats:
        """The log hazard at `times` is this times the coefficients."""
        x, knots = self._x(times), self._x(self.knots)
        inside = x.clip(knots[0], knots[-1])
        chord = (self._spline(knots[-1]) - self._spline(knots[0])) / (knots[-1] - knots[0])
        slopes = np.where((x < inside)[:, None], chord, self._spline(knots[-1], 1))
        return self._spline(inside) + (x - inside)[:, None] * slopes

    @cached_property
    def at_edges(self) -> Floats:
        return self.matrix(self.edges)

    @cached_property
    def in_cells(self) -> Floats:
        return self.matrix((self.edges[1:] + self.edges[:-1]) / 2)

    def increments(self, coef: Floats) -> Floats:
        """The rise of Λ in each cell. Any further axis of `coef` holds draws."""
        hazard = np.exp(np.minimum(self.in_cells @ coef, _MOST_LOG_HAZARD))
        return (hazard.T * np.diff(self.edges)).T

    def cumulative(self, coef: Floats) -> Floats:
        """Λ at the edges."""
        return _from_zero(self.increments(coef))

    def jacobian(self, coef: Floats) -> Floats:
        """The derivatives of Λ at the edges, (edges, coefficients)."""
        return _from_zero(self.increments(coef)[:, None] * self.in_cells)

    def early_shape(self, coef: Floats) -> float:
        """The Weibull shape just after time 0."""
        times = self.edges[-1] * _EARLY * np.array([1, np.e])
        return 1 + float(np.diff(self.matrix(times) @ coef).item())

    def _x(self, times: Floats) -> Floats:
        """Log time, with a corner at the floor that is rounded, so that few nodes integrate it."""
        return np.log(self.floor) + np.log1p((times / self.floor) ** _SHARPNESS) / _SHARPNESS

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self._x(self.knots), np.eye(len(self.knots)), bc_type="natural")


def _from_zero(increments: Floats) -> Floats:
    return np.concatenate([np.zeros_like(increments[:1]), np.cumsum(increments, axis=0)])


@dataclass(frozen=True)
class LogHazardBaseline:
    """A `HazardBasis`'s coefficients, and their covariance jointly with β. See `SplineBaseline`."""

    basis: HazardBasis
    centre: Floats
    coef: Floats
    covariance: Floats

    jumps: ClassVar[None] = None
    infinite_from: ClassVar[float] = np.inf

    def rising(self, since: Floats, time: Floats) -> tuple[Floats, Floats]:
        return since, time

    def grid(self, latest: float) -> Floats:
        return continued(np.unique(self.basis.edges[::2]), latest)

    def roughness(self, *ends: Floats) -> float:
        return 0.0

    def h_at(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(interpolation(self.basis.edges, times) @ self.basis.cumulative(self.coef))

    def gradient(self, times: Floats) -> tuple[Ints, Floats]:
        slopes = (interpolation(self.basis.edges, times) @ self.basis.jacobian(self.coef)).T
        # The basis sums to 1, so the slopes sum to Λ.
        return np.arange(len(self.coef)), slopes / np.maximum(slopes.sum(axis=0), TINY)
