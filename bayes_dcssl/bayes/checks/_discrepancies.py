"""The statistics by which a replicated cohort is compared with the observed one.

All are computed at the posterior mean, the same way for both. Each chart has its weight in both, so
that either's statistics are those of the whole cohort, however the charts were chosen.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.checks._turnbull import GroupedTurnbull
from bayes_dcssl.bayes.posterior._draws import PatientDraws, log_chance
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.checks._plots import SHARES, STATUSES
from bayes_dcssl.transformation import G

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


def quartiles(values: Floats) -> Partition:
    """Four strata, or fewer where values are tied."""
    cuts = np.unique(np.quantile(values, [0.25, 0.5, 0.75]))
    used, stratum = np.unique(np.searchsorted(cuts, values), return_inverse=True)
    return stratum, [f"Q{i + 1}" for i in range(len(used))]


class Discrepancies:
    """The discrepancy measures: a map from cohorts, one in each row, to the cells of each check.

    `at_mean` has the patients' hazards at the posterior mean. The cohorts are censored through
    `window`. `typical` has some of them, drawn from the model.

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
    ) -> None:
        self._model, self._patients, self._window = at_mean, patients, window
        [self.eta] = at_mean.first_eta
        outcome, n = patients.outcome, len(patients.index)
        first = patients.stretches.first
        self._covariates = patients.covariates[first] - patients.covariates.mean(axis=0)
        self._weights = np.ones(n) if patients.weights is None else patients.weights
        seen = outcome.upper[~outcome.right]
        self.times = np.unique(np.quantile(seen, _CURVE_QUANTILES))
        self._turnbull = GroupedTurnbull(seen, self.times, outcome.entry, self._weights)
        onsets = outcome[~outcome.right]
        at_onsets = at_mean.draws.h(onsets.upper, onsets.stratum)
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
        if self._varies and not patients.stretches:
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
        hazards, model = self._model[rows], self._model.draws
        exact, right = records.exact, records.right
        r = float(model.r[0])
        own = self._patients.outcome[rows]
        h = model.h(records.time, own.stratum)[0]
        h_entry = -np.inf if own.entry is None else model.h(own.entry, own.stratum)[0]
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
