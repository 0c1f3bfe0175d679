"""A formula's linear predictor at posterior draws."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.posterior._groups import covariance_root
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.formula._grouping import Grouping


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
