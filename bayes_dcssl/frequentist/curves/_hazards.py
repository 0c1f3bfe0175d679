"""All that predicts a risk in one stratum: the onset's baseline, and any model of death."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_dcssl.frequentist.curves._absolute import DeathModel
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.prediction.baselines._step import Nodes, StepBaseline

# Patients whose influence is held at once: 40 MB for each model.
_CHUNK = 20_000


@dataclass(frozen=True)
class Hazards:
    """`death` is None if the cohort has no deaths, or if this stratum has none before onset."""

    onset: StepBaseline
    death: DeathModel | None

    @classmethod
    def supervised(
        cls, solution: Solution, deaths: Solution | None, stratum: int, *, model_based: bool = False
    ) -> "Hazards":
        models = [solution] + ([deaths] if deaths and has_support(deaths, stratum) else [])
        nodes = [Nodes(model, stratum) for model in models]
        covariance: Any = 0.0
        if model_based:
            covariance = linalg.block_diag(*(each.inverse_information() for each in nodes))
        for start in () if model_based else range(0, len(solution.outcome), _CHUNK):
            influence = np.hstack([each.influence(slice(start, start + _CHUNK)) for each in nodes])
            covariance = covariance + influence.T @ influence
        size = nodes[0].size
        onset = nodes[0].curve(covariance[:size, :size].copy())
        if len(nodes) == 1:
            return cls(onset, None)
        death = DeathModel.of(
            nodes[1], nodes[1].curve(covariance[size:, size:].copy()), models[1].coef
        )
        return cls(onset, death.beside(nodes[0], onset, covariance[:size, size:].copy()))

    def state(self) -> dict[str, Any]:
        return {"onset": vars(self.onset), "death": death_state(self.death)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Hazards":
        return cls(StepBaseline(**state["onset"]), death_from_state(state["death"]))


def has_support(solution: Solution, stratum: int) -> bool:
    return bool(np.diff(solution.axis.edges)[stratum])


def death_alone(deaths: Solution | None, stratum: int) -> DeathModel | None:
    """The supervised model of death, for a fit whose onset is modelled in another way."""
    if deaths is None or not has_support(deaths, stratum):
        return None
    curve = Hazards.supervised(deaths, None, stratum).onset
    return DeathModel.of(Nodes(deaths, stratum), curve, deaths.coef)


def death_state(death: DeathModel | None) -> dict[str, Any] | None:
    return None if death is None else vars(death) | {"curve": vars(death.curve)}


def death_from_state(state: Mapping[str, Any] | None) -> DeathModel | None:
    return (
        None if state is None else DeathModel(**{**state, "curve": StepBaseline(**state["curve"])})
    )
