"""Guesses at a patient's score, made without their chart.

Each feature is the score that the patient would have under some guess at the outcome: no onset,
onset at the surrogate's time, or onset drawn from the imputation model. Being a score, a feature
predicts the patient's influence on every estimate at once, coefficients and baseline alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special, stats

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.frequentist.imputation._chart_model import THIRDS, ChartModel
from bayes_dcssl.frequentist.imputation._copula import (
    CensoredRegression,
    relative_hazard,
    score_bounds,
    truncated_moments,
)
from bayes_dcssl.frequentist.imputation._scores import (
    HypotheticalScores,
    as_matrix,
    onset_bounds,
    scaled,
)
from bayes_dcssl.frequentist.npmle._solution import Solution

# A normal score that stands for infinity, with a density that is still a number.
_FAR = 30.0
# A code's normal score is held to this, so that a freak cannot steer a regression on it.
_MOST_SCORE = 4.0
# The normal score of a typical code is near minus this, and adding it centres the predictor.
_TYPICAL_SCORE = 1.0
# A predictor whose SD is below this varies by rounding alone.
_CONSTANT = 1e-6


@dataclass(frozen=True, eq=False)
class CohortData:
    """The data that every patient has.

    `design` is the outcome model's, and may be sparse. `fits` are the surrogates' own models, whose
    design is `covariates`. Both have a row for each of the `stretches`. The fits leave out the
    patients whose code was probably `missed`.
    """

    design: Any
    covariates: Floats
    fits: Sequence[Solution | None]
    charts: ChartModel
    stretches: Stretches
    missed: Mask


class Features:
    """The learned control's features, for the stretches of any patients of the cohort."""

    def __init__(
        self, solution: Solution, known: CohortData, labeled: Ints, weights: Floats
    ) -> None:
        self._solution, self._known, self._labeled = solution, known, labeled
        self._onset_bounds = onset_bounds(solution)
        self._for_mean, self._for_spread = _predictors(known)
        outcome, stretches = solution.outcome, solution.stretches

        # A labeled patient's features must not depend on their own chart.
        centred = solution.covariates - solution.centre
        own_pull = np.sum(centred * stretches.repeat(solution.dfbeta), axis=1)
        self._left_out_eta = eta = centred @ solution.coef - own_pull
        self._imputation = CensoredRegression.fit(
            score_bounds(solution, outcome, relative_hazard(eta), stretches),
            self._for_mean[labeled],
            self._for_spread[labeled],
            weights * outcome.counted,
        )

        # A patient who had the onset by entry has no score, but that is known only from a chart.
        self._uncoded_at_entry = known.charts.codes[0].counted
        self._is_counted = None
        if outcome.entry is not None:
            self._is_counted = _probit(outcome.counted, self._for_mean[labeled], weights)

        # For each surrogate: whether a code is a true onset, and by how long it typically follows.
        guess = HypotheticalScores(solution, self._onset_bounds, eta, outcome, stretches)
        self._code_models = []
        for surrogate in known.charts.codes:
            code = surrogate[labeled]
            evidence = self._evidence(labeled, code, guess)
            is_true = _probit(~outcome.right, evidence, weights * ~code.right)
            lags = known.charts.lags(surrogate, code.exact & outcome.exact)
            self._code_models.append((is_true, np.quantile(lags, THIRDS)))

    def _evidence(self, rows: Ints | slice, code: Outcome, guess: HypotheticalScores) -> Floats:
        """Predictors of whether a code is a true onset, first of all how likely one was by then."""
        stretches = self._known.stretches[rows]
        expected = guess.score(guess.after(stretches.repeat(code.time)))[stretches.at(code.time)]
        expected = expected.clip(-_MOST_SCORE, _MOST_SCORE) + _TYPICAL_SCORE
        return np.column_stack([expected, self._for_mean[rows]])

    def of_labeled(self) -> list[sparse.csr_array]:
        """The labeled patients' features, each from fits without that patient's chart."""
        return self._make(self._labeled, self._left_out_eta, left_out=True)

    def of_rows(self, rows: slice) -> list[sparse.csr_array]:
        """Some of the cohort's features, from the fits to all the charts."""
        known, coef = self._known, self._solution.coef
        eta = known.design[known.stretches.of(rows)] @ coef - self._solution.centre @ coef
        return self._make(rows, eta, left_out=False)

    def _make(self, rows: Ints | slice, eta: Floats, left_out: bool) -> list[sparse.csr_array]:
        solution, charts = self._solution, self._known.charts
        stretches = self._known.stretches[rows]
        repeat = stretches.repeat
        patients = charts.codes[0][rows]  # for their entries and strata
        guess = HypotheticalScores(solution, self._onset_bounds, eta, patients, stretches)
        window = repeat(charts.window[rows])
        first, last = guess.before(window.first), guess.before(window.last)
        no_onset, early = guess.right(last), guess.left(first)

        # The expected score under the imputation model: onset before, after or inside the window.
        predictors = self._for_mean[rows], self._for_spread[rows]
        mean, spread = map(repeat, self._imputation.predict(*predictors, left_out=left_out))
        by_first, by_last = (
            special.ndtr((guess.score(guess.within(x)) - mean) / spread) for x in (first, last)
        )
        inside = by_last - by_first
        imputed = scaled(early, by_first) + scaled(no_onset, 1 - by_last)
        for quantile in THIRDS:
            y = mean + spread * special.ndtri(by_first + quantile * inside)
            imputed += scaled(guess.onset(guess.at_score(y)), inside / len(THIRDS))

        features = [imputed, no_onset]
        for surrogate, (is_true, lags) in zip(charts.codes, self._code_models, strict=True):
            code = repeat(surrogate[rows])
            evidence = self._evidence(rows, surrogate[rows], guess)
            coded = ~code.right
            chance_true = coded * repeat(_chance(is_true, evidence, left_out))
            at_code = scaled(guess.left(guess.before(code.time)), code.left)
            at_code += scaled(guess.onset(guess.nearest(code.time)), coded & ~code.left)
            before_code = scaled(no_onset, -chance_true)
            share = chance_true / len(lags)
            for lag in lags:
                onset = code.time - lag
                prevalent = code.left | (onset <= window.first)
                before_code += guess.onset_at(onset, prevalent, early, share)
            features += [at_code, before_code, scaled(no_onset, coded)]

        if self._is_counted is not None:
            counted = _chance(self._is_counted, self._for_mean[rows], left_out)
            uncoded = repeat(self._uncoded_at_entry[rows])
            features[0] = scaled(imputed, repeat(counted))
            features[1:] = [scaled(each, uncoded) for each in features[1:]]
        if (missed := self._known.missed[rows]).any():
            features[1:] = [scaled(each, repeat(~missed)) for each in features[1:]]
        if not np.all(guess.possible):
            features = [scaled(entries, guess.possible) for entries in features]
        return [as_matrix(entries, len(solution.axis)) for entries in features]


def _probit(yes: Mask, predictors: Floats, weights: Floats) -> CensoredRegression:
    """A probit regression, as a censored one with unit spread that knows only the sign."""
    sides = np.where(yes, 0.0, -_FAR), np.where(yes, _FAR, 0.0)
    return CensoredRegression.fit(sides, predictors, predictors[:, :0], weights)


def _chance(probit: CensoredRegression, predictors: Floats, left_out: bool) -> Floats:
    return special.ndtr(probit.predict(predictors, predictors[:, :0], left_out=left_out)[0])


def _predictors(known: CohortData) -> tuple[Floats, Floats]:
    """The imputation model's predictors, for its mean and for its spread."""
    for_mean, for_spread = [], []
    for surrogate, fit in zip(known.charts.codes, known.fits, strict=True):
        for_mean += [surrogate.right, surrogate.left | ~surrogate.counted]
        if fit is not None:
            relative = relative_hazard(known.covariates @ fit.coef - fit.centre @ fit.coef)
            bounds = score_bounds(fit, surrogate, relative, known.stretches)
            mean, variance = truncated_moments(*bounds)
            for_mean.append(mean)
            for_spread.append(variance)
    for column in known.charts.auxiliary.T:
        # Counts and scores are skewed, so their ranks stand in for them.
        for_mean.append(special.ndtri(stats.rankdata(column) / (len(column) + 1)))

    def standardised(columns: list[Floats]) -> Floats:
        varying = [(c - c.mean()) / c.std() for c in columns if c.std() > _CONSTANT]
        return np.column_stack([np.ones(len(known.charts.auxiliary)), *varying])

    return standardised(for_mean), standardised(for_spread)
