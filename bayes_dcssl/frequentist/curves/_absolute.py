"""The risk of onset before death, with its delta-method interval.

For someone alive and event-free at s, the risk by t is the sum over u in (s, t] of the fall in S₁
at u, times S₂ just before u, where S₁ and S₂ are the curves for onset and for death before onset,
each relative to its value at s. Step curves are taken in their product-limit form, which makes this
Aalen and Johansen's estimate when there are no covariates. The result is held to the risk that
ignores death.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.curves._conditional import risk_bounds
from bayes_dcssl.frequentist.curves._spline import Spline
from bayes_dcssl.frequentist.curves._step import Curve, Nodes
from bayes_dcssl.transformation import G

# Patients times points of the grid that are held at once, so as to stay in the processor's cache.
_CHUNK = 60_000
# The interval is symmetric in the logarithm of the cumulative hazard, which must stay finite.
_LEAST, _MOST = 1e-150, 1 - 1e-12


@dataclass(frozen=True)
class Death:
    """A proportional hazards model of death before onset, in one stratum.

    `cross` is the covariance of the onset's parameters with these, and `onset_h` is the
    onset's step baseline in product-limit form. Each is None if there is none.
    """

    coef: Floats
    curve: Curve
    cross: Floats | None = None
    onset_h: Floats | None = None

    @classmethod
    def of(cls, nodes: Nodes, curve: Curve, coef: Floats) -> "Death":
        return cls(coef, replace(curve, h=nodes.product_limit(curve.h)))

    def beside(self, nodes: Nodes, onset: Curve, cross: Floats | None) -> "Death":
        return replace(self, cross=cross, onset_h=nodes.product_limit(onset.h))


def incidence(event_free: Floats, alive: Floats) -> Floats:
    """The risk, by the trapezoid rule over the last axis of the two curves."""
    return -np.einsum("...m,...m->...", np.diff(event_free), alive[..., 1:] + alive[..., :-1]) / 2


def absolute_risk(
    onset: Curve | Spline,
    death: Death,
    covariates: Floats,
    coef: Floats,
    r: float,
    times: Floats,
    since: Floats,
    level: float | None,
) -> Floats:
    """As `Curve.risk`, which also gives the upper bound where the baseline does not rise."""
    out = onset.risk(covariates, coef, r, times, since, level)
    if isinstance(onset, Curve) and death.onset_h is not None:
        onset = replace(onset, h=death.onset_h)
    size = len(onset.covariance)
    covariance = linalg.block_diag(onset.covariance, death.curve.covariance)
    if death.cross is not None:
        covariance[:size, size:], covariance[size:, :size] = death.cross, death.cross.T
    every, z1, z2 = (
        onset.grid(times.max(initial=0)),
        covariates - onset.centre,
        covariates - death.curve.centre,
    )

    for j, time in enumerate(np.maximum(times, since).T):
        grid = every[(every > since.min(initial=np.inf)) & (every < time.max(initial=0))]
        on_grid = onset.at(grid), death.curve.at(grid)
        for start in range(0, len(covariates), step := _CHUNK // (len(grid) + 2) + 1):
            rows = slice(start, start + step)
            s, t = (x if len(x) == 1 else x[rows] for x in (since[:, 0], time))
            one = _Stretch(onset, on_grid[0], grid, s, t, z1[rows], coef, r)
            two = _Stretch(death.curve, on_grid[1], grid, s, t, z2[rows], death.coef, 0.0)
            risk = incidence(one.survival, two.survival)
            variance = np.zeros(1) if level is None else _variance(one, two, risk, covariance)
            hazard = -np.log1p(-risk.clip(_LEAST, _MOST))
            bounds = risk_bounds(
                np.log(hazard), variance / (hazard * np.exp(-hazard)) ** 2, 0, level
            )
            net = out[:, rows, j]
            bounds[:2] = np.minimum(bounds[:2], net[0])
            out[:, rows, j] = np.where(risk > 0, bounds, net * [[0], [0], [1]])
    return out


def _variance(one: "_Stretch", two: "_Stretch", risk: Floats, covariance: Floats) -> Floats:
    for_one = _across(np.pad(two.survival, [(0, 0), (1, 1)], "edge"))
    for_one[:, 0] += two.survival[:, 0]
    for_one[:, -1] -= two.survival[:, -1]
    for_two = -_across(np.pad(one.survival, [(0, 0), (1, 1)], "edge"))
    (first, rough), (second, _) = one.gradient(for_one, risk), two.gradient(for_two, risk)
    gradient = np.hstack([first, second])
    return np.sum(gradient @ covariance * gradient, axis=1) + rough


def _across(padded: Floats) -> Floats:
    return (padded[:, 2:] - padded[:, :-2]) / 2


class _Stretch:
    """One survival curve at s, at the grid held to lie between s and t, and at t."""

    def __init__(
        self,
        baseline: Curve | Spline,
        on_grid: tuple[Floats, Floats],
        grid: Floats,
        s: Floats,
        t: Floats,
        z: Floats,
        coef: Floats,
        r: float,
    ) -> None:
        self._baseline, self._z, self._ends = baseline, z, (s, t)
        (h_s, self._at_s), (h_t, self._at_t) = baseline.at(s), baseline.at(t)
        h, self._at_grid = on_grid
        self._early = np.r_[-np.inf, grid, np.inf] <= s[:, None]
        self._late = (np.r_[-np.inf, grid, np.inf] >= t[:, None]) & ~self._early
        h = np.r_[-np.inf, h, np.inf].clip(h_s[:, None], h_t[:, None])
        v = np.exp(np.minimum(h + (z @ coef)[:, None], MAX_EXPONENT))
        hazard = G(v, r)
        self.survival = np.exp(hazard[:, :1] - hazard)
        self._rate = (v / (1 + r * v) if r else v) * (h < np.inf)

    def gradient(self, for_survival: Floats, risk: Floats) -> tuple[Floats, Floats | float]:
        """That of the risk in the parameters, and the variance that lies between their nodes."""
        slope = -for_survival * self.survival * self._rate
        slope[:, 0] += risk * self._rate[:, 0]
        at_s, at_t = (np.sum(slope * mask, axis=1) for mask in (self._early, self._late))
        for_h = (slope * ~(self._early | self._late))[:, 1:-1] @ self._at_grid
        for_h += at_s[:, None] * self._at_s + at_t[:, None] * self._at_t
        rough = self._baseline.roughness(*self._ends, at_s, at_t)
        return np.hstack([self._z * slope.sum(axis=1, keepdims=True), for_h]), rough
