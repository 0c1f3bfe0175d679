"""What a fit remembers of its question, and its answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._table import answering, as_patients, find
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.sample._counts import EventCounts
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.prediction._horizons import read_times


@dataclass(frozen=True)
class SampleSummary:
    """What a fit was asked, and the little about its data that it keeps.

    `r` is None if it was estimated. `spans` has one entry for each stratum. `in_years` is whether
    times were read from dates or durations, and None if that is not known. `n_idle` counts the
    labeled records that end by entry, and `n_deaths` the labeled deaths before onset. They are None
    for a cohort without entry or death. `dating` and `id` are the cohort's, as in `Records`. The
    `tally` is None while it can be counted from the fit's own design matrix.
    """

    encoder: Encoder
    r: float | None
    n_labeled: int
    n_unlabeled: int
    spans: list[ObservedRange]
    in_years: bool | None
    n_idle: int | None
    n_deaths: int | None
    dating: Dating
    id: str | None
    tally: EventCounts | None = None

    @classmethod
    def of(cls, sample: Sample, r: float | None) -> "SampleSummary":
        outcome = sample.records.outcome
        deaths = None if sample.deaths is None else sample.deaths.outcome
        design, tally = sample.encoder.design, None
        if design.has_interactions:
            charts = sample.records.frame.iloc[sample.records.labeled]
            tally = EventCounts.of(design, design.memberships(charts), outcome)
        return cls(
            sample.encoder,
            r,
            len(outcome),
            len(sample.covariates) - len(outcome),
            [
                ObservedRange.of(outcome[x], None if deaths is None else deaths[x])
                for x in outcome.by_stratum()
            ],
            sample.records.in_years,
            None if outcome.entry is None else int(np.sum(~outcome.counted)),
            None if deaths is None else int(np.sum(deaths.exact)),
            sample.records.dating,
            sample.records.id,
            tally,
        )

    def read(self, new: Any) -> tuple[pd.DataFrame, pd.Index]:
        """New patients, indexed by their id if they have one, and the index that they came with."""
        frame = new.frame if isinstance(new, Cohort) else as_patients(new)
        if self.id is None or len(answering(frame.columns, self.id)) != 1:
            return frame, frame.index
        return frame.set_axis(pd.Index(find(frame, self.id))), frame.index

    def counts_death(self, ignore_death: bool = False) -> bool:
        """Whether risks are of onset before death, which needs a death to model."""
        return bool(self.n_deaths) and not ignore_death

    def stretch(self, since: Any, counts_death: bool, count: int) -> tuple[float, Floats]:
        """A time to condition on, −inf if none is given or needed, and `count` times from there."""
        if since is not None:
            start = float(read_times(since, "event_free_at", self.in_years)[0])
        else:
            start = max(span.earliest_for(counts_death) for span in self.spans)
            if start > 0:  # rounded up, to be read in a label
                unit = 10.0 ** np.floor(np.log10(start) - 1)
                start = float(np.ceil(max(start, *(x.start for x in self.spans)) / unit) * unit)
        first = start if start > -np.inf else min(span.start for span in self.spans)
        return start, np.linspace(first, max(span.end for span in self.spans), count)

    def notes(self) -> list[str]:
        """What a printed fit says of its strata, entry and death."""
        notes = []
        if self.encoder.strata is not None:
            notes.append(f"Each of {self.encoder.n_strata:,} strata has its own baseline.")
        if self.n_idle is not None:
            first = min(span.start for span in self.spans)
            notes.append(
                f"Entry is delayed, from {first:.4g} on. The records of {self.n_idle:,} labeled "
                "patients end by their entry, and add nothing."
            )
        if self.n_deaths is None:
            return [*notes, "Risks ignore death."]
        if not self.n_deaths:
            return [*notes, "Risks ignore death: no labeled patient died during follow-up."]
        return [*notes, f"Risks count death: {self.n_deaths:,} labeled patients died before onset."]

    def state(self) -> dict[str, Any]:
        return vars(self) | {
            "encoder": self.encoder.state(),
            "spans": [vars(x) for x in self.spans],
            "tally": self.tally and vars(self.tally),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "SampleSummary":
        encoder, spans = (
            Encoder.from_state(state["encoder"]),
            [ObservedRange(**x) for x in state["spans"]],
        )
        tally, dating = state["tally"] and EventCounts(**state["tally"]), Dating(*state["dating"])
        parts = {"encoder": encoder, "spans": spans, "tally": tally, "dating": dating}
        return cls(**{**state, **parts})


@dataclass(frozen=True)
class Estimate:
    """The part that every kind of fit has: its coefficients and their covariance.

    If it has not `converged`, `doubt` may say which part has not.
    """

    setting: SampleSummary
    method: str
    coef: Floats
    cov: Floats
    converged: bool
    doubt: str | None = None

    def with_warning(self, doubt: str | None) -> "Estimate":
        """With a `doubt` about one part, unless there is none, or the whole is in doubt."""
        if doubt is None or (not self.converged and self.doubt is None):
            return self
        return replace(self, converged=False, doubt=" ".join(filter(None, [self.doubt, doubt])))

    def without(self, unbounded: Mask) -> "Estimate":
        """With no variance, and so no interval or p-value, for terms that have no estimate."""
        return replace(self, cov=np.where(unbounded | unbounded[:, None], np.nan, self.cov))

    def state(self) -> dict[str, Any]:
        return vars(self) | {"setting": self.setting.state()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Estimate":
        setting = SampleSummary.from_state(state["setting"])
        return cls(setting, *(state[k] for k in ("method", "coef", "cov", "converged", "doubt")))
