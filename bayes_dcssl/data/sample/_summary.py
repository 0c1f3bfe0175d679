"""What a fit remembers of its sample."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._labels import Labels, Table
from bayes_dcssl.data.formula._encoder import Encoder
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._counts import EventCounts
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.numerics._clusters import ClusterCorrection

# The least cell that the US Centers for Medicare and Medicaid Services let be published.
_LEAST_CHARTS = 11


@saved(
    "r",
    "n_labeled",
    "n_unlabeled",
    "in_years",
    "n_idle",
    "n_deaths",
    "n_gap_deaths",
    "id",
    "n_clusters",
    "changing",
    encoder=Encoder,
    spans=[ObservedRange],
    dating=lambda parts: Dating(*parts),
    counts=EventCounts,
    labels=Labels,
    cluster_correction=ClusterCorrection,
    keys={"counts": "tally"},
)
@dataclass(frozen=True)
class SampleSummary:
    """The formula, r, counts and ranges of a fit's sample, with nothing of any one patient.

    `r` is None if it was estimated. `spans` has one entry for each stratum. `in_years` is whether
    times were read from dates or durations, and None if that is not known. `n_idle` counts the
    labeled records that end by entry, and `n_deaths` the labeled deaths before onset. They are None
    for a cohort without entry or death. `dating` and `id` are the cohort's, as in `Records`. The
    `counts` are None while they can be counted from the fit's own design matrix. `n_gap_deaths`
    counts the labeled deaths that followed an event-free last visit, if they are enough to matter.
    `n_clusters` counts any that the charts are in. `changing` names the covariates that change.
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
    counts: EventCounts | None = None
    n_gap_deaths: int = 0
    n_clusters: int | None = None
    changing: Sequence[str] = ()
    labels: Labels = field(default_factory=Labels)
    cluster_correction: ClusterCorrection | None = None

    @classmethod
    def of(cls, sample: Sample, r: float | None) -> "SampleSummary":
        records, design = sample.records, sample.encoder.design
        outcome, cluster, labels = records.outcome, records.cluster, records.labels
        deaths = None if sample.deaths is None else sample.deaths.outcome
        n_deaths = None if deaths is None else int(np.sum(deaths.exact))
        n_gap_deaths = 0
        if (histories := sample.histories) and histories.has_many_gap_deaths:
            deaths, n_gap_deaths = histories.deaths, int(histories.died_in_gap.sum())
            n_deaths = int(np.sum(histories.died & ~histories.ill))
        counts = None
        if design.has_interactions:
            charts = records.take(records.labeled)
            stretches, table = charts.changes.by_stretch(charts.frame)
            counts = EventCounts.of(design, design.memberships(table), outcome, stretches)
        spans = [
            ObservedRange.of(outcome[rows], None if deaths is None else deaths[rows])
            for rows in outcome.by_stratum()
        ]
        names = {name: labels(name) for name in sample.encoder.columns if labels(name) != name}
        return cls(
            encoder=sample.encoder,
            r=r,
            n_labeled=len(outcome),
            n_unlabeled=len(sample) - len(outcome),
            spans=spans,
            in_years=records.in_years,
            n_idle=None if outcome.entry is None else int(np.sum(~outcome.counted)),
            n_deaths=n_deaths,
            dating=records.dating,
            id=records.id,
            counts=counts,
            n_gap_deaths=n_gap_deaths,
            n_clusters=None if cluster is None else len(np.unique(cluster[records.labeled])),
            changing=list(records.changes.columns),
            labels=replace(labels, names=names),
            cluster_correction=_cluster_correction(sample),
        )

    def normal_level(self, level: float) -> float:
        """The level at which a risk's normal interval covers at `level`, given any clusters."""
        own = self.cluster_correction
        return level if own is None else own.normal_level(level)

    def attach(self, table: Table, level: float | None = None, *, horizons: bool = False) -> Table:
        """As `Labels.attach`, with the words for the terms and for any rows about groups."""
        words = dict(self._words)
        for grouping in self.encoder.groupings:
            if grouping.name not in self.labels.names:
                continue
            pattern = rf"(?<=[ (]){re.escape(grouping.name)}(?=[\[)])"
            label = self.labels(grouping.name).replace("\\", r"\\")
            renamed = {x: re.sub(pattern, label, x) for x in table.index if isinstance(x, str)}
            words |= {row: new for row, new in renamed.items() if new != row}
        return self.labels.attach(table, level, words, horizons=horizons)

    def in_words(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table by term as it is printed, which is in words if the cohort has labels for any."""
        return table.rename(index=self._words, level=-1) if self.labels.names else table

    @cached_property
    def _words(self) -> dict[str, str]:
        return self.encoder.design.words(self.labels)

    def counts_death(self) -> bool:
        """Whether risks are of onset before death, which needs a death to model."""
        return bool(self.n_deaths)

    def small_strata(self, what: str) -> Mask:
        """The strata with too few charts for their times to be in `what`. It warns of them."""
        least = max(_LEAST_CHARTS, self.labels.min_count or 0)
        small = np.array([x.charts is not None and x.charts < least for x in self.spans])
        remedy = "To keep them, pass include_patients=True."
        if small.all():
            raise DataError(
                f"{what} would hold the times of a group of under {least} charts. {remedy}"
            )
        if (strata := self.encoder.strata) is not None and small.any():
            names = list(compress(names_of(strata), small))
            warn(
                f"{what} leaves out the stratum {listing(names)}, whose times are those of under "
                f"{least} charts. {remedy}",
                DataWarning,
            )
        return small

    def notes(self) -> list[str]:
        """What a printed fit says of its clusters, changes, strata and entry."""
        notes = []
        if self.n_clusters is not None:
            notes.append(f"Intervals allow for the {self.n_clusters:,} clusters of the charts.")
        if names := listing(list(map(self.labels, self.changing))):
            notes.append(
                f"It has the current value of {names}. Risks are for covariates held as given."
            )
        if self.encoder.strata is not None:
            notes.append(f"Each of {self.encoder.n_strata:,} strata has its own baseline.")
        if self.n_idle is not None:
            first = min(span.start for span in self.spans if not span.is_withheld)
            idle = self.labels.count(self.n_idle, self.n_labeled)
            notes.append(
                f"Entry is delayed, from {first:.4g} on. The records of {idle} labeled "
                "patients end by their entry, and add nothing."
            )
        return notes


def _cluster_correction(sample: Sample) -> ClusterCorrection | None:
    records = sample.records
    if records.cluster is None:
        return None
    covariates = sample.stretches.mean(sample.covariates)[records.labeled]
    return ClusterCorrection.of(covariates, records.cluster[records.labeled], records.weights)
