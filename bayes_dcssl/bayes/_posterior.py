"""The transformation model at its posterior draws, in NumPy, as a fitted model.

References
----------
Ionides (2008), Journal of Computational and Graphical Statistics 17, 295-311.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Protocol, Self

import numpy as np
from scipy import special

from bayes_dcssl._support._arrays import Floats, Ints, Mask, StratumCodes
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl.bayes._inputs import PredictorFunction
from bayes_dcssl.bayes._predictor import Predictor, PredictorDraws, agree
from bayes_dcssl.bayes._trace import (
    COEFFICIENTS,
    SampledModel,
    Trace,
    covariance_root,
    for_prediction,
    spread_rows,
)
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data._records import Episodes, PathHazard
from bayes_dcssl.design._encoder import EncodedRows, Grouping
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._models import DeletionByScores
from bayes_dcssl.prediction._baselines import (
    Basis,
    SplineBasis,
    StepBaseline,
    StepBasis,
    choose_nodes,
    restore_basis,
    smoother,
)
from bayes_dcssl.prediction._incidence import Survival, cumulative
from bayes_dcssl.prediction._intervals import (
    DeathModel,
    NormalDraws,
    SampledHazards,
    coefficients_among,
    in_one_new_group,
    single,
)
from bayes_dcssl.prediction._model import CaseDeletion, Equation
from bayes_dcssl.transformation import G, G_inverse

# Draws evaluated together, which bounds the temporary arrays at little cost in speed.
_DRAWS_AT_ONCE = 200

# Keeps the gamma's shape finite at r = 0, where its draw is then replaced by 1.
_LEAST_VARIANCE = 1e-100
# NumPy refuses a Poisson mean near the largest integer.
_MOST_COUNTS = 1e15

# Cells for each of the two curves. A risk with death is then summed to about a thousandth of it.
_CELLS = 32


# --- The strata's baselines as one, with their coefficients end to end.


@dataclass(frozen=True, eq=False)
class Bases:
    """A basis for each stratum: all step functions, or all splines of one size.

    The methods are those of a basis, with the stratum of each time.
    """

    parts: list[Any]

    @property
    def is_spline(self) -> bool:
        return isinstance(self.parts[0], SplineBasis)

    @cached_property
    def edges(self) -> Ints:
        return np.cumsum([0, *(part.size for part in self.parts)])

    @cached_property
    def spans(self) -> list[slice]:
        """Where each stratum's coefficients lie."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    def is_positive(self, times: Floats, strata: StratumCodes) -> Mask:
        return self._each(lambda part, _, own: part.is_positive(own), times, strata)

    def is_finite(self, times: Floats, strata: StratumCodes) -> Mask:
        return self._each(lambda part, _, own: part.is_finite(own), times, strata)

    def log_cumulative(self, coef: Floats, times: Floats, strata: StratumCodes) -> Floats:
        return self._each(
            lambda part, at, own: part.log_cumulative(coef[..., at], own), times, strata
        )

    def log_rate(self, coef: Floats, times: Floats, strata: StratumCodes) -> Floats:
        return self._each(lambda part, at, own: part.log_rate(coef[..., at], own), times, strata)

    def invert(self, coef: Floats, h: Floats, strata: StratumCodes) -> Floats:
        return self._each(lambda part, at, own: part.invert(coef[at], own), h, strata)

    def index(self, times: Floats, strata: StratumCodes) -> Ints:
        """For steps: the place of the last jump by each time."""
        return self._each(lambda part, at, own: at.start + part.index(own), times, strata)

    def terms(
        self, times: Floats, strata: StratumCodes, *, rate: bool = False
    ) -> tuple[Ints, Floats]:
        """For splines: the places of the coefficients in h, or in dh/dt, and what multiplies them.

        Each is (a stratum's coefficients, times).
        """
        matrix = SplineBasis.rate_matrix if rate else SplineBasis.matrix
        values = self._each(lambda part, _, own: matrix(part, own).T, times, strata)
        starts = np.zeros(len(times), dtype=int) if strata is None else self.edges[strata]
        return starts + np.arange(len(values))[:, None], values

    def _each(
        self, function: Callable[[Any, slice, Floats], Any], values: Floats, strata: StratumCodes
    ) -> Any:
        """`function` of each stratum's basis, span and values, joined along the last axis."""
        if strata is None:
            [part], [span] = self.parts, self.spans
            return function(part, span, values)
        rows = rows_by(strata, len(self.parts))
        each = list(map(function, self.parts, self.spans, (values[own] for own in rows)))
        joined = np.concatenate(each, axis=-1)
        out = np.empty_like(joined)
        out[..., np.concatenate(rows)] = joined
        return out


# --- The transformation model evaluated at posterior draws, in NumPy.


class EtaDraws(Protocol):
    """Draws of the linear predictor, for any patients."""

    def __getitem__(self, draws: Ints | slice) -> Self: ...

    def mean(self) -> Self:
        """The mean of η, as a single draw."""

    def eta(self, patients: EncodedRows) -> Floats:
        """η as (draws, patients). Each new group, whose place is negative, has draws of its own."""


@dataclass(frozen=True)
class Posterior:
    """The parameters, each with the draws along its first axis."""

    bases: Bases
    baseline: Floats
    r: Floats
    predictor: EtaDraws

    def __len__(self) -> int:
        return len(self.r)

    def __getitem__(self, draws: Ints | slice) -> Self:
        return type(self)(self.bases, self.baseline[draws], self.r[draws], self.predictor[draws])

    def thin(self, most: int) -> Self:
        return self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]

    def pieces(self) -> Iterator["Posterior"]:
        return (
            self[start : start + _DRAWS_AT_ONCE] for start in range(0, len(self), _DRAWS_AT_ONCE)
        )

    def for_prediction(self) -> "Posterior":
        return self[for_prediction(len(self))]

    def mean(self) -> "Posterior":
        baseline, r = (x.mean(axis=0, keepdims=True) for x in (self.baseline, self.r))
        return type(self)(self.bases, baseline, r, self.predictor.mean())

    def of_stratum(self, stratum: int) -> "Posterior":
        own = Bases([self.bases.parts[stratum]])
        return replace(self, bases=own, baseline=self.baseline[:, self.bases.spans[stratum]])

    def smoothed(self, end: float) -> "Posterior":
        """With a spline through each draw of one stratum's steps. Follow-up lasts until `end`."""
        if self.bases.is_spline:
            return self
        [basis] = self.bases.parts
        nodes = choose_nodes(basis.size)
        h = np.log(np.cumsum(self.baseline, axis=1))
        mean, times, last = h.mean(axis=0), basis.times, basis.infinite_from
        errors = (h - mean)[:, nodes]
        covariance = errors.T @ errors / len(h)
        fit = smoother(StepBaseline(times, mean, last, np.empty(0), nodes, covariance), end)
        # A fixed seed, so that a fit gives the same risks each time, and after it is saved.
        noise = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(fit.coef)), fit.correction, len(h), method="eigh", check_valid="ignore"
        )
        change = errors @ fit.derivative.T + noise
        # The slopes change in proportion, so that each stays positive.
        slopes = fit.coef[1:] * np.exp(change[:, 1:] / fit.coef[1:])
        baseline = np.column_stack([fit.coef[0] + change[:, 0], slopes])
        return replace(self, bases=Bases([fit.basis]), baseline=baseline)

    def eta(self, patients: EncodedRows) -> Floats:
        """The linear predictors, (draws, patients)."""
        return self.predictor.eta(patients)

    def h(self, times: Floats, strata: StratumCodes) -> Floats:
        """log Λ, (draws, times)."""
        return self.bases.log_cumulative(self.baseline, times, strata)

    def typical_h(self, times: Floats, first_entry: float | None) -> Floats:
        """For one stratum, a single log Λ whose risks are near the means of the draws' risks.

        The mean of log Λ is not that. This gives the average patient the mean of each rise in their
        cumulative hazard. What came before the `first_entry` is all but unknown, yet at r > 0 it
        decides how far effects have faded, so it is set to give their mean fading.
        """
        r = float(self.r.mean())
        hazard = self.hazard(np.zeros(1), times, None).mean(axis=0)
        if first_entry and r > 0:
            before = self.hazard(np.zeros(1), np.array([first_entry]), None)
            if (mean := before.mean()) > 0:
                typical = -np.log(np.mean(np.exp(-r * before))) / r
                hazard += (typical - mean) * np.minimum(hazard / mean, 1)
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(G_inverse(hazard.clip(min=0), r))

    def hazard(self, eta: Floats, times: Floats | None, strata: StratumCodes) -> Floats:
        """G(V), with one time for each patient. It is 0 if the times are None."""
        if times is None:
            return np.zeros_like(eta)
        return G(np.exp(self.h(times, strata) + eta), self.r[:, None])

    def cumulative(self, rows: EncodedRows) -> Floats:
        """Each row's cumulative hazard at its own time, (draws, rows)."""
        strata = rows.stratum if len(self.bases.parts) > 1 else None
        return self.hazard(self.eta(replace(rows, times=None)), rows.times, strata)

    def exposure(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        """For one stratum's patients, W as in `Survival`, (patients, draws). It is 1 if flat."""
        h_since, h = (self.h(x, None).T for x in (since, time))
        exposure = Survival.of(self.r, self.eta(patients).T, h_since).exposure(cumulative(h))
        return np.where((h > h_since) & (h < np.inf), exposure, 1.0)

    def of(self, patients: LabeledRows) -> "PatientDraws":
        eta = self.eta(patients.encoded)
        return PatientDraws(self, eta, patients.episodes, patients.outcome.stratum)

    def log_likelihood(self, patients: LabeledRows) -> Floats:
        """The log-likelihood, (draws, patients), with the frailties integrated out."""
        outcome = patients.episodes.split(patients.outcome)
        eta = self.eta(patients.encoded)
        lower, upper = (self.h(x, outcome.stratum) + eta for x in (outcome.lower, outcome.upper))
        out = log_chance(lower, upper, outcome.exact, self.r[:, None])
        exact = outcome[outcome.exact]
        out[:, outcome.exact] += self.bases.log_rate(self.baseline, exact.upper, exact.stratum)
        out = np.where(outcome.counted, out + self.hazard(eta, outcome.entry, outcome.stratum), 0.0)
        return patients.episodes.total(out, 1)


@dataclass(frozen=True)
class PatientDraws:
    """Some patients' hazards at each of the `draws`. `eta` is (draws, episodes)."""

    draws: Posterior
    eta: Floats
    episodes: Episodes
    strata: StratumCodes

    @property
    def first_eta(self) -> Floats:
        return self.eta[:, self.episodes.first]

    def __getitem__(self, rows: Ints) -> "PatientDraws":
        eta = self.eta[:, self.episodes.of(rows)]
        strata = None if self.strata is None else self.strata[rows]
        return PatientDraws(self.draws, eta, self.episodes[rows], strata)

    def level(self, times: Floats) -> Floats:
        """log Λ, with one time for each patient."""
        return self.draws.h(times, self.strata)

    def times_at(self, h: Floats, wanted: Mask | bool = True) -> Floats:
        """The times at which log Λ reaches `h`, wherever they are `wanted`."""
        out, draws = np.full(h.shape, np.nan), self.draws
        for k, own in enumerate(np.broadcast_to(wanted, h.shape)):
            strata = None if self.strata is None else self.strata[own]
            out[k, own] = draws.bases.invert(draws.baseline[k], h[k, own], strata)
        return out

    def log_v(self, times: Floats) -> Floats:
        return self.at_level(self.level(times))

    def at_level(self, h: Floats) -> Floats:
        """log V, where log Λ is `h`."""
        if not self.episodes:
            return h + self.eta
        with np.errstate(divide="ignore"):
            return np.log(self._path.at(np.exp(h)))

    def hazard(self, times: Floats | None) -> Floats:
        """G(V). It is 0 if the times are None."""
        if times is None:
            return np.zeros_like(self.first_eta)
        return G(np.exp(self.log_v(times)), self.draws.r[:, None])

    def level_at(self, hazard: Floats) -> Floats:
        """The log Λ at which G(V) reaches `hazard`."""
        with np.errstate(divide="ignore", over="ignore"):
            v = G_inverse(hazard, self.draws.r[:, None])
            return np.log(self._path.inverse(v)) if self.episodes else np.log(v) - self.eta

    @cached_property
    def _path(self) -> PathHazard:
        assert self.episodes.start is not None
        h = self.draws.h(self.episodes.start, self.episodes.repeat(self.strata))
        return PathHazard(self.episodes, np.exp(self.eta), np.exp(h))


def log_chance(u_lower: Floats, u_upper: Floats, exact: Floats, r: Any) -> Floats:
    """A patient's log-likelihood, less the log(dΛ / Λ) of an exact time."""
    with np.errstate(all="ignore"):
        before, after = G(np.exp(u_lower), r), G(np.exp(u_upper), r)
        return np.where(exact, u_lower - r * before, np.log(-np.expm1(before - after))) - before


# --- The latent variables of the gamma-frailty/Poisson form, given a patient's record.


def draw_latent(
    v_lower: Floats, v_upper: Floats, r: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Exact draws of each frailty, and of the Poisson count up to the patient's own time.

    The first count falls at some V between the bounds. Given it, the frailty is gamma with shape
    1/r + 1 and rate 1/r + V, and further counts up to the upper bound are Poisson. A patient with
    no upper bound has no count, and a frailty with shape 1/r.
    """
    onset = v_upper < np.inf
    v_upper = np.where(onset, v_upper, v_lower)
    first = G_inverse(draw_hazard(G(v_lower, r), G(v_upper, r), rng), r)
    variance = np.maximum(r, _LEAST_VARIANCE)
    frailty = rng.gamma(1 / variance + onset, 1 / (1 / variance + first))
    frailty = np.where(r > 0, frailty, 1.0)
    mean = np.clip(frailty * (v_upper - first), 0, _MOST_COUNTS) * (v_upper > v_lower)
    return frailty, onset + rng.poisson(mean)


def draw_hazard(lower: Floats, upper: Floats, rng: np.random.Generator) -> Floats:
    """G(V) at onset, which is a standard exponential, drawn between two bounds."""
    return lower - np.log1p(rng.random(lower.shape) * np.expm1(lower - upper))


# --- A formula's linear predictor at posterior draws.


@dataclass(frozen=True)
class LinearDraws:
    """The `EtaDraws` of a formula.

    Each of `effects` is (draws, groups + 1, terms). Its last group is a new one, which is that of
    the place −1. Each of `spreads`, (draws, terms, terms), is a root of the groups' covariance.
    Predictors whose new groups are independent have different `streams`.
    """

    centre: Floats
    beta: Floats
    effects: list[Floats]
    spreads: list[Floats]
    streams: tuple[int, ...] = ()

    @classmethod
    def of(cls, trace: Trace, centre: Floats, groupings: list[Grouping]) -> Self:
        effects = [
            np.hstack([trace.pooled(f"{g.name}_effect"), trace.pooled(f"{g.name}_new")[:, None]])
            for g in groupings
        ]
        beta = trace.pooled("beta") if len(centre) else np.empty((trace.size, 0))
        spreads = [np.concatenate(covariance_root(trace, g)) for g in groupings]
        return cls(centre, beta, effects, spreads)

    def __getitem__(self, draws: Ints | slice) -> Self:
        return self._map(lambda values: values[draws])

    def mean(self) -> Self:
        return self._map(lambda values: values.mean(axis=0, keepdims=True))

    def eta(self, patients: EncodedRows) -> Floats:
        eta = self.beta @ (patients.covariates - self.centre).T
        for k, (places, varying) in enumerate(patients.groups):
            effects = self.effects[k][:, places.clip(min=-1)]
            new = places < -1
            if new.any():
                effects[:, new] = self._new_effects(k, places[new])
            eta += np.einsum("dnq,nq->dn", effects, varying)
        return eta

    def _map(self, function: Any) -> Self:
        effects, spreads = (list(map(function, x)) for x in (self.effects, self.spreads))
        return type(self)(self.centre, function(self.beta), effects, spreads, self.streams)

    def _new_effects(self, grouping: int, places: Ints) -> Floats:
        """Draws that are seeded by the places, so that a group has the same in any population."""
        spread = self.spreads[grouping]
        keys, own = np.unique(-places, return_inverse=True)
        generators = (np.random.default_rng([grouping, key, *self.streams]) for key in keys)
        standard = np.array([rng.standard_normal(spread.shape[:2]) for rng in generators])
        return np.einsum("dqp,gdp->dgq", spread, standard)[:, own]


# --- Case deletion by importance sampling.


@dataclass
class DeletionByDraws:
    """A `CaseDeletion` whose parameters are the weights of the `draws`.

    Without a chart those are its importance weights, truncated as Ionides (2008) advises. `scale`
    is the variance that the charts' likelihood alone would give, over the posterior's.
    """

    draws: Posterior
    strata: list[Posterior]
    labeled: LabeledRows
    efficiency: float
    scale: float

    def __post_init__(self) -> None:
        self.r = float(self.draws.r.mean())

    def influence(self, charts: Ints) -> Floats:
        patients, count = self.labeled.take(charts), len(self.draws)
        log_likelihood = self.draws.log_likelihood(patients).T
        if patients.weights is not None:
            log_likelihood *= patients.weights[:, None]
        weights = np.minimum(special.softmax(-log_likelihood, axis=1), count**-0.5)
        return self.scale * (1 / count - weights / weights.sum(axis=1, keepdims=True))

    def gradient(self, patients: EncodedRows, since: Floats, time: Floats) -> Floats:
        out, patients = np.empty((len(patients), len(self.draws))), in_one_new_group(patients)
        for k in np.unique(patients.stratum):
            own = np.flatnonzero(patients.stratum == k)
            out[own] = self.strata[k].exposure(patients[own], since[own], time[own])
        # A change of weights moves the mean of W by a share of itself, as the correction takes it.
        return out / out.mean(axis=1, keepdims=True)


# --- The posterior as a fitted model.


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

    The charts' likelihood was raised to `power`, if that is known.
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
        scale, power = by_scores.efficiency, self.power or 1.0
        if self.predictor is not None and (power > 1 or not self.predictor.is_linear):
            scale = power  # it has no normal factor, so its curvature is that of its likelihood
            if not labeled.unequal:
                by_scores.efficiency = power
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
            eta = PredictorDraws.of(self.predictor, summary.encoder, trace)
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
        return {f"{g.name}_effect": g.effect_labels() for g in self.groupings}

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
