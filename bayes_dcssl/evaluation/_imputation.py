"""Every patient's status in a period, imputed from the surrogates.

Three regressions follow each other: was there an onset by the last visit; if so, was it before the
period; if not, was it by the horizon.
"""

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.evaluation._period import Period, Status
from bayes_dcssl.frequentist.imputation._chart_model import STRONG, WEAK, ChartModel, normal_scores
from bayes_dcssl.numerics._logistic import PriorBlock, ridge_probabilities

# A code's distance from a time is measured in the typical lag, and in this multiple of it.
_LONG_LAG = 4.0
# The log odds of a share of follow-up are held to about ±4.
_LEAST_SHARE = 0.02
_LOGISTIC_SD = np.pi / np.sqrt(3)
# A time counts for at most this many typical distances from the middle, whatever its tail.
_MOST_DISTANCE = 4.0
# Enough patients for a median.
_SAMPLE = 2_000


def impute_status(
    period: Period, charted: Status, seen_past: float, ranks: list[Floats], auxiliary: Floats
) -> Status:
    """Everyone's expected status, by regressions on the `charted` status of the labeled."""
    records, rows = period.records, period.records.labeled
    model = ChartModel(records, auxiliary)
    window = model.window
    first = period.clock(window.first)
    last = np.minimum(period.clock(window.last), period.death)
    start = np.maximum(period.start, -period.time)
    codes = [_Code(period, model, surrogate) for surrogate in model.codes]
    coded = np.any([code.coded for code in codes], axis=0)

    # An unknown visit is infinite, and ranks as far beyond the others.
    far = 2 * np.max(np.abs([*(code.time for code in codes), period.time]))
    first, last = first.clip(-far, far), last.clip(-far, far)
    scores = [np.log(rank / (1 - rank)) / _LOGISTIC_SD for rank in ranks]
    scores += [_standardised(x) for x in (last - first, window.first.clip(0, far))]
    timing = [
        normal_scores(x, code.coded)
        for code in codes
        for x in (last - code.time, code.time - first)
    ]
    common = [
        PriorBlock([x for code in codes for x in (code.coded, code.left)], STRONG),
        PriorBlock(scores, WEAK),
        PriorBlock(timing + [x * coded for x in scores[: len(ranks)]], WEAK),
        *model.counts(coded, timing[0]),
    ]
    onsets = ~records.outcome.right * 1.0
    onset_in = onset = ridge_probabilities(common, rows, onsets, np.ones(len(rows)))
    if period.prevalent.any():
        near = PriorBlock([x for code in codes for x in code.around(period.opening)], STRONG)
        before = ridge_probabilities([*common, near], rows, period.prevalent, onsets)
        onset_in = onset * (1 - before)
    outlasts = last >= seen_past
    share = (-start / np.maximum(last - start, -start)).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    near = PriorBlock([x for code in codes for x in code.around(0.0)], STRONG)
    evenly = PriorBlock([np.log(share / (1 - share)) * ~coded], 1.0)
    asked = outlasts[rows]
    in_time = ridge_probabilities(
        [*common, near, evenly], rows, charted.case * asked, (onsets - period.prevalent) * asked
    )
    case = onset_in * np.where(outlasts, in_time, 1.0)
    present = last > period.opening
    case, later = case * present, (onset_in - case) * present

    when = (start + last.clip(max=0)) / 2
    for code in reversed(codes):
        when = np.where(code.coded, (code.time - code.lag).clip(max=0), when)
    if period.gaps is None:
        followed = outlasts | (period.death <= last)
        return Status(case, later + (1 - onset) * followed * present, when)
    gap = period.if_event_free(model)
    unseen = (1 - onset) * gap.case
    when = np.where(unseen > case, gap.onset, when)
    return Status(case + unseen, later + (1 - onset) * gap.control, when)


class _Code:
    """A surrogate on a period's clock, with its typical lag after the onset."""

    def __init__(self, period: Period, model: ChartModel, code: Outcome) -> None:
        self.coded, self.left = ~code.right, code.left
        self.time = period.clock(code.time)
        lags = model.lags(code, ~(period.records.outcome.left & code.left[period.records.labeled]))
        self.lag = np.median(lags)
        self._width = np.median(np.abs(lags))

    def around(self, time: Floats | float) -> list[Floats]:
        """Which side of a time the code is on, sharply and with allowance for the lag."""
        rows = np.flatnonzero(self.coded)
        apart = (self.time - time)[rows]
        widths = [self._width, _LONG_LAG * self._width] if self._width else []
        sides = np.zeros((1 + len(widths), len(self.coded)))
        sides[:, rows] = [np.where(apart > 0, 1.0, -1.0), *(np.tanh(apart / x) for x in widths)]
        return list(sides)


def _standardised(times: Floats) -> Floats:
    """On a standard scale, with outliers drawn in. It takes a tenth of the time that ranks do."""
    some = np.sort(times)[:: 1 + len(times) // _SAMPLE]
    middle = np.median(some)
    z = (times - middle) / (np.mean(np.abs(some - middle)) or 1.0)
    return z / np.sqrt(1 + (z / _MOST_DISTANCE) ** 2)
