"""Whom an evaluation is of, whom it left out, and what to doubt in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._suppression import HIDDEN
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import locate
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._weights import FEW, LEAST_CHANCE

# Past this share of the onsets, the guess at where intervals hold them can move a metric.
_MANY_STRADDLE = 0.1
# Intervals up to this share of the period take about 0.01 or less from an AUC, under a hazard that
# rises as t². Those as long as the period take 0.04, and a fifth of the calibration slope.
_LONG = 0.4
# A whole cohort always has some share of patients beyond its charts. This one suggests a mistake.
_MANY_BEYOND = 0.75


@dataclass(frozen=True)
class Attrition:
    """The numbers of patients and of charts, by what became of them, `at` some horizon."""

    at: str
    counts: pd.DataFrame
    further_notes: list[str]

    def notes(self, shown: pd.DataFrame) -> list[str]:
        """In words, from the `counts` as they may be `shown`."""

        def listed(column: str, rows: slice) -> str:
            counts = {k: _text(x) for k, x in shown[column].iloc[rows].items()}
            words = [f"{x} {name}" for name, x in counts.items() if x not in ("0", HIDDEN)]
            return ", ".join(words + [f"some counts {HIDDEN}"] * (HIDDEN in counts.values()))

        place = shown.index.get_loc("evaluated")
        patients, labeled = map(_text, shown.iloc[place])
        found, gone = listed("labeled", slice(place + 1, None)), listed("patients", slice(place))
        notes = [f"{self.at}: {patients} patients, of whom {labeled} are labeled: {found}."]
        return notes + [f"{self.at}, left out: {gone}."] * bool(gone) + self.further_notes


def _text(count: float | str) -> str:
    return count if isinstance(count, str) else f"{count:,.0f}"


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

    notes = _notes_on_intervals(metrics, at) + _notes_on_risks(metrics, at)
    if period.gaps is not None:
        unseen = period.records.labels.count(period.unseen.inside[own].sum(), cases)
        notes.insert(0, f"{at}, {unseen} of those cases are onsets expected after a last visit.")
    if metrics.ipcw.has_few:
        notes.append(
            f"{at}, the charts have fewer than {FEW} cases or controls, so the intervals are "
            "blank. Review more charts, or choose another horizon."
        )
        warn(notes[-1], DataWarning)
    return Attrition(at, table, notes)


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
    lower, upper = period.bounds
    length = (period.time - period.since.clip(min=0))[records.labeled]
    if (long := np.sum(straddling & (upper - lower > _LONG * length))) > many:
        raise DataError(
            f"{at}, {long:,} onsets lie in a long interval across an end of the period, so the "
            "charts do not tell whether they are cases. Give a longer period in times= or within=, "
            "or one that begins and ends at visits."
        )
    return [
        f"{at}, {records.labels.count(straddling.sum())} onsets lie in an interval across an end "
        "of the period. Each is shared between the two sides by their lengths."
    ]


def _notes_on_risks(metrics: HorizonMetrics, at: str) -> list[str]:
    kept = metrics.ipcw.kept
    count = partial(metrics.period.records.labels.count, of=kept.sum())
    notes = []
    for name, prediction in metrics.predictions.items():
        risk = prediction.risks.value[kept]
        if certain := np.sum((risk == 0) | (risk == 1)):
            omitted = f"{count(certain)} risks of 0 or 1, which the slope omits"
            notes.append(f"{at}, {name} gives {omitted}.")
        if prediction.extrapolated is not None and (n := np.sum(prediction.extrapolated[kept])):
            notes.append(f"{at}, {count(n)} of the risks from {name} are extrapolated.")
            if n > _MANY_BEYOND * len(risk):
                warn(f"{notes[-1]} Its predict_risk says why, for these patients.", DataWarning)
    return notes
