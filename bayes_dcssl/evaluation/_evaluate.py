"""From a cohort and some models to their evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._display import tracked
from bayes_dcssl._support._errors import (
    MAX_EVALUATED,
    DataError,
    DataWarning,
    check_choice,
    check_level,
    listing,
    warn,
)
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._covariates import (
    Covariate,
    is_blank,
    name_for_all,
    read_covariate,
    subgroups,
)
from bayes_dcssl.data._outcome import after, typical
from bayes_dcssl.data._records import FIRST_VISIT, ITS_OWN, Changes, Records
from bayes_dcssl.data._table import find
from bayes_dcssl.design._prepare import auxiliary_matrix, check_clusters, complete, screened
from bayes_dcssl.evaluation._evaluation import Evaluation, Question, Result
from bayes_dcssl.evaluation._horizon import Attrition, HorizonMetrics, attrition
from bayes_dcssl.evaluation._models import (
    FitRisks,
    RiskColumns,
    RiskSource,
    covariates_of,
    read_models,
)
from bayes_dcssl.evaluation._period import GapModel, Gaps, Period, absences
from bayes_dcssl.frequentist._death_risks import doubt_of_follow_up
from bayes_dcssl.frequentist._diagnostics import check_sampling
from bayes_dcssl.prediction._horizons import Horizons, Times
from bayes_dcssl.results._fit import Fit

ASSUMPTIONS = (
    "Many deaths follow an event-free last visit, and no chart can show an onset in between. Its "
    "chance is taken from an illness-death model of the charts, given the risks. That assumes that "
    "the end of visits says nothing of an onset, and that mortality does not depend on the time "
    "since onset."
)
# In that model, a risk is held this far from 0 and 1.
_LEAST_RISK = 1e-4


# --- Evaluating where deaths follow the last visit, so that some onsets are never seen.


def has_gaps(records: Records) -> bool:
    """Whether follow-up is to go on past the last visits, because many deaths do."""
    histories = records.histories()
    if not histories or not histories.has_many_gap_deaths:
        return False
    if doubt := doubt_of_follow_up(records, histories):
        raise DataError(doubt)
    return True


def with_gap_model(
    whole: Period,
    group: Mask,
    rows: Ints,
    risks: Floats,
    models: Mapping[str, RiskSource],
    horizon: int,
) -> Period:
    """The period of the `rows` at risk, who have these `risks`, with a model of its gaps.

    The model is fitted to every chart of their `group` that has risks, since those at risk are only
    the survivors.
    """
    records = whole.records
    labeled = records.labeled[group[records.labeled]]
    asked = labeled[after(whole.time, whole.since, typical(whole.time))[labeled]]
    blank = np.zeros(len(whole), dtype=bool)
    for source in models.values():
        for lacking in source.blanks.values():
            blank |= lacking
    own = asked[~blank[asked]]
    charts = whole.take(own)
    histories = charts.records.histories()
    assert histories is not None
    if (blank & (records.vital_end <= whole.since))[asked].any():  # only survivors have risks
        alive = np.flatnonzero(charts.records.vital_end > charts.since)
        charts, histories, own = charts.take(alive), histories[alive], own[alive]
        histories = replace(histories, first=charts.since.clip(histories.first, histories.end))
    theirs = np.column_stack([x.predict(charts, own, horizon).risks.value for x in models.values()])
    model = GapModel(histories, _terms(theirs, charts.since), charts.records.weights)
    period = whole.take(rows)
    places = np.searchsorted(own, rows[period.records.labeled])
    return replace(period, gaps=Gaps(model, _terms(risks, period.since), places))


def _terms(risks: Floats, since: Floats) -> Floats:
    """The risks' log hazards, and when the period starts."""
    hazards = np.log(-np.log1p(-risks.clip(_LEAST_RISK, 1 - _LEAST_RISK)))
    return np.column_stack([hazards, since.clip(min=0)])


# --- From a cohort and some models to their evaluation.


def evaluate(
    cohort: Cohort,
    models: Fit | str | Mapping[Any, Fit | str | Sequence[str]] | Sequence[Fit | str],
    times: Times | None = None,
    *,
    within: Times | None = None,
    event_free_at: float | str | None = None,
    semi_supervised: bool = True,
    auxiliary: str | Sequence[str] = ITS_OWN,
    level: float = 0.95,
    smooth: bool = True,
    missing: str = "raise",
    by: str | None = None,
) -> Evaluation:
    """Measure the discrimination and calibration of risks, with no model of the outcome.

    Only where many deaths follow the last visit is a model needed, for onsets in between.

    Parameters
    ----------
    cohort : Cohort
    models : Fit, str, or a list or mapping of those
        A fit, or the name of a column of risks. A mapping names them, and may give a list of
        columns, one for each horizon. A fit is corrected for any charts that it was fitted to.
    times, within, event_free_at
        As for ``predict_risk``. The patients evaluated are those who are event-free and under
        observation at `event_free_at`, or without it, those first seen by each time.
    semi_supervised : bool
        Use the surrogates, if there are any, to narrow the intervals.
    auxiliary : str or sequence of str
        Further columns that tell whether a surrogate is right, such as a count of codes.
    level : float
    smooth : bool
        Predict from the fits with a smooth baseline.
    missing : {"raise", "drop"}
        What to do with rows that lack a risk or a covariate. They are dropped for every model.
    by : str, optional
        A column of subgroups, each of which is also evaluated as if it were the whole cohort.

    Returns
    -------
    Evaluation
    """
    given = records_of(cohort)
    covariates = [*covariates_of(models), *filter(None, [by])]
    records = given.dated().for_covariates(covariates).within_registry()[0]
    event_free_at = _once_known(given, covariates, event_free_at)
    check_level(level)
    check_clusters(records)
    check_choice("missing", missing, ("raise", "drop"))
    frame, n = records.frame, len(records.frame)
    asked = Horizons.read(
        frame, times, within, event_free_at, records.in_years, records.dating, MAX_EVALUATED
    )
    labels = asked.labels(within is not None)
    from_entry = records.entry if event_free_at is None else None
    since = np.broadcast_to(asked.since[:, 0], n) if from_entry is None else from_entry
    ends = np.broadcast_to(asked.times, (n, len(labels))).T
    gaps = has_gaps(records)
    absent = [absences(records, since, end, gaps) for end in ends]
    wanted = np.any([~np.any(list(each.values()), axis=0) for each in absent], axis=0)
    named = read_models(models, given, since, wanted, len(labels), smooth)
    for fit in (x.model for x in named.values() if isinstance(x, FitRisks)):
        records = replace(records, labels=records.labels.on_scale_of(fit.summary.labels))
    notes = _notes_on_models(named, records)
    if gaps:
        notes.append(ASSUMPTIONS)
    if from_entry is not None:
        notes.append(_note_on_entry(named, from_entry))

    lacking = [name for model in named.values() for name in model.blanks]
    if unknown := records.unknown_among([*lacking, *filter(None, [by])]):
        check_sampling(records, [], np.empty((n, 0)))
        wanted &= np.isin(np.arange(n), records.labeled)
        notes.append(f"Only the charts have {listing(unknown)}, so they stand for the cohort.")
    imputing = bool(semi_supervised and records.surrogates and len(records.labeled) < n)
    imputing &= not unknown
    extras = {
        name: read_covariate(find(frame, name))
        for name in records.auxiliary_columns(auxiliary)
        if imputing
    }
    blanks = [pair for model in named.values() for pair in model.blanks.items()]
    blanks += [(name, is_blank(column)) for name, column in extras.items()]
    remedy = "Give these a subgroup such as 'unknown', or pass missing='drop'."
    groups = subgroups(
        records.changes.just_after(frame, since), by, remedy, wanted & (missing != "drop")
    )
    if by is not None:
        blanks.append((by, ~np.any([np.zeros(n, bool), *groups.values()], axis=0)))
    keep = _usable(records, blanks, wanted, imputing, missing)

    if unknown:
        keep &= np.isin(np.arange(n), records.labeled)

    question = Question.of(records, within is not None, event_free_at)
    # The result must not keep the table.
    records = replace(records, frame=frame.iloc[:, :0], changes=Changes())
    evaluator = _Evaluator(named, extras if imputing else None, keep, gaps)
    everyone = np.ones(n, dtype=bool)
    results = []
    for k, label in enumerate(tracked(labels, "Evaluating")):
        at = f"At {label:g}"
        whole = Period(records, since, ends[k])
        measure = partial(evaluator.measure, whole, k, float(label), absent[k])
        results.append(Result(name_for_all(groups), *measure(everyone, at, check=k == 0)))
        for value, member in groups.items():
            try:
                results.append(Result(value, *measure(member, f"{at} for {by} = {value}")))
            except DataError as error:
                notes.append(f"{at}, {by} = {value} is not evaluated. {error}")
                warn(notes[-1], DataWarning)
    return Evaluation(results, by, question, level, notes)


@dataclass(frozen=True)
class _Evaluator:
    """What every horizon and subgroup shares. Without imputation, `auxiliary` is None."""

    models: Mapping[str, RiskSource]
    auxiliary: Mapping[str, Covariate] | None
    usable: Mask
    has_gaps: bool

    def measure(
        self,
        whole: Period,
        place: int,
        horizon: float,
        absent: Mapping[str, Mask],
        group: Mask,
        at: str,
        *,
        check: bool = False,
    ) -> tuple[HorizonMetrics, Attrition]:
        """One group at the horizon in this `place`, as if it were a cohort of its own."""
        present = group & ~np.any(list(absent.values()), axis=0)
        rows = np.flatnonzero(present & self.usable)
        period = whole.take(rows)
        if not group[whole.records.labeled].any():
            raise DataError("None of its charts was reviewed. Merge it with another.")
        if not len(period.records.labeled):
            raise DataError(
                f"No labeled patient is under observation for the horizon {horizon:g}. Check that "
                "times= and event_free_at= are on the outcome's own scale, such as age."
            )
        predictions = {name: x.predict(period, rows, place) for name, x in self.models.items()}
        risks = np.column_stack([each.risks.value for each in predictions.values()])
        if self.has_gaps:
            period = with_gap_model(whole, group, rows, risks, self.models, place)
        if check:
            check_sampling(period.records, [f"the risk from {x}" for x in self.models], risks)
        auxiliary = None
        if self.auxiliary is not None:
            auxiliary = auxiliary_matrix({k: x[rows] for k, x in self.auxiliary.items()}, len(rows))
            records, auxiliary = screened(period.records, auxiliary, risks)
            period = replace(period, records=records)
        metrics = HorizonMetrics(horizon, period, predictions, auxiliary)
        left_out = {reason: x & group for reason, x in absent.items()}
        left_out["lacking a value"] = present & ~self.usable
        return metrics, attrition(metrics, left_out, whole.records.labeled, at)


def _once_known(records: Records, covariates: list[str], start: Any) -> Any:
    """The start of the period. One at the first visit waits until the covariates are known."""
    landmarks = records.landmarks_of(covariates)
    if not (landmarks and isinstance(start, str)):
        return start
    is_first = records.roles.get(find(records.frame, start).name) == FIRST_VISIT
    return max(landmarks, key=lambda x: x.end.mean()).name if is_first else start


def _usable(
    records: Records, blanks: list[tuple[str, Mask]], present: Mask, imputing: bool, missing: str
) -> Mask:
    """The rows that have every value. Without imputation, only the labeled must."""
    labeled = np.zeros(len(present), dtype=bool)
    labeled[records.labeled] = True
    keep = complete(records.frame, blanks, present & (labeled | imputing), missing)
    if not (keep & labeled).any():
        empty = dict.fromkeys(name for name, blank in blanks if blank[labeled].any())
        raise DataError(
            f"No labeled patient has a value in all of {listing(empty)}. Fill these in, or leave "
            "out the model or the auxiliary column that needs them."
        )
    # If unlabeled rows go for want of a value, the rest do not stand for the cohort.
    return keep if imputing or keep[present & ~labeled].all() else keep & labeled


def _notes_on_models(models: Mapping[str, RiskSource], records: Records) -> list[str]:
    notes = []
    for name, model in models.items():
        if not isinstance(model, FitRisks):
            continue
        if model.places is None:
            notes.append(
                f"{name} was saved without its patients, and these are not just its charts. If "
                "some are, it is flattered. Save it with include_patients=True to correct that."
            )
        elif own := np.sum(model.places >= 0):
            count, charts = records.labels.count, len(records.labeled)
            notes.append(
                f"{name} was fitted to {count(own, charts)} of these {count(charts)} charts. It is "
                "corrected for that: each is judged by its risk from the fit without it."
            )
        if model.changing:
            notes.append(
                f"The risks from {name} hold {listing(model.changing)} as at the start of the "
                "period. Later changes will make them seem less well calibrated."
            )
        if fixed := [x for x in model.model.summary.changing if x not in model.changing]:
            notes.append(
                f"{name} was fitted to changes of {listing(fixed)}, and this cohort has none. Its "
                "table must have the values at the start of the period, or else give it changes=."
            )
            warn(notes[-1], DataWarning)
        if not model.model.converged:
            notes.append(
                f"{name} did not converge. These are the risks that it gives all the same."
            )
        fit_counts_death = model.model.summary.counts_death()
        if fit_counts_death and records.death is None:
            notes.append(f"The cohort has no death=, so the risks from {name} ignore death too.")
        elif records.death is not None and not fit_counts_death:
            notes.append(f"{name} ignores death, but a death before onset counts as a control.")
    return notes


def _note_on_entry(models: Mapping[str, RiskSource], entry: Floats) -> str:
    note = "Entry is delayed, so each risk is for a patient who is event-free at their own entry."
    if entry.any() and any(isinstance(model, RiskColumns) for model in models.values()):
        raise DataError(
            "Entry is delayed, and a column of risks could count from it or from time 0. Say "
            "which with event_free_at=, such as the column of entries."
        )
    return note
