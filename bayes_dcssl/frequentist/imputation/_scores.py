"""The scores that patients would have under hypothetical outcomes."""

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._numerics import MAX_EXPONENT
from bayes_dcssl._support._typing import Floats, Ints, Mask, StratumCodes
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._stretches import Stretches
from bayes_dcssl.frequentist.imputation._copula import normal_score, relative_hazard
from bayes_dcssl.frequentist.npmle._axis import Axis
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
# A rise by a smaller share than this is one that the solver has all but removed. No onset is there.
_LEAST_RISE = 1e-9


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

    With `stretches`, `eta` and every other argument and result are by stretch. Each then has its
    part of the patient's score, and a guess that is past its stop has outlasted it.
    """

    def __init__(
        self,
        solution: Solution,
        onset_bounds: tuple[Ints, Ints],
        eta: Floats,
        patients: Outcome,
        stretches: Stretches = Stretches(),  # noqa: B008, it is immutable
    ) -> None:
        self._solution, self._onset_bounds, self._r = solution, onset_bounds, solution.r
        self._axis, self._strata = solution.axis, stretches.repeat(patients.stratum)
        self._first, self._last = self._axis.first(self._strata), self._axis.last(self._strata)
        self._relative = relative_hazard(eta)
        self._cumulative = solution.cumulative
        entry = stretches.split(patients).entry
        self._entry = None if entry is None else self.before(entry)
        self._spent = solution.hazard_by(entry, self._strata, self._relative)
        self._exit = self.before(stretches.stop) if stretches else None
        if stretches:
            accrued = solution.along(stretches, patients.stratum, self._relative).accrued
            since_entry = (accrued - stretches.repeat(self._spent[stretches.first])).clip(min=0)
            self._spent = self._spent - since_entry

    @property
    def possible(self) -> Floats:
        """Whether each patient's stratum has any support."""
        return np.diff(self._axis.edges)[0 if self._strata is None else self._strata] > 0

    def before(self, time: Floats) -> Ints:
        return self._axis.before(time, self._strata)

    def within(self, index: Ints) -> Ints:
        """The nearest support point that is in each stretch, or at its start."""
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
