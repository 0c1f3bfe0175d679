"""The posterior as a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.bayes.posterior._deletion import DeletionByDraws
from bayes_dcssl.bayes.posterior._draws import EtaDraws, Posterior
from bayes_dcssl.bayes.posterior._groups import effect_rows, spread_rows
from bayes_dcssl.bayes.posterior._linear import LinearDraws
from bayes_dcssl.bayes.posterior._sampled import SampledModel
from bayes_dcssl.bayes.posterior._trace import COEFFICIENTS
from bayes_dcssl.bayes.predictor._data import PredictorFunction
from bayes_dcssl.bayes.predictor._predictor import CENTRE, Predictor, PredictorDraws, agree
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.influence._deletion import DeletionByScores
from bayes_dcssl.prediction._draws import NormalDraws, SampledHazards, single
from bayes_dcssl.prediction._gradient import DeathModel, coefficients_among
from bayes_dcssl.prediction._model import CaseDeletion, Equation
from bayes_dcssl.prediction.baselines._basis import Basis, StepBasis, restore_basis

# Cells for each of the two curves. A risk with death is then summed to about a thousandth of it.
_CELLS = 32


@saved(
    "centre",
    "power",
    bases=[restore_basis],
    deaths=[DeathModel],
    predictor=Predictor,
    unsaved=["thinned"],
)
@dataclass(frozen=True, eq=False)
class PosteriorModel(SampledModel):
    """The draws, with each stratum's basis and model of death, and any user's `predictor`.

    The charts' weights were multiplied by `power`, if that is known.
    """

    bases: list[Basis]
    centre: Floats
    deaths: Sequence[DeathModel | None]
    predictor: Predictor | None = None
    power: float | None = None

    kind = "bayes"

    def hazards(
        self, stratum: int, smooth: bool = False, counts_death: bool = False
    ) -> SampledHazards:
        onset = (self._smooth if smooth else self._onsets)[stratum]
        if not counts_death or (death := self._deaths[stratum]) is None:
            return SampledHazards(onset, None, np.empty(0))
        [basis] = onset.draws.bases.parts
        shares = np.linspace(0, 1, _CELLS + 1)
        is_spline = onset.jumps is None
        onsets = basis.times(_CELLS + 1) if is_spline else np.quantile(basis.times, shares)
        deaths = death.estimate.baseline.times
        evenly = np.linspace(deaths[0], deaths[-1], _CELLS + 1)
        grid = np.unique(np.concatenate([onsets, np.quantile(deaths, shares[::2]), evenly]))
        return SampledHazards(onset, death, grid)

    def death_coefficients(self) -> tuple[Floats, Floats] | None:
        return coefficients_among(self.deaths)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        by_scores = DeletionByScores.of_npmle(self, labeled, float(self.posterior.r.mean()), smooth)
        scale = by_scores.efficiency
        if labeled.unequal and self.predictor is not None and not self.predictor.is_linear:
            scale = self.power or 1.0  # it has no factor, so it is just its weighted likelihood
        elif labeled.unequal:
            if self.predictor is not None:
                by_scores.shrink()
            # Such a posterior is wider than its charts' influence in the baseline's finer detail,
            # so its draws overstate what a chart did. Only they can tell what it did to its group.
            if not labeled.groups:
                return by_scores
            scale = by_scores.relative(np.diag(by_scores.solution.model_covariance))
        strata = [each.draws for each in (self._smooth if smooth else self._onsets)]
        draws = self.posterior.for_prediction()
        return DeletionByDraws(draws, strata, labeled, by_scores.efficiency, scale)

    def with_strata(self, sources: list[int]) -> Self:
        bases, coords = [self.bases[k] for k in sources], dict(self.trace.coords)
        if "jump_time" in coords:  # each stratum must keep its number of jumps
            pairs = enumerate(zip(sources, self.bases, strict=True))
            bases = [
                x if j == k else StepBasis(np.arange(1.0, x.size + 1), np.inf)
                for j, (k, x) in pairs
            ]
            coords["jump_time"] = list(range(len(coords["jump_time"])))
        own: Any = {"bases": bases, "deaths": [self.deaths[k] for k in sources]}
        return replace(
            super().with_strata(sources), trace=replace(self.trace, coords=coords), **own
        )

    def with_function(self, function: PredictorFunction) -> Self:
        """A saved model with its predictor's code again, which must give what it gave."""
        assert self.predictor is not None
        model = replace(self, predictor=replace(self.predictor, function=function))
        model.posterior[:1].eta(self.predictor.probes)
        return model

    @property
    def coefficient_name(self) -> str:
        return "beta" if self.predictor is None else COEFFICIENTS

    @cached_property
    def posterior(self) -> Posterior:
        trace, summary, bases = self.trace, self.summary, Bases(self.bases)
        count = trace.size
        if bases.is_spline:
            parts = [trace.pooled("intercept")[..., None], trace.pooled("slopes")]
            baseline = np.concatenate(parts, axis=-1).reshape(count, -1)
        else:
            baseline = trace.pooled("jumps")
        r = trace.pooled("r") if summary.r is None else np.full(count, summary.r)
        eta: EtaDraws
        if self.predictor is None:
            eta = LinearDraws.of(trace, self.centre, summary.encoder.groupings)
        else:
            values = {name: trace.pooled(name) for name in self.predictor.reference}
            centres = trace.pooled(CENTRE) if CENTRE in trace.draws else np.zeros(count)
            eta = PredictorDraws(self.predictor, summary.encoder, values, centres, np.arange(count))
        return Posterior(bases, baseline, r, eta)

    @cached_property
    def spread_rows(self) -> dict[str, list[str]]:
        encoder = self.summary.encoder
        rows = {"r": ["r"] if self.summary.r is None else []}
        if self.predictor is not None:
            return rows | {k: x for k, x in self._own_rows.items() if self.trace.draws[k].ndim == 2}
        rows["smooth_sd"] = [f"sd({label})" for label in encoder.design.smooths]
        for grouping in encoder.groupings:
            rows |= spread_rows(self.trace, grouping)
        return rows

    @cached_property
    def effect_rows(self) -> dict[str, list[str]]:
        if self.predictor is not None:
            return {k: x for k, x in self._own_rows.items() if k not in self.spread_rows}
        return {f"{g.name}_effect": effect_rows(g, g.terms) for g in self.summary.encoder.groupings}

    @cached_property
    def _own_rows(self) -> dict[str, list[str]]:
        """The rows of a predictor's variables, less any that is just the coefficients."""
        names = self.predictor.reported if self.predictor else []
        draws = self.trace.draws
        rows = {k: self.trace.labels(k) for k in names if not agree(draws[k], draws[COEFFICIENTS])}
        terms = set(self.summary.encoder.design.terms)
        return {k: [f"{x} (variable)" if x in terms else x for x in own] for k, own in rows.items()}

    @cached_property
    def _onsets(self) -> list["OnsetDraws"]:
        draws = self.posterior.for_prediction() if self.thinned else self.posterior
        summary, eta = self.summary, self.posterior.predictor
        effects = []
        if isinstance(eta, LinearDraws):
            effects = [x[:, :-1].mean(axis=0) for x in eta.effects]
        is_whole = self.predictor is None or (
            self.predictor.is_linear and not summary.encoder.groupings
        )
        means = partial(
            Equation,
            coef=np.nan_to_num(self.coef),
            centre=self.centre,
            effects=effects,
            is_whole=is_whole,
        )
        entries = [None if summary.n_idle is None else span.start for span in summary.spans]
        return [OnsetDraws(draws.of_stratum(k), means, x) for k, x in enumerate(entries)]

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
    """The `CumulativeHazard` of onset in one stratum. Given r and h, `means` is its equation."""

    draws: Posterior
    means: Callable[..., Equation]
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
        return single(self.draws.eta(patients).T)

    def equation(self) -> Equation:
        h = partial(self.draws.typical_h, first_entry=self.first_entry)
        return self.means(r=float(self.draws.r.mean()), h=h)
