"""The labeled rows that a fit keeps, for its checks."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._sample import Sample

Groups = list[tuple[Ints, Floats]]


@saved(
    "covariates", "weights", "groups", "inputs", "cluster",
    index=pd.Index, outcome=Outcome, window=Window, histories=Histories, stretches=Stretches,
)  # fmt: skip
@dataclass(frozen=True, eq=False)
class LabeledRows:
    """The labeled rows that a fit was made from.

    `covariates`, `groups` and `inputs` are by stretch, as in `Sample`. Only an illness-death model
    keeps `histories`.
    """

    index: pd.Index
    outcome: Outcome
    covariates: Floats
    groups: Groups
    window: Window | None
    weights: Floats | None
    inputs: Floats | None = None
    histories: Histories | None = None
    cluster: Ints | None = None
    stretches: Stretches = field(default_factory=Stretches)

    @classmethod
    def of(cls, sample: Sample) -> "LabeledRows":
        records = sample.records
        return cls(
            records.frame.index, records.outcome, sample.covariates, sample.groups, records.window,
            sample.weights, sample.inputs, None, records.cluster, sample.stretches,
        )  # fmt: skip

    @property
    def encoded(self) -> EncodedRows:
        stratum = self.stretches.repeat(self.outcome.stratum)
        return EncodedRows.of(self.covariates, self.groups, stratum, self.inputs)

    @property
    def unequal(self) -> bool:
        """Whether the charts had unequal chances of review."""
        return self.weights is not None and self.weights.min() < self.weights.max()

    def at_risk(self, times: Floats) -> list[Ints]:
        """By stratum, how many are under observation at each time, and known to be event-free."""
        outcome, window = self.outcome, self.window
        start = np.full(len(outcome), -np.inf) if window is None else window.first
        start = start if outcome.entry is None else np.maximum(start, outcome.entry)
        seen = outcome.counted & (outcome.lower >= start)
        outcome = replace(outcome, entry=np.nextafter(start, -np.inf))
        return [outcome[rows][seen[rows]].at_risk(times) for rows in outcome.by_stratum()]

    def take(self, rows: Ints) -> "LabeledRows":
        own = self.stretches.of(rows)
        return LabeledRows(
            self.index[rows],
            self.outcome[rows],
            self.covariates[own],
            [(places[own], varying[own]) for places, varying in self.groups],
            self.window and self.window[rows],
            None if self.weights is None else self.weights[rows],
            None if self.inputs is None else self.inputs[own],
            self.histories and self.histories[rows],
            None if self.cluster is None else self.cluster[rows],
            self.stretches[rows],
        )


def not_saved(what: str) -> DataError:
    return DataError(
        f"{what} needs the patients' rows, and this fit was saved without them. Fit again, or "
        "save with include_patients=True."
    )
