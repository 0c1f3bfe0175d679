"""Fitted models with normal estimates and a step baseline, with any model of death."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    listing,
    suggestion,
    warn,
)
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.design._sample import LabeledRows, Sample, SampleSummary, not_saved
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._learned import LearnedEstimator
from bayes_dcssl.frequentist._npmle import InfluenceMap, Solution, corrected_influence
from bayes_dcssl.frequentist._penalty import PenalisedSolution, bounded
from bayes_dcssl.prediction._baselines import SplineBaseline, StepBaseline, choose_nodes, smoothed
from bayes_dcssl.prediction._incidence import Survival, cumulative
from bayes_dcssl.prediction._intervals import (
    DeathModel,
    EstimatedHazard,
    NormalHazards,
    coefficients_among,
    exposure_gradient,
)
from bayes_dcssl.prediction._model import CaseDeletion, FittedModel

# Of a chart. Without it, rounding could ask for one more to reach the SE already reached.
_SLACK = 1e-6

# A control may take this share off Λ. Past it, log Λ falls along its tangent, and Λ stays positive.
_MOST_REMOVED = 0.5
# The mean squared distance of steps at random times from their curve, over the squared rise.
_ROUGHNESS = 1 / 2
# Where the last patient at risk has the event, the product limit is zero. This keeps Λ finite.
_MOST_SHARE = 0.9

# A term with no finite estimate ends beyond this log cumulative hazard, which no real one nears.
_UNBOUNDED = 9.0


# --- How a semi-supervised variance would change with the number of reviewed charts.


@saved("supervised", "residual", "rest")
@dataclass(frozen=True)
class VarianceComponents:
    """The parts of each term's variance, which is ``residual / k + rest`` at k times the charts."""

    supervised: Floats
    residual: Floats
    rest: Floats

    @classmethod
    def of(cls, result: Influence, bias: Floats) -> "VarianceComponents":
        """Those of the first of some estimates, whose `bias` is as in `Solution.penalty_bias`."""
        result, squares = result @ np.eye(len(result.shift), bias.shape[1]), np.sum(bias**2, axis=0)
        residual, design = result.residual_variance, result.design
        if design.clusters is not None:  # further charts cannot remove the cohort's own luck
            residual -= design.clusters.apart * np.diag(design.clusters.pairs(result.residual))
        residual += np.diag(result.correction)
        rest = np.diag(result.covariance) - residual + squares
        return cls(result.supervised_variance + squares, residual, rest)

    def charts_needed(self, target_se: Floats, charts: float, patients: int) -> Floats:
        """The total that meets each term's target, if these are the parts at so many `charts`."""
        room = target_se**2 - self.rest
        factor = np.divide(self.residual, room, out=np.full(len(room), np.inf), where=room > 0)
        needed = np.ceil(charts * factor - _SLACK)
        return np.where(needed > patients, np.inf, needed)


def names_of_terms(summary: SampleSummary) -> dict[str, str]:
    """The term for each name that a user may give it, as in `coef` or in words."""
    design = summary.encoder.design
    every = design.labels(summary.labels), design.labels(), design.terms
    return {name: term for names in every for name, term in zip(names, design.terms, strict=True)}


def read_targets(target_se: Any, terms: pd.Index, known: dict[str, str]) -> pd.Series:
    """By term, a user's one SE for all, or one for each of some, by any `known` name."""
    named = isinstance(target_se, Mapping | pd.Series)
    targets = pd.to_numeric(pd.Series(target_se, None if named else terms), errors="coerce")
    if unknown := [name for name in targets.index if name not in known]:
        raise DataError(f"The fit has no term {unknown[0]!r}. {suggestion(unknown[0], known)}")
    if not (targets > 0).all():
        raise DataError(f"target_se must be positive, not {target_se!r}.")
    targets = targets.rename(known).rename_axis("term")
    if len(repeated := targets.index[targets.index.duplicated()]):
        raise DataError(f"target_se names {repeated[0]!r} twice. Give it one target.")
    return targets


# --- The step baselines of the NPMLE and of the semi-supervised fits, with their covariances.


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
            covariance += linalg.block_diag(*(each.penalty_covariance() for each in nodes))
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

    def penalty_covariance(self) -> Floats:
        bias = self.solution.penalty_bias(self.response)
        return bias.T @ bias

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

    def __init__(self, learned: LearnedEstimator, for_beta: Influence, stratum: int) -> None:
        self.nodes = nodes = Nodes(learned.solution, stratum)
        p, size = len(learned.solution.coef), len(nodes.h)
        for_h = learned.baseline(nodes.response @ np.eye(nodes.size)[:, p:])
        removed = np.minimum(for_h.shift, _MOST_REMOVED)
        change = np.log1p(-removed) - (for_h.shift - removed) / (1 - _MOST_REMOVED)
        h = nodes.h + np.interp(np.arange(size), nodes.places, change)
        h = optimize.isotonic_regression(h).x
        if isinstance(learned.solution, PenalisedSolution):
            h -= learned.solution.convexity(-for_beta.shift)

        self._whole = for_beta.join(for_h)
        self._scale = np.append(np.ones(p), np.exp(-change / 2))
        covariance = self._whole.covariance * np.outer(self._scale, self._scale)
        covariance += nodes.penalty_covariance()
        if size > 1:
            roughness = _roughness(nodes.h, nodes.places, for_h)
            covariance[p:, p:] += np.diag(roughness * learned.baseline_weights.sum() ** 2)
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


# --- Case deletion by one Newton step: the infinitesimal jackknife, corrected for leverage.


class DeletionByScores:
    """A `CaseDeletion` by a solution's influence on β and on each stratum's baseline."""

    def __init__(
        self,
        model: FittedModel,
        labeled: LabeledRows,
        solution: Solution,
        efficiency: float,
        smooth: bool,
    ) -> None:
        self.r, self.solution, self.efficiency = solution.r, solution, efficiency
        self._model, self._labeled, self._smooth = model, labeled, smooth

    @classmethod
    def of_npmle(cls, model: FittedModel, labeled: LabeledRows, r: float, smooth: bool) -> Self:
        groupings = model.groupings if model.with_effects else []
        solution = bounded(labeled, r, model.summary.encoder.design, groupings)
        deletion = cls(model, labeled, solution, 1.0, smooth)
        if model.summary.n_unlabeled:
            deletion.efficiency = max(deletion.relative(_variances(solution)), 1.0)
        return deletion

    def relative(self, variances: Floats) -> float:
        """The typical ratio of some variances of the coefficients to the model's own."""
        unpenalised = self._model.summary.encoder.design.unpenalised
        ratios = (variances[: len(unpenalised)] / np.diag(self._model.cov))[unpenalised]
        return float(np.median(ratios[np.isfinite(ratios)])) if np.isfinite(ratios).any() else 1.0

    def shrink(self) -> None:
        """Allow for priors of any strength, by normal ones that would give the model's variances.

        The least shrunk coefficient tells what the surrogates did.
        """
        solution = self.solution
        ratios = _variances(solution) / np.diag(self._model.cov)
        if np.isfinite(ratios).any():
            self.efficiency = min(self.efficiency, max(np.nanmin(ratios), 1.0))
            excess = np.fmax(ratios / self.efficiency - 1, 0)
            precision = solution.precision + excess / np.diag(solution.model_covariance)
            self.solution = Solution.of(self._labeled, self.r, precision=precision)

    def influence(self, charts: Ints) -> Floats:
        return self.solution.design.deleted(self._own_influence, charts)

    def _own_influence(self, charts: Ints) -> Floats:
        solution = self.solution
        responses = [solution.response(), *(response for _, response in self._strata)]
        influence = np.hstack([solution.influence(each, charts) for each in responses])
        return influence / (1 - solution.leverage[charts, None])

    def gradient(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        p = len(self.solution.coef)
        parts = [np.zeros((len(patients), p))]
        for k, (hazard, response) in enumerate(self._strata):
            parts.append(np.zeros((len(patients), response.to_h.shape[1])))
            own = np.flatnonzero(patients.stratum == k)
            if len(own):
                some, s, t = patients[own], since[own], time[own]
                curve = Survival.of(self.r, hazard.eta(some), hazard.h(s))
                end = cumulative(hazard.h(t))
                gradient = exposure_gradient(hazard, some, s, t, curve, end)
                slopes, loadings = gradient.factors()
                parts[0][own], parts[-1][own] = np.split(slopes.T @ loadings, [p], axis=1)
        return np.hstack(parts)

    @cached_property
    def _strata(self) -> list[tuple[EstimatedHazard, InfluenceMap]]:
        solution = self.solution
        out = []
        for k, span in enumerate(self._model.summary.spans):
            baseline: Any = StratumEstimate.supervised(solution, None, k).onset
            change = np.eye(len(baseline.covariance))
            if self._model.hazards(k, self._smooth).onset.jumps is None:
                baseline, change = smoothed(baseline, span.end)
            response = Nodes(solution, k).response @ change[len(solution.coef) :].T
            groupings = self._model.groupings if self._model.with_effects else []
            out.append((EstimatedHazard(baseline, solution.coef, self.r, groupings), response))
        return out


def _variances(solution: Solution) -> Floats:
    response = solution.response()
    squares = np.sum(solution.penalty_bias(response) ** 2, axis=0)
    return solution.design.variance(corrected_influence(solution, response)) + squares


# --- The fitted models that have normal estimates and a step baseline.


@saved(strata=[StratumEstimate], keys={"strata": "hazards"})
@dataclass(frozen=True, eq=False)
class StepModel(FittedModel):
    """A model with a `StratumEstimate` for each stratum, which may wait until it is needed."""

    strata: Sequence[StratumEstimate]

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> NormalHazards:
        if (smooth or counts_death) and (strata := next((x.strata for x in self.death_risks), [])):
            return NormalHazards.of_causes(strata[stratum], counts_death)
        return self.own_hazards(stratum, smooth, counts_death)

    def own_hazards(self, stratum: int, smooth: bool, counts_death: bool) -> NormalHazards:
        """As `hazards`, though the illness-death model may take their place in risks."""
        baseline, death = self.baselines(stratum, smooth)
        net = EstimatedHazard(baseline, self.joint.coef, self.summary.r or 0.0, self.groupings)
        return NormalHazards.of(net, death if counts_death else None)

    def baselines(
        self, stratum: int, smooth: bool
    ) -> tuple[StepBaseline | SplineBaseline, DeathModel | None]:
        own = self.strata[stratum]
        return self._smoothed[stratum] if smooth else (own.onset, own.death)

    def is_unbounded(self, covariates: Floats) -> Mask:
        terms = np.isnan(np.diag(self.cov))
        if not terms.any():
            return super().is_unbounded(covariates)
        curve = self.strata[0].onset
        level = (covariates - curve.centre[: len(terms)])[:, terms] @ self.coef[terms] + curve.h[-1]
        return np.abs(level) > _UNBOUNDED

    def with_strata(self, sources: list[int]) -> Self:
        return replace(super().with_strata(sources), strata=[self.strata[k] for k in sources])

    def death_coefficients(self) -> tuple[Floats, Floats] | None:
        return coefficients_among(each.death for each in self.strata)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        return DeletionByScores.of_npmle(self, labeled, self.summary.r or 0.0, smooth)

    @cached_property
    def _smoothed(self) -> LazyList:
        def make(stratum: int) -> tuple[SplineBaseline, DeathModel | None]:
            onset, death = self.strata[stratum].onset, self.strata[stratum].death
            spline, change = smoothed(onset, self.summary.spans[stratum].end)
            if death is not None and death.cross is not None:
                death = replace(death, cross=change @ death.cross)
            return spline, death

        return LazyList(make, len(self.strata))


@saved("values", index=pd.Index)
@dataclass(frozen=True, eq=False)
class PatientInfluence:
    """The paper's ξ, with the index of the labeled rows."""

    index: pd.Index
    values: Floats


@saved("loglik", "model_cov", influence=PatientInfluence)
@dataclass(frozen=True, eq=False)
class NPMLEModel(StepModel):
    """The NPMLE. `model_cov` is None under weights."""

    loglik: float
    model_cov: Floats | None
    influence: PatientInfluence | None

    kind = "npmle"

    def for_saving(self, include_patients: bool) -> Self:
        if include_patients and self.influence is None:
            raise not_saved("influence")
        model = super().for_saving(include_patients)
        return model if include_patients else replace(model, influence=None)


@saved(components=VarianceComponents, keys={"components": "precision"})
@dataclass(frozen=True, eq=False)
class AugmentedModel(StepModel):
    """One semi-supervised estimator."""

    components: VarianceComponents

    kind = "augmented"


@saved()
@dataclass(frozen=True, eq=False)
class PooledModel(StepModel):
    """The NPMLE, or a semi-supervised estimator, over several imputations."""

    kind = "pooled"


# --- The model of death before onset: proportional hazards, with the onset's terms and strata.


def with_deaths(sample: Sample) -> Sample | None:
    """The sample with death as its outcome, or None if there is no death to model in this way."""
    deaths = sample.of_death()
    if deaths is None or (sample.histories and sample.histories.has_many_gap_deaths):
        return None
    if not deaths.records.outcome.right.all():
        return deaths
    warn(
        "No labeled patient died before the onset and during follow-up, so risks are the same as "
        "if death were ignored. Check that death= is on the outcome's own scale.",
        DataWarning,
    )
    return None


def solve_death(sample: Sample) -> Solution | None:
    """The fit to the labeled rows, or None if there is no death to model."""
    if (deaths := with_deaths(sample.labeled())) is None:
        return None
    solution = bounded(LabeledRows.of(deaths), 0.0, sample.encoder.design)
    if warning := warning_about_death(solution, sample.encoder.design):
        warn(warning, ConvergenceWarning)
    return solution


def warning_about_death(solution: Solution | None, design: Design) -> str | None:
    if solution is None:
        return None
    if not solution.converged:
        return "The model of death did not converge. Rely only on risks with ignore_death=True."
    held = (solution.precision > 0) & design.unpenalised
    if not held.any():
        return None
    return (
        f"In the model of death, {listing(np.array(design.terms, object)[held])} has no finite "
        "estimate, as when nobody in a category died. A weak prior bounds it, and risks there may "
        "be a little too sure. Merge categories, or review more charts."
    )
