"""What each patient's chart would show, given their codes, visits and death.

The fitted model gives the odds before the codes are seen, and regressions on the charts say how the
codes change them. An error here costs precision, and never validity.
"""

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._histories import Histories
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist.imputation._chart_model import STRONG, WEAK, ChartModel, normal_scores
from bayes_dcssl.frequentist.multistate._likelihood import Likelihood, Observations, quadrature
from bayes_dcssl.frequentist.multistate._paths import Quadrature
from bayes_dcssl.frequentist.multistate._supervised import Estimate
from bayes_dcssl.numerics._logistic import PriorBlock, ridge_probabilities

# An imputation needs its integrals only to this accuracy, for this share of the patients.
_ACCURACY, _MOSTLY = 0.03, 0.8
# The model's log odds are held to the first as an offset, and to the second as a predictor. A chart
# that is all but impossible has an enormous score, so its chance must stay as small as it is.
_MOST_OFFSET, _MOST_ODDS = 30.0, 8.0
# For that reason, the codes' time has less weight if the model gives it under this share of the
# mean density between the visits, as for someone who long outlived a fatal disease.
_IMPLAUSIBLE = 0.1
# Patients whose paths are held at once.
CHUNK = 25_000


def histories_of(charts: ChartModel) -> Histories:
    """Everyone's history, as it would be with no onset by the last visit."""
    records = charts.records
    assert records.death is not None
    start = np.zeros(len(records.death)) if records.entry is None else records.entry
    first = start if records.window is None else np.maximum(records.window.first, start)
    end = np.maximum(records.vital_end, first)
    last = charts.window.last.clip(first, end)
    died = (records.death < np.inf) & (end > start)
    return Histories(start, first, last, np.full(len(end), np.inf), end, died)


class ImputedCharts:
    """Four charts that each patient might have, with their `chances`, (charts, patients).

    They show an onset before the first visit, between the visits, at the time that the codes
    suggest, and not at all. The rest of the chance is that of not being well at entry.
    """

    def __init__(self, charts: ChartModel, patients: EncodedRows, fit: Estimate) -> None:
        self._patients, self._fit = patients, fit
        self._well = well = histories_of(charts)
        self._labeled = charts.records.labeled
        self._coded = np.any([~code.right for code in charts.codes], axis=0)
        self._time, near = self._time_by_codes(charts)
        seen = self._observations(self._labeled)
        rule = quadrature(fit.problem.parameters, seen, fit.theta, _ACCURACY)
        nodes = np.quantile(rule.nodes.reshape(5, -1), _MOSTLY, axis=1, method="higher")
        self._nodes, self._power = nodes.clip(min=1), rule.power
        *logs, at_time = self._log_probabilities()
        with np.errstate(divide="ignore", invalid="ignore"):
            density = at_time + np.log((well.lower - well.first) / _IMPLAUSIBLE) - logs[1]
        near *= np.exp(np.fmin(density, 0))
        counted, onset, early = self._regressions(charts, logs[0], logs[1], logs[2])
        later = onset * (1 - early)
        shares = [onset * early, later * (1 - near), later * near, 1 - onset]
        self.chances = np.array(shares) * counted * well.counted

    @property
    def expected_events(self) -> Floats:
        """Each patient's onsets and deaths, which are about their share of the information."""
        return self.chances[:3].sum(axis=0) + self._well.died * self.chances.sum(axis=0)

    def likelihood(self, rows: Ints, *, possible_only: bool = False) -> tuple[Likelihood, Floats]:
        """The likelihood of some patients' four charts and then their condition, with weights."""
        chances = self.chances[:, rows]
        weights = np.append(chances, -chances.sum(axis=0))
        kept = np.flatnonzero((weights != 0) | (not possible_only))
        return self._of(rows, kept), weights[kept]

    def _of(self, rows: Ints, kept: Ints) -> Likelihood:
        rule = Quadrature(self._nodes.repeat(len(rows))[kept], self._power)
        return Likelihood(self._fit.problem.parameters, self._observations(rows)[kept], rule)

    def _observations(self, rows: Ints) -> Observations:
        well, time, patients = self._well[rows], self._time[rows], self._patients[rows]
        bounds = [(well.start, well.first), (well.first, well.lower), (time, time)]
        each = [*(well.with_onset(*x) for x in bounds), well, well.until_first()]
        return Observations.of(each, self._fit.problem.columns(patients), patients.stratum)

    def _time_by_codes(self, charts: ChartModel) -> tuple[Floats, Floats]:
        """The onset that the codes suggest, and its weight against the middle of the visits."""
        well, own, rows = self._well, self._fit.problem.histories, self._labeled
        between = own.ill & (own.upper > own.first)
        middle = (well.first + well.lower) / 2
        total, count = np.zeros(1), np.zeros(1)
        for code in charts.codes:
            lag = np.median(charts.lags(code, between & ~code.left[rows]))
            total = total + ~code.right * (code.time - lag)
            count = count + ~code.right
        time = np.where(self._coded, total / count.clip(min=1), middle).clip(well.first, well.lower)
        onset = (np.maximum(own.lower, own.first) + np.minimum(own.upper, own.end)) / 2
        x, y = (time - middle)[rows] * between, onset - middle[rows]
        return time, self._coded * np.clip(x @ y / max(x @ x, TINY), 0, 1)

    def _regressions(
        self, charts: ChartModel, early: Floats, later: Floats, none: Floats
    ) -> tuple[Floats | float, Floats, Floats]:
        """The chances of being well at entry; if so, of an onset; if so, of its being early."""
        well, own, coded = self._well, self._fit.problem.histories, self._coded
        timing = [
            normal_scores(x, ~code.right)
            for code in charts.codes
            for x in (well.lower - code.time, code.time - well.first)
        ]
        statuses = [x for code in charts.codes for x in (~code.right, code.left | ~code.counted)]
        length = normal_scores(well.lower - well.first)
        common = [PriorBlock(statuses, STRONG), PriorBlock([length, length * coded], WEAK)]
        common += [PriorBlock(timing, STRONG / 3), *charts.counts(coded, timing[0])]

        def chance(yes: Mask, among: Mask, odds: Floats) -> Floats:
            offset, held = (odds.clip(-x, x) for x in (_MOST_OFFSET, _MOST_ODDS))
            slopes = PriorBlock([held - held.mean(), (held - held.mean()) * coded], WEAK)
            blocks = [*common, slopes]
            trials = among * np.isfinite(odds[self._labeled]) * 1.0
            fitted = ridge_probabilities(blocks, self._labeled, yes * trials, trials, offset)
            return np.where(np.isfinite(odds), fitted, odds > 0)

        with np.errstate(invalid="ignore"):
            odds = np.nan_to_num(early - later, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        counted: Floats | float = 1.0
        if not own.counted.all():
            counted = chance(own.counted, well.counted[self._labeled], np.zeros(len(well)))
        onset = chance(own.ill, own.counted, np.logaddexp(early, later) - none)
        return counted, onset, chance(own.upper <= own.first, own.ill, odds)

    def _log_probabilities(self) -> Floats:
        """The model's log-probabilities of an onset: early, later, none, and at the codes' time."""
        well = self._well
        parts = []
        for rows in np.array_split(np.arange(len(well)), 1 + len(well) // CHUNK):
            wanted = np.arange(5 * len(rows)).reshape(5, -1)[[0, 1, 3, 2]].ravel()
            parts.append(self._of(rows, wanted).log_probabilities(self._fit.theta).reshape(4, -1))
        out = np.hstack(parts)
        out[0, well.first == well.start] = out[1, well.lower == well.first] = -np.inf
        return out
