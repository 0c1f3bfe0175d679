"""Whom an evaluation is of, whom it left out, and what to doubt in it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._weights import LEAST_CHANCE

# With fewer cases or controls than this, a normal interval is not to be trusted.
FEW = 10
# Past this share of the onsets, the guess at where intervals hold them can move a metric.
_MANY_STRADDLE = 0.1
# A whole cohort always has some share of patients beyond its charts. This one suggests a mistake.
_MANY_BEYOND = 0.75


@dataclass(frozen=True)
class Attrition:
    """The numbers of patients and of charts, by what became of them, with notes."""

    counts: pd.DataFrame
    notes: list[str]


def attrition(
    metrics: HorizonMetrics, left_out: Mapping[str, Mask], labeled: Ints, at: str
) -> Attrition:
    """The attrition at one horizon, which `at` names. The rows are those of the whole cohort."""
    period, charted = metrics.period, metrics.charted
    kept, rows = metrics.ipcw.kept, period.records.labeled
    own = kept[rows]
    ended = own & period.records.outcome.right & (period.bounds[0] <= period.opening[rows])
    prevalent, cases, controls = (
        x[own].sum() for x in (period.prevalent, charted.case, charted.control)
    )
    if period.gaps is not None:
        ended = np.zeros_like(ended)
        prevalent = prevalent + period.unseen.before[own].sum()
    counts = {reason: (mask.sum(), mask[labeled].sum()) for reason, mask in left_out.items()}
    counts[f"under {LEAST_CHANCE:.0%} chance of follow-up"] = (np.sum(~kept), np.sum(~own))
    gone = ", ".join(f"{n:,} {reason}" for reason, (n, _) in counts.items() if n)
    counts["evaluated"] = (kept.sum(), own.sum())
    parts = {
        "onset before the period": prevalent,
        "record ends before the period": ended.sum(),
        "cases": cases,
        "controls": controls,
        "censored in the period": own.sum() - prevalent - ended.sum() - cases - controls,
    }
    counts |= {name: (np.nan, round(count, 1) + 0.0) for name, count in parts.items()}
    table = pd.DataFrame(list(counts.values()), list(counts), ["patients", "labeled"], dtype=float)

    found = ", ".join(f"{count:,.0f} {name}" for name, count in parts.items() if round(count))
    notes = [f"{at}: {kept.sum():,} patients, of whom {own.sum():,} are labeled: {found}."]
    if gone:
        notes.append(f"{at}, left out: {gone}.")
    if period.gaps is not None:
        unseen = period.unseen.inside[own].sum()
        notes.append(f"{at}, {unseen:,.0f} of those cases are onsets expected after a last visit.")
    if min(cases, controls) < FEW:
        warn(
            f"{at} the labeled rows have {cases:,.0f} case(s) and {controls:,.0f} control(s). With "
            f"fewer than {FEW} of either, the intervals may be too narrow. Review more charts, or "
            "choose another horizon.",
            DataWarning,
        )
    return Attrition(table, notes + _notes_on_intervals(metrics, at) + _notes_on_risks(metrics, at))


def _notes_on_intervals(metrics: HorizonMetrics, at: str) -> list[str]:
    period = metrics.period
    records = period.records
    straddling = period.straddling & metrics.ipcw.kept[records.labeled]
    if not straddling.any():
        return []
    many = _MANY_STRADDLE * metrics.charted.case.sum()
    unseen = straddling & records.outcome.left
    if records.window is None and unseen.sum() > many:
        index = records.frame.index[records.labeled]
        raise DataError(
            f"{at}, {unseen.sum():,} left-censored onsets may be inside or outside the period, in "
            f"{locate(index, unseen)}. Give the cohort window=, so that all who were first seen "
            "too late can be left out, or choose a later period."
        )
    note = (
        f"{at}, {straddling.sum():,} onsets lie in an interval across an end of the period. "
        "Each is shared between the two sides by their lengths."
    )
    if straddling.sum() > many:
        warn(f"{note} To avoid this, choose a period that begins and ends at visits.", DataWarning)
    return [note]


def _notes_on_risks(metrics: HorizonMetrics, at: str) -> list[str]:
    kept = metrics.ipcw.kept
    notes = []
    for name, prediction in metrics.predictions.items():
        risk = prediction.risks.value[kept]
        if certain := np.sum((risk == 0) | (risk == 1)):
            notes.append(f"{at}, {name} gives {certain:,} risks of 0 or 1, which the slope omits.")
        if prediction.extrapolated is not None and (n := np.sum(prediction.extrapolated[kept])):
            notes.append(f"{at}, {n:,} of the risks from {name} are extrapolated.")
            if n > _MANY_BEYOND * len(risk):
                warn(f"{notes[-1]} Its predict_risk says why, for these patients.", DataWarning)
    return notes
