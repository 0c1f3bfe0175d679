"""The statistics by which a replicated cohort is compared with the observed one.

All are computed at the posterior mean, the same way for both.
"""

from typing import Any

import numpy as np
from scipy import special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.bayes.posterior._draws import Patients, Posterior, log_chance
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.formula._identifiability import is_informative
from bayes_dcssl.frequentist.npmle._solution import Solution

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
CURVE, SHARES = "Turnbull curve", "shares overall"
STATUSES = ("left", "exact", "right")


Strata = tuple[Ints, list[str]]


def quartiles(values: Floats) -> Strata:
    """Four strata, or fewer where values are tied."""
    cuts = np.unique(np.quantile(values, [0.25, 0.5, 0.75]))
    used, stratum = np.unique(np.searchsorted(cuts, values), return_inverse=True)
    return stratum, [f"Q{i + 1}" for i in range(len(used))]


def turnbull(outcome: Outcome, times: Floats) -> Floats:
    """The nonparametric estimate of P(onset ≤ t), with no covariates."""
    # With an exact time as the interval just before it, the likelihood is Turnbull's for any r.
    lower = np.where(outcome.exact, np.nextafter(outcome.lower, -np.inf), outcome.lower)
    outcome = Outcome(lower, outcome.upper)
    if not is_informative(outcome):
        return (times >= outcome.upper.min()).astype(float)
    fit = Solution(outcome, np.empty((len(outcome), 0)), 1.0)
    h = np.append(fit.h, -np.inf)[np.searchsorted(fit.times, times, side="right") - 1]
    return np.where(times >= fit.infinite_from, 1.0, special.expit(h))


class Discrepancies:
    """Maps an outcome for the labeled patients to the cells of each check.

    Attributes
    ----------
    cells : dict
        The labels of each check's cells.
    resolution : dict
        For each check, the smallest difference worth noticing in each cell: about half a patient.
    """

    def __init__(
        self, at_mean: Posterior, patients: Patients, group_names: list[tuple[str, list[Any]]]
    ) -> None:
        self._model, self._patients = at_mean, patients
        self.eta = at_mean.eta(patients.covariates, patients.groups)[0]
        outcome, window, n = patients.outcome, patients.window, len(self.eta)
        seen = outcome.upper[~outcome.right]
        self.times = np.unique(np.quantile(seen, _CURVE_QUANTILES))
        self._varies = np.ptp(self.eta) > _CONSTANT
        self._by_risk = quartiles(self.eta)

        self._strata: dict[str, Strata] = {}
        if window is not None:
            self._strata[SHARES] = (np.zeros(n, dtype=int), ["all"])
            self._strata["shares by first visit"] = quartiles(window.first)
            if self._varies:
                self._strata["shares by risk score"] = self._by_risk
            for (name, levels), (places, _) in zip(group_names, patients.groups, strict=True):
                self._strata[f"shares by group ({name})"] = (places, [str(x) for x in levels])

        self.cells: dict[str, list[str]] = {}
        self.resolution: dict[str, Any] = {}
        for check, (stratum, labels) in self._strata.items():
            self.cells[check] = [f"{status}, {label}" for status in STATUSES for label in labels]
            self.resolution[check] = np.tile(_HALF_A_PATIENT / np.bincount(stratum), len(STATUSES))
        if window is not None:
            self.cells["onsets at the first visit"] = ["exact in the first 2% of the window"]
        self.cells[CURVE] = [f"risk by {time:.4g}" for time in self.times]
        if self._varies:
            self.cells["residuals by risk score"] = self._by_risk[1]
            self.cells["residuals for r"] = ["score for a larger r"]
        self.resolution = dict.fromkeys(self.cells, _HALF_A_PATIENT / n) | self.resolution

    def __call__(self, outcome: Outcome) -> dict[str, Floats]:
        values, window = {}, self._patients.window
        statuses = [outcome.left, outcome.exact, outcome.right]
        for check, (stratum, _) in self._strata.items():
            values[check] = np.concatenate([_means(x, stratum) for x in statuses])
        if window is not None:
            early = outcome.upper <= window.first + _EARLY * (window.last - window.first)
            values["onsets at the first visit"] = np.array([np.mean(outcome.exact & early)])
        values[CURVE] = turnbull(outcome, self.times)
        if self._varies:
            residual, score = self._residuals(outcome)
            values["residuals by risk score"] = _means(residual, self._by_risk[0])
            values["residuals for r"] = np.array([score])
        return values

    def _residuals(self, outcome: Outcome) -> tuple[Floats, float]:
        """Martingale residuals, and the score for r once β and the baseline have had their say.

        The residual is the derivative of a patient's log-likelihood in η, which is Cox's
        martingale residual at r = 0. A flexible baseline absorbs most of a wrong r, so the score
        for r is first regressed on the scores of β and of smooth changes to the baseline.
        """
        r, exact = float(self._model.r[0]), outcome.exact
        lower, upper = (self._model.u(self.eta, x)[0] for x in (outcome.lower, outcome.upper))
        base = log_chance(lower, upper, exact, r)

        def slope(lower: Floats, upper: Floats, r: float) -> Floats:
            with np.errstate(invalid="ignore"):
                change = (log_chance(lower, upper, exact, r) - base) / _NUDGE
            return np.where(np.isfinite(change), change, 0.0)

        at_lower, at_upper = slope(lower - _NUDGE, upper, r), slope(lower, upper + _NUDGE, r)
        at_lower, for_r = -at_lower, slope(lower, upper, r + _NUDGE)
        residual = at_lower + at_upper
        h_lower, h_upper = (np.where(np.isfinite(u), u - self.eta, 0.0) for u in (lower, upper))
        nuisance = [residual, residual * self.eta, at_lower * h_lower + at_upper * h_upper + exact]
        nuisance += list(residual * (self._patients.covariates - self._model.centre).T)
        centres = self._model.u(np.zeros(1), self.times[::_BUMP_STRIDE])[0]
        for centre in np.unique(centres.clip(-_FARTHEST_BUMP, _FARTHEST_BUMP)):
            below, above = special.expit(h_lower - centre), special.expit(h_upper - centre)
            nuisance.append(at_lower * below + at_upper * above + exact * below * (1 - below))
        x = np.column_stack(nuisance)
        x /= np.maximum(np.linalg.norm(x, axis=0), TINY)
        rest = for_r - x @ np.linalg.lstsq(x, for_r, rcond=_RANK_TOLERANCE)[0]
        return residual, float(rest.sum() / max(np.linalg.norm(rest), TINY))


def _means(values: Floats, stratum: Ints) -> Floats:
    return np.bincount(stratum, values) / np.bincount(stratum)
