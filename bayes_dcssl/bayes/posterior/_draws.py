"""The transformation model evaluated at posterior draws, in NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, StratumCodes
from bayes_dcssl.bayes.posterior._bases import Bases
from bayes_dcssl.bayes.posterior._sampled import for_prediction
from bayes_dcssl.data._stretches import PathHazard, Stretches
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.prediction.baselines._smoothing import smoother
from bayes_dcssl.prediction.baselines._step import StepBaseline, choose_nodes
from bayes_dcssl.transformation import G, G_inverse

# Draws evaluated together, which bounds the temporary arrays at little cost in speed.
_DRAWS_AT_ONCE = 200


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

    def __getitem__(self, draws: Ints | slice) -> "Posterior":
        return Posterior(self.bases, self.baseline[draws], self.r[draws], self.predictor[draws])

    def thin(self, most: int) -> "Posterior":
        return self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]

    def pieces(self) -> Iterator["Posterior"]:
        return (
            self[start : start + _DRAWS_AT_ONCE] for start in range(0, len(self), _DRAWS_AT_ONCE)
        )

    def for_prediction(self) -> "Posterior":
        return self[for_prediction(len(self))]

    def mean(self) -> "Posterior":
        baseline, r = (x.mean(axis=0, keepdims=True) for x in (self.baseline, self.r))
        return Posterior(self.bases, baseline, r, self.predictor.mean())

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
            np.zeros(len(fit.coef)), fit.margin, len(h), method="eigh", check_valid="ignore"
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

    def log_likelihood(self, patients: LabeledRows) -> Floats:
        """The log-likelihood, (draws, patients), with the frailties integrated out."""
        outcome = patients.stretches.split(patients.outcome)
        eta = self.eta(patients.encoded)
        lower, upper = (self.h(x, outcome.stratum) + eta for x in (outcome.lower, outcome.upper))
        out = log_chance(lower, upper, outcome.exact, self.r[:, None])
        exact = outcome[outcome.exact]
        out[:, outcome.exact] += self.bases.log_rate(self.baseline, exact.upper, exact.stratum)
        out = np.where(outcome.counted, out + self.hazard(eta, outcome.entry, outcome.stratum), 0.0)
        return patients.stretches.total(out, 1)


@dataclass(frozen=True)
class PatientDraws:
    """Some patients' hazards at each of the `draws`. `eta` is (draws, stretches)."""

    draws: Posterior
    eta: Floats
    stretches: Stretches
    strata: StratumCodes

    @classmethod
    def of(cls, draws: Posterior, patients: LabeledRows) -> Self:
        return cls(draws, draws.eta(patients.encoded), patients.stretches, patients.outcome.stratum)

    @property
    def first_eta(self) -> Floats:
        return self.eta[:, self.stretches.first]

    def __getitem__(self, rows: Ints) -> "PatientDraws":
        eta = self.eta[:, self.stretches.of(rows)]
        strata = None if self.strata is None else self.strata[rows]
        return PatientDraws(self.draws, eta, self.stretches[rows], strata)

    def log_v(self, times: Floats) -> Floats:
        """log V, with one time for each patient."""
        return self.at_level(self.draws.h(times, self.strata))

    def at_level(self, h: Floats) -> Floats:
        """log V, where log Λ is `h`."""
        if not self.stretches:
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
            return np.log(self._path.inverse(v)) if self.stretches else np.log(v) - self.eta

    @cached_property
    def _path(self) -> PathHazard:
        assert self.stretches.start is not None
        h = self.draws.h(self.stretches.start, self.stretches.repeat(self.strata))
        return PathHazard(self.stretches, np.exp(self.eta), np.exp(h))


def log_chance(u_lower: Floats, u_upper: Floats, exact: Floats, r: Any) -> Floats:
    """A patient's log-likelihood, less the log(dΛ / Λ) of an exact time."""
    with np.errstate(all="ignore"):
        before, after = G(np.exp(u_lower), r), G(np.exp(u_upper), r)
        return np.where(exact, u_lower - r * before, np.log(-np.expm1(before - after))) - before
