"""From a fitted model to the risks of some patients, and their average over a population."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._display import tracked
from bayes_dcssl._support._errors import (
    MAX_AVERAGES,
    MAX_POPULATIONS,
    MAX_RISKS,
    DataError,
    DataWarning,
    listing,
    suggestion,
    warn,
)
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._outcome import rows_by
from bayes_dcssl.data._sampling import refuse_one_sided_review
from bayes_dcssl.data._table import answering, as_patients, find, locate
from bayes_dcssl.design._charts import ChartModel, CovariateModel, Imputations
from bayes_dcssl.design._encoder import EncodedRows, Encoder
from bayes_dcssl.design._sample import ObservedRange, SampleSummary
from bayes_dcssl.prediction._horizons import Horizons, Times, check_size, count_times, read_since
from bayes_dcssl.prediction._intervals import SampledHazards
from bayes_dcssl.prediction._model import FittedModel, Hazards

# With fewer patients than this, each of their times is taken as a patient, to save a pass for each.
_FEW = 16

_COMPARISONS = {"difference": np.subtract, "ratio": np.divide}


# --- Extrapolation: the risks that are beyond the labeled rows, each kind with its warning.


def times_beyond(
    horizons: Horizons, spans: list[ObservedRange], stratum: Ints, counts_death: bool
) -> Mask:
    """The periods that reach beyond the labeled rows' follow-up. It warns of any."""
    stratum = stratum if len(spans) > 1 else np.zeros(1, dtype=int)
    start, end, earliest, alive = np.array([span.times for span in spans])[stratum].T[..., None]
    ends = [np.broadcast_arrays(x, start)[0] for x in (horizons.times, horizons.since)]
    flags = [(time > end) | ((time > 0) & (time < start)) for time in ends]
    outside = np.concatenate([np.unique(x[flag]) for x, flag in zip(ends, flags, strict=True)])
    if len(outside):
        shown = listing(outside, show=lambda time: str(float(f"{time:.6g}")))
        first = np.argmax(np.any(flags[0] | flags[1], axis=1)) % len(start)
        warn(
            f"Times beyond the data: {shown}. The labeled rows"
            f"{' of that stratum' * (len(spans) > 1)} span {start[first, 0]:.6g} to "
            f"{end[first, 0]:.6g}, so these risks are marked as extrapolated.",
            DataWarning,
        )
    earliest = np.maximum(earliest, alive) if counts_death else earliest
    early = (ends[1] < earliest) & ~flags[1]
    if early.any():
        latest = np.where(early, earliest, -np.inf).max()
        warn(
            f"Too few labeled patients were under observation before {latest:.6g} "
            "to tell what happens earlier, so these risks are marked as extrapolated. Ask for the "
            "risk from then or later, with event_free_at=.",
            DataWarning,
        )
    return flags[0] | flags[1] | early


def patients_beyond(index: pd.Index, rows: EncodedRows) -> Mask:
    beyond = np.any([np.zeros(len(index), dtype=bool), *rows.beyond.values()], axis=0)
    if beyond.any():
        names = [name for name, each in rows.beyond.items() if each.any()]
        warn(
            f"Covariates beyond the data: {listing(names)} in {locate(index, beyond)}. These risks "
            "are marked as extrapolated. Check the values and their units.",
            DataWarning,
        )
    return beyond


def warn_of_times_passed(index: pd.Index, passed: Mask) -> None:
    if passed.any():
        warn(
            f"event_free_at= is later than times= in {locate(index, passed.sum(axis=1) > 0)}, so "
            f"{passed.sum():,} risk(s) are blank, and are left out of any average. For a period "
            "that starts at each patient's own time, give within=.",
            DataWarning,
        )


def is_flat(horizons: Horizons, jumps: Floats) -> Mask:
    """The periods in which a step baseline has no jump."""
    times, since = horizons.times, horizons.since
    flat = np.searchsorted(jumps, times, "right") == np.searchsorted(jumps, since, "right")
    return flat & (times > np.maximum(since, 0))


def warn_of_flat_steps(index: pd.Index, flat: Mask) -> None:
    if flat.any():
        warn(
            f"{flat.sum():,} of {flat.size:,} risks are 0 only because the step baseline has no "
            f"jump in their period: {locate(index, flat.sum(axis=1) > 0)}. Leave out smooth=False.",
            DataWarning,
        )


# --- From a fitted model and some patients to their risks.


def read_patients(
    summary: SampleSummary, new: Any, event_free_at: Any, *, imputing: bool = False
) -> tuple[pd.DataFrame, pd.Index]:
    """New patients, indexed by their id if they have one, and the index that they came with.

    A cohort's covariates are as they are at the start of the period.
    """
    frame = new.frame if isinstance(new, Cohort) else as_patients(new)
    if isinstance(new, Cohort) and not imputing:
        records = records_of(new, reviewed=False)
        if unknown := records.unknown_among(summary.encoder.columns):
            raise DataError(
                f"Only the charts have {listing(unknown)}, so the other patients have no risk of "
                "their own. Give the reviewed patients' rows, or use average_risk."
            )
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


# --- Regression standardisation: risks averaged over a population, with some covariates set.


def standardised_risks(
    model: FittedModel,
    population: Any,
    asked: tuple[Times | None, Times | None, float | str | None],
    vary: Any,
    level: float,
    smooth: bool,
    ignore_death: bool,
) -> pd.DataFrame:
    """The table of ``Fit.average_risk``. `asked` is as in `Query.read`."""
    summary = model.summary
    times, within, start = asked
    frame = read_patients(summary, population, start, imputing=True)[0]
    if not len(frame):
        raise DataError("The population has no rows. Give one row a patient.")
    used = summary.encoder.columns + ([start] if isinstance(start, str) else [])
    settings = _settings(vary, used, summary.labels)
    members = _Members.of(population, summary.encoder, [*next(iter(settings.values()))], len(frame))
    frame = members.frame(frame)
    count = count_times(times if within is None else within)
    sizes = {"combinations of vary=": len(settings), "times": count}
    check_size(sizes, MAX_AVERAGES)
    check_size({"patients": len(frame)} | sizes, MAX_RISKS)

    risks, shares = np.empty((2, len(settings), len(frame), count))
    parts = []
    first = None
    for i, own in enumerate(tracked(settings.values(), "Averaging")):
        query = Query.read(model, _set(frame, own), asked, smooth, ignore_death)
        first = first or query.patients
        patients = _with_first_new_group(query.patients, first)
        pairs = zip(query.patients.groups, first.groups, strict=True)
        if model.with_effects and any(
            np.any((x < 0) & (y < 0) & (x != y)) for (x, _), (y, _) in pairs
        ):
            raise DataError("vary= compares groups that have no charts. Name only one of them.")
        prediction = Prediction(model, replace(query, patients=patients))
        prediction.refuse_unbounded("An average")
        prediction.extrapolated()
        counted = np.broadcast_to(~prediction.horizons.passed, shares[i].shape)
        shares[i] = counted * members.weights[:, None]
        shares[i] /= np.maximum(shares[i].sum(axis=0), TINY)
        risks[i], part = prediction.total(shares[i])
        parts.append(part)
    strata = []
    for k, some in {k: x for part in parts for k, x in part.items()}.items():
        hazards = model.hazards(k, smooth, query.counts_death)
        strata.append((hazards, np.stack([part.get(k, 0 * some) for part in parts], axis=1)))
    errors = hazards.errors(strata)

    each = zip(risks.transpose(2, 0, 1), shares.transpose(2, 0, 1), errors.values, strict=True)
    normal = summary.normal_level(level)
    values = np.stack(
        [_estimates(*x, errors.are_draws, normal, members.units) for x in each], axis=2
    )
    reference, *others = settings
    labels = [*settings, *(f"{kind}: {x} vs {reference}" for kind in _COMPARISONS for x in others)]
    columns = {"time": np.tile(query.horizons.labels(within is not None), len(labels))}
    columns |= zip(["estimate", "se", "lower", "upper"], values.reshape(4, -1), strict=True)
    table = pd.DataFrame(columns, pd.Index(labels, name="quantity").repeat(count))
    table = table.assign(**model.flags(query.counts_death))
    return summary.labels.attach(table, level, horizons=within is not None)


def _settings(vary: Any, used: list[Any], labels: Labels) -> dict[str, dict[str, Any]]:
    """By its label, each combination of the values in `vary`."""
    if not isinstance(vary, Mapping | None):
        raise DataError("vary maps a column to its values, as in vary={'sex': ['female', 'male']}.")
    if not vary:
        return {"average": {}}
    for name in vary:
        if not answering(used, name):
            raise DataError(f"The risk does not depend on {name!r}. {suggestion(name, used)}")
    lists = [
        list(islice(x, MAX_POPULATIONS + 1)) if types.is_list_like(x) else [x]
        for x in vary.values()
    ]
    count = math.prod(map(len, lists))
    if count > MAX_POPULATIONS:
        raise DataError(
            f"vary= has more combinations than the limit of {MAX_POPULATIONS:,}. Give each column "
            "a few values to set, not every patient's own."
        )
    settings = [dict(zip(vary, values, strict=True)) for values in product(*lists)]
    out = {", ".join(f"{labels(name)} = {x}" for name, x in own.items()): own for own in settings}
    if not out or len(out) < count:
        raise DataError(f"vary needs one or more different values for each column, not {vary!r}.")
    return out


def _set(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    if not values:
        return frame
    replaced = {place for name in values for place in answering(frame.columns, name)}
    rest = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in replaced]]
    return pd.concat([rest, pd.DataFrame(values, rest.index)], axis=1)


def _with_first_new_group(patients: EncodedRows, first: EncodedRows) -> EncodedRows:
    """One new group of the `first` population keeps the draw that ``predict_risk`` gives it."""
    pairs = zip(patients.groups, first.groups, strict=True)
    groups = [(np.where(x == own.min(initial=-1), -1, x), z) for (x, z), (own, _) in pairs]
    return replace(patients, groups=groups)


@dataclass(frozen=True, eq=False)
class _Members:
    """The rows of an average, with their `weights` and any `units` that are independent.

    Where covariates are known only from charts, they are the `imputed` cohort, and the charts less
    their own imputations. That is the augmented inverse probability weighted mean.
    """

    weights: Floats
    units: Ints | None = None
    imputed: Imputations | None = None

    @classmethod
    def of(cls, population: Any, encoder: Encoder, given: list[str], size: int) -> "_Members":
        """Those of a population, in which some columns are `given` a value."""
        if not isinstance(population, Cohort):
            return cls(np.ones(size))
        records = records_of(population, reviewed=False)
        labeled, weights = records.labeled, records.weights
        if all(answering(given, x) for x in records.unknown_among(encoder.columns)):
            own = np.ones(size) if weights is None or len(labeled) < size else weights
            return cls(own, records.cluster)
        records = records_of(population)
        if records.probability is None:
            refuse_one_sided_review(records)
        model = CovariateModel(ChartModel(records, np.empty((size, 0))), encoder)
        read = Imputations(labeled, dict.fromkeys(model.names, labeled), 1)
        parts = read, model.draws(labeled), model.cohort()
        own = (np.ones(len(labeled)) if weights is None else weights) / len(labeled)
        each = zip(parts, (own, -own, np.full(size, 1 / size)), strict=True)
        shares = np.concatenate([share.repeat(x.count) / x.count for x, share in each])
        rows = np.concatenate([x.rows for x in parts])
        donors = {k: np.concatenate([x.donors[k] for x in parts]) for k in model.names}
        units = rows if records.cluster is None else records.cluster[rows]
        return cls(shares, units, Imputations(rows, donors, 0))

    def frame(self, patients: pd.DataFrame) -> pd.DataFrame:
        if (imputed := self.imputed) is None:
            return patients
        out = patients.iloc[imputed.rows].copy()
        for name, rows in imputed.donors.items():
            column = find(patients, name)
            out[column.name] = column.array[rows]
        return out


def _estimates(
    risks: Floats,
    shares: Floats,
    errors: Floats,
    are_draws: bool,
    level: float,
    cluster: Ints | None,
) -> Floats:
    """Each quantity's estimate, SE and limits at one time. The patients are taken as a sample."""
    n = np.count_nonzero(shares, axis=1, keepdims=True)
    mean = np.where(n, np.sum(shares * risks, axis=1, keepdims=True), np.nan)
    sampling = shares * (risks - mean) * np.sqrt(n / np.maximum(n - 1, 1))
    if cluster is not None:
        sampling = np.array([np.bincount(cluster, each) for each in sampling])
    with np.errstate(all="ignore"):
        estimate = _quantities(mean)[:, 0]
        fitted, sampled = (np.linalg.norm(_linearised(mean, x), axis=1) for x in (errors, sampling))
        se = np.hypot(fitted, sampled)
        if are_draws:
            draws = _quantities(mean + errors * np.sqrt(errors.shape[1]))
            limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            limits = estimate + (limits - estimate) * se / np.maximum(fitted, TINY)
            limits[:, : len(mean)] = limits[:, : len(mean)].clip(0, 1)
        else:
            margins = np.multiply.outer([-1, 1], special.ndtri((1 + level) / 2) * se)
            limits = _normal_limits(estimate, margins, len(mean))
    return np.vstack([estimate, se, limits])


def _quantities(risks: Floats) -> Floats:
    """The average risks, followed by each comparison of the others with the first."""
    return np.concatenate([risks, *(f(risks[1:], risks[0]) for f in _COMPARISONS.values())])


def _linearised(mean: Floats, errors: Floats) -> Floats:
    """The errors of `_quantities` to first order, from those of the average risks."""
    of_ratios = (errors[1:] - errors[0] * mean[1:] / mean[0]) / mean[0]
    return np.concatenate([errors, errors[1:] - errors[0], of_ratios])


def _normal_limits(estimate: Floats, margins: Floats, count: int) -> Floats:
    """Limits symmetric in the log of a risk's cumulative hazard, and in the log of a ratio."""
    risks, ratios = slice(count), slice(2 * count - 1, None)
    limits = estimate + margins
    hazard = -np.log1p(-estimate[risks])
    own = -np.expm1(-hazard * np.exp(margins[:, risks] / (hazard * (1 - estimate[risks]))))
    limits[:, risks] = np.where(np.isnan(own), limits[:, risks].clip(0, 1), own)
    # A step baseline with no jump in the period says nothing of the error.
    limits[1, risks] = np.where(estimate[risks] > 0, limits[1, risks], np.nan)
    limits[:, ratios] = estimate[ratios] * np.exp(margins[:, ratios] / estimate[ratios])
    return limits
