"""Doubts about the reviewed onsets that arise when they are set beside the visits and the codes."""

import numpy as np

from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.columns._roles import Event, Interval
from bayes_dcssl.data.times._columns import TimeColumns

# If this many patients, and this share of those who arrived with a code, have no onset in their
# charts, something has more likely been lost than are all those codes false.
_FEW_PREVALENT, _NEARLY_ALL = 10, 0.8
# Onsets are heaped at the start if it has this share of them, and so many times as many as any
# other time since the start. A few prevalent cases do no harm.
_HEAP_SHARE, _HEAP_RATIO = 0.05, 2
# Nobody reviews every one of so many charts to find that a code is this many times too common.
_MANY_CHARTS, _TOO_COMMON = 1_000, 3


def question_charts(
    event: Event | None, is_marked: bool, records: Records, columns: TimeColumns
) -> None:
    """Ask about an outcome. It `is_marked` if a column says which charts were read."""
    if event is None:
        return
    name = event.lower if isinstance(event, Interval) else event
    name = name if isinstance(name, str) else name[0]
    if isinstance(event, str):
        _question_lost_prevalence(name, records, columns)
    else:
        _question_heap_at_start(name, records, columns)
    if not is_marked:
        _question_filled_blanks(name, records, columns)


def _among_all(records: Records, charts: Mask) -> Mask:
    return np.isin(np.arange(len(records.frame)), records.labeled[charts])


def _question_heap_at_start(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if prevalent cases were written as events at the start of their records."""
    outcome = records.outcome
    if outcome.left.any():
        return
    start = 0.0 if records.window is None else records.window.first[records.labeled]
    dated = outcome.exact & outcome.counted
    heap = dated & (outcome.upper == start)
    ties = np.unique((outcome.upper - start)[dated & ~heap], return_counts=True)[1].max(initial=0)
    if heap.sum() >= max(_HEAP_RATIO * ties + _FEW_PREVALENT, _HEAP_SHARE * dated.sum()):
        columns.question(
            name,
            _among_all(records, heap),
            "has far more onsets at the very start of a record than at any other time,",
            "If these patients had the disease by then, give them the status 'left', or make the "
            "start everyone's entry=.",
            "they are new onsets",
        )


def _question_filled_blanks(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if the charts that nobody read were filled in as having no onset."""
    ill = ~records.outcome.right
    if len(ill) < max(len(records.frame), _MANY_CHARTS) or not (records.surrogates and ill.any()):
        return
    coded = min((~code.right for code in records.surrogates.values()), key=np.sum)
    if coded.sum() > _TOO_COMMON * ill.sum() and coded[ill].mean() > (1 + coded.mean()) / 2:
        columns.question(
            name,
            coded & ~ill,
            "has an outcome for every patient, and no onset for most of those with a code,",
            "Leave it blank where a chart was not reviewed, or mark the reviewed with labeled=.",
            "every chart was read",
        )


def _question_lost_prevalence(name: str, records: Records, columns: TimeColumns) -> None:
    """Ask if a sheet's words for old onsets were blanked in a conversion to dates."""
    if records.outcome.left.any() or records.entry is not None:
        return
    for surrogate, code in records.surrogates.items():
        early = code.left[records.labeled]
        lost = early & records.outcome.right
        if lost.sum() >= max(_FEW_PREVALENT, _NEARLY_ALL * early.sum()):
            columns.question(
                name,
                _among_all(records, lost),
                f"has no onset before a first visit, nor any for those with {surrogate!r} then,",
                "If a conversion to dates blanked words for old onsets, give the column as it was "
                "written, with codes={'before first visit': 'left', 'none': 'right'}.",
                "those codes are all false",
            )
            return
