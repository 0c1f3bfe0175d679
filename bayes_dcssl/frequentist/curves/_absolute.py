"""The risk of onset before death, with its delta-method interval.

For someone alive and event-free at s, the risk by t is the sum over u in (s, t] of the fall in S₁
at u, times S₂ just before u, where S₁ and S₂ are the curves for onset and for death before onset,
each relative to its value at s. Step curves are taken in their product-limit form, which makes this
Aalen and Johansen's estimate when there are no covariates. The result is held to the risk that
ignores death.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.curves._conditional import risk_bounds
from bayes_dcssl.prediction.baselines._spline import SplineBaseline
from bayes_dcssl.prediction.baselines._step import Nodes, StepBaseline
from bayes_dcssl.results.journal._equation import Equation
from bayes_dcssl.transformation import G

# Patients times points of the grid that are held at once, so as to stay in the processor's cache.
_CHUNK = 60_000
# The interval is symmetric in the logarithm of the cumulative hazard, which must stay finite.
_LEAST, _MOST = 1e-150, 1 - 1e-12


@dataclass(frozen=True)
class DeathModel:
    """A proportional hazards model of death before onset, in one stratum.

    `cross` is the covariance of the onset's parameters with these, and `onset_h` is the
    onset's step baseline in product-limit form. Each is None if there is none.
    """

    coef: Floats
    curve: StepBaseline
    cross: Floats | None = None
    onset_h: Floats | None = None

    @classmethod
    def of(cls, nodes: Nodes, curve: StepBaseline, coef: Floats) -> "DeathModel":
        return cls(coef, replace(curve, h=nodes.product_limit(curve.h)))

    def beside(self, nodes: Nodes, onset: StepBaseline, cross: Floats | None) -> "DeathModel":
        return replace(self, cross=cross, onset_h=nodes.product_limit(onset.h))

    def equation(self) -> Equation:
        return Equation(0.0, self.coef, self.curve.centre, self.curve.jumps, self.curve.h_at)


def incidence(event_free: Floats, alive: Floats) -> Floats:
    """The risk, by the trapezoid rule over the last axis of the two curves."""
    return -np.einsum("...m,...m->...", np.diff(event_free), alive[..., 1:] + alive[..., :-1]) / 2


def absolute_risk(
    onset: StepBaseline | SplineBaseline,
    death: DeathModel,
    covariates: Floats,
    coef: Floats,
    r: float,
    times: Floats,
    since: Floats,
    level: float | None,
) -> Floats:
    """As `StepBaseline.risk`, which also gives the upper bound where the baseline does not rise."""
    out = onset.risk(covariates, coef, r, times, since, level)
    covariance = joint_covariance(onset, death)
    for rows, j, one, two in _stretches(onset, death, covariates, coef, r, times, since):
        assert two is not None
        risk, variance = incidence(one.survival, two.survival), np.zeros(1)
        if level is not None:
            gradient, rough = _gradient(one, two)
            variance = np.sum(gradient @ covariance * gradient, axis=1) + rough
        hazard = -np.log1p(-risk.clip(_LEAST, _MOST))
        bounds = risk_bounds(np.log(hazard), variance / (hazard * np.exp(-hazard)) ** 2, 0, level)
        net = out[:, rows, j]
        bounds[:2] = np.minimum(bounds[:2], net[0])
        out[:, rows, j] = np.where(risk > 0, bounds, net * [[0], [0], [1]])
    return out


def total_gradient(
    onset: StepBaseline | SplineBaseline,
    death: DeathModel | None,
    covariates: Floats,
    coef: Floats,
    r: float,
    times: Floats,
    since: Floats,
    weights: Floats,
) -> Floats:
    """By time, that of a weighted sum of the risks, in the parameters of `joint_covariance`."""
    out = np.zeros((times.shape[1], len(joint_covariance(onset, death))))
    for rows, j, one, two in _stretches(onset, death, covariates, coef, r, times, since):
        out[j] += weights[rows, j] @ _gradient(one, two)[0]
    return out


def joint_covariance(onset: StepBaseline | SplineBaseline, death: DeathModel | None) -> Floats:
    """That of the onset's parameters, followed by any of death."""
    if death is None:
        return onset.covariance
    size = len(onset.covariance)
    covariance = linalg.block_diag(onset.covariance, death.curve.covariance)
    if death.cross is not None:
        covariance[:size, size:], covariance[size:, :size] = death.cross, death.cross.T
    return covariance


def competing(
    onset: StepBaseline | SplineBaseline, death: DeathModel | None
) -> StepBaseline | SplineBaseline:
    """The onset's baseline in the form that it takes beside `death`."""
    if isinstance(onset, StepBaseline) and death is not None and death.onset_h is not None:
        return replace(onset, h=death.onset_h)
    return onset


def _stretches(
    onset: StepBaseline | SplineBaseline,
    death: DeathModel | None,
    covariates: Floats,
    coef: Floats,
    r: float,
    times: Floats,
    since: Floats,
) -> Iterator[tuple[slice, int, "_Stretch", "_Stretch | None"]]:
    """Some rows, the place of a time, and their curves for the onset and for any death."""
    onset = competing(onset, death)
    every = np.empty(0) if death is None else onset.grid(times.max(initial=0))
    models: list[tuple[StepBaseline | SplineBaseline, Floats, float]] = [(onset, coef, r)]
    models += [(death.curve, death.coef, 0.0)] if death else []
    for j, time in enumerate(np.maximum(times, since).T):
        grid = every[(every > since.min(initial=np.inf)) & (every < time.max(initial=0))]
        on_grid = [curve.at(grid) for curve, *_ in models]
        step = _CHUNK // (len(grid) + 2 if death else len(onset.covariance)) + 1
        for rows in (slice(start, start + step) for start in range(0, len(covariates), step)):
            s, t = (x if len(x) == 1 else x[rows] for x in (since[:, 0], time))
            one, *two = (
                _Stretch(curve, own, grid, s, t, covariates[rows] - curve.centre, beta, own_r)
                for own, (curve, beta, own_r) in zip(on_grid, models, strict=True)
            )
            yield rows, j, one, two[0] if two else None


def _gradient(one: "_Stretch", two: "_Stretch | None") -> tuple[Floats, Floats | float]:
    """That of each risk, and the variance that lies between the onset's nodes."""
    alive = np.ones_like(one.survival) if two is None else two.survival
    risk, for_one = incidence(one.survival, alive), _across(np.pad(alive, [(0, 0), (1, 1)], "edge"))
    for_one[:, 0] += alive[:, 0]
    for_one[:, -1] -= alive[:, -1]
    gradient, rough = one.gradient(for_one, risk)
    if two is not None:
        for_two = -_across(np.pad(one.survival, [(0, 0), (1, 1)], "edge"))
        gradient = np.hstack([gradient, two.gradient(for_two, risk)[0]])
    return gradient, rough


def _across(padded: Floats) -> Floats:
    return (padded[:, 2:] - padded[:, :-2]) / 2


class _Stretch:
    """One survival curve at s, at the grid held to lie between s and t, and at t."""

    def __init__(
        self,
        baseline: StepBaseline | SplineBaseline,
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
