"""Evaluating where deaths follow the last visit, so that some onsets are never seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.times._roundoff import after, typical
from bayes_dcssl.evaluation._models import RiskSource
from bayes_dcssl.evaluation._period import Gaps, Period
from bayes_dcssl.frequentist.multistate._risks import doubt_of_follow_up
from bayes_dcssl.illness_death._gaps import GapModel

ASSUMPTIONS = (
    "Many deaths follow an event-free last visit, and no chart can show an onset in between. Its "
    "chance is taken from an illness-death model of the charts, given the risks. That assumes that "
    "the end of visits says nothing of an onset, and that mortality does not depend on the time "
    "since onset."
)
# In that model, a risk is held this far from 0 and 1.
_LEAST_RISK = 1e-4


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
