"""How much a chart could surprise the estimator: E[(ξ − control)² | cohort-wide data].

A patient's chart may show no onset, or one at any of a few times. Each has a chance, given the
surrogates, and an influence on β. The best control is the mean of that influence, and what is left
is its variance.
"""

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.imputation._chart_model import about_a_count, normal_scores
from bayes_dcssl.frequentist.imputation._scores import (
    Entries,
    HypotheticalScores,
    as_matrix,
    onset_bounds,
)
from bayes_dcssl.frequentist.learned._features import guess_window
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._logistic import PriorBlock, ridge_probabilities
from bayes_dcssl.numerics._whitening import LabeledRange

# A pilot has few onsets, so each coefficient is shrunk by a normal prior with this SD, for each SD
# of its column.
_BETA_SD = 0.7
# The middles of three equally likely thirds.
_THIRDS = (1 / 6, 1 / 2, 5 / 6)
# First guesses at the size of coefficients, in log odds: for a code, and for all else.
_STRONG, _WEAK = 3.0, 0.3
# The pilot's baseline is flat beyond its own onsets, which would make some risks 0 or 1. Each is
# moved this far toward their mean.
_TO_THE_MEAN = 0.1
# The learned control is not the best one, and leaves about this share of what that would remove.
_UNLEARNED = 0.03


class ResidualVariance:
    """Learns from some of a sample's charts, and speaks of any patients."""

    def __init__(self, sample: Sample, r: float) -> None:
        self._sample, self._r, records = sample, r, sample.records
        self._covariates = LabeledRange(sample.covariates, records.labeled).winsorised()
        self._window = records.window or _likely_window(sample)
        self._codes = list(records.surrogates.values())
        self._columns: list[list[Floats]] = [[], []]
        for code in self._codes:
            since_code = normal_scores(self._window.last - code.time, ~code.right)
            self._columns[0].append(~code.right * 1.0)
            self._columns[1] += [since_code, code.left * 1.0]
        if self._codes:
            coded, since_code = ~self._codes[0].right, self._columns[1][0]
            self._columns += [about_a_count(x, coded, since_code) for x in sample.auxiliary.T]

    def __call__(self, charts: Ints, rows: Ints) -> Floats:
        """By patient of `rows` and by term. `charts` are places among the labeled."""
        sample, records = self._sample, self._sample.records
        labeled, outcome = records.labeled[charts], records.outcome[charts]
        weights = None if sample.weights is None else sample.weights[charts]
        own = self._covariates[labeled]
        precision = (self._covariates[records.labeled].std(axis=0) / _BETA_SD) ** 2
        solution = Solution(outcome, own, self._r, weights, precision=precision)

        both = np.concatenate([labeled, rows])
        covariates, window = self._covariates[both], self._window[both]
        entry = None if records.entry is None else records.entry[both]
        stratum = None if sample.stratum is None else sample.stratum[both]
        eta = (covariates - solution.centre) @ solution.coef
        guess = HypotheticalScores(
            solution, onset_bounds(solution), eta, Outcome(eta, eta, entry, stratum)
        )
        first, last = guess.before(window.first), guess.before(window.last)
        by_first, by_last = guess.risk(first), guess.risk(last)
        onset = self._chance_of_onset(both, outcome, by_last)

        early = np.divide(by_first, by_last, out=np.zeros(len(both)), where=by_last > 0)
        unplaced, outcomes = onset, [(1 - onset, guess.right(last))]
        for code in self._codes:
            mine, theirs = code[both], code[labeled]
            paired = ~(theirs.right | outcome.right)
            lags = (theirs.time - outcome.time)[paired] if paired.any() else np.zeros(1)
            for lag in np.quantile(lags, _THIRDS):
                time, share = np.minimum(mine.time - lag, window.last), unplaced / len(_THIRDS)
                prevalent = time <= window.first
                placed = _either(prevalent, guess.left(first), guess.onset(guess.nearest(time)))
                outcomes.append((share * ~mine.right, placed))
            unplaced = unplaced * mine.right
        outcomes.append((unplaced * early, guess.left(first)))
        for third in _THIRDS:
            at = guess.at_risk(by_first + third * (by_last - by_first))
            outcomes.append((unplaced * (1 - early) / len(_THIRDS), guess.onset(at)))

        response, mean, square = solution.response(), np.zeros(1), np.zeros(1)
        for chance, entries in outcomes:
            influence = response.of(as_matrix(entries, len(solution.axis)), covariates)
            weighted = (chance * guess.possible)[:, None] * influence
            mean, square = mean + weighted, square + weighted * influence
        learned = (1 - _UNLEARNED) * bool(self._codes)
        return (square - learned * mean**2)[len(labeled) :].clip(min=0)

    def _chance_of_onset(self, rows: Ints, outcome: Outcome, modelled: Floats) -> Floats:
        """The model's chance, revised by the surrogates. The first of `rows` have an `outcome`."""
        risk = modelled + _TO_THE_MEAN * (np.mean(~outcome.right) - modelled)
        if not self._codes:
            return risk
        log_odds, (codes, *others) = np.log(risk / (1 - risk)), self._columns
        blocks = [
            PriorBlock([x[rows] for x in codes], _STRONG),
            PriorBlock([log_odds - log_odds.mean()], _WEAK),
        ]
        blocks += [PriorBlock([x[rows] for x in columns], _WEAK) for columns in others]
        charts = np.arange(len(outcome))
        return ridge_probabilities(
            blocks, charts, ~outcome.right * 1.0, np.ones(len(charts)), log_odds
        )


def _either(condition: Floats, one: Entries, other: Entries) -> Entries:
    return [(k, x * condition) for k, x in one] + [(k, x * ~condition) for k, x in other]


def _likely_window(sample: Sample) -> Window:
    records = sample.records
    if records.surrogates:
        return guess_window(list(records.surrogates.values()))
    # With nothing known of anyone's visits, they are taken to be typical of the charts.
    outcome, n = records.outcome, len(records.frame)
    first = np.median(outcome.time[outcome.left]) if outcome.left.any() else -np.inf
    last = np.median(outcome.time[outcome.right]) if outcome.right.any() else np.inf
    return Window(np.full(n, first), np.full(n, max(first, last)))
