"""From a fitted model and some patients to their risks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._progress import tracked
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data._table import answering, as_patients, find, locate
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.prediction._draws import SampledHazards
from bayes_dcssl.prediction._extrapolation import (
    is_flat,
    patients_beyond,
    times_beyond,
    warn_of_flat_steps,
    warn_of_times_passed,
)
from bayes_dcssl.prediction._horizons import Horizons, Times, read_since
from bayes_dcssl.prediction._model import FittedModel, Hazards

# With fewer patients than this, each of their times is taken as a patient, to save a pass for each.
_FEW = 16


def read_patients(
    summary: SampleSummary, new: Any, event_free_at: Any
) -> tuple[pd.DataFrame, pd.Index]:
    """New patients, indexed by their id if they have one, and the index that they came with.

    A cohort's covariates are as they are at the start of the period.
    """
    frame = new.frame if isinstance(new, Cohort) else as_patients(new)
    if isinstance(new, Cohort) and (changes := records_of(new, reviewed=False).changes):
        since = read_since(frame, event_free_at, summary.in_years, summary.dating)
        frame = changes.just_after(frame, since[:, 0])
    if summary.id is None or len(answering(frame.columns, summary.id)) != 1:
        return frame, frame.index
    return frame.set_axis(pd.Index(find(frame, summary.id))), frame.index


@dataclass(frozen=True)
class Query:
    """The risks that are asked of a model: whose, over what periods, and of what kind."""

    index: pd.Index
    patients: EncodedRows
    horizons: Horizons
    smooth: bool
    counts_death: bool

    @classmethod
    def read(
        cls,
        model: FittedModel,
        frame: pd.DataFrame,
        asked: tuple[Times | None, Times | None, float | str | None],
        smooth: bool,
        ignore_death: bool,
    ) -> Self:
        """A query from the user's ``times``, ``within`` and ``event_free_at``, in `asked`."""
        summary = model.summary
        horizons = Horizons.read(frame, *asked, summary.in_years, summary.dating)
        patients = summary.encoder.encode(frame)
        return cls(frame.index, patients, horizons, smooth, model.counts_death(ignore_death))


@dataclass(frozen=True)
class Prediction:
    """A query of one model, with each time that is within round-off of a jump moved onto it."""

    model: FittedModel
    query: Query

    def __post_init__(self) -> None:
        query, spans = self.query, self.model.summary.spans
        if (withheld := np.array([x.is_withheld for x in spans])[query.patients.stratum]).any():
            raise DataError(
                f"The stratum of {locate(query.index, withheld)} had so few charts that it was "
                "left out of the saved fit. Merge it, or save with include_patients=True."
            )

    @cached_property
    def horizons(self) -> Horizons:
        marks: list[Any] = [*self._jumps.values(), *(x.times for x in self.model.summary.spans)]
        return self.query.horizons.onto(np.concatenate(marks))

    def risks(self, level: float | None) -> Floats:
        """Risks and their bounds, (3, patients, times). With no `level`, only the risks count."""
        patients, horizons = self.query.patients, self.horizons
        level = level and self.model.summary.normal_level(level)
        shape = len(patients), horizons.times.shape[1]
        if shape[0] < min(_FEW, shape[1]):
            patients = patients[np.arange(shape[0]).repeat(shape[1])]
            times = np.broadcast_to(horizons.times, shape).reshape(-1, 1)
            since = np.broadcast_to(horizons.since, shape).reshape(-1, 1)
            horizons = Horizons(times, since)
        out = np.empty((3, len(patients), horizons.times.shape[1]))
        for _, hazards, rows, grid in self._batches(patients, horizons):
            out[:, rows] = hazards.risk(patients[rows], horizons[rows], grid, level)
        blank = (
            self.horizons.passed | self.model.is_unbounded(self.query.patients.covariates)[:, None]
        )
        return np.where(blank, np.nan, out.reshape(3, *shape))

    def refuse_unbounded(self, what: str) -> None:
        """Refuse `what` needs every risk, if some have no finite estimate."""
        if (blank := self.model.is_unbounded(self.query.patients.covariates)).any():
            raise DataError(
                f"{what} needs the risks of {locate(self.query.index, blank)}, which rest on a "
                "term with no finite estimate, as when a category has no onsets. Merge categories, "
                "or use fit_bayes or fit_risk."
            )

    def draws(self, count: int) -> Floats:
        """The risks' `count` draws, (patients, times, draws), for a model of `SampledHazards`."""
        patients, horizons = self.query.patients, self.horizons
        out = np.empty((len(patients), horizons.times.shape[1], count), np.float32)
        for _, hazards, rows, grid in self._batches(patients, horizons):
            assert isinstance(hazards, SampledHazards)
            out[rows] = hazards.draws(patients[rows], horizons[rows], grid)
        out[np.broadcast_to(horizons.passed, out.shape[:2])] = np.nan
        return out

    def total(self, weights: Floats) -> tuple[Floats, dict[int, Floats]]:
        """The risks, and by stratum the parts of the error in their sum, as in `Hazards.total`."""
        patients, horizons = self.query.patients, self.horizons
        risks = np.empty(weights.shape)
        parts: dict[int, Floats] = {}
        for k, hazards, rows, grid in self._batches(patients, horizons):
            risks[rows], part = hazards.total(patients[rows], horizons[rows], grid, weights[rows])
            parts[k] = parts.get(k, 0.0) + part
        return risks, parts

    def extrapolated(self) -> Mask:
        """The risks that the labeled rows cannot speak to. It warns of those, and of blank ones."""
        query, horizons, spans = self.query, self.horizons, self.model.summary.spans
        beyond = times_beyond(horizons, spans, query.patients.stratum, query.counts_death)
        beyond = beyond | patients_beyond(query.index, query.patients)[:, None]
        flat = np.zeros(beyond.shape, dtype=bool)
        for k, jumps in self._jumps.items():
            flat[self._strata[k]] = is_flat(horizons[self._strata[k]], jumps)
        warn_of_flat_steps(query.index, flat & ~beyond)
        warn_of_times_passed(query.index, np.broadcast_to(horizons.passed, beyond.shape))
        return beyond

    @cached_property
    def _strata(self) -> dict[int, Ints]:
        return _by_stratum(self.query.patients)

    @cached_property
    def _jumps(self) -> dict[int, Floats]:
        kind = self.query.smooth, self.query.counts_death
        each = {k: self.model.hazards(k, *kind).onset.jumps for k in self._strata}
        return {k: jumps for k, jumps in each.items() if jumps is not None}

    def _batches(
        self, patients: EncodedRows, horizons: Horizons
    ) -> Iterator[tuple[int, Hazards, Ints, Floats]]:
        """Some rows of one stratum at a time, alike in period or in hazard, with its grid."""
        varying = max(horizons.times, horizons.since, key=len)
        batches = []
        for k, rows in _by_stratum(patients).items():
            hazards = self.model.hazards(k, self.query.smooth, self.query.counts_death)
            grid = hazards.grid(horizons[rows].times.max())
            if len(varying) > 1:
                rows = rows[np.argsort(varying[rows, 0])]
            elif hazards.death is not None:
                rows = rows[np.argsort(patients.covariates[rows] @ self.model.coef)]
            size = hazards.batch[len(varying) > 1]
            batches += [(k, hazards, rows[i : i + size], grid) for i in range(0, len(rows), size)]
        return tracked(batches, "Predicting")


def _by_stratum(patients: EncodedRows) -> dict[int, Ints]:
    return {k: rows for k, rows in enumerate(rows_by(patients.stratum)) if len(rows)}
