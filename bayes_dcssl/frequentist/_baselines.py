"""The step baselines of the NPMLE and of the semi-supervised fits, with their covariances."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, optimize, special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.influence._influence import Influence
from bayes_dcssl.frequentist.learned._blend import LearnedEstimator
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction._gradient import DeathModel
from bayes_dcssl.prediction.baselines._step import StepBaseline, choose_nodes

# A control may take this share off Λ. Past it, log Λ falls along its tangent, and Λ stays positive.
_MOST_REMOVED = 0.5
# The mean squared distance of steps at random times from their curve, over the squared rise.
_ROUGHNESS = 1 / 2
# Where the last patient at risk has the event, the product limit is zero. This keeps Λ finite.
_MOST_SHARE = 0.9


@saved(onset=StepBaseline, death=DeathModel)
@dataclass(frozen=True)
class StratumEstimate:
    """One stratum's baseline, and its model of death, which is None if it has no death to model."""

    onset: StepBaseline
    death: DeathModel | None

    @classmethod
    def supervised(
        cls, solution: Solution, deaths: Solution | None, stratum: int, *, model_based: bool = False
    ) -> Self:
        models = [solution] + ([deaths] if deaths and has_support(deaths, stratum) else [])
        nodes = [Nodes(model, stratum) for model in models]
        if model_based:
            covariance = linalg.block_diag(*(each.inverse_information() for each in nodes))
        else:
            covariance = solution.design.covariance_in_chunks(
                lambda rows: np.hstack([x.solution.influence(x.response, rows) for x in nodes])
            )
        size = nodes[0].size
        onset = nodes[0].curve(covariance[:size, :size].copy())
        if len(nodes) == 1:
            return cls(onset, None)
        of_death = nodes[1].curve(covariance[size:, size:].copy())
        death = nodes[1].death_model(of_death, models[1].coef)
        cross = covariance[:size, size:].copy()
        onset_h = nodes[0].product_limit(onset.h)
        return cls(onset, replace(death, cross=cross, onset_h=onset_h))


def has_support(solution: Solution, stratum: int) -> bool:
    return bool(np.diff(solution.axis.edges)[stratum])


def death_alone(deaths: Solution | None, stratum: int) -> DeathModel | None:
    """The supervised model of death, for a fit whose onset is modelled in another way."""
    if deaths is None or not has_support(deaths, stratum):
        return None
    baseline = StratumEstimate.supervised(deaths, None, stratum).onset
    return Nodes(deaths, stratum).death_model(baseline, deaths.coef)


class Nodes:
    """A solution's β, and its h at the nodes of one stratum."""

    def __init__(self, solution: Solution, stratum: int) -> None:
        axis = solution.axis
        self.solution, self._stratum, self._span = solution, stratum, axis.spans[stratum]
        self.h = solution.h[self._span]
        self.places = choose_nodes(len(self.h), len(axis.spans))
        self.size = len(solution.coef) + len(self.places)
        contrasts = np.zeros((len(axis), len(self.places)), order="F")
        contrasts[self._span.start + self.places, np.arange(len(self.places))] = 1.0
        self.response = solution.response(contrasts)

    def inverse_information(self) -> Floats:
        return np.vstack([self.response.to_beta, self.response.to_h[self._span][self.places]])

    def product_limit(self, h: Floats) -> Floats:
        """`h`, with its jumps stretched so that exp(−Λ) is Kaplan-Meier without covariates."""
        grid, events = self.solution.likelihood.grid, self.solution.likelihood.events
        weights = self.solution.likelihood.end_weights
        leaving = sum(grid.total(weights[x], x) for x in (grid.exact, grid.right, grid.opens))
        at_risk = grid.axis.from_here(leaving - grid.total(weights[grid.entries], grid.entries))
        own = self.solution.optimum.information.support[self._span]
        share = np.minimum(events[own] / np.maximum(at_risk[own], events[own] + TINY), _MOST_SHARE)
        with np.errstate(divide="ignore"):
            log_jumps = h + np.log(-np.expm1(-np.diff(h, prepend=-np.inf)))
        return np.logaddexp.accumulate(log_jumps - np.log(special.exprel(np.log1p(-share))))

    def curve(self, covariance: Floats, h: Floats | None = None) -> StepBaseline:
        axis, centre = self.solution.axis, self.solution.centre
        times = axis.times[self._span]
        h = self.h if h is None else h
        infinite_from = float(axis.infinite_from[self._stratum])
        return StepBaseline(times, h, infinite_from, centre, self.places, covariance)

    def death_model(self, baseline: StepBaseline, coef: Floats) -> DeathModel:
        return DeathModel(coef, replace(baseline, h=self.product_limit(baseline.h)))


class AugmentedBaseline:
    """One stratum of the NPMLE's baseline, augmented, made monotone, and joined to an augmented β.

    The estimate is linear in the patients on the scale of Λ, not of its logarithm, so the control
    is subtracted there. The variance of log Λ, like that of the log of a count, goes as 1/Λ.
    """

    def __init__(
        self, solution: Solution, learned: LearnedEstimator, for_beta: Influence, stratum: int
    ) -> None:
        self.nodes = nodes = Nodes(solution, stratum)
        p, size = len(solution.coef), len(nodes.h)
        for_h = learned.baseline(nodes.response @ np.eye(nodes.size)[:, p:])
        removed = np.minimum(for_h.shift, _MOST_REMOVED)
        change = np.log1p(-removed) - (for_h.shift - removed) / (1 - _MOST_REMOVED)
        h = nodes.h + np.interp(np.arange(size), nodes.places, change)
        h = optimize.isotonic_regression(h).x

        self._whole = for_beta.join(for_h)
        self._scale = np.append(np.ones(p), np.exp(-change / 2))
        covariance = self._whole.covariance * np.outer(self._scale, self._scale)
        if size > 1:
            roughness = _roughness(nodes.h, nodes.places, for_h)
            covariance[p:, p:] += np.diag(roughness * learned.baseline_weight**2)
        self.curve = nodes.curve(covariance, h)

    def covariance_with(self, other: "AugmentedBaseline") -> Floats:
        """The cross-covariance of two curves from the same labeled patients."""
        size = len(self._scale)
        joint = self._whole.join(other._whole).covariance
        return joint[:size, size:] * np.outer(self._scale, other._scale)


def _roughness(h: Floats, nodes: Ints, influence: Influence) -> Floats:
    """The variance that comes from having steps at the labeled rows' times, which no control cuts.

    A rise that is large but well determined, as at a scheduled visit, is no such error.
    """
    span = np.diff(nodes)
    variance = influence.design.variance(np.diff(influence.values, axis=1)) / span
    each = np.pad(np.minimum(variance, (np.diff(h[nodes]) / span) ** 2), 1, mode="edge")
    return _ROUGHNESS * (each[1:] + each[:-1]) / 2
