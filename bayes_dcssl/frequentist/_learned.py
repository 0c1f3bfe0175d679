"""The learned estimator: a cross-fitted control, blended with none and with SSL3's."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse, special, stats

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Episodes
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.frequentist._imputation import (
    THIRDS,
    CensoredRegression,
    HypotheticalScores,
    as_matrix,
    onset_bounds,
    relative_hazard,
    scaled,
    score_bounds,
    truncated_moments,
)
from bayes_dcssl.frequentist._influence import Control, Influence, ReviewDesign, stack
from bayes_dcssl.frequentist._likelihood import Axis
from bayes_dcssl.frequentist._npmle import InfluenceMap, Solution, shortfall
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, InvariantAxes, whitener

# A normal score that stands for infinity, with a density that is still a number.
_FAR = 30.0
# A code's normal score is held to this, so that a freak cannot steer a regression on it.
_MOST_SCORE = 4.0
# The normal score of a typical code is near minus this, and adding it centres the predictor.
_TYPICAL_SCORE = 1.0
# A predictor whose SD is below this varies by rounding alone.
_CONSTANT = 1e-6

# Each feature is on the scale of the influence values, so this is the precision of a prior that
# keeps the weights below about 1.
_PENALTY = 10.0
# Relative to a feature's own size. It keeps features that repeat each other solvable.
_RIDGE = 1e-8
# The baseline is summarised by thirds, less its earliest tenth, whose jumps are mostly noise.
_PARTS, _EARLIEST = 3, 10

# A patient who alone decides a slope has hat value 1. This keeps their left-out residual finite.
_MOST_HAT = 0.99
# By chance alone, a few hundred rows often show a variance this many times too small.
_BY_CHANCE = 1.3
# The error from a tail that the charts missed is lopsided, and normal intervals need this multiple
# of its variance to cover it. It was set on log-normal covariates.
_LOPSIDED = 3.0
# That correction is generous. This share of it is enough to keep a useless working model, whose
# cohort-wide tail is enormous, out of the blend, and too little to turn the blend from a good one.
_TAIL_PENALTY = 0.03

# With an accurate surrogate the remainder is heavy-tailed, and its estimate is usually too small.
# In choosing weights it counts up to this many times more, which then leaves SSL3 as it is.
_REMAINDER = 10.0
# The weights fall to zero unless the blend's fit is clear of zero by √5 SEs. With less, a useless
# surrogate costs over 5% for a rare category; with more, a poor one gains too little.
_CLEAR = 5.0
# Where an estimate's variance comes from about this many patients, as for a rare category, the
# control's fit to them is half luck, and its shift is as likely to be error as correction.
_FEW = 10.0
# The shrinkage grows with the square of their scarcity, but only up to this multiple.
_MOST_SHRINKAGE = 3.0
# The shift is cut by that, times the unexplained share to this power, to spare a good code.
_SPARING = 4


# --- Guesses at a patient's score, made without their chart.
#
# Each feature is the score that the patient would have under some guess at the outcome: no onset,
# onset at the surrogate's time, or onset drawn from the imputation model. Being a score, a feature
# predicts the patient's influence on every estimate at once, coefficients and baseline alike.


@dataclass(frozen=True, eq=False)
class Rows:
    """Some `patients`, perhaps once for each draw of their covariates, in the outcome's model.

    The `design`, which may be sparse, and the `weights` are by episode.
    """

    patients: Any
    design: Any
    stratum: Ints | None
    weights: Floats


@dataclass(frozen=True, eq=False)
class CohortData:
    """The data that every patient has.

    `everyone` has their rows, a few at a time. `imputed` has those of the labeled, if their charts
    gave covariates. `fits` are the surrogates' own models, whose design is `covariates`, with a row
    for each of the `episodes`. The fits leave out the patients whose code was probably `missed`.
    Each of the `parts` is the patients for whom some further surrogate was read.
    """

    everyone: Iterable[Rows]
    imputed: Rows | None
    covariates: Floats
    fits: Sequence[Solution | None]
    charts: ChartModel
    episodes: Episodes
    missed: Mask
    parts: Sequence[Mask] = ()


class Features:
    """The learned control's features, for the episodes of any patients of the cohort."""

    def __init__(
        self, solution: Solution, known: CohortData, labeled: Ints, weights: Floats
    ) -> None:
        self._solution, self._known, self._labeled = solution, known, labeled
        self._onset_bounds = onset_bounds(solution)
        self._for_mean, self._for_spread = _predictors(known)
        outcome, episodes = solution.outcome, solution.episodes

        # A labeled patient's features must not depend on their own chart.
        centred = solution.covariates - solution.centre
        own_pull = np.sum(centred * episodes.repeat(solution.dfbeta), axis=1)
        self._left_out_eta = eta = centred @ solution.coef - own_pull
        self._imputation = CensoredRegression.fit(
            score_bounds(solution, outcome, relative_hazard(eta), episodes),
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
        guess = HypotheticalScores(solution, self._onset_bounds, eta, outcome, episodes)
        self._code_models = []
        for surrogate in known.charts.codes:
            code = surrogate[labeled]
            evidence = self._evidence(labeled, code, guess)
            is_true = _probit(~outcome.right, evidence, weights * ~code.right)
            lags = known.charts.lags(surrogate, code.exact & outcome.exact)
            self._code_models.append((is_true, np.quantile(lags, THIRDS)))

    def _evidence(self, rows: Ints | slice, code: Outcome, guess: HypotheticalScores) -> Floats:
        """Predictors of whether a code is a true onset, first of all how likely one was by then."""
        episodes = self._known.episodes[rows]
        expected = guess.score(guess.after(episodes.repeat(code.time)))[episodes.at(code.time)]
        expected = expected.clip(-_MOST_SCORE, _MOST_SCORE) + _TYPICAL_SCORE
        return np.column_stack([expected, self._for_mean[rows]])

    def of_labeled(self) -> list["Scores"]:
        """The labeled patients' features, each from fits without that patient's chart."""
        solution, rows, places = self._solution, self._known.imputed, np.arange(len(self._labeled))
        owner, eta = solution.episodes.repeat(places), self._left_out_eta
        if rows is None:
            own = solution.covariates, solution.outcome.stratum, np.ones(len(owner))
            rows = Rows(self._labeled, *own)
        else:
            owner = places = np.searchsorted(self._labeled, rows.patients)
            coef, cells = solution.coef - solution.dfbeta, sparse.coo_array(rows.design)
            eta = np.bincount(cells.row, cells.data * coef[owner[cells.row], cells.col], len(owner))
            eta -= (coef @ solution.centre)[owner]
        total = sparse.csr_array((rows.weights, (owner, np.arange(len(owner)))))
        return [Scores.of(x, rows.design, total) for x in self._make(rows, eta, places)]

    def of_rows(self, rows: Rows) -> list[sparse.csr_array]:
        """Some of the cohort's features, from the fits to all the charts."""
        coef = self._solution.coef
        return self._make(rows, rows.design @ coef - self._solution.centre @ coef, None)

    def _make(self, given: Rows, eta: Floats, left_out: Ints | None) -> list[sparse.csr_array]:
        solution, charts, rows = self._solution, self._known.charts, given.patients
        episodes = self._known.episodes[rows]
        repeat = episodes.repeat
        patients = replace(charts.codes[0][rows], stratum=given.stratum)  # for their entries
        guess = HypotheticalScores(solution, self._onset_bounds, eta, patients, episodes)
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


@dataclass(frozen=True, eq=False)
class Scores:
    """Each labeled patient's score for h, and that for β before the covariates are centred."""

    for_h: sparse.csr_array
    for_beta: Any

    @classmethod
    def of(cls, scores: sparse.csr_array, design: Any, total: sparse.csr_array) -> "Scores":
        """The `total` of some rows' scores for each patient."""
        sums = sparse.diags_array(scores @ np.ones(scores.shape[1]))
        return cls(total @ scores, total @ sums @ design)

    def influence(self, response: InfluenceMap) -> Floats:
        sums = self.for_h @ np.ones(self.for_h.shape[1])
        own = self.for_beta @ response.to_beta - np.outer(sums, response.centre @ response.to_beta)
        return own + self.for_h @ response.to_h


def _probit(yes: Mask, predictors: Floats, weights: Floats) -> CensoredRegression:
    """A probit regression, as a censored one with unit spread that knows only the sign."""
    sides = np.where(yes, 0.0, -_FAR), np.where(yes, _FAR, 0.0)
    return CensoredRegression.fit(sides, predictors, predictors[:, :0], weights)


def _chance(probit: CensoredRegression, predictors: Floats, left_out: Ints | None) -> Floats:
    return special.ndtr(probit.predict(predictors, predictors[:, :0], left_out=left_out)[0])


def _predictors(known: CohortData) -> tuple[Floats, Floats]:
    """The imputation model's predictors, for its mean and for its spread."""
    for_mean, for_spread = [], []
    for surrogate, fit in zip(known.charts.codes, known.fits, strict=True):
        for_mean += [surrogate.right, surrogate.left | ~surrogate.counted]
        if fit is not None:
            relative = relative_hazard(known.covariates @ fit.coef - fit.centre @ fit.coef)
            bounds = score_bounds(fit, surrogate, relative, known.episodes)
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


# --- The learned control: a cross-fitted estimate of E[ξ | cohort-wide data].
#
# It is a weighted sum of a few features, with the same weights for every
# estimate. So the number of weights does not grow with the covariates, which is what keeps it from
# overfitting where a stack of working models would. Cross-fitting is leave-one-out, in closed form:
# there are no folds to draw, and the answer does not depend on the order of the rows.


def baseline_summaries(axis: Axis) -> Floats:
    """Contrasts for the mean of h over each third of the jumps, less the earliest and noisiest."""
    contrasts = np.zeros((len(axis), _PARTS))
    for span in axis.spans:
        later = np.arange(span.start + (span.stop - span.start) // _EARLIEST, span.stop)
        for column, part in zip(contrasts.T, np.array_split(later, _PARTS), strict=True):
            column[part] = 1.0
    sizes = contrasts.sum(axis=0)
    return contrasts[:, sizes > 0] / sizes[sizes > 0]


class LearnedControl:
    """The learned control for any influence in one fit, with weights learned from `target`."""

    def __init__(
        self,
        solution: Solution,
        target: InfluenceMap,
        known: CohortData,
        labeled: Ints,
        design: ReviewDesign,
    ) -> None:
        self._weights = design.weights
        features = Features(solution, known, labeled, design.weights)
        made = features.of_labeled()
        self._mean_beta, self._mean_h = _cohort_means(features, known, solution.centre)

        influence = solution.influence(target)
        whiten = whitener(influence)
        means = self._means(target)
        each = [scores.influence(target) for scores in made]
        x = np.stack([(own - mean) @ whiten for own, mean in zip(each, means, strict=True)], axis=2)
        x *= design.scaled(design.weights)[:, None, None]
        self._coef = _left_out_ridge(x, design.scaled(influence @ whiten))
        pairs = list(zip(map(sparse.diags_array, self._coef.T), made, strict=True))
        self._guess = Scores(
            sum(w @ x.for_h for w, x in pairs), sum(w @ x.for_beta for w, x in pairs)
        )

    def _means(self, response: InfluenceMap, part: int = -1) -> Floats:
        return self._mean_beta[part] @ response.to_beta + self._mean_h[part] @ response.to_h

    def gap(self, response: InfluenceMap, part: int) -> Floats:
        """As `of`, with the mean guess in one part of the cohort in place of each patient's."""
        gap = self._means(response, part) - self._means(response)
        return self._coef @ gap * self._weights[:, None]

    def of(self, response: InfluenceMap) -> Floats:
        """Each labeled patient's guessed influence, less the cohort's mean of it."""
        control = self._guess.influence(response) - self._coef @ self._means(response)
        return control * self._weights[:, None]


def _cohort_means(features: Features, known: CohortData, centre: Floats) -> tuple[Floats, Floats]:
    """Each feature's mean score for β and for h, over each part of the cohort and then over all."""
    members = np.array([*known.parts, np.ones(len(known.missed))])
    shares = members / members.sum(axis=1, keepdims=True)
    for_beta, for_h = np.zeros(1), np.zeros(1)
    for rows in known.everyone:
        made, repeat = features.of_rows(rows), known.episodes[rows.patients].repeat
        weights = np.array([repeat(x[rows.patients]) * rows.weights for x in shares])
        sums = np.array([scores @ np.ones(scores.shape[1]) for scores in made]) * weights[:, None]
        for_beta = for_beta + np.array(
            [x @ rows.design - np.outer(x.sum(axis=1), centre) for x in sums]
        )
        for_h = for_h + np.stack([weights @ scores for scores in made], axis=1)
    return for_beta, for_h


def _left_out_ridge(x: Floats, y: Floats) -> Floats:
    """For each patient i, the ridge regression of y (n, d) on x (n, d, k) without that patient."""
    own_gram, own_moment = x.transpose(0, 2, 1) @ x, np.einsum("ndk,nd->nk", x, y)
    gram = own_gram.sum(axis=0)
    penalty = _PENALTY * np.eye(len(gram)) / len(y) + _RIDGE * np.diag(np.diag(gram))
    moment = own_moment.sum(axis=0) - own_moment
    return np.linalg.solve(gram + penalty - own_gram, moment[..., None])[..., 0]


# --- The controls that the learned estimator blends, each with the error that it leaves unseen.


@dataclass(frozen=True)
class WorkingStack:
    """Some working models' controls as one, and the covariance of their cohort-wide fits."""

    control: Control
    cohort_covariance: Floats


@dataclass(frozen=True)
class Candidate:
    """One way to augment some estimates.

    `left_out` is each patient's influence as predicted without them, and gives the variance, with
    `correction`. `fair` is the prediction on which candidates are compared, with `penalty`. The
    `certain` part of the correction is no guess, and counts once.
    """

    shift: Floats
    left_out: Floats
    correction: Floats
    fair: Floats
    penalty: Floats
    certain: Floats | float = 0.0


def linear(control: Floats, leverage: Floats, design: ReviewDesign) -> Candidate:
    """The learned control. Its correction is for the remainder of the expansion that it uses."""
    remainder = design.phase_two(control * leverage[:, None], control)
    return Candidate(control.sum(axis=0), control, remainder, control, remainder)


def stacked(influence: Floats, working: WorkingStack, design: ReviewDesign) -> Candidate:
    """The paper's regression on working models, with the same shift.

    A left-out residual overstates the loss of one patient of high leverage, which would make the
    comparison noisy. So `fair` uses the studentised residual, plus the mean cost of the slopes.
    """
    whiten = whitener(design.scaled(working.control.influence), RANK_TOLERANCE)
    x = working.control.influence @ whiten
    slope = whiten @ design.phase_two(x, influence)
    fitted = working.control.influence @ slope
    residual = influence - fitted
    hat = np.minimum(np.sum(design.scaled(x) ** 2, axis=1, keepdims=True), _MOST_HAT)
    correction = _unseen_tail(
        influence, fitted, slope.T @ working.cohort_covariance @ slope, design
    )
    return Candidate(
        shift=working.control.difference @ slope,
        left_out=influence - residual / (1 - hat),
        correction=correction,
        fair=influence - residual * np.sqrt((1 + hat.mean()) / (1 - hat)),
        penalty=_TAIL_PENALTY * correction,
    )


def _unseen_tail(influence: Floats, fitted: Floats, cohort: Floats, design: ReviewDesign) -> Floats:
    """The variance that the control has in the `cohort` but not among the labeled rows.

    A skewed covariate puts much of it in patients so rare that most samples have none. Only the
    share that the outcome does not follow is an error.
    """
    scale = whitener(influence)
    seen = design.phase_one(fitted)
    values, vectors = np.linalg.eigh(scale.T @ (cohort - _BY_CHANCE * seen) @ scale)
    unexplained = design.variance((influence - fitted) @ scale).sum() / max(len(values), 1)
    factor = _LOPSIDED * (1 + unexplained * np.mean(1 / design.probability - 1))
    directions = design.covariance(influence) @ scale @ vectors
    return (directions * factor * values.clip(min=0)) @ directions.T


# --- The learned estimator: a blend of no control, the learned control and SSL3's working models.
#
# Each is best somewhere. No control is best when the surrogate is useless. The learned control is
# best in between, but it is linear and β̂ is not: it leaves in the remainder of β̂'s expansion,
# which is all of the error once the surrogate is accurate. A working model is refitted to the
# labeled rows, so its own remainder cancels that one. The blend's weights are shared by all the
# coefficients, are not negative, sum to at most 1, and minimise an estimate of the variance.


class LearnedEstimator:
    """The learned estimator, which augments any estimates of one fit.

    It has a `control` if any surrogate was read for everyone, and a `nested` one for each other.
    """

    def __init__(
        self,
        solution: Solution,
        control: LearnedControl | None,
        working: Callable[[], WorkingStack],
        design: ReviewDesign,
        nested: Sequence[Callable[[InfluenceMap, bool], Candidate]] = (),
    ) -> None:
        self._nested = nested
        self.solution, self._control, self._working = solution, control, working
        self._design, self._clustered = design.unclustered, design

    def estimates(self, extra: Sequence[Control] = ()) -> Influence:
        """Augment the solution's coefficients. The working models say nothing of group effects."""
        solution = self.solution
        common, effects = np.split(np.eye(len(solution.coef)), [solution.n_terms], axis=1)
        result = self.coefficients(solution.response() @ common, extra)
        return (
            result.join(self.by_control(solution.response() @ effects)) if effects.size else result
        )

    def coefficients(self, response: InfluenceMap, extra: Sequence[Control] = ()) -> Influence:
        """Augment β by the blend, and then with what the `extra` controls can add.

        This is done in invariant coordinates, so that any basis for the terms gives the same fit.
        """
        axes = InvariantAxes.of(self.solution.influence(response))
        response = response @ axes.forward
        influence = self.solution.influence(response)
        candidates = self._candidates(response, True)
        weights = _weights(influence, candidates, self._design)
        result = _tempered(self._blend(influence, candidates, weights, extra))
        # The codes remove the same share of the variance that the charts do not show.
        before = max(result.supervised_variance.sum(), TINY)
        kept = np.trace(result.covariance - result.correction) / before
        correction = result.correction + kept * shortfall(self.solution, response)
        result = replace(result, correction=correction)
        # A variance that a few charts dominate is itself in doubt, as Student's t allows for.
        df = np.array([result.degrees_of_freedom(each) for each in np.eye(len(correction))])
        correction = correction + np.diag(np.diag(result.covariance) * 2 / df)
        return replace(result, design=self._clustered, correction=correction) @ axes.back

    def baseline(self, response: InfluenceMap) -> Influence:
        """Augment values of h, about which the working models' coefficients say nothing."""
        influence = self.solution.influence(response)
        result = self._blend(influence, self._candidates(response), self.baseline_weights)
        return replace(result, design=self._clustered)

    def by_control(self, response: InfluenceMap) -> Influence:
        """Augment any other estimates by the learned control, with a weight of their own."""
        influence = self.solution.influence(response)
        candidates = self._candidates(response)
        weights = _weights(influence, candidates, self._design)
        return replace(self._blend(influence, candidates, weights), design=self._clustered)

    @cached_property
    def baseline_weights(self) -> Floats:
        """The weights of the controls, which are the same for the whole baseline."""
        solution = self.solution
        summaries = baseline_summaries(solution.axis)
        p, k = len(solution.coef), summaries.shape[1]
        response = solution.response(summaries) @ np.eye(p + k)[:, p:]
        return _weights(solution.influence(response), self._candidates(response), self._design)

    def blended(self, response: InfluenceMap, with_working: bool) -> Candidate:
        """Its blend for some estimates, as a candidate for another."""
        candidates = self._candidates(response, with_working)
        weights = _weights(self.solution.influence(response), candidates, self._design)
        return _mixture(candidates, weights)

    def _candidates(self, response: InfluenceMap, with_working: bool = False) -> list[Candidate]:
        own = []
        if self._control is not None:
            own.append(linear(self._control.of(response), self.solution.leverage, self._design))
            if with_working:
                own.append(
                    stacked(self.solution.influence(response), self._working(), self._design)
                )
        return own + [each(response, with_working) for each in self._nested]

    def _blend(
        self,
        influence: Floats,
        candidates: list[Candidate],
        weights: Floats,
        extra: Sequence[Control] = (),
    ) -> Influence:
        blend = _mixture(candidates, weights)
        shift, control, correction = blend.shift, blend.left_out, blend.correction
        residual = influence - control
        if extra:
            together = [*extra, Control(shift, control)]
            more, residual = _left_out_stack(residual, together, self._design)
            shift = shift + more
        # As in `corrected_influence`: a fit shrinks its own residuals.
        inflation = 1 / np.sqrt(1 - self.solution.leverage[:, None])
        return Influence(
            self._design, influence * inflation, residual * inflation, shift, correction
        )


def _mixture(candidates: list[Candidate], weights: Floats) -> Candidate:
    def total(name: str, factors: Floats) -> Floats:
        return np.tensordot(factors, [getattr(each, name) for each in candidates], 1)

    own = {name: total(name, weights) for name in ("shift", "left_out", "fair")}
    return Candidate(**own, **{name: total(name, weights**2) for name in ("correction", "penalty")})


def _weights(influence: Floats, candidates: list[Candidate], design: ReviewDesign) -> Floats:
    """Least squares over all the estimates, each in its own SEs, shrunk if the fit is in doubt."""
    whiten = whitener(design.scaled(influence))
    y = design.scaled(influence) @ whiten
    x = np.stack([design.scaled(each.fair) @ whiten for each in candidates], axis=2)
    missed = min(np.sum((y - design.scaled(each.left_out) @ whiten) ** 2) for each in candidates)
    explained = max(1 - missed / max(y.shape[1], 1), 0.0)
    penalties = [np.trace(whiten.T @ each.penalty @ whiten) for each in candidates]
    gram = np.einsum("ndj,ndk->jk", x, x) + np.diag(penalties) * (1 + _REMAINDER * explained**2)
    gram += np.diag([np.sum(whiten @ whiten.T * each.certain) for each in candidates])
    weights = _on_simplex(gram, np.einsum("ndk,nd->k", x, y))

    fitted = x @ weights
    noise = np.sum(np.sum(fitted * (y - fitted), axis=1) ** 2)
    shrinkage = _CLEAR * (1 - explained) * noise / max(np.sum(fitted**2) ** 2, TINY)
    return weights * (1 - min(shrinkage, 1.0) ** 2)


def share_of_control(influence: Floats, control: Floats, design: ReviewDesign) -> float:
    """The weight that the learned estimator would give to one guess at some influence values."""
    return float(_weights(influence, [linear(control, np.zeros(len(control)), design)], design)[0])


def _tempered(result: Influence) -> Influence:
    """The result, with less of the shift for each estimate that rests on few patients."""
    influence, residual = result.values, result.residual
    total = np.maximum(result.supervised_variance, TINY)
    unexplained = min(np.sum(result.residual_variance / total) / max(len(total), 1), 1.0)
    scarcity = np.minimum(
        (_FEW * np.sum((influence**2 / total) ** 2, axis=0)) ** 2, _MOST_SHRINKAGE
    )
    share = 1 / (1 + scarcity * unexplained**_SPARING)
    return replace(
        result,
        shift=share * result.shift,
        residual=influence - share * (influence - residual),
        correction=result.correction * np.outer(share, share),
    )


def _on_simplex(gram: Floats, moment: Floats) -> Floats:
    """The w ≥ 0 with Σw ≤ 1 that minimises w'·gram·w − 2 w'·moment, by trying each face."""
    size = len(moment) + 1
    gram, moment = np.pad(gram, (0, 1)), np.append(moment, 0.0)
    best, least = np.eye(size)[-1], 0.0
    for count in range(1, size + 1):
        for face in map(list, combinations(range(size), count)):
            system = np.pad(gram[np.ix_(face, face)], (0, 1), constant_values=1.0)
            system[-1, -1] = 0.0
            w = np.zeros(size)
            w[face] = np.linalg.lstsq(system, np.append(moment[face], 1.0))[0][:-1]
            if w.min() < 0:
                continue
            value = w @ gram @ w - 2 * w @ moment
            if value < least:
                best, least = w, value
    return best[:-1]


def _left_out_stack(
    residual: Floats, controls: Sequence[Control], design: ReviewDesign
) -> tuple[Floats, Floats]:
    """The shift and residuals from further controls, shrunk as far as leave-one-out error asks."""
    control = stack(controls, design)
    x = control.influence
    slope = design.phase_two(x, residual)
    left_out = x @ slope - np.sum(design.scaled(x) ** 2, axis=1, keepdims=True) * residual
    useful, size = (np.diag(design.phase_two(left_out, other)) for other in (residual, left_out))
    share = (useful / np.maximum(size, TINY)).clip(0, 1)
    return share * (control.difference @ slope), residual - share * left_out
