"""The illness-death model as a fitted model: a normal estimate, or a posterior."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.posterior._groups import effect_rows, spread_rows
from bayes_dcssl.bayes.posterior._linear import LinearDraws
from bayes_dcssl.bayes.posterior._sampled import SampledModel, for_prediction
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.influence._deletion import DeletionByScores
from bayes_dcssl.frequentist.multistate._parameters import DEATH, ONSET, Parameters
from bayes_dcssl.frequentist.multistate._problem import Anchor, Problem
from bayes_dcssl.illness_death._curves import HazardDraws
from bayes_dcssl.illness_death._deletion import DeletionByInfluence
from bayes_dcssl.numerics._whitening import covariance_root
from bayes_dcssl.prediction._delta_method import NormalHazards
from bayes_dcssl.prediction._draws import SampledHazards
from bayes_dcssl.prediction._model import CaseDeletion, FittedModel, note_on_slope

# The delta method moves the parameters by this many SEs to find a derivative.
_STEP = 1e-4
# A posterior's risks are summed over one in so many of the baseline's edges.
_STRIDE = 5
# What each transition's group effects are called, after their grouping. Those after onset are in
# addition to those on death.
SUFFIXES = ("", "_death", "_after_onset")


def by_transition(groupings: list[Grouping]) -> list[list[Grouping]]:
    return [[replace(g, name=g.name + suffix) for g in groupings] for suffix in SUFFIXES]


@saved("centre", "ratio", parameters=Parameters, anchor=Anchor)
@dataclass(frozen=True, eq=False)
class Layout:
    """The parameters, the covariates' `centre`, and the log mortality `ratio` as a contrast.

    A recalibrated model has an `anchor`.
    """

    parameters: Parameters
    centre: Floats
    ratio: Floats
    anchor: Anchor | None = None


class IllnessDeathModel(FittedModel):
    """What an estimate and a posterior share. A quantity is computed at each of their `points`."""

    layout: Layout

    @property
    @abstractmethod
    def points(self) -> Floats:
        """The draws, or the estimate and small steps from it: (points, parameters)."""

    @abstractmethod
    def curves(self, stratum: int) -> list[HazardDraws]:
        """The three hazards at some points."""

    @abstractmethod
    def interval(self, values: Floats, level: float, link: Any = None) -> Floats:
        """The estimate, SE and limits of a quantity, whose last axis is by point.

        `link` is a function and its inverse. A normal interval is symmetric on that scale.
        """

    @property
    def spreads(self) -> list[Floats]:
        """The SDs of any group effects, as in `Problem`."""
        return []

    def problem(self, labeled: LabeledRows) -> Problem:
        layout, design = self.layout, self.summary.encoder.design
        return Problem.of(layout.parameters, labeled, design, self.spreads, layout.anchor)

    def moments(self, places: Ints) -> tuple[Floats, Floats]:
        """The estimates of some parameters, and their covariance."""
        points = self.points[:, places]
        mean = points.mean(axis=0)
        centred = points - mean
        return mean, centred.T @ centred / len(points)

    @property
    def has_p_values(self) -> bool:
        return self.layout.anchor is None

    def notes_on_coefficients(self) -> list[str]:
        if (anchor := self.layout.anchor) is None:
            return []
        return [note_on_slope(self.slopes()[ONSET, 0] if anchor.is_scaled else None)]

    def slopes(self) -> Floats:
        """The slopes of a recalibrated model and their SEs, by transition."""
        anchor = self.layout.anchor
        assert anchor is not None
        return anchor.slopes(*self.moments(self.layout.parameters.coefficients.ravel()))

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        if labeled.histories is None:  # its charts are known only from a cohort without deaths
            return DeletionByScores.of_npmle(self, labeled, 0.0, smooth=True)
        variances = np.diag(self.cov) if self.summary.n_unlabeled else None
        return DeletionByInfluence(self.problem(labeled), variances)

    def with_strata(self, sources: list[int]) -> Self:
        own = self.layout.parameters
        onset, death = ([bases[k] for k in sources] for bases in (own.onset, own.death))
        layout = replace(self.layout, parameters=replace(own, onset=onset, death=death))
        return replace(super().with_strata(sources), layout=layout)  # type: ignore[call-arg]

    def notes_on_death(self) -> list[str]:
        return [
            self.refusal or "Risks count death, and any onset between the last visit and death."
        ]


@saved("theta", "covariance", layout=Layout)
@dataclass(frozen=True, eq=False)
class NormalModel(IllnessDeathModel):
    """An estimate `theta` of all the parameters, with its `covariance`."""

    layout: Layout
    theta: Floats
    covariance: Floats

    kind = "illness-death"

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> NormalHazards:
        layout = self.layout
        causes = layout.parameters.causes(stratum, layout.centre, self.theta, self.covariance)
        return NormalHazards.of_causes(causes, counts_death)

    @cached_property
    def points(self) -> Floats:
        return _nudged(self.theta, self.covariance)

    def moments(self, places: Ints) -> tuple[Floats, Floats]:
        return self.theta[places], self.covariance[np.ix_(places, places)]

    def curves(self, stratum: int) -> list[HazardDraws]:
        parameters = self.layout.parameters
        points = _nudged(*self.moments(parameters.places(stratum).ravel()))
        out = []
        for basis, own in zip(parameters.bases(stratum), np.split(points, 3, axis=1), strict=True):
            beta, coef = np.split(own, [parameters.width], axis=1)
            out.append(HazardDraws(basis, coef.T, [LinearDraws(self.layout.centre, beta, [], [])]))
        return out

    def interval(self, values: Floats, level: float, link: Any = None) -> Floats:
        forward, back = link or (np.positive, np.positive)
        with np.errstate(all="ignore"):
            se, linked = (
                np.nan_to_num(np.linalg.norm(x[..., 1:] - x[..., :1], axis=-1), posinf=0) / _STEP
                for x in (values, forward(values))
            )
            middle = forward(values[..., 0])
            margin = special.ndtri((1 + self.summary.normal_level(level)) / 2) * linked
            return np.array([values[..., 0], se, back(middle - margin), back(middle + margin)])


def _nudged(theta: Floats, covariance: Floats) -> Floats:
    """The estimate, and then a small step from it along each column of a root of its covariance."""
    return np.vstack([theta, theta + _STEP * covariance_root(covariance).T])


@saved(layout=Layout, unsaved=["thinned"])
@dataclass(frozen=True, eq=False)
class SampledIllnessDeathModel(SampledModel, IllnessDeathModel):
    """The posterior."""

    layout: Layout

    kind = "illness-death posterior"

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> SampledHazards:
        onset, death, _ = self.curves(stratum)
        return SampledHazards(onset, death if counts_death else None, onset.basis.edges[::_STRIDE])

    @cached_property
    def points(self) -> Floats:
        trace, parameters = self.trace, self.layout.parameters
        out = np.empty((trace.size, parameters.size))
        out[:, parameters.baselines] = trace.pooled("log_hazard")
        if parameters.width:
            out[:, parameters.coefficients[ONSET]] = trace.pooled("beta")
            out[:, parameters.coefficients[DEATH:]] = trace.pooled("beta_death")
        return out

    def curves(self, stratum: int) -> list[HazardDraws]:
        return self._curves[stratum]

    def interval(self, values: Floats, level: float, link: Any = None) -> Floats:
        limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=-1)
        return np.array([values.mean(axis=-1), values.std(axis=-1, ddof=1), *limits])

    @cached_property
    def groupings(self) -> list[Grouping]:
        return [g for each in by_transition(self.summary.encoder.groupings) for g in each]

    @property
    def spreads(self) -> list[Floats]:
        out = []
        for grouping in self.summary.encoder.groupings:
            names = [f"{grouping.name}{suffix}_sd" for suffix in SUFFIXES]
            sds = np.array([self.trace.pooled(name).mean(axis=0) for name in names])
            out.append(sds[:, None].repeat(len(grouping.levels), axis=1))
        return out

    @cached_property
    def spread_rows(self) -> dict[str, list[str]]:
        return {k: x for g in self.groupings for k, x in spread_rows(self.trace, g).items()}

    @cached_property
    def effect_rows(self) -> dict[str, list[str]]:
        return {f"{g.name}_effect": effect_rows(g, g.terms) for g in self.groupings}

    @cached_property
    def _curves(self) -> LazyList:
        parameters, count = self.layout.parameters, self.trace.size
        kept = for_prediction(count) if self.thinned else np.arange(count)
        points = self.points[kept]
        each = []
        for k, groupings in enumerate(by_transition(self.summary.encoder.groupings)):
            own = LinearDraws.of(self.trace, self.layout.centre, groupings)[kept]
            each.append(replace(own, beta=points[:, parameters.coefficients[k]], streams=(1, k)))
        on_both = replace(each[DEATH], beta=0 * each[DEATH].beta)
        predictors = [[each[ONSET]], [each[DEATH]], [each[-1], on_both]]

        def make(stratum: int) -> list[HazardDraws]:
            parts = parameters.bases(stratum), parameters.baselines[stratum], predictors
            return [HazardDraws(b, points[:, own].T, x) for b, own, x in zip(*parts, strict=True)]

        return LazyList(make, len(parameters.onset))
