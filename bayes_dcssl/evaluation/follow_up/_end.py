"""Where the end of each patient's follow-up is known from."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Records
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.times._roundoff import same, typical
from bayes_dcssl.evaluation._period import PAST, Period
from bayes_dcssl.frequentist.checks._last_visit import onset_moves_last_visit


@dataclass(frozen=True)
class FollowUp:
    """Each patient's follow-up, until `end`, where they are `lost` or something else stops it.

    `weights` is 0 for those whose end is not known. `from_charts` is whether only the labeled have
    one. A record that reaches `seen_past` outlasts the horizon.
    """

    end: Floats
    lost: Mask
    weights: Floats
    from_charts: bool
    seen_past: float

    @classmethod
    def of(
        cls, period: Period, probability: Floats, risk: Floats, *, surrogates: bool
    ) -> "FollowUp":
        """From the window if it marks the end, else from a surrogate that does, else the charts.

        If an onset changes when a record ends, only the charts tell whose was lost while at risk.
        Where a model fills the gaps after the last visits, the end is that of the record of deaths.
        """
        records, window = period.records, period.records.window
        outcome, labeled = records.outcome, records.labeled
        weights = np.zeros(len(period))
        weights[labeled] = 1 / probability
        all_labeled = len(labeled) == len(period)
        everyone = weights if all_labeled else np.ones(len(period))
        if period.gaps is not None:
            end, lost = period.clock(records.vital_end), period.death == np.inf
            return cls(end, lost, everyone, all_labeled, 0.0)
        if window is not None and _marks_the_end(records, window.last):
            end = period.clock(window.last)
            lost = period.death > end
            if not onset_moves_last_visit(outcome, window[labeled], lost[labeled], risk[labeled]):
                return cls(end, lost, everyone, all_labeled, 0.0)
            surrogates = False
        if surrogates:
            for code in records.surrogates.values():
                if _agree(outcome, code[labeled]) and not _onset_ends_it(period, code, risk):
                    end = period.clock(code.time)
                    return _until_onset(period, end, code.right, everyone, from_charts=False)
        end, right = np.zeros(len(period)), np.zeros(len(period), dtype=bool)
        lower, upper = period.bounds
        inside = (upper > period.opening[labeled]) & (upper <= 0)
        end[labeled] = np.where(outcome.right, lower, np.where(inside, period.onset, upper))
        right[labeled] = outcome.right
        return _until_onset(period, end, right, weights, from_charts=True)


def _until_onset(
    period: Period, end: Floats, right: Mask, weights: Floats, from_charts: bool
) -> FollowUp:
    """Records that stop at an onset.

    As is usual, one that is censored at the horizon does not outlast it, unless that is the rule:
    then the study ended there.
    """
    lost = right & (period.death > end)
    weights = weights * (end > period.opening)
    closed = weights @ (lost & (end == 0)) > weights @ (end > 0)
    return FollowUp(end, lost, weights, from_charts, 0.0 if closed else PAST)


def _marks_the_end(records: Records, last: Floats) -> bool:
    """Whether the last visit is where an event-free record ends."""
    outcome = records.outcome
    return bool(same(outcome.time, last[records.labeled], typical(last))[outcome.right].all())


def _agree(outcome: Outcome, code: Outcome) -> bool:
    both = outcome.right & code.right
    return bool(both.any() and same(outcome.lower, code.lower, typical(code.time))[both].all())


def _onset_ends_it(period: Period, code: Outcome, risk: Floats) -> bool:
    """Whether, before any code, an onset changes when a record ends."""
    rows, outcome = period.records.labeled, period.records.outcome
    last = code.time[rows]
    lost = (code.right & (period.death > period.clock(code.time)))[rows]
    later = outcome.lower > last
    seen = Outcome(np.minimum(outcome.lower, last), np.where(later, np.inf, outcome.upper))
    window = Window(np.minimum(period.since[rows].clip(min=0), last), last)
    return onset_moves_last_visit(seen, window, lost, risk[rows])
