"""The posterior as a fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.bayes.posterior._deletion import DeletionByDraws
from bayes_dcssl.bayes.posterior._draws import Posterior
from bayes_dcssl.bayes.posterior._groups import covariance_root, effect_rows, spread_rows
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.influence._deletion import DeletionByScores
from bayes_dcssl.prediction._draws import NormalDraws, SampledHazards, single
from bayes_dcssl.prediction._gradient import DeathModel
from bayes_dcssl.prediction._model import CaseDeletion, Equation, FittedModel
from bayes_dcssl.prediction.baselines._basis import Basis, restore_basis

# Cells for each of the two curves. A risk with death is then summed to about a thousandth of it.
_CELLS = 32


@saved("centre", trace=Trace, bases=[restore_basis], deaths=[DeathModel])
@dataclass(frozen=True, eq=False)
class PosteriorModel(FittedModel):
    """The draws, with each stratum's basis and model of death."""

    trace: Trace
    bases: list[Basis]
    centre: Floats
    deaths: Sequence[DeathModel | None]

    kind = "bayes"

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> SampledHazards:
        onset = (self._smooth if smooth else self._onsets)[stratum]
        if not counts_death or (death := self._deaths[stratum]) is None:
            return SampledHazards(onset, None, np.empty(0))
        [basis], shares = onset.draws.bases.parts, np.linspace(0, 1, _CELLS + 1)
        onsets = (
            basis.times(_CELLS + 1) if onset.jumps is None else np.quantile(basis.times, shares)
        )
        deaths = death.estimate.baseline.times
        evenly = np.linspace(deaths[0], deaths[-1], _CELLS + 1)
        grid = np.unique(np.concatenate([onsets, np.quantile(deaths, shares[::2]), evenly]))
        return SampledHazards(onset, death, grid)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        by_scores = DeletionByScores(self, labeled, float(self.posterior.r.mean()), smooth)
        # A weighted posterior is wider than its charts' influence in the baseline's finer detail,
        # so its draws overstate what a chart did. Only they can tell what it did to its group.
        if labeled.unequal and not labeled.groups:
            return by_scores
        scale = efficiency = by_scores.efficiency
        if labeled.unequal:
            scale = by_scores.relative(np.diag(by_scores.solution.model_covariance))
        strata = [each.draws for each in (self._smooth if smooth else self._onsets)]
        return DeletionByDraws(self.posterior.for_prediction(), strata, labeled, efficiency, scale)

    def for_saving(self, include_patients: bool) -> Self:
        """With the diagnostics, which then read the same everywhere."""
        if include_patients:
            self.labeled_for("include_patients")
        trace = self.diagnosed if include_patients else self.diagnosed.without_patients()
        return replace(super().for_saving(include_patients), trace=trace)

    @cached_property
    def posterior(self) -> Posterior:
        trace, summary, bases, centre = self.trace, self.summary, Bases(self.bases), self.centre
        count = trace.size
        if bases.is_spline:
            parts = [trace.pooled("intercept")[..., None], trace.pooled("slopes")]
            baseline = np.concatenate(parts, axis=-1).reshape(count, -1)
        else:
            baseline = trace.pooled("jumps")
        effects = []
        for grouping in summary.encoder.groupings:
            known, new = (trace.pooled(f"{grouping.name}_{part}") for part in ("effect", "new"))
            effects.append(np.concatenate([known, new[:, None]], axis=1))
        return Posterior(
            bases,
            centre,
            trace.pooled("beta") if len(centre) else np.empty((count, 0)),
            baseline,
            trace.pooled("r") if summary.r is None else np.full(count, summary.r),
            effects,
            [np.concatenate(covariance_root(trace, g)) for g in summary.encoder.groupings],
        )

    @cached_property
    def summary_rows(self) -> dict[str, list[str]]:
        """By variable: the coefficients, r if it was estimated, the groups' SDs, their effects."""
        rows = {"beta": list(self.summary.encoder.design.terms)} | (
            {"r": ["r"]} if self.summary.r is None else {}
        )
        groupings = self.summary.encoder.groupings
        for g in groupings:
            rows |= spread_rows(self.trace, g)
        for g in groupings:
            rows[f"{g.name}_effect"] = effect_rows(g, g.terms)
        return {name: labels for name, labels in rows.items() if labels}

    @cached_property
    def diagnosed(self) -> Trace:
        return self.trace.with_diagnostics(self.summary_rows)

    @cached_property
    def _onsets(self) -> list["OnsetDraws"]:
        draws, summary = self.posterior.for_prediction(), self.summary
        effects = [each[:, :-1].mean(axis=0) for each in self.posterior.effects]
        entries = [None if summary.n_idle is None else span.start for span in summary.spans]
        return [
            OnsetDraws(draws.of_stratum(k), self.coef, effects, x) for k, x in enumerate(entries)
        ]

    @cached_property
    def _smooth(self) -> LazyList:
        def make(k: int) -> OnsetDraws:
            own = self._onsets[k]
            return replace(own, draws=own.draws.smoothed(self.summary.spans[k].end))

        return LazyList(make, len(self.bases))

    @cached_property
    def _deaths(self) -> LazyList:
        def make(k: int) -> NormalDraws | None:
            own, count = self.deaths[k], len(self._onsets[k].draws)
            return None if own is None else NormalDraws(own.hazard, count)

        return LazyList(make, len(self.bases))


@dataclass(frozen=True)
class OnsetDraws:
    """The `CumulativeHazard` of onset in one stratum. `coef` and `effects` are posterior means."""

    draws: Posterior
    coef: Floats
    effects: list[Floats]
    first_entry: float | None

    @property
    def r(self) -> Any:
        return single(self.draws.r) if np.ptp(self.draws.r) else float(self.draws.r[0])

    @property
    def jumps(self) -> Floats | None:
        [basis] = self.draws.bases.parts
        return None if self.draws.bases.is_spline else np.append(basis.times, basis.infinite_from)

    def h(self, times: Floats) -> Floats:
        return single(self.draws.h(times, None).T)

    def eta(self, patients: EncodedRows) -> Floats:
        return single(self.draws.eta(patients.covariates, patients.groups, jointly=True).T)

    def equation(self) -> Equation:
        h = partial(self.draws.typical_h, first_entry=self.first_entry)
        return Equation(float(self.draws.r.mean()), self.coef, self.draws.centre, h, self.effects)
