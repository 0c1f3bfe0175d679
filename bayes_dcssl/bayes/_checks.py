"""Posterior predictive checks: the observed cohort against cohorts drawn from the model.

References
----------
Turnbull (1976), Journal of the Royal Statistical Society B 38, 290-295.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl._support._display import working
from bayes_dcssl._support._errors import check_count
from bayes_dcssl.bayes._hazard import HazardModel
from bayes_dcssl.bayes._posterior import (
    PatientDraws,
    Posterior,
    PosteriorModel,
    draw_hazard,
    log_chance,
)
from bayes_dcssl.bayes._predictor import agree
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._records import Window
from bayes_dcssl.design._design import is_informative
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.frequentist._checks import (
    check_assumptions,
    check_dates,
    check_whether_r_helps,
    onset_moves_last_visit,
    profile_of_r,
    tested_columns,
    window_without_onsets,
    with_columns,
)
from bayes_dcssl.frequentist._likelihood import suffix_sums
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.results._check import OVER_TIME, SHARES, STATUSES, Check, Findings
from bayes_dcssl.transformation import G

# Each cell then has about 2% of the onsets, and grouping moves the curve far less than that.
_EDGES = np.linspace(0, 1, 61)
# Iterations end when no risk moves by the second, which is far below its sampling error.
_ROUNDS, _TOLERANCE = 40, 3e-4

# Thinning keeps every chart whose weight is above this quantile, so that a few cannot empty it.
_HEAVY = 0.9

# The share of a window that counts as its start. Few true onsets fall there, so prevalent cases
# that were recorded as exact stand out.
_EARLY = 0.02
# The step of the finite differences. Their error is far below a statistic's sampling noise.
_NUDGE = 1e-5
# The Turnbull curve is compared at each twentieth of the onsets, short of its noisy ends.
_CURVE_QUANTILES = np.linspace(0.05, 0.95, 19)
# Every so many of those times centres a smooth change to the baseline: five, as many as its knots.
_BUMP_STRIDE = 4
# A bump is centred within this of zero in log Λ, because a step baseline may be infinite.
_FARTHEST_BUMP = 50
# Linear predictors that span less than this differ by rounding alone.
_CONSTANT = 1e-9
# Counts move by whole patients, so a difference of under half of one is not evidence.
_HALF_A_PATIENT = 0.5
# The nuisance scores are finite differences, so a finer dependence among them than this is noise.
_RANK_TOLERANCE = 1e-6
# Records enough to make the error of a regression on them negligible.
_TYPICAL_RECORDS = 20_000
CURVE = "Turnbull curve"
FOR_R = "residuals for r"
_BY_RISK = "residuals by risk score"
_AT_FIRST_VISIT = "onsets at the first visit"

Partition = tuple[Ints, list[str]]

# With fewer, no tail probability could fall below a check's share of the error rate.
_LEAST_REPLICATES = 200
# The central 95%, to match the intervals that users read elsewhere.
_BAND = (0.025, 0.975)
# Keeps a residual finite: this is about the nearest that a double comes to a probability of 1.
_TAIL = 1e-15
# Replicated records that are held at once, so that their arrays stay in the processor's cache.
_RECORDS_AT_ONCE = 100_000
_REST = "the rest of the predictor"


# --- Turnbull's estimate of P(onset ≤ t), with no covariates.


def turnbull(outcome: Outcome, times: Floats, weights: Floats | None = None) -> Floats:
    """The exact estimate, for one cohort."""
    # With an exact time as the interval just before it, the likelihood is Turnbull's for any r.
    lower = np.where(outcome.exact, np.nextafter(outcome.lower, -np.inf), outcome.lower)
    outcome = Outcome(lower, outcome.upper)
    if not is_informative(outcome):
        return (times >= outcome.upper.min()).astype(float)
    fit = Solution(outcome, np.empty((len(outcome), 0)), 1.0, weights)
    h = np.append(fit.h, -np.inf)[fit.axis.before(times, None)]
    return np.where(fit.axis.is_finite(times, None), special.expit(h), 1.0)


class GroupedTurnbull:
    """The estimate on a grid of cells, for many doubly censored cohorts at once.

    The cells alternate between the open gaps and the edges themselves, so that tied times are
    treated exactly. A time that is censored inside a gap is taken to halve it. With delayed entry,
    an onset between entry and the first visit is taken at that visit.
    """

    def __init__(self, seen: Floats, times: Floats, entry: Floats | None, weights: Floats) -> None:
        self._weights = weights
        self._edges = np.union1d(np.quantile(seen, _EDGES, method="lower"), times)
        self._wanted = self._cell(times)
        self._size = 2 * len(self._edges) + 1
        self._entries = 0 if entry is None else np.bincount(self._cell(entry), weights, self._size)

    def _cell(self, times: Floats) -> Ints:
        place = np.searchsorted(self._edges, times)
        return 2 * place + (self._edges.take(place, mode="clip") == times)

    def kinds(self, outcome: Outcome) -> Ints:
        """Each record's status and cell, as one number."""
        return self._cell(outcome.time) + self._size * (outcome.left + 2 * outcome.right)

    def __call__(self, kinds: Ints) -> Floats:
        """The risks at the times, for each row of `kinds`.

        Each round shares the left-censored among the cells before them, and takes Kaplan and
        Meier's estimate.
        """
        counts = np.array([np.bincount(row, self._weights, 3 * self._size) for row in kinds])
        exact, left, right = np.split(counts, 3, axis=1)
        right -= self._entries
        later = np.where(np.arange(self._size) % 2, 0.0, 0.5)
        mass = exact + left
        risk = np.cumsum(mass, axis=1)
        for _ in range(_ROUNDS):
            share = left / np.maximum(risk - later * mass, TINY)
            onsets = exact + mass * (suffix_sums(share) - later * share)
            hazard = onsets / np.maximum(suffix_sums(onsets + right) - later * right, onsets + TINY)
            previous, risk = risk, 1 - np.cumprod(1 - hazard, axis=1)
            mass = np.diff(risk, axis=1, prepend=0.0)
            if np.abs(risk - previous).max() < _TOLERANCE:
                break
        return risk[:, self._wanted]


# --- Onsets drawn from the posterior: new ones, and those that a censored record hides.


def censoring_window(
    patients: LabeledRows, eta: Floats, rng: np.random.Generator
) -> tuple[Window, list[str]]:
    """The visits through which to censor replicates, with a note if they are not the records'."""
    outcome, window, n = patients.outcome, patients.window, len(eta)
    if window is None:
        first = outcome.upper.min() if outcome.left.any() else -np.inf
        return Window(np.full(n, first), np.full(n, outcome.lower.max())), [
            "The cohort has no window, so the shares of left, exact and right were not checked, "
            "and the other checks rest on onsets imputed where they were censored."
        ]
    # Charts that were chosen by their codes end otherwise after an onset, but the cohort's may not.
    like_cohort = np.arange(n) if patients.weights is None else _thinned(patients.weights, rng)
    some = outcome[like_cohort], window[like_cohort], np.ones(len(like_cohort), dtype=bool)
    if not onset_moves_last_visit(*some, eta[like_cohort]):
        return window, []
    return window_without_onsets(outcome, window, eta, rng), [
        "Records end sooner or later after an onset, so in the replicates such patients were "
        "followed as long as like patients without one."
    ]


def _thinned(weights: Floats, rng: np.random.Generator) -> Ints:
    """Some charts that are about a random sample of the cohort."""
    if weights.min() == weights.max():
        return np.arange(len(weights))
    return np.flatnonzero(rng.random(len(weights)) < weights / np.quantile(weights, _HEAVY))


def impute(
    at_mean: PatientDraws, patients: LabeledRows, window: Window, rng: np.random.Generator
) -> tuple[Outcome, Floats]:
    """The records in the form of replicates, and the hazard at each onset, less that at entry.

    Replicates are exact wherever the window allows. Under double censoring with a window, the
    records are so already.
    """
    outcome = patients.outcome
    spent, *bounds = (at_mean.hazard(x)[0] for x in (outcome.entry, outcome.lower, outcome.upper))
    hazard = draw_hazard(bounds[0], bounds[1], rng)
    [onset] = at_mean.times_at(at_mean.level_at(hazard[None]))
    onset = onset.clip(np.nextafter(outcome.lower, np.inf), outcome.upper)
    seen = Outcome.censor(onset, window.first, window.last)
    kept = outcome.exact
    if patients.window is not None:
        kept = kept | (outcome.left & seen.left) | (outcome.right & seen.right)
    lower, upper = np.where(kept, [outcome.lower, outcome.upper], [seen.lower, seen.upper])
    return Outcome(lower, upper), hazard - spent


def replicate(
    draws: Posterior, patients: LabeledRows, window: Window, rng: np.random.Generator
) -> Outcome:
    """A cohort for each draw. Only the onsets inside a window need their times."""
    hazards = draws.of(patients)
    spent = hazards.hazard(patients.outcome.entry)
    h = hazards.level_at(rng.exponential(size=spent.shape) + spent)
    early, late = h <= hazards.level(window.first), h > hazards.level(window.last)
    inside = hazards.times_at(h, ~(early | late)).clip(
        np.nextafter(window.first, np.inf), window.last
    )
    onset = np.where(early, -np.inf, np.where(late, np.inf, inside))
    return Outcome.censor(onset, window.first, window.last)


# --- The statistics by which a replicated cohort is compared with the observed one.
#
# All are computed at the posterior mean, the same way for both. Each chart has its weight in both,
# so that either's statistics are those of the whole cohort, however the charts were chosen.


def quartiles(values: Floats) -> Partition:
    """Four strata, or fewer where values are tied."""
    cuts = np.unique(np.quantile(values, [0.25, 0.5, 0.75]))
    used, stratum = np.unique(np.searchsorted(cuts, values), return_inverse=True)
    return stratum, [f"Q{i + 1}" for i in range(len(used))]


class Discrepancies:
    """The discrepancy measures: a map from cohorts, one in each row, to the cells of each check.

    `at_mean` has the patients' hazards at the posterior mean. The cohorts are censored through
    `window`. `typical` has some of them, drawn from the model. A user's cumulative hazard has no r
    and need not be proportional, so the onsets' timing is checked along its `terms`.

    Attributes
    ----------
    cells : dict
        The labels of each check's cells.
    resolution : dict
        For each check, the smallest difference worth noticing in each cell: about half a patient.
    """

    def __init__(
        self,
        at_mean: PatientDraws,
        patients: LabeledRows,
        group_names: list[tuple[str, list[Any]]],
        window: Window,
        typical: Outcome,
        terms: list[str] | None = None,
    ) -> None:
        self._model, self._patients, self._window = at_mean, patients, window
        [self.eta] = at_mean.first_eta
        outcome, n = patients.outcome, len(patients.index)
        first = patients.episodes.first
        self._covariates = patients.covariates[first] - patients.covariates.mean(axis=0)
        self._weights = np.ones(n) if patients.weights is None else patients.weights
        seen = outcome.upper[~outcome.right]
        self.times = np.unique(np.quantile(seen, _CURVE_QUANTILES))
        self._turnbull = GroupedTurnbull(seen, self.times, outcome.entry, self._weights)
        at_onsets = at_mean[np.flatnonzero(~outcome.right)].level(seen)
        self._at_onsets = at_onsets.clip(-_FARTHEST_BUMP, _FARTHEST_BUMP)
        self._varies = np.ptp(self.eta) > _CONSTANT
        self._by_risk = quartiles(self.eta)

        self._strata: dict[str, Partition] = {}
        if patients.window is not None:
            self._strata[SHARES] = (np.zeros(n, dtype=int), ["all"])
            self._strata["shares by first visit"] = quartiles(window.first)
            if self._varies:
                self._strata["shares by risk score"] = self._by_risk
            for (name, levels), (places, _) in zip(group_names, patients.groups, strict=True):
                used, stratum = np.unique(places[first], return_inverse=True)
                labels = [str(levels[i]) for i in used]
                self._strata[f"shares by group ({name})"] = (stratum, labels)

        self.cells: dict[str, list[str]] = {}
        self.resolution: dict[str, Any] = {}
        for check, (stratum, labels) in self._strata.items():
            self.cells[check] = [f"{status}, {label}" for status in STATUSES for label in labels]
            self.resolution[check] = np.tile(_HALF_A_PATIENT / np.bincount(stratum), len(STATUSES))
        if patients.window is not None:
            self.cells[_AT_FIRST_VISIT] = ["exact in the first 2% of the window"]
        self.cells[CURVE] = [f"risk by {time:.4g}" for time in self.times]
        if self._varies:
            self.cells[_BY_RISK] = self._by_risk[1]
        if terms:
            self.cells[OVER_TIME] = [f"early onsets less late ones, by {term}" for term in terms]
        elif self._varies and not patients.episodes and terms is None:
            self.cells[FOR_R] = ["score for a larger r"]
        self.resolution = dict.fromkeys(self.cells, _HALF_A_PATIENT / n) | self.resolution

        # A flexible baseline absorbs most of a wrong r, so the score for r is taken net of its
        # regression on the scores of β and of smooth changes to the baseline.
        some = typical[: 1 + _TYPICAL_RECORDS // n]
        rows = np.tile(np.arange(n), len(some))
        records = Outcome(some.lower.ravel(), some.upper.ravel())
        self._absorbed = _regression(*self._scores(rows, records), self._weights[rows])
        # Most records are censored at a visit, and so are the same in every replicate.
        never, everyone = np.full(n, np.inf), np.arange(n)
        self._if_left = self._describe(everyone, Outcome(-never, window.first))
        self._if_right = self._describe(everyone, Outcome(window.last, never))

    def __call__(self, outcome: Outcome) -> dict[str, Floats]:
        window = self._window
        exact, right = outcome.exact, outcome.right
        left = ~(exact | right)
        statuses = left, exact, right
        values = {}
        for check, (stratum, _) in self._strata.items():
            values[check] = np.hstack([self._means(status, stratum) for status in statuses])
        if self._patients.window is not None:
            early = outcome.upper <= window.first + _EARLY * (window.last - window.first)
            values[_AT_FIRST_VISIT] = self._means(exact & early, self._strata[SHARES][0])

        kind, residual, score = (
            np.where(left, *pair) for pair in zip(self._if_left, self._if_right, strict=True)
        )
        at_visit = left & (outcome.upper == window.first) | right & (outcome.lower == window.last)
        own = np.nonzero(~at_visit)
        records = Outcome(outcome.lower[own], outcome.upper[own])
        kind[own], residual[own], score[own] = self._describe(own[1], records)
        values[CURVE] = self._turnbull(kind)
        if self._varies:
            values[_BY_RISK] = self._means(residual, self._by_risk[0])
        if OVER_TIME in self.cells:
            values[OVER_TIME] = self._timing(outcome)
        if FOR_R in self.cells:
            values[FOR_R] = _standardised(score * self._weights)
        return values

    def of_observed(self, outcome: Outcome) -> dict[str, Floats]:
        """The real cohort's cells.

        It need not follow the model, so its score for r gets a regression of its own.
        """
        values = self(Outcome(outcome.lower[None], outcome.upper[None]))
        if FOR_R in self.cells:
            for_r, nuisance = self._scores(np.arange(len(outcome)), outcome)
            net = for_r - _regression(for_r, nuisance, self._weights) @ nuisance
            values[FOR_R] = _standardised(net * self._weights)
        return values

    def _timing(self, outcome: Outcome) -> Floats:
        """By term, its covariance with how early an onset is, among those who have one."""
        ill = ~outcome.right * self._weights
        early = 1 - np.searchsorted(self.times, outcome.upper) / len(self.times)
        total = np.maximum(ill.sum(axis=1, keepdims=True), TINY)
        early -= np.sum(ill * early, axis=1, keepdims=True) / total
        return ill * early @ (self._covariates / self._covariates.std(axis=0)) / total

    def _means(self, values: Floats, stratum: Ints) -> Floats:
        """For each row of `values`, the mean in each stratum."""
        member = sparse.csr_array((self._weights, (np.arange(len(stratum)), stratum)))
        return values @ member / np.bincount(stratum, self._weights)

    def _describe(self, rows: Ints, records: Outcome) -> tuple[Ints, Floats, Floats]:
        """For records of the patients `rows`: the kind, the residual and the net score for r."""
        for_r, nuisance = self._scores(rows, records)
        if (entry := self._patients.outcome.entry) is not None:
            records = Outcome(np.maximum(records.lower, entry[rows]), records.upper)
        return self._turnbull.kinds(records), nuisance[0], for_r - self._absorbed @ nuisance

    def _scores(self, rows: Ints, records: Outcome) -> tuple[Floats, Floats]:
        """The score for r, and those for η, β and the baseline.

        That for η is Cox's martingale residual at r = 0. A record has only one time besides any
        entry, so each score follows from the baseline at those two.
        """
        hazards, exact, right = self._model[rows], records.exact, records.right
        r = float(hazards.draws.r[0])
        own = self._patients.outcome[rows]
        h = hazards.level(records.time)[0]
        h_entry = -np.inf if own.entry is None else hazards.level(own.entry)[0]
        eta = self.eta[rows]
        [log_v] = hazards.at_level(h[None])

        def log_likelihood(shift: float, entry_shift: float, r: float) -> Floats:
            u, u_entry = log_v + shift, h_entry + eta + entry_shift
            lower, upper = np.where(exact | right, u, u_entry), np.where(right, np.inf, u)
            spent = 0.0 if own.entry is None else G(np.exp(u_entry), r)
            return log_chance(lower, upper, exact, r) + spent

        base = log_likelihood(0.0, 0.0, r)

        def slope(*arguments: float) -> Floats:
            with np.errstate(invalid="ignore"):
                change = (log_likelihood(*arguments) - base) / _NUDGE
            return np.where(np.isfinite(change), change, 0.0)

        for_r = slope(0.0, 0.0, r + _NUDGE)
        ends = [(slope(_NUDGE, 0.0, r), h, exact)]
        if own.entry is not None:
            ends.append((slope(0.0, _NUDGE, r), h_entry, np.zeros_like(exact)))
        centres = np.quantile(self._at_onsets, _CURVE_QUANTILES[::_BUMP_STRIDE])
        changes = np.zeros((2 + len(centres), len(rows)))
        for residual, at, has_rate in ends:
            at = np.where(np.isfinite(at), at, 0.0)
            bumps = special.expit(at - centres[:, None])
            changes[0] += residual
            changes[1] += residual * at + has_rate
            changes[2:] += bumps * (residual + has_rate * (1 - bumps))
        covariates = self._covariates[rows].T
        return for_r, np.vstack([changes, changes[0] * eta, changes[0] * covariates])


def _regression(y: Floats, rows: Floats, weights: Floats) -> Floats:
    y, rows = y * np.sqrt(weights), rows * np.sqrt(weights)
    size = np.maximum(np.linalg.norm(rows, axis=1), TINY)
    return np.linalg.lstsq(rows.T / size, y, rcond=_RANK_TOLERANCE)[0] / size


def _standardised(scores: Floats) -> Floats:
    size = np.linalg.norm(scores, axis=-1, keepdims=True)
    return scores.sum(axis=-1, keepdims=True) / np.maximum(size, TINY)


# --- A posterior's check: the observed cohort against its replicates, and then the score tests.


def run_checks(model: PosteriorModel, replicates: int, seed: int | None) -> Check:
    check_count("replicates", replicates, _LEAST_REPLICATES)
    posterior, patients = model.posterior, model.labeled_for("check()")
    outcome = patients.outcome
    rng = np.random.default_rng(seed)
    at_mean = posterior.mean().of(patients)
    window, skipped = censoring_window(patients, at_mean.first_eta[0], rng)
    n_pieces = min(1 + replicates * len(outcome) // _RECORDS_AT_ONCE, replicates)
    pieces = np.array_split(rng.integers(len(posterior), size=replicates), n_pieces)
    typical = replicate(posterior[pieces[0]], patients, window, rng)
    group_names = [(g.name, g.labels) for g in model.summary.encoder.groupings]
    own_terms = model.summary.encoder.design.terms if isinstance(model, HazardModel) else None
    measure = Discrepancies(at_mean, patients, group_names, window, typical, own_terms)
    if FOR_R not in measure.cells and not patients.episodes and own_terms is None:
        skipped.append("Without covariates, r and the risk score cannot be checked.")
    records, hazard = impute(at_mean, patients, window, rng)
    observed = measure.of_observed(records)

    measured, risks = [], []
    with working("Replicating", len(pieces)) as advance:
        for piece in pieces:
            draws = posterior[piece]
            measured.append(measure(replicate(draws, patients, window, rng)))
            if patients.window is None and outcome.entry is None:
                risks.append(_mean_risks(draws, patients, measure.times))
            advance()

    replicated = {check: np.vstack([each[check] for each in measured]) for check in observed}
    findings = _tabulate(measure, observed, replicated)
    lower, upper = np.quantile(np.vstack(risks) if risks else replicated[CURVE], _BAND, axis=0)
    if outcome.entry is None:
        estimate = turnbull(outcome, measure.times, patients.weights)
    else:
        estimate = observed[CURVE][0]
    findings.parts["curve"] = pd.DataFrame(
        {"turnbull": estimate, "lower": lower, "upper": upper},
        pd.Index(measure.times, name="time"),
    )
    scores = -special.ndtri(np.exp(-hazard).clip(_TAIL, 1 - _TAIL))
    findings.parts["residuals"] = pd.Series(scores, patients.index, name="residual")
    findings.parts["weights"] = patients.weights
    findings.skipped += skipped + ["The fit did not converge, so do not rely on this."] * (
        not model.converged
    )

    if isinstance(model, HazardModel):
        check_dates(findings, outcome, patients.window)
        findings.skipped.append("The hazard is your own, so proportionality and r were not tested.")
    else:
        patients, terms = _as_covariates(model, patients, at_mean.eta[0])
        r = float(at_mean.draws.r[0])
        check_assumptions(findings, patients, terms, r)
        check_whether_r_helps(findings, patients, terms, partial(profile_of_r, patients, r, rng))
    return Check(findings, model.summary, finest=1 / (1 + replicates))


def _as_covariates(
    model: PosteriorModel, patients: LabeledRows, eta: Floats
) -> tuple[LabeledRows, list[str]]:
    """The rows with the covariates that the score tests take, and the names of those to test.

    A smooth term is its fitted curve. What is left of η, such as the groups' effects, comes last.
    """
    design, x = model.summary.encoder.design, patients.covariates
    columns = tested_columns(design, x, model.coef if model.predictor is None else None)
    known = np.column_stack([np.ones(len(x)), *columns.values()])
    terms = list(columns)
    if not agree(eta, known @ np.linalg.lstsq(known, eta)[0]):
        columns[_REST] = eta - x @ np.nan_to_num(model.coef)
        if model.predictor is not None and not model.predictor.is_linear:
            terms.append(_REST)
    return with_columns(patients, columns), terms


def _mean_risks(draws: Posterior, patients: LabeledRows, times: Floats) -> Floats:
    """The patients' mean risk: (draws, times)."""
    hazards, n = draws.of(patients), len(patients.index)
    survival = (np.exp(-hazards.hazard(np.full(n, time))) for time in times)
    return 1 - np.column_stack([np.average(x, 1, patients.weights) for x in survival])


def _tabulate(
    measure: Discrepancies, observed: dict[str, Floats], replicated: dict[str, Floats]
) -> Findings:
    """Each check's table of cells, and one tail probability for them all, from the worst."""
    findings = Findings()
    for check, cells in measure.cells.items():
        values = np.vstack([observed[check], replicated[check]])
        spread = np.sqrt(values.var(axis=0) + measure.resolution[check] ** 2)
        distance = np.abs(values - values.mean(axis=0)) / spread
        lower, upper = np.quantile(values[1:], _BAND, axis=0)
        cell_table = pd.DataFrame(
            {
                "observed": values[0],
                "expected": values[1:].mean(axis=0),
                "lower": lower,
                "upper": upper,
                "tail_probability": np.mean(distance >= distance[0], axis=0),
            },
            cells,
        )
        tail = np.mean(distance.max(axis=1) >= distance[0].max())
        findings.add(check, cell_table, distance[0].argmax(), tail)
    return findings
