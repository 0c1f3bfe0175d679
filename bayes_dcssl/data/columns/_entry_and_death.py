"""The times of delayed entry and of death, held against the visits and the reviewed onsets."""

from typing import NamedTuple

import numpy as np

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import locate, refuse
from bayes_dcssl.data.columns._visits import Visits
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._roundoff import onto, typical


class ReviewedOnsets(NamedTuple):
    """The `labeled` rows, their `outcome`, and every row's onset as it was given."""

    labeled: Ints
    outcome: Outcome
    onsets: Ages


def read_entry(name: str, columns: TimeColumns, visits: Visits, charts: ReviewedOnsets) -> Floats:
    labeled, outcome, _ = charts
    column, ages = columns[name], columns.moments(name, is_start=True)
    entry = visits.placed(ages, at=0).copy()
    refuse(column, np.isnan(entry), "is blank", "Every patient needs a time of entry, or 0.")
    entry[labeled] = onto(entry[labeled], outcome.time, typical(outcome.time))
    if ages.is_vague:
        holds = ages[labeled].holds(charts.onsets[labeled])
        past = outcome.right & (entry[labeled] < outcome.time)
        entry[labeled] = np.where(holds & ~past, outcome.time, entry[labeled])
    if charts.onsets.is_vague and visits.window is None:  # a first visit in that year is the entry
        at_entry = outcome.left & charts.onsets[labeled].holds(ages[labeled])
        entry[labeled] = np.where(at_entry, outcome.upper, entry[labeled])
    question_straddling(columns, name, entry, charts)
    late = np.zeros(len(entry), dtype=bool)
    late[labeled] = outcome.right & (outcome.lower < entry[labeled])
    if late.sum() > len(labeled) / 2:
        remedy = "Give it on the outcome's own scale."
        columns.question(name, late, "is after the end of follow-up", remedy, "it is")
    elif late.any():
        warn(
            f"Column {column.name!r} is after the end of follow-up for {late.sum():,} labeled "
            f"patient(s), in {locate(column.index, late)}. They add nothing to a fit. If that "
            "is not meant, check that entry is on the outcome's own scale.",
            DataWarning,
        )
    return entry


def question_straddling(
    columns: TimeColumns, name: str, entry: Floats, charts: ReviewedOnsets
) -> None:
    """Ask about onsets in the year of entry, in a table that has earlier ones too."""
    if not charts.onsets.is_vague:
        return
    labeled, outcome, _ = charts
    own = entry[labeled]
    vague = (charts.onsets[labeled].spread > 0) & ~outcome.right
    doubtful = np.zeros(len(entry), dtype=bool)
    earliest = charts.onsets[labeled].value - charts.onsets[labeled].spread
    doubtful[labeled] = vague & ((outcome.lower < own) | (earliest < 0)) & (own < outcome.upper)
    if (vague & (outcome.left | (outcome.upper <= own))).any():
        columns.question(
            name,
            doubtful,
            "is within the year or month of an onset, which may have come before it,",
            "Move every patient's entry to the end of its year or month.",
            "those onsets all came after it",
        )


def read_death(name: str, columns: TimeColumns, visits: Visits, charts: ReviewedOnsets) -> Floats:
    """The times of death, inf for the living. An onset's interval is cut at the death, in place."""
    labeled, outcome, _ = charts
    column, ages = columns[name], columns.moments(name)
    death = visits.placed(ages, at=1).copy()
    if np.isin(death, (0, 1)).all():
        raise DataError(
            f"Column {column.name!r} is a yes or no, but death= takes the time of death, blank "
            "for the living. Make one, as in frame['time'].where(frame['died'] == 1)."
        )
    columns.question_words(name, True, "count as alive")
    death[labeled] = onto(death[labeled], outcome.time, typical(outcome.time))
    cut = outcome.interval & (outcome.lower < death[labeled])
    outcome.upper[cut] = np.minimum(outcome.upper, death[labeled])[cut]
    if ages.is_vague or charts.onsets.is_vague:
        own = death[labeled]
        meets = ages[labeled].meets(charts.onsets[labeled])
        at_end = meets & (outcome.right | (own < outcome.time))
        end = outcome.time if visits.window is None else visits.window.last[labeled]
        death[labeled] = np.where(at_end, np.maximum(outcome.time, np.minimum(end, own)), own)
    early = np.zeros(len(death), dtype=bool)
    early[labeled] = death[labeled] < outcome.time
    refuse(
        column,
        early | (visits.window is not None and death < visits.window.last),
        "is before the patient's onset or last visit",
        "Leave it blank for the living. Otherwise correct the times, or end the record at the "
        "competing event, with any later onset as none.",
    )
    return np.where(np.isnan(death), np.inf, death)
