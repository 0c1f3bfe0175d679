"""Whether an onset changes when a record ends, and when it would otherwise have ended.

A fit does not mind if patients leave, or stay, because of their onset. But their last visit is then
not the time at which they would have been censored, and nothing may use it as that.
"""

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome, rows_by
from bayes_dcssl.data._window import Window

# The log-rank statistic passes this once in 200 cohorts by chance. A false alarm costs little.
_CLEARLY = 2.8
# Patients are compared within at most so many quantiles of each predictor, in cells of this size.
_MOST_QUANTILES, _LEAST_CELL = 4, 50
# These show any dependence that matters, and more would only make the test slow.
_MOST_PATIENTS = 20_000


def onset_moves_last_visit(outcome: Outcome, window: Window, lost: Mask, risk: Floats) -> bool:
    """The log-rank test of the end of a record, after an onset against before one.

    It is on the time since the first visit, among patients who are alike in that visit and in
    their `risk`. A record that is not `lost` ends for a reason that is known, such as death.
    """
    some = slice(None, None, 1 + len(outcome) // _MOST_PATIENTS)
    outcome, window, lost = outcome[some], window[some], lost[some]
    length, onset = window.last - window.first, _time_to_onset(outcome, window)
    excess = variance = 0.0
    for rows in _cells(window.first, risk[some]):
        ill, ends = rows[~outcome.right[rows]], rows[lost[rows]]
        times, count = np.unique(length[ends], return_counts=True)
        at_risk = len(rows) - np.searchsorted(np.sort(length[rows]), times)
        begun = np.searchsorted(np.sort(onset[ill]), times, "right")
        share = (begun - np.searchsorted(np.sort(length[ill]), times)) / at_risk
        excess += np.sum(~outcome.right[ends]) - count @ share
        variance += count @ (share * (1 - share) * (at_risk - count) / np.maximum(at_risk - 1, 1))
    return bool(abs(excess) > _CLEARLY * np.sqrt(max(variance, 1.0)))


def window_without_onsets(
    outcome: Outcome, window: Window, risk: Floats, rng: np.random.Generator
) -> Window:
    """The window, with a last visit drawn for each patient who had the onset.

    It comes from the reverse Kaplan-Meier curve of like patients, given that it is after the onset.
    """
    onset = _time_to_onset(outcome, window)
    last = window.last.copy()
    length = np.where(outcome.right, window.last - window.first, onset)
    for rows in _cells(window.first, risk):
        ill = rows[~outcome.right[rows]]
        times, count = np.unique(length[rows[outcome.right[rows]]], return_counts=True)
        at_risk = len(rows) - np.searchsorted(np.sort(length[rows]), times)
        hazard = np.cumsum(-np.log(np.maximum(1 - count / at_risk, TINY)))
        spent = np.append(0.0, hazard)[np.searchsorted(times, onset[ill])]
        drawn = np.searchsorted(hazard, spent + rng.exponential(size=len(ill)))
        longest = (window.last - window.first)[rows].max(initial=0)
        follow_up = np.append(times, longest)[drawn]
        last[ill] = np.maximum(window.first[ill] + follow_up, outcome.upper[ill])
    return Window(window.first, last)


def _time_to_onset(outcome: Outcome, window: Window) -> Floats:
    """From the first visit to the middle of the onset's bounds within the window."""
    lower, upper = (x.clip(window.first, window.last) for x in (outcome.lower, outcome.upper))
    return (lower + upper) / 2 - window.first


def _cells(*predictors: Floats) -> list[Ints]:
    """The rows in each cell of a cross of the predictors' quantiles."""
    n = len(predictors[0])
    count = int(np.clip((n / _LEAST_CELL) ** (1 / len(predictors)), 1, _MOST_QUANTILES))
    cell = np.zeros(n, dtype=np.int64)
    for x in predictors:
        cell = count * cell + np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    return rows_by(cell)
