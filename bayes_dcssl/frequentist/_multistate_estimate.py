"""The illness-death model's estimate from the charts, its knots, and its augmentation.

References
----------
Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, Mask
from bayes_dcssl._support._errors import MAX_ILLNESS_DEATH_PARAMETERS, DataError
from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._outcome import Histories
from bayes_dcssl.data._records import Records
from bayes_dcssl.design._charts import ChartModel
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import EncodedRows
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._checks import ScoreTest
from bayes_dcssl.frequentist._influence import (
    Influence,
    ReviewDesign,
    chances_of_review,
    systematic_sample,
)
from bayes_dcssl.frequentist._multistate import (
    DEATH,
    DEATH_AFTER_ONSET,
    ONSET,
    TRANSITIONS,
    HistoryLikelihood,
    HistoryPoint,
    Observations,
    Parameters,
    Quadrature,
    quadrature,
)
from bayes_dcssl.frequentist._penalty import SLOPE_SD, beta_covariance
from bayes_dcssl.numerics._newton import (
    LEAST_INFORMATION,
    Objective,
    maximise,
)
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# A previous fit's coefficient keeps this share of its variance, which is as good as none.
_TIGHT = 1e-4
# The precision of the weak prior where a given one takes its place.
_NEGLIGIBLE = 1e-12

# The relative error of each chart's integrals, which is far below that of any estimate.
_ACCURACY = 1e-3
# A first search needs only to come near, so it takes so many nodes, and at most so many charts.
_FIRST_NODES, _FIRST_CHARTS = 5, 2_000
# The nodes are chosen again if the estimate has since moved by this squared distance, in SEs.
_MOVED, _MOST_ROUNDS = 1.0, 4
# Newton's method stops at this squared distance from the optimum, in SEs.
_SETTLED = 1e-7
# The longest step in a log hazard. The nodes suit only parameters near those they were chosen at.
_LONGEST = 1.0

# A chart that alone decides a parameter has leverage 1. This keeps its residual finite.
_MOST_LEVERAGE = 0.9
# The events are counted by the times at which these shares of them have come, if that is so many.
_QUANTILES, _LEAST_EVENTS = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9]), 10
# Knots are doubled, at most so many times, while the counts are out at this level.
_MOST_DOUBLINGS, _MISFIT = 2, 0.005

# An imputation needs its integrals only to this accuracy, for this share of the patients.
_ROUGH_ACCURACY, _MOSTLY = 0.03, 0.8
# A chart that is all but impossible has an enormous score. So the codes' time has less weight if
# the model gives it under this share of the mean density between the visits.
_IMPLAUSIBLE = 0.1
# Patients whose paths are held at once.
CHUNK = 25_000

# Unlabeled patients whose information stands for that of all. Only the score needs everyone.
# They are at least so many, and so many for each parameter.
_SAMPLE, _FOR_EACH = 2_000, 60
# A further pass over the cohort is made if the last moved the estimate by this squared distance,
# in the SEs of the charts alone. The next would move it by a small part of that.
_PASS_MOVED, _MOST_PASSES = 4.0, 3
# The charts' imputed terms have negative weights, which can leave no maximum, or a flat one. Any
# share of the control is as valid as the whole, so these are tried in turn.
_SHARES = (1.0, 0.8, 0.6, 0.4, 0.2)
# A share is too much if it multiplies some coefficient's variance by this.
_NOISIER = 1.5
# The squared distance that the codes move the estimate, in the charts' SEs, is about the number of
# parameters at most. A search that goes so many times as far has run away.
_TOO_FAR = 6
# The squared distance from the maximum at which to stop before the first pass.
_NEAR = 1e-2


# --- The charts of one fit, with its parameters and their prior.


class CoefficientPrior(NamedTuple):
    """A normal prior for the coefficients, whose mean `coef` is (transitions, terms)."""

    coef: Floats
    precision: Floats


@saved("coef", "variance", "has_slope")
@dataclass(frozen=True, eq=False)
class PreviousFit:
    """Another fit's coefficients and their variances, (transitions, terms), as a tight prior.

    If it `has_slope`, each transition's may be multiplied by one number.
    """

    coef: Floats
    variance: Floats
    has_slope: bool

    @property
    def is_scaled(self) -> bool:
        return bool(self.has_slope and self.coef.any())

    def slopes(self, coef: Floats, covariance: Floats) -> Floats:
        """By transition, the factor that gives some new `coef`, and its SE."""
        if not self.is_scaled:
            return np.tile([1.0, 0.0], (len(self.coef), 1))
        along = self.coef / self.variance
        along = linalg.block_diag(*along / np.sum(along * self.coef, axis=1, keepdims=True))
        return np.column_stack([along @ coef, np.sqrt(np.diag(along @ covariance @ along.T))])

    @property
    def precision(self) -> Floats:
        along = self.has_slope * SLOPE_SD * self.coef
        pairs = zip(along, _TIGHT * self.variance, strict=True)
        return linalg.block_diag(*(np.linalg.inv(np.outer(x, x) + np.diag(v)) for x, v in pairs))


@dataclass(frozen=True, eq=False)
class Problem:
    """Charts, their `weights` with mean 1, and a model for them.

    The `weak` prior's precision is for the coefficients of each hazard of death, since a category
    often has no death after onset. Those of onset have it only if they are `held`. An
    `given_prior` takes its place.

    Each of `spreads` is a grouping's prior SDs, (transitions, groups, terms). Its effects then
    follow the coefficients, as if they were some more. That after onset is about the one without.
    """

    parameters: Parameters
    histories: Histories
    patients: EncodedRows
    weights: Floats
    weak: Floats
    spreads: Sequence[Floats] = ()
    held: bool = False
    given_prior: PreviousFit | CoefficientPrior | None = None
    cluster: Ints | None = None

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        labeled: LabeledRows,
        design: Design,
        spreads: Sequence[Floats] = (),
        given_prior: PreviousFit | CoefficientPrior | None = None,
    ) -> Self:
        assert labeled.histories is not None
        z, weights = labeled.covariates, labeled.weights
        weak = _NEGLIGIBLE * np.eye(z.shape[1])
        if len(weak) and given_prior is None:
            weak = np.linalg.inv(beta_covariance(z, design.layout()))
        wider = replace(parameters, width=z.shape[1] + sum(x[0].size for x in spreads))
        weights = np.ones(len(z)) if weights is None else weights
        charts = labeled.histories, labeled.encoded, weights
        return cls(wider, *charts, weak, spreads, given_prior=given_prior, cluster=labeled.cluster)

    def __post_init__(self) -> None:
        if self.parameters.size > MAX_ILLNESS_DEATH_PARAMETERS:
            raise DataError(
                f"This illness-death model has {self.parameters.size:,} parameters, and the limit "
                f"here is {MAX_ILLNESS_DEATH_PARAMETERS:,}. Merge small strata or groups."
            )

    @cached_property
    def centre(self) -> Floats:
        return self.patients.covariates.mean(axis=0)

    def columns(self, patients: EncodedRows) -> Floats:
        """The centred covariates of any patients, and the columns of any group effects."""
        parts = [patients.covariates - self.centre]
        for spread, (places, varying) in zip(self.spreads, patients.groups, strict=False):
            member = places[:, None] == np.arange(spread.shape[1])
            parts.append((member[..., None] * varying[:, None]).reshape(len(places), -1))
        return np.hstack(parts)

    @cached_property
    def seen(self) -> Observations:
        """Each history, and then its condition: that the patient lived until the first visit."""
        each = [self.histories, self.histories.until_first()]
        return Observations.of(each, self.columns(self.patients), self.patients.stratum)

    @property
    def signed(self) -> Floats:
        """The weights of `seen`, in which each condition is subtracted."""
        return np.append(self.weights, -self.weights)

    @cached_property
    def unit(self) -> Floats:
        """For each parameter, one in which it is about as well known as any other."""
        size = np.sqrt(np.mean(self.seen.covariates**2, axis=0))
        out = np.ones(self.parameters.size)
        out[self.parameters.coefficients] = 1 / np.where(size > 0, size, 1.0)
        return out

    @cached_property
    def mean(self) -> Floats:
        """The prior's mean."""
        out = self.parameters.crude(self.histories, self.patients.stratum)
        if self.given_prior is not None:
            out[self.parameters.coefficients] = self.given_prior.coef
        return out

    @cached_property
    def precision(self) -> Floats:
        """The prior's precision."""
        parameters, p = self.parameters, len(self.weak)
        out = np.zeros((parameters.size,) * 2)
        for k, places in enumerate(parameters.baselines):
            root = parameters.baseline_root(k)
            out[np.ix_(places.ravel(), places.ravel())] = root.T @ root
        common, effects = np.split(parameters.coefficients, [p], axis=1)
        weak = linalg.block_diag(self.weak * self.held, self.weak, self.weak)
        out[np.ix_(common.ravel(), common.ravel())] = (
            self.given_prior.precision if self.given_prior else weak
        )
        own = np.hstack([np.empty((3, 0)), *(x.reshape(3, -1) for x in self.spreads)]) ** -2.0
        out[effects[ONSET], effects[ONSET]] = own[ONSET]
        out[effects[DEATH], effects[DEATH]] = own[DEATH]
        for j, k in np.ndindex(2, 2):
            out[effects[DEATH + j], effects[DEATH + k]] += (-1) ** (j + k) * own[DEATH_AFTER_ONSET]
        return out


# --- The maximum likelihood estimate from the charts.


@dataclass(frozen=True, eq=False)
class MultistateEstimate:
    """The parameters, the `inverse` of the information with its prior, and each chart's influence.

    `likelihood` is that of the charts. The onset's coefficients that are `unbounded` have no finite
    estimate, and were held by the weak prior.
    """

    problem: Problem
    likelihood: HistoryLikelihood
    theta: Floats
    inverse: Floats
    influence: Influence
    converged: bool
    unbounded: Mask


def estimate(problem: Problem) -> MultistateEstimate:
    parameters, seen, weights = problem.parameters, problem.seen, problem.signed
    some = np.flatnonzero(seen.patient % (1 + len(problem.weights) // _FIRST_CHARTS) == 0)
    rough = HistoryLikelihood(parameters, seen[some], Quadrature(np.full(len(some), _FIRST_NODES)))
    held = replace(problem, held=True)
    theta = search(held, partial(rough, weights=weights[some]), problem.mean, _MOVED)[0]
    for _ in range(_MOST_ROUNDS):
        start = theta
        likelihood = HistoryLikelihood(
            parameters, seen, quadrature(parameters, seen, start, _ACCURACY)
        )
        theta, inverse, converged = search(problem, partial(likelihood, weights=weights), start)
        # The baseline's prior stops a coefficient that runs away, but far beyond the weak one.
        free = np.diag(inverse)[: len(problem.weak)] > np.diag(np.linalg.inv(problem.weak))
        if free.any() and not problem.held:
            return replace(estimate(held), unbounded=free)
        if (theta - start) @ np.linalg.solve(inverse, theta - start) < _MOVED:
            break
    design = ReviewDesign.of_charts(len(problem.weights), problem.weights, problem.cluster)
    unclustered = design.unclustered
    scores = likelihood.scores(theta, weights)
    # Chances of review may depend on the outcome, so only sums that are weighted once estimate
    # the information. What the scores lack of it is then scaled by Kish's design effect.
    lacking = np.linalg.inv(inverse) - problem.precision
    lacking -= unclustered.covariance(scores / np.sqrt(problem.weights)[:, None])
    expected = unclustered.covariance(scores) + np.mean(problem.weights**2) * lacking
    influence = influence_of(problem, inverse, Influence.of(design, scores), expected)
    return MultistateEstimate(problem, likelihood, theta, inverse, influence, converged, free)


def search(
    problem: Problem, objective: Objective, start: Floats, tolerance: float = _SETTLED
) -> tuple[Floats, Floats, bool]:
    """As `maximise`, for a log-likelihood with the problem's prior."""
    unit, units = problem.unit, np.outer(problem.unit, problem.unit)

    def penalised(x: Floats) -> tuple[float, Floats, Floats]:
        theta = x * unit
        value, gradient, information = objective(theta)
        gap = theta - problem.mean
        pull = problem.precision @ gap
        return (
            value - gap @ pull / 2,
            (gradient - pull) * unit,
            (information + problem.precision) * units,
        )

    floor = LEAST_INFORMATION * len(problem.weights)
    x, inverse, converged = maximise(penalised, start / unit, floor, tolerance, _LONGEST)
    return x * unit, inverse * units, converged


def influence_of(
    problem: Problem, inverse: Floats, scores: Influence, expected: Floats
) -> Influence:
    """The influence on the parameters, from that on the score.

    Where few events are expected, charts that happen to have none show too little variance, so it
    is raised to the model's `expected` covariance in each direction in which it is less. The
    prior's precision is added to it, which allows for the bias of the smoothing.
    """
    units = np.outer(problem.unit, problem.unit)
    shown = replace(scores, design=scores.design.unclustered).covariance * units
    expected = expected * units
    values, vectors = np.linalg.eigh(shown + expected + problem.precision * units)
    root = vectors * np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION * values.max()))
    lacking, directions = np.linalg.eigh(linalg.solve(root, linalg.solve(root, expected - shown).T))
    back = root @ directions
    correction = (back * lacking.clip(min=0)) @ back.T / units + problem.precision
    return replace(scores, correction=correction) @ inverse


# --- Score tests against larger illness-death models, and knots added until the shape fits.


class ScoreTests:
    """Tests of further scores, given those of the fit, whose outer product is its information."""

    def __init__(self, fit: MultistateEstimate) -> None:
        problem = fit.problem
        self._design, self._weights = fit.influence.design, problem.weights[:, None]
        self._own = own = fit.likelihood.scores(fit.theta, problem.signed) * problem.unit
        information = own.T @ (own / self._weights)
        information += problem.precision * np.outer(problem.unit, problem.unit)
        self._pull = np.linalg.solve(information, own.T).T
        leverage = np.sum(self._pull * own / self._weights, axis=1, keepdims=True)
        self._kept = 1 - leverage.clip(max=_MOST_LEVERAGE)

    def __call__(self, scores: Floats) -> ScoreTest:
        residual = scores - self._pull @ (self._own.T @ (scores / self._weights))
        variance = self._design.covariance(residual / self._kept)
        return ScoreTest(scores.sum(axis=0), variance, variance)


def score_along(point: HistoryPoint, transition: int, curve: Floats) -> Floats:
    """Each path's score for adding a `curve`, given at the grid's edges, to a log hazard."""
    block = point.block
    rises = (
        block.bases[transition].increments(point.coef[transition]) * (curve[1:] + curve[:-1]) / 2
    )
    expected = block.stays[transition] @ np.append(0.0, np.cumsum(rises))
    return block.happens[transition] @ curve - point.relative[transition] * expected


def shape_scores(fit: MultistateEstimate) -> dict[str, Floats]:
    """By patient, the onsets and the deaths before onset by some times, less those expected."""
    seen, histories = fit.problem.seen, fit.problem.histories
    dated = histories.ill & (histories.upper > histories.first)
    events = {ONSET: histories.upper[dated], DEATH: histories.end[histories.died & ~histories.ill]}
    cuts = [
        (k, time)
        for k, times in events.items()
        if len(
            shares := _QUANTILES[
                np.minimum(_QUANTILES, 1 - _QUANTILES) * len(times) >= _LEAST_EVENTS
            ]
        )
        for time in np.unique(np.quantile(times, shares))
    ]
    scores = np.zeros((len(seen), len(cuts)))
    for block in fit.likelihood.blocks:
        point, edges = block.at(fit.theta), block.bases[0].edges
        for j, (k, time) in enumerate(cuts):
            # A ramp, since a sharp cut would see which side of it the ties of a rounded time fall.
            curve = np.interp(edges, [0.95 * time, 1.05 * time], [1.0, 0.0])
            scores[block.rows, j] = block.paths.total(point.share * score_along(point, k, curve))
    own = seen.by_patient(scores, fit.problem.signed).T
    return {f"{TRANSITIONS[k]} by {time:.4g}": x for (k, time), x in zip(cuts, own, strict=True)}


def estimate_with_knots(
    labeled: LabeledRows, knots: int | None, problem: Callable[[Parameters], Problem]
) -> MultistateEstimate:
    """The estimate of a `problem`. Unless its `knots` are given, it gets as many as it needs."""
    assert labeled.histories is not None
    charts = labeled.histories, labeled.encoded.stratum, labeled.covariates.shape[1]
    fit = estimate(problem(Parameters.place(*charts, knots)))
    for _ in range(_MOST_DOUBLINGS if knots is None else 0):
        if not (fit.converged and _misfits(fit)):
            break
        finer = Parameters.place(*charts, 2 * fit.problem.parameters.n_knots, whole=True)
        if not (other := estimate(replace(fit.problem, parameters=finer))).converged:
            break
        fit = replace(other, unbounded=fit.unbounded | other.unbounded)
    return fit


def _misfits(fit: MultistateEstimate) -> bool:
    if not (scores := shape_scores(fit)):
        return False
    test = ScoreTests(fit)(np.column_stack(list(scores.values())))
    worst = np.max(test.score**2 / np.maximum(np.diag(test.model), TINY))
    return bool(len(scores) * special.chdtrc(1, worst) < _MISFIT)


# --- What each patient's chart would show, given their codes, visits and death.
#
# The fitted model gives the odds before the codes are seen, and regressions on the charts say how
# the codes change them. An error here costs precision, and never validity.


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

    def __init__(self, charts: ChartModel, patients: EncodedRows, fit: MultistateEstimate) -> None:
        self._patients, self._fit = patients, fit
        self._well = well = histories_of(charts)
        self._labeled = charts.records.labeled
        self._time, near = self._time_by_codes(charts)
        seen = self._observations(self._labeled)
        rule = quadrature(fit.problem.parameters, seen, fit.theta, _ROUGH_ACCURACY)
        nodes = np.quantile(rule.nodes.reshape(5, -1), _MOSTLY, axis=1, method="higher")
        self._nodes, self._power = nodes.clip(min=1), rule.power
        *logs, at_time = self._log_probabilities()
        with np.errstate(divide="ignore", invalid="ignore"):
            density = at_time + np.log((well.lower - well.first) / _IMPLAUSIBLE) - logs[1]
        near *= np.exp(np.fmin(density, 0))
        own = fit.problem.histories
        shown = own.counted, own.ill, own.upper <= own.first, well.counted[self._labeled]
        counted, onset, early = charts.statuses(*shown, logs)
        later = onset * (1 - early)
        shares = [onset * early, later * (1 - near), later * near, 1 - onset]
        self.chances = np.array(shares) * counted * well.counted

    @property
    def expected_events(self) -> Floats:
        """Each patient's onsets and deaths, which are about their share of the information."""
        return self.chances[:3].sum(axis=0) + self._well.died * self.chances.sum(axis=0)

    def likelihood(
        self, rows: Ints, *, possible_only: bool = False
    ) -> tuple[HistoryLikelihood, Floats]:
        """The likelihood of some patients' four charts and then their condition, with weights."""
        chances = self.chances[:, rows]
        weights = np.append(chances, -chances.sum(axis=0))
        kept = np.flatnonzero((weights != 0) | (not possible_only))
        return self._of(rows, kept), weights[kept]

    def _of(self, rows: Ints, kept: Ints) -> HistoryLikelihood:
        rule = Quadrature(self._nodes.repeat(len(rows))[kept], self._power)
        return HistoryLikelihood(self._fit.problem.parameters, self._observations(rows)[kept], rule)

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
        time = np.where(charts.coded, charts.suggested_onsets(between), middle)
        time = time.clip(well.first, well.lower)
        onset = (np.maximum(own.lower, own.first) + np.minimum(own.upper, own.end)) / 2
        x, y = (time - middle)[rows] * between, onset - middle[rows]
        return time, charts.coded * np.clip(x @ y / max(x @ x, TINY), 0, 1)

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


# --- The semi-supervised estimate, by augmented inverse probability weighting.
#
# It maximises the charts' log-likelihood, plus the imputed log-likelihood of the cohort, less that
# of the charts. The last two have the same expectation, however poor the imputation. The equations
# are solved, since the deaths leave so little variance that one step's remainder would be most of
# the error. The prior enters once, so it cannot bias the difference.


def augmented(
    fit: MultistateEstimate, charts: ChartModel, patients: EncodedRows
) -> MultistateEstimate | None:
    """The estimate, from the supervised `fit` and everyone's rows, or None if none is as good."""
    problem = fit.problem
    control = _Control(ImputedCharts(charts, patients, fit), charts.records, problem)
    for share in _SHARES:
        try:
            theta, inverse = _solve(fit, control, share)
        except _NoMaximumError:
            continue
        weights = problem.weights[:, None]
        scores = fit.likelihood.scores(theta, problem.signed)
        imputed, expected = control.variances(theta, share)
        residual = scores - share * weights * imputed
        residual -= weights * residual.mean(axis=0)
        design = ReviewDesign.of(charts.records)
        of_score = replace(Influence.of(design, scores), residual=residual)
        influence = influence_of(problem, inverse, of_score, expected)
        ratios = np.diag(influence.covariance) / np.diag(fit.influence.covariance)
        of_terms = ratios[problem.parameters.coefficients[:, : len(problem.weak)]]
        free = np.delete(ratios, problem.parameters.coefficients if problem.given_prior else [])
        if np.median(free) < 1 and (of_terms < _NOISIER).all():
            return replace(fit, theta=theta, inverse=inverse, influence=influence)
    return None


class _NoMaximumError(Exception):
    """The search has found no maximum near the charts' own estimate."""


def _solve(fit: MultistateEstimate, control: "_Control", share: float) -> tuple[Floats, Floats]:
    """The maximum with this `share` of the control, and the inverse of its information."""
    problem, theta = fit.problem, fit.theta
    information = np.linalg.inv(fit.inverse)
    values: list[float] = []

    def objective(x: Floats) -> tuple[float, Floats, Floats]:
        own, more = fit.likelihood(x, problem.signed), control(x)
        values.append(own[0] + share * more[0])
        far = (x - fit.theta) @ information @ (x - fit.theta) > _TOO_FAR * (len(x) + _TOO_FAR)
        if far and values[-1] >= max(values):
            raise _NoMaximumError
        return values[-1], own[1] + share * more[1], own[2] + share * more[2]

    for passes in range(_MOST_PASSES + 1):
        start = theta
        is_last = control.is_whole or passes > 0
        values.clear()
        theta, inverse, found = search(problem, objective, start, _SETTLED if is_last else _NEAR)
        if not found:
            raise _NoMaximumError
        moved = (theta - start) @ information @ (theta - start)
        if control.is_whole or (is_last and moved < _PASS_MOVED) or passes == _MOST_PASSES:
            break
        control.calibrate(theta)
    return theta, inverse


class _Control:
    """The cohort's imputed log-likelihood less the charts', from a sample of the unlabeled."""

    def __init__(self, imputed: ImputedCharts, records: Records, problem: Problem) -> None:
        labeled, total, size = records.labeled, len(records.frame), problem.parameters.size
        self._imputed = imputed
        self._n = len(labeled)
        self._labeled_share = len(labeled) / total
        self._unlabeled = unlabeled = np.delete(np.arange(total), labeled)
        events = imputed.expected_events[unlabeled]
        sample, chances = systematic_sample(
            events + events.mean() / 2, max(_SAMPLE, _FOR_EACH * size)
        )
        self.is_whole = len(sample) == len(unlabeled)
        rows = np.append(labeled, unlabeled[sample])
        self._likelihood, self._chances = imputed.likelihood(rows)
        self._standing = self._labeled_share / np.append(np.ones(self._n), chances)
        self._weights = self._standing - np.pad(problem.weights, (0, len(sample)))
        self._probability = chances_of_review(records)[rows]
        self._missed = np.zeros(size)

    def __call__(self, theta: Floats) -> tuple[float, Floats, Floats]:
        weights = self._chances * self._weights[self._likelihood.seen.patient]
        value, gradient, information = self._likelihood(theta, weights)
        return value + float(self._missed @ theta), gradient + self._missed, information

    def calibrate(self, theta: Floats) -> None:
        """Weight the sample so that its score is the cohort's, as a survey is calibrated.

        They then stay close as the parameters move. What weights cannot mend is added as it is.
        """
        whole = np.zeros(len(theta))
        for rows in np.array_split(self._unlabeled, 1 + len(self._unlabeled) // CHUNK):
            likelihood, chances = self._imputed.likelihood(rows, possible_only=True)
            whole += likelihood.gradient(theta, self._labeled_share * chances)
        scores = self._likelihood.scores(theta, self._chances)[self._n :]
        standing = self._standing[self._n :]
        whiten = whitener(scores * np.sqrt(standing)[:, None], RANK_TOLERANCE)
        change = scores @ (whiten @ ((whole - standing @ scores) @ whiten))
        self._weights[self._n :] = standing * (1 + change).clip(min=0)
        self._missed = whole - self._weights[self._n :] @ scores

    def variances(self, theta: Floats, share: float) -> tuple[Floats, Floats]:
        """The charts' imputed scores, and the augmented score's covariance, were they right."""
        count, probability = len(self._standing), self._probability
        chances = self._chances.reshape(5, count)[:4]
        each = self._likelihood.each_score(theta).reshape(5, count, -1)
        scores = each[:4] - each[4]
        mean = np.einsum("kn,knp->np", chances, scores)
        weights = self._standing * self._labeled_share / probability
        explained = weights * (1 - probability) * share * (2 - share)
        whole = sum((x.T * (weights * own)) @ x for x, own in zip(scores, chances, strict=True))
        return mean[: self._n], whole - (mean.T * explained) @ mean
