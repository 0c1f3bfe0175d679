"""The metrics, each with its derivative in every chart's weights.

References
----------
Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine, for the AUC with death.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.evaluation._weights import CaseControlWeights, Linearised
from bayes_dcssl.numerics._logistic import LogisticLikelihood
from bayes_dcssl.numerics._newton import LEAST_INFORMATION, maximise, unbounded

# A greater ratio, or the limits of its interval, would overflow.
_MOST_RATIO = 1e305


@dataclass(frozen=True)
class Risks:
    """A model's risks, and the share of patients below each, with ties counted as half."""

    value: Floats
    rank: Floats

    def __getitem__(self, rows: Ints | slice) -> "Risks":
        return Risks(self.value[rows], self.rank[rows])


def ranks(values: Floats) -> Floats:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place] / len(values)


def auc(risks: Risks, ipcw: CaseControlWeights) -> Linearised:
    """The cumulative/dynamic AUC: the chance that a case has a higher risk than a control."""
    case, control = ipcw.case, ipcw.control
    place = np.unique(risks.rank, return_inverse=True)[1]
    cases, controls = (np.bincount(place, weight / weight.sum()) for weight in (case, control))
    below = np.cumsum(controls) - controls / 2
    above = 1 - np.cumsum(cases) + cases / 2
    value = float(cases @ below)
    own = place[ipcw.charts]
    return _one(value, (below[own] - value) / case.sum(), (above[own] - value) / control.sum())


def brier(risks: Risks, ipcw: CaseControlWeights) -> Linearised:
    """The mean squared error of the risks."""
    return _ratio(ipcw, ((1 - risks.value) ** 2, risks.value**2), (1.0, 1.0))


def brier_gain(risks: Risks, ipcw: CaseControlWeights) -> Linearised:
    """The scaled Brier score: the share of that of one risk for all that the model removes."""
    # That score is least at the observed share, so the share's own error does not move it.
    share = ipcw.case.sum() / (ipcw.case + ipcw.control).sum()
    p = risks.value
    left = _ratio(ipcw, ((1 - p) ** 2, p**2), ((1 - share) ** 2, share**2))
    return Linearised(1 - left.value, -left.in_case, -left.in_control)


def observed_over_expected(risks: Risks, ipcw: CaseControlWeights) -> Linearised:
    return _ratio(ipcw, (1.0, 0.0), (risks.value, risks.value))


def calibration_slope(risks: Risks, ipcw: CaseControlWeights) -> Linearised:
    """The slope of a logistic regression on the log odds of the risks."""
    x, finite = log_odds(risks.value)
    fit = logistic(np.array([finite, x]).T, ipcw)
    return Linearised(fit.value[1:], fit.in_case[:, 1:], fit.in_control[:, 1:])


def at_threshold(risks: Risks, ipcw: CaseControlWeights, threshold: float) -> Linearised:
    """The `DECISIONS` of treating everyone whose risk is at least a threshold."""
    odds = threshold / (1 - threshold)
    high = 1.0 * (risks.value >= threshold)
    low, none, all_ = 1 - high, 0 * high, 1 + 0 * high
    ratios = [
        ((high, none), (all_, none)),  # sensitivity
        ((none, low), (none, all_)),  # specificity
        ((high, none), (high, high)),  # ppv
        ((none, low), (low, low)),  # npv
        ((high, high), (all_, all_)),  # share_treated
        ((high, -odds * high), (all_, all_)),  # net_benefit
        ((all_, -odds * all_), (all_, all_)),  # net_benefit_of_treating_all
    ]
    return Linearised.join([_ratio(ipcw, *each) for each in ratios])


def log_odds(risk: Floats) -> tuple[Floats, Floats]:
    """The log odds, or 0 where they are infinite, and which are finite."""
    finite = (risk > 0) & (risk < 1)
    return special.logit(np.where(finite, risk, 0.5)), finite


def logistic(x: Floats, ipcw: CaseControlWeights) -> Linearised:
    """The coefficients of a regression of being a case on `x`. They are NaN if there are none."""
    trials = ipcw.case + ipcw.control
    likelihood = LogisticLikelihood(np.ascontiguousarray(x.T), ipcw.case, trials)
    start = np.zeros(x.shape[1])
    start[0] = special.logit(ipcw.case.sum() / trials.sum())
    coef, covariance, converged = maximise(likelihood, start, LEAST_INFORMATION)
    own = x[ipcw.charts]
    if not converged or unbounded(covariance).any():
        return Linearised(np.full(len(coef), np.nan), 0 * own, 0 * own)
    p = special.expit(own @ coef)[:, None]
    direction = own @ covariance
    return Linearised(coef, direction * (1 - p), -direction * p)


def _ratio(
    ipcw: CaseControlWeights, above: tuple[Floats | float, ...], below: tuple[Floats | float, ...]
) -> Linearised:
    """A ratio of two sums, each given by its values for a case and for a control."""
    case, control, charts = ipcw.case, ipcw.control, ipcw.charts
    top, bottom = (np.sum(case * one + control * other) for one, other in (above, below))
    if bottom <= abs(top) / _MOST_RATIO:
        return _one(np.nan, 0.0 * charts, 0.0 * charts)
    value = top / bottom
    in_case, in_control = (np.subtract(x, value * y) for x, y in zip(above, below, strict=True))
    return _one(value, in_case[charts] / bottom, in_control[charts] / bottom)


def _one(value: float, in_case: Floats, in_control: Floats) -> Linearised:
    return Linearised(np.array([value]), in_case[:, None], in_control[:, None])


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest that a metric can be."""

    least: float
    greatest: float

    def interval(self, estimate: float, margin: float) -> tuple[float, float]:
        """An interval within the bounds, symmetric in the logs of the distances from them."""
        above, below = estimate - self.least, self.greatest - estimate
        if not min(above, below) > margin / 2 or np.isinf(min(above, below)):
            return max(estimate - margin, self.least), min(estimate + margin, self.greatest)
        stretch = np.exp(np.array([-1, 1]) * margin * (1 / above + 1 / below))
        lower, upper = estimate + (stretch - 1) / (1 / above + stretch / below)
        return lower, upper


_SHARE, _UP_TO_ONE = Bounds(0, 1), Bounds(-np.inf, 1)
METRICS = {
    "auc": (auc, _SHARE),
    "brier": (brier, _SHARE),
    "brier_gain": (brier_gain, _UP_TO_ONE),
    "observed_over_expected": (observed_over_expected, Bounds(0, np.inf)),
    "calibration_slope": (calibration_slope, Bounds(-np.inf, np.inf)),
}
DECISIONS = dict.fromkeys(["sensitivity", "specificity", "ppv", "npv", "share_treated"], _SHARE)
DECISIONS |= dict.fromkeys(["net_benefit", "net_benefit_of_treating_all"], _UP_TO_ONE)
