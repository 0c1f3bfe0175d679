"""From a cohort and some models to their evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dcssl._support._errors import (
    DataError,
    DataWarning,
    check_choice,
    check_level,
    listing,
    warn,
)
from bayes_dcssl._support._limits import MAX_EVALUATED
from bayes_dcssl._support._progress import tracked
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._table import find
from bayes_dcssl.data.formula._covariates import is_blank, read_covariate
from bayes_dcssl.data.sample._model_frame import auxiliary_matrix, complete
from bayes_dcssl.evaluation._attrition import attrition
from bayes_dcssl.evaluation._evaluation import Evaluation
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._models import FitRisks, RiskColumns, RiskSource, read_models
from bayes_dcssl.evaluation._period import Period, absences
from bayes_dcssl.evaluation.follow_up._gaps import ASSUMPTIONS, has_gaps, with_gap_model
from bayes_dcssl.frequentist._diagnostics import check_sampling
from bayes_dcssl.prediction._horizons import Horizons, Times
from bayes_dcssl.results._fit import Fit


def evaluate(
    cohort: Cohort,
    models: Fit | str | Mapping[Any, Fit | str | Sequence[str]] | Sequence[Fit | str],
    times: Times | None = None,
    *,
    within: Times | None = None,
    event_free_at: float | str | None = None,
    semi_supervised: bool = True,
    auxiliary: str | Sequence[str] = (),
    level: float = 0.95,
    smooth: bool = False,
    missing: str = "raise",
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

    Returns
    -------
    Evaluation
    """
    records = records_of(cohort)
    check_level(level)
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
    present = [~np.any(list(each.values()), axis=0) for each in absent]
    wanted = np.any(present, axis=0)
    named = read_models(models, records, wanted, len(labels), smooth)
    notes = _notes_on_models(named, records) + [ASSUMPTIONS] * gaps
    if from_entry is not None:
        notes.append(_note_on_entry(named, from_entry))

    names = [auxiliary] if isinstance(auxiliary, str) else list(auxiliary)
    if names and not records.surrogates:
        raise DataError("auxiliary= helps to read surrogates. Give the cohort surrogates= too.")
    imputing = bool(semi_supervised and records.surrogates and len(records.labeled) < n)
    extras = {name: read_covariate(find(frame, name)) for name in names if imputing}
    blanks = [pair for model in named.values() for pair in model.blanks.items()]
    blanks += [(name, is_blank(column)) for name, column in extras.items()]
    keep = _usable(records, blanks, wanted, imputing, missing)

    records = replace(records, frame=frame.iloc[:, :0])  # the result must not keep the table
    metrics, attritions = [], []
    for k, label in enumerate(tracked(labels, "Evaluating")):
        rows = np.flatnonzero(present[k] & keep)
        period = (whole := Period(records, since, ends[k])).take(rows)
        if not len(period.records.labeled):
            raise DataError(
                f"No labeled patient is under observation for the horizon {label:g}. Check that "
                "times= and event_free_at= are on the outcome's own scale, such as age."
            )
        predictions = {name: model.predict(period, rows, k) for name, model in named.items()}
        risks = np.column_stack([each.risks.value for each in predictions.values()])
        if gaps:
            period = with_gap_model(whole, rows, risks, named, k)
        if k == 0:
            check_sampling(period.records, [f"the risk from {name}" for name in named], risks)
        helpers = auxiliary_matrix({name: x[rows] for name, x in extras.items()}, len(rows))
        metrics.append(
            HorizonMetrics(float(label), period, predictions, helpers if imputing else None)
        )
        left_out = absent[k] | {"lacking a value": present[k] & ~keep}
        attritions.append(attrition(metrics[-1], left_out, records.labeled))
    return Evaluation(metrics, attritions, _question(within, event_free_at), level, notes)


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
            notes.append(
                f"{name} was fitted to {own:,} of these {len(records.labeled):,} charts. It is "
                "corrected for that: each is judged by its risk from the fit without it."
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
        warn(
            f"{note} If a column of risks counts from elsewhere, give event_free_at=.", DataWarning
        )
    return note


def _question(within: Times | None, event_free_at: float | str | None) -> str:
    """Words for the period, with a place for the horizon."""
    start = str(event_free_at).replace("{", "{{").replace("}", "}}")
    if within is not None:
        return f"within {{}} of {start}"
    return "by {}" if event_free_at is None else f"by {{}}, if event-free at {start}"
