"""Step and spline baselines with their covariances, and a smooth one through steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse, special
from scipy.interpolate import BSpline, CubicSpline

from bayes_dcssl._support._arrays import MAX_EXPONENT, TINY, Floats, Ints
from bayes_dcssl._support._saving import restore, saved
from bayes_dcssl.data._outcome import Outcome, snapped
from bayes_dcssl.numerics._newton import maximise

# With this many nodes, intervals between them are within 3% of the exact ones.
_MAX_NODES = 256
# Support points times nodes: 800 MB. Huge supports get fewer nodes, but never too few for a curve.
_MAX_ENTRIES, _MIN_NODES = 1e8, 24
# The variance of h changes fastest in this share of the support at each end, which gets a quarter
# of the nodes.
_EDGE = 1 / 8
# The nodes that the strata share, so that many strata do not make a saved fit huge.
_NODES_IN_ALL = 1024
# Past its end, a grid's points grow by this factor, until they are a hundred times as late.
_GROWTH, _MOST_BEYOND = 1.01, 460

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

# The degree of the slope, so that h is cubic and the hazard has no corners.
_DEGREE = 2
# Where h is inverted by interpolation. The error falls with its square, to about a millionth.
_GRID_POINTS = 1025
# With a single onset time, the knots span one unit of log time around it: any width would do.
_AROUND_ONE_TIME = np.array([-0.5, 0.5])

# Points between the knots, and before them. The trapezoid rule is then good to about a thousandth
# of a risk.
_GRID_INSIDE, _GRID_OUTSIDE = 129, 65

# Ten to each quarter of the jumps, which is twice as many as the largest spline has knots.
_COUNT = 40
# The log of a count of four has this variance. A rise that is surer than that is no accident of
# sampling: many onsets are tied there, or it holds all the onsets before the first visits.
_BY_CHANCE = 1 / 4
# After the last jump, few may still be at risk. The SD of what was missed is this many rises.
_TAIL_RISES = 2.0
# Those are averaged over this many last jumps.
_LAST_JUMPS = 3

# Knots grow from this many with the cube root of the jumps, up to half of the readings.
_BASE_KNOTS, _MOST_KNOTS = 6, 20
# SDs of the walk over one SD of log time, from nearly a Weibull to a hazard with a sharp peak.
# The fits are averaged by their evidence.
_WALKS = (0.3, 0.75, 2.0)
# A vague prior on the Weibull shape, with this log SD, for a baseline of one or two jumps.
_SHAPE, _SHAPE_SD = 2.0, 3.0
# The readings' covariance is itself noisy, and weights that trusted it would chase the flat
# stretches. It is averaged over this many neighbours each way, and this multiple of each variance
# is added. Both were set by the squared error of risks from 100 to 300 charts.
_NEIGHBOURS, _WHITE = 4, 2.5
# The share of that addition which is kept in the intervals. With few exact times the steps are
# rougher than their covariance says, and without it coverage falls to about 91%.
_WHITE_KEPT = 0.5
# The least variance of a reading, relative to the largest one squared: that of rounding.
_RIDGE = 1e-12
# The squared distance to the optimum, in SEs. Gauss-Newton is slow to do better.
_TOLERANCE = 1e-4
# The spline is given up if it misses a step by so many SEs, and the lines pass within so many.
_MISSED, _NEAR = 3.0, 0.75


# --- A step baseline, with its covariance.


def choose_nodes(n_support: int, n_strata: int = 1) -> Ints:
    """Support points at which to keep the covariance of h: all, or a grid dense at both ends."""
    most = min(_MAX_ENTRIES / n_support / n_strata, _NODES_IN_ALL / n_strata)
    most = int(np.clip(most, _MIN_NODES, _MAX_NODES))
    if n_support <= most:
        return np.arange(n_support)
    edge = np.geomspace(1, _EDGE * n_support, most // 4) - 1
    even = np.linspace(0, n_support - 1, most // 2)
    return np.unique(np.concatenate([edge, even, n_support - 1 - edge]).round().astype(int))


def continued(grid: Floats, latest: float) -> Floats:
    """A grid that reaches `latest`. No point depends on that, so no risk depends on other times."""
    count = np.log(max(latest / grid[-1], 1.0)) / np.log(_GROWTH)
    return np.append(grid, grid[-1] * _GROWTH ** np.arange(1, min(count, _MOST_BEYOND) + 1))


@saved("times", "h", "infinite_from", "centre", "nodes", "covariance")
@dataclass(frozen=True)
class StepBaseline:
    """A step baseline: h = log Λ at `times` and `centre`, and the covariance of (β, h[nodes]).

    Between nodes, the error in h is taken as a Brownian bridge, so the size of a curve does not
    grow with the square of the support.
    """

    times: Floats
    h: Floats
    infinite_from: float
    centre: Floats
    nodes: Ints
    covariance: Floats

    @property
    def jumps(self) -> Floats:
        """The times at which the baseline rises."""
        return np.append(self.times[np.diff(self.h, prepend=-np.inf) > 0], self.infinite_from)

    def rising(self, since: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The first finite jump after `since`, or inf, and the end of a period that holds it."""
        following = np.searchsorted(self.h, self.h_at(np.minimum(since, self.times[-1])), "right")
        first = np.append(self.times, np.inf)[following]
        return first, np.minimum(np.maximum(time, first), self.times[-1])

    def grid(self, latest: float) -> Floats:
        """Times at each node and just before it, over which to integrate against this curve."""
        times = np.append(self.times[self.nodes], self.infinite_from)
        times = times[times <= latest]
        return np.column_stack([np.nextafter(times, -np.inf), times]).ravel()

    def h_at(self, times: Floats) -> Floats:
        k = self._index(times)
        return np.where(times < self.infinite_from, np.where(k < 0, -np.inf, self.h[k]), np.inf)

    def gradient(self, times: Floats) -> tuple[Ints, Floats]:
        """The nodes on which h depends at some times, and its derivatives, (nodes, times)."""
        along = self._along(times)
        first = int(along.min(initial=len(self.nodes)))
        places = np.arange(first, np.ceil(along.max(initial=0)) + 1, dtype=int)
        return places, (1 - np.abs(along - places[:, None])).clip(min=0)

    def roughness(self, s: Floats, t: Floats, at_s: Floats, at_t: Floats) -> Floats | float:
        """The variance of ``at_s * h(s) + at_t * h(t)`` that the nodes do not show."""
        if len(self.nodes) == len(self.times):
            return 0.0
        (f, i), (g, j) = np.modf(self._along(s)), np.modf(self._along(t))
        covariance = self.covariance[len(self.centre) :, len(self.centre) :]
        own = np.diag(covariance)
        rises = np.append(own[1:] + own[:-1] - 2 * np.diag(covariance, 1), 0.0)
        early, late = at_s * f * rises[i.astype(int)], at_t * (1 - g) * rises[j.astype(int)]
        return early * (at_s * (1 - f) + 2 * (i == j) * at_t * (1 - g)) + late * at_t * g

    def _index(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right") - 1

    def _along(self, times: Floats) -> Floats:
        """The place of each time among the nodes."""
        return np.interp(self._index(times), self.nodes, np.arange(len(self.nodes)))


# --- A baseline whose log hazard is a natural cubic spline in log time.
#
# Unlike a spline for log Λ, it needs no constraint, and is as well determined under delayed entry
# as without. It is integrated on a fine grid, within whose cells Λ is taken as linear.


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
        times = self.edges[-1] * _EARLY * np.exp([0, 1])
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


# --- The two shapes of baseline, in NumPy, so that predicting from a posterior needs no PyMC.
#
# A basis turns a vector of coefficients into h = log Λ. Coefficients may have leading axes, as for
# posterior draws.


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

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """h as a cubic in x less an origin: before the knots, and then after each of them.

        These are the origins, and what multiplies the coefficients, (pieces, powers, coefficients).
        """
        origins = np.append(self.knots[0], self.knots)
        terms = [self._integrals(origins, k) / special.factorial(k) for k in range(_DEGREE + 2)]
        table = np.pad(np.stack(terms, axis=1), [(0, 0), (0, 0), (1, 0)])
        table[:, 0] += np.append(1.0, -self._integrals(0.0))
        table[[0, -1], 2:] = 0.0
        return origins, table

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


# --- A spline baseline, with its covariance.


@saved("centre", "coef", "covariance", basis=SplineBasis)
@dataclass(frozen=True)
class SplineBaseline:
    """A spline baseline's coefficients, and their covariance jointly with β."""

    basis: SplineBasis
    centre: Floats
    coef: Floats
    covariance: Floats

    jumps: ClassVar[None] = None
    infinite_from: ClassVar[float] = np.inf

    def steps(self, times: Floats) -> StepBaseline:
        """A step curve that agrees with the spline at `times`."""
        times = np.unique(np.append(times[self.basis.is_positive(times)], times.max() + 1))
        matrix = self.basis.matrix(times)
        nodes = choose_nodes(len(times))
        change = linalg.block_diag(np.eye(len(self.centre)), matrix[nodes])
        h = np.maximum.accumulate(matrix @ self.coef)
        covariance = change @ self.covariance @ change.T
        return StepBaseline(times, h, np.inf, self.centre, nodes, covariance)

    def rising(self, since: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The period itself, since a spline rises at once. See `StepBaseline.rising`."""
        return since, time

    def grid(self, latest: float) -> Floats:
        """Times over which to integrate against this curve: between its knots, and beyond."""
        inside = self.basis.times(_GRID_INSIDE)
        return np.union1d(inside, continued(np.linspace(0, inside[-1], _GRID_OUTSIDE), latest))

    def roughness(self, *ends: Floats) -> float:
        """A spline's coefficients show all of its variance."""
        return 0.0

    def h_at(self, times: Floats) -> Floats:
        return self.basis.log_cumulative(self.coef, times)

    def gradient(self, times: Floats) -> tuple[Ints, Floats]:
        """The coefficients on which h depends, and its derivatives, (coefficients, times)."""
        usable = np.where(self.basis.is_positive(times), times, 1.0)
        return np.arange(len(self.coef)), self.basis.matrix(usable).T


# --- A step baseline read off at a few times, in the form that is fair to fit a smooth curve to.
#
# The readings are of √Λ on a grid. Its variance hardly depends on its value, so weights taken from
# the data bias nothing. Readings of log Λ at the jumps would flatten the curve on both counts.


@dataclass(frozen=True)
class RootHazard:
    """The root cumulative hazard √Λ at `times`, its derivative in h, and any further variance."""

    times: Floats
    values: Floats
    derivative: Floats
    noise: Floats

    @classmethod
    def of(cls, curve: StepBaseline, end: float) -> "RootHazard":
        """The readings of a curve followed until `end`. The last is of the flat part before it."""
        p, jumps, nodes = len(curve.centre), curve.times, curve.nodes
        covariance = curve.covariance[p:, p:]
        last = min(end, curve.infinite_from)
        edges = np.quantile(jumps, np.linspace(0, 1, 5))
        gap = (len(edges) - 1) / len(jumps)
        # That nothing happened before the first jump is evidence too, for about one gap.
        if covariance[0, 0] > _BY_CHANCE and jumps[0] > 0:
            edges[0] *= (edges[0] / edges[1]) ** gap
        edges[-1] = min(last, edges[-1] + gap * (edges[-1] - edges[-2]))
        times = np.interp(np.linspace(0, 1, _COUNT), np.linspace(0, 1, len(edges)), edges)
        times = snapped(np.append(times, (times[-1] + last) / 2), jumps)

        k = np.searchsorted(jumps, times, side="right") - 1
        values = np.exp(curve.h[k] / 2) * (k >= 0)
        since_jump = (times - jumps[k]) * (k >= 0)
        times[:-1] -= (1 - _continuity(curve)) * since_jump[:-1]
        along = np.interp(k, nodes, np.arange(len(nodes)))
        weights = (1 - np.abs(along[:, None] - np.arange(len(nodes)))).clip(min=0)

        noise = np.where(k < 0, covariance[0, 0] * np.exp(curve.h[0]) / 4, 0.0)
        rise = np.diff(curve.h)[-_LAST_JUMPS:].mean() if len(jumps) > 1 else 1.0
        noise[-1] = (_TAIL_RISES * rise * values[-1] / 2) ** 2
        return cls(times, values, weights * values[:, None] / 2, noise)


def _continuity(curve: StepBaseline) -> float:
    """1 if the steps fall at random times, and 0 if they fall on a schedule.

    Steps at random times are right on average throughout. Steps on a schedule, such as yearly
    visits, are right at their own times only. They are evenly spaced, or each holds many onsets.
    """
    if len(curve.times) < 2:
        return 1.0
    p = len(curve.centre)
    covariance = curve.covariance[p:, p:]
    variance = np.diff(np.diff(covariance, axis=0), axis=1).diagonal() * np.diff(curve.nodes)
    relative = np.median(variance / np.maximum(np.diff(curve.h[curve.nodes]) ** 2, TINY))
    gaps = np.diff(curve.times)
    uneven = 1 - gaps.min() / gaps.mean() if len(gaps) > 1 else 1.0
    return float(np.clip(relative / _BY_CHANCE, 0, 1) * uneven)


# --- A smooth baseline through a step one.
#
# It is the spline of the Bayesian model, fitted to `RootHazard` of the steps by generalised least
# squares, with a random walk on its log slopes that pulls it toward a Weibull. It needs only the
# steps and their covariance, so a saved fit can be smoothed, and the delta method carries that
# covariance along. What the pull may have hidden is added to it.
#
# A hazard with a sharp peak is no such spline. Where the steps show that, the curve joins some of
# them by straight lines instead.


@dataclass(frozen=True)
class Smoother:
    """A spline's coefficients, their derivative in h at the nodes, and their further covariance."""

    basis: SplineBasis
    coef: Floats
    derivative: Floats
    correction: Floats


def smoothed(curve: StepBaseline, end: float) -> tuple[SplineBaseline, Floats]:
    """The smooth counterpart of a curve that is followed until `end`, and its Jacobian."""
    p = len(curve.centre)
    fit = smoother(curve, end)
    change = linalg.block_diag(np.eye(p), fit.derivative)
    covariance = change @ curve.covariance @ change.T
    covariance[p:, p:] += fit.correction
    return SplineBaseline(fit.basis, curve.centre, fit.coef, covariance), change


def smoother(curve: StepBaseline, end: float) -> Smoother:
    spline, p = _spline(curve, end), len(curve.centre)
    h, before = curve.h[curve.nodes], np.append(-np.inf, curve.h)[curve.nodes]
    fitted = spline.basis.log_cumulative(spline.coef, curve.times[curve.nodes])
    se = np.sqrt(np.diag(curve.covariance)[p:].clip(min=TINY))
    if np.ptp(h) and np.any(np.abs(fitted - fitted.clip(before, h)) > _MISSED * se):
        return _straight_lines(curve, spline.basis, se, min(end, curve.infinite_from))
    return spline


def _straight_lines(curve: StepBaseline, scale: SplineBasis, se: Floats, end: float) -> Smoother:
    """Lines in log time through the fewest steps, found one by one, that pass near all the rest."""
    h, times = curve.h[curve.nodes], curve.times[curve.nodes]
    x = np.log(times + scale.shift)
    rises = np.diff(h, prepend=-np.inf) > 0
    knots = np.flatnonzero(rises)[[0, -1]]
    while (z := rises * np.abs(h - np.interp(x, x[knots], h[knots])) / se).max() > _NEAR:
        knots = np.union1d(knots, z.argmax())
    at, readings, unseen = times[knots], np.eye(len(h))[knots], np.zeros(len(knots))
    if end > curve.times[-1]:  # nothing happened after the last step, so half of one is expected
        at, readings = np.append(at, end), np.vstack([readings, readings[-1]])
        unseen = np.append(unseen, np.diff(np.unique(curve.h))[-1] / 2)
    basis = replace(scale, knots=(np.log(at + scale.shift) - scale.centre) / scale.scale, degree=0)
    solve = np.linalg.inv(basis.matrix(at))
    noise = solve @ unseen
    return Smoother(
        basis, solve @ readings @ h + noise, solve @ readings, 2 * np.outer(noise, noise)
    )


def _spline(curve: StepBaseline, end: float) -> Smoother:
    p, size = len(curve.centre), len(curve.times)
    readings = RootHazard.of(curve, end)
    basis = SplineBasis.through(
        np.union1d(curve.times, readings.times[[0, -1]]),
        min(size, _BASE_KNOTS + int(np.cbrt(size)), _MOST_KNOTS),
    )
    y, derivative = readings.values, readings.derivative
    covariance = _averaged(derivative @ curve.covariance[p:, p:] @ derivative.T, np.argmax(y > 0))
    white = _WHITE * np.diag(covariance)
    working = covariance + np.diag(white + readings.noise * (y > 0) + _RIDGE * y.max() ** 2)
    whiten = np.linalg.inv(np.linalg.cholesky(working))
    matrix = basis.matrix(readings.times)

    fits = [_penalised(basis, matrix, y, whiten, walk) for walk in _WALKS]
    evidence, coefs, gains, hidden = map(np.array, zip(*fits, strict=True))
    shares = special.softmax(evidence)
    coef, gain, correction = (np.tensordot(shares, each, 1) for each in (coefs, gains, hidden))
    correction += ((coefs - coef).T * shares) @ (coefs - coef)
    correction += (gain * (readings.noise + _WHITE_KEPT * white)) @ gain.T
    return Smoother(basis, coef, gain @ derivative, correction)


def _averaged(covariance: Floats, first: int | np.intp) -> Floats:
    """A covariance averaged along its diagonals. Readings before the `first` borrow its row."""
    places, last = np.arange(len(covariance)).clip(min=first), len(covariance) - 1
    shifted = [(places + k).clip(first, last) for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1)]
    return np.mean([covariance[np.ix_(each, each)] for each in shifted], axis=0)


def _penalised(
    basis: SplineBasis, matrix: Floats, y: Floats, whiten: Floats, walk: float
) -> tuple[float, Floats, Floats, Floats]:
    """The log evidence, the coefficients, their derivative in y, and the variance of their bias.

    The parameters θ are the intercept and the logs of the slopes.
    """
    slopes = np.eye(basis.size)[1:]
    knots = np.pad(basis.knots, 1, mode="edge")
    steps = np.diff((knots[1:] + knots[:-1]) / 2)
    of_walk = np.diff(slopes, axis=0) / (walk * np.sqrt(steps))[:, None]
    root = np.vstack([of_walk, slopes.mean(0) / _SHAPE_SD])
    prior = root.T @ root
    mean = np.append(2 * np.log(np.median(y)), np.full(len(slopes), np.log(_SHAPE * basis.scale)))

    def pieces(theta: Floats) -> tuple[Floats, Floats, Floats]:
        scale = np.append(1.0, np.exp(theta[1:]))
        fitted = np.exp(matrix @ np.append(theta[0], scale[1:]) / 2)
        return whiten @ (y - fitted), whiten @ (matrix * scale * fitted[:, None] / 2), scale

    def objective(theta: Floats) -> tuple[float, Floats, Floats]:
        residual, jacobian, _ = pieces(theta)
        pull = prior @ (theta - mean)
        return (
            float(-residual @ residual - pull @ (theta - mean)) / 2,
            residual @ jacobian - pull,
            jacobian.T @ jacobian + prior,
        )

    theta, inverse, _ = maximise(objective, mean, TINY, _TOLERANCE)
    _, jacobian, scale = pieces(theta)
    evidence = objective(theta)[0] + np.linalg.slogdet(inverse)[1] / 2 - len(steps) * np.log(walk)
    coef = np.append(theta[0], scale[1:])
    change = scale[:, None] * inverse
    return evidence, coef, change @ jacobian.T @ whiten, change @ prior @ change.T
