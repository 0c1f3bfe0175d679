"""The scores that patients would have under hypothetical outcomes."""

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.learned._imputation import normal_score, relative_hazard, survival
from bayes_dcssl.frequentist.npmle._solution import Solution, score_matrix
from bayes_dcssl.transformation import G, G_inverse

# A score for each patient, as a list of (support points, values).
Entries = list[tuple[Ints, Floats]]

# A score grows with the cumulative hazard, which is exponential in the covariates. Only one patient
# in twenty outlives this much, so guesses stop here, and no one patient can set a feature's mean.
_MOST_HAZARD = 3.0
# Past this normal score, the chance of surviving is lost to rounding.
_MOST_SCORE = 7.0
# Without an exact or bounded onset to go by, a guess spans this share of the support.
_VAGUE_WIDTH = 1 / 4
# An onset that the model finds impossible gets this hazard, so that its odds stay finite.
_LEAST_HAZARD = 1e-100


def onset_bounds(solution: Solution) -> tuple[Ints, Ints]:
    """For an onset at each support point, the support points that a review would put around it.

    Reviews that give exact times pin every jump they support, and reviews that give intervals pin
    only the rise over a typical interval. A finer guess than that would be mostly noise.
    """
    outcome, times = solution.outcome, solution.times
    inside = outcome.exact | outcome.interval
    widths = (
        (outcome.upper - outcome.lower)[inside] if inside.any() else np.ptp(times) * _VAGUE_WIDTH
    )
    if width := np.median(widths):
        below = np.searchsorted(times, times - width / 2) - 1
        return below, np.searchsorted(times, times + width / 2, side="right") - 1
    pinned = np.searchsorted(times, np.unique(outcome.upper[outcome.exact]))
    above = pinned[_nearest(times[pinned], times)]
    return above - 1, above


class Guesses:
    """For patients with linear predictors `eta`. Support point −1 is before the first."""

    def __init__(self, solution: Solution, onset_bounds: tuple[Ints, Ints], eta: Floats) -> None:
        self._solution, self._onset_bounds, self._r = solution, onset_bounds, solution.r
        self._relative = relative_hazard(eta)
        self._cumulative = np.append(np.exp(solution.h), 0.0)

    def before(self, time: Floats) -> Ints:
        return np.searchsorted(self._solution.times, time, side="right") - 1

    def after(self, time: Floats) -> Ints:
        return np.searchsorted(self._solution.times[:-1], time)

    def nearest(self, time: Floats) -> Ints:
        """Where to put an onset, so that each step of h stands for the middle of its stretch."""
        return _nearest(self._solution.times, time)

    def score(self, index: Ints) -> Floats:
        """The normal score of the risk by these support points."""
        return normal_score(survival(self._solution, index, self._relative))

    def at_score(self, y: Floats) -> Ints:
        """The support point of an onset with the normal score y."""
        hazard = -np.log(special.ndtr(-y.clip(-_MOST_SCORE, _MOST_SCORE)))
        v = G_inverse(np.minimum(hazard, MAX_EXPONENT / 2 / max(self._r, 1)), self._r)
        return np.searchsorted(self._cumulative[:-2], v / self._relative)

    def right(self, index: Ints) -> Entries:
        return [(index.clip(min=0), -self._hazard(index, self._held(index))[1])]

    def left(self, index: Ints) -> Entries:
        index = index.clip(min=0)
        hazard, rate = self._hazard(index, self._relative)
        return [(index, rate * _odds(hazard))]

    def onset(self, index: Ints) -> Entries:
        below, above = (bound[index] for bound in self._onset_bounds)
        relative = self._held(below)
        spent, rate_below = self._hazard(below, relative)
        hazard, rate_above = self._hazard(above, relative)
        odds = _odds(hazard - spent)
        return [(above, rate_above * odds), (below.clip(min=0), -rate_below * (1 + odds))]

    def _held(self, index: Ints) -> Floats:
        """The relative hazards, lowered where surviving to these support points is unlikely."""
        with np.errstate(divide="ignore", over="ignore"):
            most = G_inverse(np.array(_MOST_HAZARD), self._r) / self._cumulative[index]
        return np.minimum(self._relative, most)

    def _hazard(self, index: Ints, relative: Floats) -> tuple[Floats, Floats]:
        """G(V) and its derivative in log V."""
        v = self._cumulative[index] * relative
        return G(v, self._r), v / (1 + self._r * v)


def scaled(entries: Entries, factor: Floats) -> Entries:
    return [(index, value * factor) for index, value in entries]


def as_matrix(entries: Entries, n_support: int) -> sparse.csr_array:
    index, value = zip(*entries, strict=True)
    return score_matrix(np.stack(index, axis=1), np.stack(value, axis=1), n_support)


def _nearest(sorted_times: Floats, times: Floats) -> Ints:
    return np.searchsorted((sorted_times[1:] + sorted_times[:-1]) / 2, times)


def _odds(hazard: Floats) -> Floats:
    """The odds of surviving a cumulative hazard."""
    return 1 / np.expm1(hazard.clip(_LEAST_HAZARD, MAX_EXPONENT))
