"""A patient's onset given their codes, and the score that each possible chart would give."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._arrays import MAX_EXPONENT, Floats, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Episodes
from bayes_dcssl.frequentist._likelihood import Axis
from bayes_dcssl.frequentist._npmle import Solution, score_matrix
from bayes_dcssl.numerics._newton import maximise
from bayes_dcssl.transformation import G, G_inverse

# The middles of three equally likely thirds. Each further point costs a pass over the cohort.
THIRDS = (1 / 6, 1 / 2, 5 / 6)

# Chances are kept this far from 0 and 1, which holds normal scores within about 7.
_TAIL = 1e-12
# The predictors are standardised and Y has unit variance, so coefficients much above 1 are absurd.
_PRIOR_PRECISION = 2.0
# A linear predictor beyond this means certainty either way, and its products must not overflow.
_MOST_ETA = 30.0
# Bounds on Y that meet, as both do in a tail, are parted by this so that their chance is positive.
_LEAST_WIDTH = 1e-4
# The spread of Y, from a perfect surrogate's to twenty times that of no knowledge, as a logarithm.
_LOG_SPREADS = (-10.0, 3.0)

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
# A rise by a smaller share than this is one that the solver has all but removed. No onset is there.
_LEAST_RISE = 1e-9


# --- A model for a patient's onset given everything that the cohort records about them.
#
# Onset is put on the normal scale, Y = Φ⁻¹(F(T | Z)), where the covariates no longer matter. Y is
# then normal given the predictors, with a mean and a log spread that are linear in them: a censored
# regression, which is exact under a Gaussian copula and is useful far from one.


def relative_hazard(eta: Floats) -> Floats:
    return np.exp(eta.clip(-_MOST_ETA, _MOST_ETA))


def normal_score(hazard: Floats) -> Floats:
    """The normal quantile of the risk under a cumulative hazard."""
    return -special.ndtri(np.exp(-hazard.clip(min=0)).clip(_TAIL, 1 - _TAIL))


def score_bounds(
    solution: Solution, outcome: Outcome, relative: Floats, episodes: Episodes
) -> tuple[Floats, Floats]:
    """Bounds on Y under `solution`, given no onset by entry. An exact time spans its jump."""
    axis, strata = solution.axis, outcome.stratum
    upper = axis.before(outcome.time, strata)
    lower = np.where(outcome.exact & (upper == axis.first(strata)), -1, upper - outcome.exact)
    interval = outcome[outcome.interval]
    lower[outcome.interval] = axis.before(interval.lower, interval.stratum)
    lower[outcome.left | (upper < 0)] = -1
    entry = np.array(-1) if outcome.entry is None else axis.before(outcome.entry, strata)
    if episodes:
        path = solution.along(episodes, strata, relative)
        spent, before, after = (
            path.at(solution.cumulative[x]) for x in np.broadcast_arrays(entry, lower, upper)
        )
    else:
        spent, before, after = (solution.hazard(x, relative) for x in (entry, lower, upper))
    after = np.where(axis.is_finite(outcome.upper, strata), after, np.inf)
    low = normal_score(before - spent)
    return low, np.maximum(normal_score(after - spent), low + _LEAST_WIDTH)


def truncated_moments(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of a standard normal between two bounds."""
    _, a, b = _hazards(lower, upper)
    mean = a - b
    return mean, (1 + lower * a - upper * b - mean**2).clip(0, 1)


@dataclass(frozen=True)
class CensoredRegression:
    """A censored normal regression's coefficients, and those without each labeled patient."""

    coef: Floats
    left_out: Floats

    @classmethod
    def fit(
        cls, bounds: tuple[Floats, Floats], for_mean: Floats, for_spread: Floats, weights: Floats
    ) -> "CensoredRegression":
        """Penalised maximum likelihood. Leaving a patient out is one Newton step away."""
        k = for_mean.shape[1]

        def pieces(theta: Floats) -> tuple[Floats, Floats, Floats]:
            mean, spread = for_mean @ theta[:k], np.exp(for_spread @ theta[k:])
            low, high = ((bound - mean) / spread for bound in bounds)
            log_chance, a, b = _hazards(low, high)
            m0, m1, m2, m3 = (a * low**j - b * high**j for j in range(4))
            scores = np.hstack([for_mean * (m0 / spread)[:, None], for_spread * m1[:, None]])
            # The negative Hessian in (mean, log spread).
            mm, ms, ss = (m0**2 - m1) / spread**2, (m0 + m0 * m1 - m2) / spread, m1 + m1**2 - m3
            cross = (for_mean.T * (weights * ms)) @ for_spread
            information = np.block(
                [
                    [(for_mean.T * (weights * mm)) @ for_mean, cross],
                    [cross.T, (for_spread.T * (weights * ss)) @ for_spread],
                ]
            )
            return weights @ log_chance, scores * weights[:, None], information

        def objective(theta: Floats) -> tuple[float, Floats, Floats]:
            value, scores, information = pieces(theta)
            return (
                float(value - _PRIOR_PRECISION * theta @ theta / 2),
                scores.sum(axis=0) - _PRIOR_PRECISION * theta,
                information + _PRIOR_PRECISION * np.eye(len(theta)),
            )

        # Converged or not, the result is only a predictor: it can cost precision, never validity.
        start = np.zeros(k + for_spread.shape[1])
        theta, covariance, _ = maximise(objective, start, _PRIOR_PRECISION)
        return cls(theta, theta - pieces(theta)[1] @ covariance)

    def predict(
        self, for_mean: Floats, for_spread: Floats, *, left_out: Ints | None
    ) -> tuple[Floats, Floats]:
        """The mean and spread of Y, for each row perhaps without a chart that is `left_out`."""
        coef = self.coef if left_out is None else self.left_out[left_out]
        k = for_mean.shape[1]
        mean = np.einsum("...k,...k->...", for_mean, coef[..., :k])
        log_spread = np.einsum("...k,...k->...", for_spread, coef[..., k:])
        return mean, np.exp(log_spread.clip(*_LOG_SPREADS))


def _hazards(lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
    """log P(lower < Y < upper), and the normal density at each bound over that probability."""
    flip = lower + upper > 0
    top = special.log_ndtr(np.where(flip, -lower, upper))
    log_chance = top + np.log(-np.expm1(special.log_ndtr(np.where(flip, -upper, lower)) - top))
    log_constant = log_chance + np.log(2 * np.pi) / 2
    return (
        log_chance,
        np.exp(-(lower**2) / 2 - log_constant),
        np.exp(-(upper**2) / 2 - log_constant),
    )


# --- The scores that patients would have under hypothetical outcomes.


def onset_bounds(solution: Solution) -> tuple[Ints, Ints]:
    """For an onset at each support point, the support points that a review would put around it.

    Reviews that give exact times pin every jump they support, and reviews that give intervals pin
    only the rise over a typical interval. A finer guess than that would be mostly noise.
    """
    outcome, axis = solution.outcome, solution.axis
    times, strata = axis.times, None if outcome.stratum is None else axis.stratum
    inside = outcome.exact | outcome.interval
    if inside.any():
        width = np.median((outcome.upper - outcome.lower)[inside])
    else:
        width = np.ptp(times) * _VAGUE_WIDTH
    if width:
        below = axis.before(np.nextafter(times - width / 2, -np.inf), strata)
        return below, axis.before(times + width / 2, strata)
    exact = outcome[outcome.exact]
    has_exact = np.isin(axis.stratum, 0 if exact.stratum is None else exact.stratum)
    pinned = np.union1d(axis.before(exact.upper, exact.stratum), np.flatnonzero(~has_exact))
    above = pinned[_nearest(axis[pinned], times, strata)]
    return np.where(axis.is_first[above], -1, above - 1), above


class HypotheticalScores:
    """The scores of guessed outcomes, given `eta`, and the entries and strata of `patients`.

    Support point −1 is before the first. A guess that ends by a patient's entry has no score.

    With `episodes`, `eta` and every other argument and result are by episode. Each then has its
    part of the patient's score, and a guess that is past its stop has outlasted it.
    """

    def __init__(
        self,
        solution: Solution,
        onset_bounds: tuple[Ints, Ints],
        eta: Floats,
        patients: Outcome,
        episodes: Episodes = Episodes(),  # noqa: B008, it is immutable
    ) -> None:
        self._solution, self._onset_bounds, self._r = solution, onset_bounds, solution.r
        self._axis, self._strata = solution.axis, episodes.repeat(patients.stratum)
        self._first, self._last = self._axis.first(self._strata), self._axis.last(self._strata)
        self._relative = relative_hazard(eta)
        self._cumulative = solution.cumulative
        entry = episodes.split(patients).entry
        self._entry = None if entry is None else self.before(entry)
        self._spent = solution.hazard_by(entry, self._strata, self._relative)
        self._exit = self.before(episodes.stop) if episodes else None
        if episodes:
            accrued = solution.along(episodes, patients.stratum, self._relative).accrued
            since_entry = (accrued - episodes.repeat(self._spent[episodes.first])).clip(min=0)
            self._spent = self._spent - since_entry

    @property
    def possible(self) -> Floats:
        """Whether each patient's stratum has any support."""
        return np.diff(self._axis.edges)[0 if self._strata is None else self._strata] > 0

    def before(self, time: Floats) -> Ints:
        return self._axis.before(time, self._strata)

    def within(self, index: Ints) -> Ints:
        """The nearest support point that is in each episode, or at its start."""
        return index if self._exit is None else index.clip(self._entry, self._exit)

    def after(self, time: Floats) -> Ints:
        return np.minimum(self._axis.search(self._axis.times, time, self._strata), self._last)

    def nearest(self, time: Floats) -> Ints:
        """Where to put an onset, so that each step of h stands for the middle of its stretch."""
        return _nearest(self._axis, time, self._strata)

    def score(self, index: Ints) -> Floats:
        """The normal score of the risk by these support points."""
        return normal_score(self._solution.hazard(index, self._relative) - self._spent)

    def at_score(self, y: Floats) -> Ints:
        """The support point of an onset with the normal score y."""
        return self._at_hazard(-np.log(special.ndtr(-y.clip(-_MOST_SCORE, _MOST_SCORE))))

    def risk(self, index: Ints) -> Floats:
        """The risk of an onset by these support points."""
        hazard = self._solution.hazard(index, self._relative) - self._spent
        return -np.expm1(-hazard.clip(0, _MOST_HAZARD))

    def at_risk(self, risk: Floats) -> Ints:
        """The support point by which the risk is this."""
        return self._at_hazard(-np.log1p(-risk))

    def _at_hazard(self, since_entry: Floats) -> Ints:
        hazard = self._spent + since_entry
        v = G_inverse(np.minimum(hazard, MAX_EXPONENT / 2 / max(self._r, 1)), self._r)
        index = self._axis.search(self._cumulative[:-1], v / self._relative, self._strata)
        return np.minimum(index, self._last)

    def right(self, index: Ints) -> Entries:
        index = self.within(index)
        relative = self._held(index)
        entries = [(index.clip(min=0), -self._hazard(index, relative)[1])]
        return self._from_entry(entries, index, relative)

    def left(self, index: Ints) -> Entries:
        if self._entry is not None:
            return self._between(self._entry, index)
        index = np.maximum(index, self._first)
        hazard, rate = self._hazard(index, self._relative)
        return [(index, rate * _odds(hazard))]

    def onset(self, index: Ints) -> Entries:
        below, above = (bound[index] for bound in self._onset_bounds)
        if self._entry is not None:
            below = np.maximum(below, self._entry)
        return self._between(below, above)

    def onset_at(self, time: Floats, prevalent: Mask, early: Entries, share: Floats) -> Entries:
        """A `share` of an onset at a time, or of the `early` one for those who are `prevalent`."""
        incident = scaled(self.onset(self.nearest(time)), share * ~prevalent)
        return scaled(early, share * prevalent) + incident

    def _between(self, below: Ints, above: Ints) -> Entries:
        if self._exit is None:
            return self._inside(below, above)
        later = above > self._exit
        return scaled(self._inside(below, above), ~later) + scaled(self.right(above), later)

    def _inside(self, below: Ints, above: Ints) -> Entries:
        relative = self._held(below)
        spent, rate_below = self._hazard(below, relative)
        hazard, rate_above = self._hazard(above, relative)
        odds = _odds(hazard - spent)
        entries = [
            (above.clip(min=0), rate_above * odds),
            (below.clip(min=0), -rate_below * (1 + odds)),
        ]
        possible = hazard - spent > _LEAST_RISE * hazard
        if not possible.all():
            entries = scaled(entries, possible)
        return self._from_entry(entries, above, relative)

    def _from_entry(self, entries: Entries, end: Ints, relative: Floats) -> Entries:
        if self._entry is None:
            return entries
        own = (self._entry.clip(min=0), self._hazard(self._entry, relative)[1])
        return scaled([*entries, own], end > self._entry)

    def _held(self, index: Ints) -> Floats:
        """The relative hazards, lowered where surviving to these support points is unlikely."""
        survived = self._cumulative[index]
        if self._entry is not None:
            survived = (survived - self._cumulative[self._entry]).clip(min=0)
        with np.errstate(divide="ignore", over="ignore"):
            most = G_inverse(np.array(_MOST_HAZARD), self._r) / survived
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


def _nearest(axis: Axis, times: Floats, strata: StratumCodes) -> Ints:
    is_last = np.roll(axis.is_first, -1)
    middles = np.where(is_last, np.inf, (np.roll(axis.times, -1) + axis.times) / 2)
    return np.minimum(axis.search(middles, times, strata), axis.last(strata))


def _odds(hazard: Floats) -> Floats:
    """The odds of surviving a cumulative hazard."""
    return 1 / np.expm1(hazard.clip(_LEAST_HAZARD, MAX_EXPONENT))
