"""What a chart would show, and the score that it would give, from what is known of everyone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._arrays import MAX_EXPONENT, Floats, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Episodes, Records, Window
from bayes_dcssl.frequentist._likelihood import Axis
from bayes_dcssl.frequentist._npmle import Solution, score_matrix
from bayes_dcssl.numerics._newton import PriorBlock, maximise, ridge_probabilities
from bayes_dcssl.transformation import G, G_inverse

# The middles of three equally likely thirds. Each further point costs a pass over the cohort.
THIRDS = (1 / 6, 1 / 2, 5 / 6)
# First guesses at the size of coefficients, in log odds: for a code, and for all else.
STRONG, WEAK = 3.0, 0.3
# Enough quantiles for a predictor, and few enough to be searched in the processor's cache.
_QUANTILES = 256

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
# A model's log odds are held to the first as an offset, and to the second as a predictor. A chart
# that is all but impossible has an enormous score, so its chance must stay as small as it is.
_MOST_OFFSET, _MOST_ODDS = 30.0, 8.0


# --- The model of a chart, given what is known of everyone.
#
# The learned control, `evaluate` and `choose_charts` each impute charts from it. It need not be
# right: an error costs them precision, and never validity.


@dataclass(frozen=True, eq=False)
class ChartModel:
    """The surrogates, visits and `auxiliary` columns of some records, as predictors of a chart."""

    records: Records
    auxiliary: Floats

    @property
    def codes(self) -> list[Outcome]:
        return list(self.records.surrogates.values())

    @cached_property
    def window(self) -> Window:
        """The visits, or else those that censored times reveal, or else typical ones."""
        if self.records.window is not None:
            return self.records.window
        events = self.codes or [self.records.outcome]
        times, left, right = (
            np.array([getattr(x, k) for x in events]) for k in ("time", "left", "right")
        )
        typical_first = np.median(times[left]) if left.any() else -np.inf
        typical_last = np.median(times[right]) if right.any() else np.inf
        if not self.codes:
            n = len(self.records.frame)
            return Window(np.full(n, typical_first), np.full(n, max(typical_first, typical_last)))
        first, last = times.min(axis=0), times.max(axis=0)
        return Window(
            np.where(left.any(axis=0), first, np.minimum(first, typical_first)),
            np.where(right.any(axis=0), last, np.maximum(last, typical_last)),
        )

    def lags(self, code: Outcome, charts: Mask) -> Floats:
        """The times from onset to a `code`, in those of some `charts` that have both, or else 0."""
        own, outcome = code[self.records.labeled], self.records.outcome
        both = charts & ~(own.right | outcome.right)
        return (own.time - outcome.time)[both] if both.any() else np.zeros(1)

    def suggested_onsets(self, dated: Mask) -> Floats:
        """The mean of each patient's codes, less their typical lags among the `dated` charts."""
        total, count = np.zeros((2, len(self.records.frame)))
        for code in self.codes:
            lag = np.median(self.lags(code, dated & ~code.left[self.records.labeled]))
            total += ~code.right * (code.time - lag)
            count += ~code.right
        return total / count.clip(min=1)

    def statuses(
        self, counted: Mask, ill: Mask, early: Mask, possible: Mask, logs: Sequence[Floats]
    ) -> tuple[Floats | float, Floats, Floats]:
        """The chances of being well at entry; if so, of an onset; if so, of its being early.

        The charts show which were `counted`, `ill` and `early`, where that was `possible`. A model
        gives everyone's log-probabilities of an onset by the first visit, later, and not at all.
        """

        def chance(yes: Mask, among: Mask, odds: Floats | None = None) -> Floats:
            return self.chance(yes * among * 1.0, among * 1.0, odds=odds)

        before, later, none = logs
        with np.errstate(invalid="ignore"):
            odds = np.nan_to_num(before - later, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        well = 1.0 if counted.all() else chance(counted, possible)
        onset = chance(ill, counted, np.logaddexp(before, later) - none)
        return well, onset, chance(early, ill, odds)

    @cached_property
    def coded(self) -> Mask:
        """The patients who have any surrogate."""
        return np.any([~code.right for code in self.codes], axis=0)

    def chance(
        self,
        yes: Floats,
        trials: Floats,
        *more: PriorBlock,
        odds: Floats | None = None,
        rows: Ints | None = None,
    ) -> Floats:
        """Each patient's chance of something that was so in `yes` of the charts' `trials`.

        It is a ridge logistic regression on the record and on any `more` predictors, which revises
        the log `odds` of any model. Given some `rows`, it is for those alone, and the charts are
        the first of them.
        """
        blocks, coded, charts = self._predictors, self.coded, self.records.labeled
        if rows is not None:
            blocks = [PriorBlock([x[rows] for x in each.columns], each.sd) for each in blocks]
            coded, charts = coded[rows], np.arange(len(yes))
        if odds is None:
            return ridge_probabilities([*blocks, *more], charts, yes, trials)
        offset, held = (odds.clip(-x, x) for x in (_MOST_OFFSET, _MOST_ODDS))
        slopes = PriorBlock([held - held.mean(), (held - held.mean()) * coded], WEAK)
        known = np.isfinite(odds[charts])
        fitted = ridge_probabilities(
            [*blocks, *more, slopes], charts, yes * known, trials * known, offset
        )
        return np.where(np.isfinite(odds), fitted, odds > 0)

    @cached_property
    def _predictors(self) -> list[PriorBlock]:
        """Which signs a patient has, how many, and when; the visits; and the auxiliary columns."""
        window, codes, coded = self.window, self.codes, self.coded
        count = np.sum([~code.right for code in codes], axis=0)
        since = [normal_scores(window.last - code.time, ~code.right) for code in codes]
        until = [normal_scores(code.time - window.first, ~code.right) for code in codes]
        visits = [normal_scores(x) for x in (window.first, window.last - window.first)]
        blocks = [
            PriorBlock([~code.right for code in codes], STRONG),
            PriorBlock([code.left | ~code.counted for code in codes], STRONG),
            PriorBlock([count == k for k in range(1, len(codes))], 1.0),
            PriorBlock(since + until, WEAK),
            PriorBlock(visits + [x * coded for x in visits], WEAK),
            PriorBlock([_logged(column) for column in self.auxiliary.T], 1.0),
        ]
        # A count of codes means one thing with a code and another without, and most at its least.
        for column in self.auxiliary.T:
            least = coded & (column == column[coded].min(initial=np.inf))
            scores = [normal_scores(column, coded), normal_scores(column, ~coded)]
            blocks.append(PriorBlock([*scores, least, least * since[0]], WEAK))
        return blocks


def normal_scores(values: Floats, among: Mask | None = None) -> Floats:
    """Ranks on a normal scale, so that skew and outliers do no harm. They are 0 outside `among`."""
    chosen = values if among is None else values[among]
    knots = np.sort(chosen)[:: 1 + len(chosen) // _QUANTILES]
    distinct, counts = np.unique(knots, return_counts=True)
    out = np.zeros(len(values))
    if len(distinct) > 1:
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(knots))
        out[slice(None) if among is None else among] = np.interp(chosen, distinct, scores)
    return out


def _logged(values: Floats) -> Floats:
    """A column that is linear near its least value, and logarithmic far above it, as counts are."""
    rises = values - values.min()
    if not rises.any():
        return rises
    logs = np.log1p(rises / np.median(rises[rises > 0]))
    return (logs - logs.mean()) / np.sqrt(np.mean(logs[rises > 0] ** 2))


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
        self, for_mean: Floats, for_spread: Floats, *, left_out: bool
    ) -> tuple[Floats, Floats]:
        """The mean and spread of Y."""
        coef = self.left_out if left_out else self.coef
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
