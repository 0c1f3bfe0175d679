"""The rows and matrices of one fit, and what the fit remembers of them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._clock import Dating
from bayes_dcssl.data._covariates import Covariate
from bayes_dcssl.data._labels import Labels, Table
from bayes_dcssl.data._outcome import Histories, Outcome
from bayes_dcssl.data._records import Episodes, Records, Window
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import EncodedRows, Encoder, Groups, names_of
from bayes_dcssl.numerics._clusters import ClusterCorrection

# With fewer at risk, one onset takes a fifth off the curve, and its own error cannot be seen.
_LEAST_AT_RISK = 5
# What came before anyone entered matters if it is this share of the hazard up to the median onset.
_NEGLIGIBLE = 0.1
# That is judged by the steepest of these Weibull shapes that is within one unit of log-likelihood
# of the best, on at most so many patients.
_SHAPES, _MOST_PATIENTS = np.geomspace(0.25, 16, 25), 4_000

# A group that could expect this many charts has none by chance under one time in a hundred.
_MOST_EXPECTED = 5

# The least cell that the US Centers for Medicare and Medicaid Services let be published.
_LEAST_CHARTS = 11


# --- The rows and matrices of one fit, as its numerical code takes them.


@dataclass(frozen=True, eq=False)
class Values:
    """A formula's clean `columns`, with the `gaps` that were filled in them, and its `factors`."""

    columns: dict[str, Covariate]
    gaps: dict[str, Mask]
    factors: dict[str, pd.Categorical]

    def __getitem__(self, rows: Ints) -> "Values":
        return self.map(lambda each: {name: x[rows] for name, x in each.items()})

    def map(self, function: Callable[[dict[str, Any]], dict[str, Any]]) -> "Values":
        return Values(*map(function, (self.columns, self.gaps, self.factors)))

    def encoded(self, encoder: Encoder, index: pd.Index) -> EncodedRows:
        def matrix(designs: list[Design]) -> Floats:
            parts = [each.of_columns(self.columns, self.gaps, index)[0] for each in designs]
            return parts[0] if len(parts) == 1 else np.hstack(parts)

        groups = [(x.of_factors(self.factors), matrix(x.designs)) for x in encoder.groupings]
        stratum = encoder.strata.of_factors(self.factors) if encoder.strata else None
        inputs = matrix(encoder.inputs.designs) if encoder.inputs else None
        return EncodedRows.of(matrix([encoder.design]), groups, stratum, inputs)


@dataclass(frozen=True, eq=False)
class Sample:
    """Records with their design matrices.

    `covariates`, `groups` and `inputs` have a row for each of the `episodes`, which are the
    patients unless a covariate changes. The rest are by patient.

    `groups` holds, for each grouping, every row's group and its varying terms. The group is −1 if
    the fit has no effect for it, as for one of a great many that have no labeled patient. `deaths`
    has the same patients' records for a model of death before onset. `rows` are their places in the
    records that were prepared. `from_charts` are the covariates that only a review fills in.
    `inputs` is as in `EncodedRows`. The `histories` are of the labeled rows alone.

    Where some covariates are `unknown`, the unlabeled have no value in their columns, and any group
    or stratum is a mere fill. The `values` are then kept, from which to encode imputations.
    """

    records: Records
    encoder: Encoder
    covariates: Floats
    groups: Groups
    auxiliary: Floats
    deaths: Records | None
    stratum: Ints | None
    rows: Ints
    from_charts: Sequence[str] = ()
    inputs: Floats | None = None
    histories: Histories | None = None
    episodes: Episodes = field(default_factory=Episodes)
    values: Values | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def unknown(self) -> list[str]:
        """The formula's chart covariates, if any patient here lacks a chart."""
        return self.records.unknown_among(self.encoder.columns)

    @property
    def terms(self) -> list[str]:
        return self.encoder.design.terms

    @property
    def weights(self) -> Floats | None:
        return self.records.weights

    @property
    def unequal(self) -> bool:
        """Whether the charts had unequal chances of review."""
        return self.weights is not None and bool(np.ptp(self.weights) > 0)

    @property
    def encoded(self) -> EncodedRows:
        return EncodedRows.of(
            self.covariates, self.groups, self.episodes.repeat(self.stratum), self.inputs
        )

    @property
    def labeled_rows(self) -> Ints:
        """The labeled patients' rows of the design matrices."""
        return self.episodes.of(self.records.labeled)

    @property
    def reviewed_groups(self) -> list[Ints]:
        """By grouping, the groups that have a labeled patient."""
        return [np.unique(places[self.labeled_rows]) for places, _ in self.groups]

    @property
    def has_unlabeled(self) -> bool:
        return len(self.records.labeled) < len(self)

    def labeled(self) -> "Sample":
        return self.take(self.records.labeled)

    def for_augmentation(self) -> "Sample":
        """The whole sample, or its labeled rows if the others cannot be set against them."""
        if not self.from_charts:
            return self
        warn(
            f"Column {listing(self.from_charts)} is known mostly from the charts, so the unlabeled "
            "patients cannot be compared with them. They are left out, and this is the supervised "
            "fit. To use them, name it in chart_covariates=.",
            DataWarning,
        )
        return self.labeled()

    def take(self, rows: Ints) -> "Sample":
        if len(rows) == len(self):
            return self
        own = self.episodes.of(rows)
        return Sample(
            self.records.take(rows),
            self.encoder,
            self.covariates[own],
            [(places[own], varying[own]) for places, varying in self.groups],
            self.auxiliary[rows],
            None if self.deaths is None else self.deaths.take(rows),
            None if self.stratum is None else self.stratum[rows],
            self.rows[rows],
            inputs=None if self.inputs is None else self.inputs[own],
            histories=self.histories and self.histories[np.isin(self.records.labeled, rows)],
            episodes=self.episodes[rows],
            values=self.values and self.values[rows],
        )

    def within_registry(self) -> "Sample":
        """The sample as `Records.within_registry` leaves it, for a model of histories."""
        records, rows = self.records.within_registry()
        if records is self.records or self.histories is None or records.alive_until is None:
            return self
        histories = self.histories.until(records.alive_until[records.labeled])
        return replace(self, records=records.for_onset(self.stratum), histories=histories).take(
            rows
        )

    def reviewable(self) -> "Sample":
        """The sample less the groups that have no chart and are too large for that to be chance.

        The labeled rows stand for the rest alone, so only the rest can be a control for them.
        """
        labeled = self.records.labeled
        kept = np.ones(len(self), dtype=bool)
        chance = np.full(len(kept), len(labeled) / len(kept))
        if (given := self.records.probability) is not None:
            chance = np.where(np.isnan(given), chance, given)
        for places in (x[self.episodes.first] for x, _ in self.groups):
            passed_over = np.bincount(places + 1, chance) > _MOST_EXPECTED
            passed_over[0] = passed_over[places[labeled] + 1] = False
            kept &= ~passed_over[places + 1]
        return self.take(np.flatnonzero(kept))

    def with_reviewed_groups(self) -> "Sample":
        """The `reviewable` sample, in which any group that has no chart is a new one."""
        groupings, groups = [], []
        sample = self.reviewable()
        parts = self.encoder.groupings, self.reviewed_groups, sample.groups
        for grouping, known, (places, varying) in zip(*parts, strict=True):
            levels = [grouping.levels[k] for k in known]
            within = {name: [x[k] for k in known] for name, x in grouping.within.items()}
            groupings.append(replace(grouping, levels=levels, within=within))
            groups.append(
                (np.where(np.isin(places, known), np.searchsorted(known, places), -1), varying)
            )
        return replace(sample, encoder=replace(self.encoder, groupings=groupings), groups=groups)

    def by_episode(self) -> "Sample":
        """With each episode as a patient, for a likelihood of the onset that is only a sum."""
        if not self.episodes:
            return self
        return replace(
            self,
            records=self.records.by_episode(),
            deaths=None,
            histories=None,
            episodes=Episodes(),
            auxiliary=self.episodes.repeat(self.auxiliary),
            stratum=self.episodes.repeat(self.stratum),
            rows=self.episodes.repeat(self.rows),
        )

    def of_death(self) -> "Sample | None":
        """The same patients and common terms, with death before onset as the outcome."""
        if self.deaths is None:
            return None
        return replace(self, records=self.deaths, groups=[], deaths=None, histories=None)


# --- The labeled rows that a fit keeps, for its checks.


@saved(
    "covariates", "weights", "groups", "inputs", "cluster", "loadings",
    index=pd.Index, outcome=Outcome, window=Window, histories=Histories, episodes=Episodes,
    keys={"episodes": "stretches"},
)  # fmt: skip
@dataclass(frozen=True, eq=False)
class LabeledRows:
    """The labeled rows that a fit was made from.

    `covariates`, `groups` and `inputs` are by episode, as in `Sample`. Only an illness-death model
    keeps `histories`. The `loadings` are as in `ReviewDesign`.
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
    episodes: Episodes = field(default_factory=Episodes)
    loadings: Floats | None = None

    @classmethod
    def of(cls, sample: Sample) -> "LabeledRows":
        records = sample.records
        return cls(
            records.frame.index, records.outcome, sample.covariates, sample.groups, records.window,
            sample.weights, sample.inputs, None, records.cluster, sample.episodes, records.loadings,
        )  # fmt: skip

    @property
    def encoded(self) -> EncodedRows:
        stratum = self.episodes.repeat(self.outcome.stratum)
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
        own = self.episodes.of(rows)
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
            self.episodes[rows],
            None if self.loadings is None else self.loadings[rows],
        )


def not_saved(what: str) -> DataError:
    return DataError(
        f"{what} needs the patients' rows, and this fit was saved without them. Fit again, or "
        "save with include_patients=True."
    )


# --- The span of time that one stratum's labeled rows speak about.


@saved("start", "end", "earliest", "earliest_alive", "charts")
@dataclass(frozen=True)
class ObservedRange:
    """The times, from `start` to `end`, at which a stratum's labeled rows can tell a risk.

    Under delayed entry, they must also be conditional on being event-free at `earliest` or later,
    and if they count death, at `earliest_alive`. Either is −inf if there is no such need. There
    are so many `charts`, if that is known.
    """

    start: float
    end: float
    earliest: float
    earliest_alive: float
    charts: int | None = None

    @classmethod
    def of(cls, onset: Outcome, death: Outcome | None) -> "ObservedRange":
        charts = int(np.sum(onset.counted))
        if onset.entry is None:
            start = onset.upper.min() if onset.left.any() else 0.0
        else:
            start = onset.entry[onset.counted].min()
            onset = onset[onset.counted]
        alive = -np.inf if death is None else _earliest(death)
        return cls(float(start), float(onset.lower.max()), _earliest(onset), alive, charts)

    @staticmethod
    def withheld() -> "ObservedRange":
        """That of a stratum whose times were left out of a saved fit."""
        return ObservedRange(0.0, 0.0, -np.inf, -np.inf, 0)

    @property
    def is_withheld(self) -> bool:
        return self.charts == 0

    @property
    def times(self) -> tuple[float, float, float, float]:
        return self.start, self.end, self.earliest, self.earliest_alive

    def earliest_for(self, counts_death: bool) -> float:
        return max(self.earliest, self.earliest_alive) if counts_death else self.earliest


def _earliest(outcome: Outcome) -> float:
    """The earliest time on which a risk can be conditional under delayed entry, or −inf."""
    outcome = outcome[outcome.counted]
    if outcome.entry is None or outcome.right.all():
        return -np.inf
    times = np.sort(outcome.upper[~outcome.right])
    at_risk = Outcome(outcome.time, outcome.upper, outcome.entry).at_risk(times)
    thin = (at_risk < _LEAST_AT_RISK) & (np.arange(len(times)) < at_risk.argmax())
    if at_risk.max() >= 2 * _LEAST_AT_RISK and thin.any():
        return float(times[thin].max())
    first = float(outcome.entry.min())
    some = outcome[:: 1 + len(outcome) // _MOST_PATIENTS]
    if first == 0 or some.entry is None or some.right.all():
        return -np.inf
    median = np.median(times)
    onsets = some.upper[~some.right] / median
    shapes = _SHAPES[:, None]
    exposure = np.sum((some.time / median) ** shapes - (some.entry / median) ** shapes, axis=1)
    loglik = _SHAPES * np.log(onsets).sum() + len(onsets) * np.log(_SHAPES / exposure)
    steepest = _SHAPES[loglik >= loglik.max() - 1].max()
    return first if (first / median) ** steepest > _NEGLIGIBLE else -np.inf


# --- How many labeled patients, and onsets, stand behind each coefficient.


@saved("total", "known", "having", "reference")
@dataclass(frozen=True)
class EventCounts:
    """Counts of patients and onsets, among the records that say anything after their entry.

    By design column, `known` counts those who have the term's covariates. `having` counts those
    among them with a 1 if the column is 0 or 1, and otherwise all. `reference` counts those for
    whom every column of the term is 0. A patient whose term changes counts under each of its
    values, and their onset under the one that it had then.
    """

    total: Ints
    known: Ints
    having: Ints
    reference: Ints

    @classmethod
    def of(
        cls, design: Design, covariates: Floats, outcome: Outcome, episodes: Episodes
    ) -> "EventCounts":
        outcome = episodes.split(outcome)
        counted, onset = outcome.counted, ~outcome.right
        first_indicator = len(design.terms) - len(design.indicators)

        def count(rows: Mask) -> list[int]:
            patients = np.count_nonzero(episodes.total(rows & counted))
            return [int(patients), int(np.sum(rows & counted & onset))]

        known, having, reference = np.zeros((3, len(design.terms), 2), dtype=np.int64)
        for term in design.layout():
            rows = np.ones(len(outcome), dtype=bool)
            for place, names in enumerate(design.indicators, first_indicator):
                if place not in term.places and set(names) & set(term.columns):
                    rows &= covariates[:, place] == 0
            known[term.places] = count(rows)
            reference[term.places] = count(rows & ~covariates[:, term.places].any(axis=1))
            for place in term.places:
                column = covariates[:, place]
                is_flag = np.all((column == 0) | (column == 1))
                having[place] = count(rows & (column == 1) if is_flag else rows)
        return cls(np.array(count(counted)), known, having, reference)


# --- What a fit remembers of its sample.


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
            episodes, table = charts.changes.by_episode(charts.frame)
            counts = EventCounts.of(design, design.memberships(table), outcome, episodes)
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
    covariates = sample.episodes.mean(sample.covariates)[records.labeled]
    return ClusterCorrection.of(covariates, records.cluster[records.labeled], records.weights)
