"""What a chart is worth in Neyman allocation: E[(ξ − control)² | cohort-wide data].

A patient's chart may show no onset, or one at any of a few times. Each has a chance, given the
surrogates, and an influence on β. The best control is the mean of that influence, and what is left
is its variance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.imputation._chart_model import (
    STRONG,
    THIRDS,
    WEAK,
    ChartModel,
    normal_scores,
)
from bayes_dcssl.frequentist.imputation._scores import (
    HypotheticalScores,
    as_matrix,
    onset_bounds,
)
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._logistic import PriorBlock, ridge_probabilities
from bayes_dcssl.numerics._whitening import LabeledRange

# A pilot has few onsets, so each coefficient is shrunk by a normal prior with this SD, for each SD
# of its column.
_BETA_SD = 0.7
# The pilot's baseline is flat beyond its own onsets, which would make some risks 0 or 1. Each is
# moved this far toward their mean.
_TO_THE_MEAN = 0.1
# The learned control is not the best one, and leaves about this share of what that would remove.
_UNLEARNED = 0.03


class ResidualVariance:
    """The variance of each patient's influence given their record, learned from some charts."""

    def __init__(self, sample: Sample, r: float) -> None:
        self._sample, self._r = sample, r
        records = sample.records
        self._covariates = LabeledRange(sample.covariates, records.labeled).winsorised()
        self._model = model = ChartModel(records, sample.auxiliary)
        since = [normal_scores(model.window.last - x.time, ~x.right) for x in model.codes]
        timing = []
        for own, code in zip(since, model.codes, strict=True):
            timing += [own, code.left * 1.0]
        self._blocks = [
            PriorBlock([~x.right * 1.0 for x in model.codes], STRONG),
            PriorBlock(timing, WEAK),
        ]
        if model.codes:
            self._blocks += model.counts(~model.codes[0].right, since[0])

    def __call__(self, charts: Ints, rows: Ints) -> Floats:
        """By patient of `rows` and by term. `charts` are places among the labeled."""
        sample, records = self._sample, self._sample.records
        labeled, outcome = records.labeled[charts], records.outcome[charts]
        weights = None if sample.weights is None else sample.weights[charts]
        own = self._covariates[labeled]
        precision = (self._covariates[records.labeled].std(axis=0) / _BETA_SD) ** 2
        solution = Solution(outcome, own, self._r, weights, precision=precision)

        both = np.concatenate([labeled, rows])
        covariates = self._covariates[both]
        entry = None if records.entry is None else records.entry[both]
        stratum = None if sample.stratum is None else sample.stratum[both]
        eta = (covariates - solution.centre) @ solution.coef
        guess = HypotheticalScores(
            solution, onset_bounds(solution), eta, Outcome(eta, eta, entry, stratum)
        )
        response = solution.response()
        mean = square = np.zeros(1)
        for chance, entries in self._possible_charts(guess, both, outcome):
            influence = response.of(as_matrix(entries, len(solution.axis)), covariates)
            weighted = (chance * guess.possible)[:, None] * influence
            mean = mean + weighted
            square = square + weighted * influence
        learned = (1 - _UNLEARNED) * bool(self._model.codes)
        return (square - learned * mean**2)[len(labeled) :].clip(min=0)

    def _possible_charts(
        self, guess: HypotheticalScores, rows: Ints, outcome: Outcome
    ) -> Iterator[tuple[Floats, Any]]:
        """What each chart may show, with its chance. The first of `rows` have an `outcome`."""
        window = self._model.window[rows]
        is_known = np.isin(self._sample.records.labeled, rows[: len(outcome)])
        first, last = guess.before(window.first), guess.before(window.last)
        by_first, by_last = guess.risk(first), guess.risk(last)
        unplaced = self._chance_of_onset(rows, outcome, by_last)
        yield 1 - unplaced, guess.right(last)

        # An onset is placed by the first code that the patient has, and otherwise by the model.
        for code in self._model.codes:
            for lag in np.quantile(self._model.lags(code, is_known), THIRDS):
                time = np.minimum(code.time[rows] - lag, window.last)
                placed = guess.onset_at(time, time <= window.first, guess.left(first), np.ones(1))
                yield unplaced / len(THIRDS) * ~code.right[rows], placed
            unplaced = unplaced * code.right[rows]
        early = np.divide(by_first, by_last, out=np.zeros(len(rows)), where=by_last > 0)
        yield unplaced * early, guess.left(first)
        for third in THIRDS:
            at = guess.at_risk(by_first + third * (by_last - by_first))
            yield unplaced * (1 - early) / len(THIRDS), guess.onset(at)

    def _chance_of_onset(self, rows: Ints, outcome: Outcome, modelled: Floats) -> Floats:
        """The model's chance, revised by the surrogates. The first of `rows` have an `outcome`."""
        risk = modelled + _TO_THE_MEAN * (np.mean(~outcome.right) - modelled)
        if not self._model.codes:
            return risk
        log_odds = np.log(risk / (1 - risk))
        blocks = [PriorBlock([x[rows] for x in each.columns], each.sd) for each in self._blocks]
        blocks.insert(1, PriorBlock([log_odds - log_odds.mean()], WEAK))
        charts = np.arange(len(outcome))
        return ridge_probabilities(
            blocks, charts, ~outcome.right * 1.0, np.ones(len(charts)), log_odds
        )
