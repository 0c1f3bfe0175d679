"""The three hazards at several values of the parameters, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._linear import LinearDraws
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.prediction._draws import single
from bayes_dcssl.prediction._model import Equation
from bayes_dcssl.prediction.baselines._log_hazard import HazardBasis, interpolation

STATES = ("well", "ill", "dead")
# A period is cut into so many steps, in each of which the hazards are taken as proportional. The
# chances are then good to about 1 part in 2,000.
_STEPS = 32


@dataclass(frozen=True)
class HazardDraws:
    """The `CumulativeHazard` of one transition in one stratum.

    `coef` is (knots, draws), and η is the sum of the `predictors`.
    """

    basis: HazardBasis
    coef: Floats
    predictors: Sequence[LinearDraws]

    r: ClassVar[float] = 0.0
    jumps: ClassVar[None] = None

    def cumulative(self, times: Floats) -> Floats:
        return interpolation(self.basis.edges, times) @ self._at_edges

    def log_relative(self, patients: EncodedRows) -> Floats:
        """η, in double precision."""
        return np.sum([each.eta(patients) for each in self.predictors], axis=0).T

    def h(self, times: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return single(np.log(self.cumulative(times)))

    def eta(self, patients: EncodedRows) -> Floats:
        return single(self.log_relative(patients))

    def equation(self) -> Equation:
        [own] = self.predictors
        mean = HazardDraws(self.basis, self.coef.mean(axis=1, keepdims=True), [])
        effects = [x[:, :-1].mean(axis=0) for x in own.effects]
        coef = own.beta.mean(axis=0)
        return Equation(0.0, coef, own.centre, lambda t: mean.h(t)[:, 0].astype(float), effects)

    @cached_property
    def _at_edges(self) -> Floats:
        return self.basis.cumulative(self.coef)


def state_probabilities(
    hazards: Sequence[HazardDraws], patients: EncodedRows, since: Floats, time: Floats
) -> Floats:
    """Each state's chance at each `time`, if well at `since`: (states, patients, times, draws).

    Both have a row for each patient, or one for all.
    """

    def cumulative(at: Floats) -> list[Floats]:
        return [each.cumulative(at.ravel()).reshape(*at.shape, -1) for each in hazards]

    etas = (x.log_relative(patients)[:, None] for x in hazards)
    relative = [np.exp(x.clip(max=MAX_EXPONENT / 2)) for x in etas]
    since = since.clip(min=hazards[0].basis.edges[0])
    well, ill = np.ones_like(relative[0]), np.zeros_like(relative[0])
    reached = cumulative(since)
    for share in np.linspace(0, 1, _STEPS + 1)[1:]:
        at = since + share * (time - since).clip(min=0)
        before, reached = reached, cumulative(at)
        onset, death, after = (
            (b - a) * x for a, b, x in zip(before, reached, relative, strict=True)
        )
        leaving = onset + death
        surviving = np.exp(-np.minimum(leaving, after)) * special.exprel(-np.abs(leaving - after))
        ill = ill * np.exp(-after) + well * onset * surviving
        well = well * np.exp(-leaving)
    return np.array([well, ill, (1 - well - ill).clip(min=0)])


def log_mortality_ratio(
    hazards: Sequence[HazardDraws], patients: EncodedRows, time: Floats
) -> Floats:
    """The log hazard of death after onset, less that without it: (patients, times, draws)."""
    _, without, after = hazards
    baseline = after.basis.matrix(time) @ (after.coef - without.coef)
    return baseline + (after.log_relative(patients) - without.log_relative(patients))[:, None]
