"""The curves of an evaluation, as tables: calibration, ROC and net benefit.

References
----------
Austin and Steyerberg (2019), Statistics in Medicine 38, 4051-4065, for the calibration index.
Vickers and Elkin (2006), Medical Decision Making 26, 565-574, for the decision curve.
"""

import numpy as np
import pandas as pd
from scipy import interpolate, special
from scipy.stats import qmc

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._metrics import log_odds, logistic
from bayes_dcssl.numerics._whitening import covariance_root

# Points on a curve.
POINTS = 200
# Bars in a histogram of the risks.
_BARS = 50
# A curve runs between these quantiles of the risks. Beyond them it rests on almost nobody.
_DRAWN = (0.005, 0.995)
# The spline gets a knot for each so many labeled cases, within these limits.
_CASES_A_KNOT, _LEAST_KNOTS, _MOST_KNOTS = 25, 3, 5
# The outer knots are at these quantiles of the risks, so that some patients lie beyond each.
_OUTER_KNOTS = (0.05, 0.95)
# Sobol points that stand for the error of a calibration curve.
_ERRORS = 1_024
# No decision is made at a higher threshold, near which the odds are infinite.
_MOST_THRESHOLD = 0.95


class Calibration:
    """A logistic regression on a natural spline in the log odds of one model's risks.

    It has as many knots as the charts can bear. Risks that take few values are its knots.
    """

    def __init__(self, metrics: HorizonMetrics, model: str) -> None:
        ipcw = metrics.ipcw
        x, finite = log_odds(metrics.risks[model].value)
        weights = ipcw.case + ipcw.control
        used = finite & (weights != 0)
        self._seen, self._weights = x[used], weights[used]
        cases = metrics.charted.case.sum()
        most = int(np.clip(cases / _CASES_A_KNOT, _LEAST_KNOTS, _MOST_KNOTS))
        self._grid = grid = np.unique(self._seen)
        if not len(grid):
            return
        if len(grid) > most:
            least, greatest = special.expit(np.quantile(self._seen, _DRAWN))
            self._grid = grid = special.logit(np.linspace(least, greatest, POINTS))
        for count in range(most, 0, -1):
            knots = np.unique(np.quantile(self._seen, np.linspace(*_OUTER_KNOTS, count)))
            self._knots = grid if len(grid) <= count else knots
            fit = logistic(_natural(x, self._knots) * finite[:, None], ipcw)
            if np.isfinite(fit.value).all():
                break
        self._coef = fit.value
        self._root = covariance_root(ipcw.errors(fit).covariance) * (np.nan if ipcw.has_few else 1)

    def curve(self, level: float) -> pd.DataFrame:
        """Risks, the observed share at each, and its limits."""
        values = np.empty((4, 0))
        if len(self._grid):
            basis = _natural(self._grid, self._knots)
            z = special.ndtri((1 + level) / 2)
            margins = np.outer([0, -z, z], np.linalg.norm(basis @ self._root, axis=1))
            values = special.expit(np.vstack([self._grid, basis @ self._coef + margins]))
        return pd.DataFrame(values.T, columns=["risk", "observed", "lower", "upper"])

    def index(self, level: float) -> list[float]:
        """The mean distance of the curve from the diagonal, its limits, and its mean by chance.

        The estimate is out by no more than the mean distance of the curve from the true one.
        """
        if not len(self._grid):
            return [np.nan] * 4
        order = np.argsort(self._seen)
        reached = np.maximum.accumulate(np.cumsum(self._weights[order]))
        x = self._seen[order[np.searchsorted(reached / reached[-1], _evenly(POINTS))]]
        basis = _natural(x, self._knots)
        fitted = basis @ self._coef
        observed = special.expit(fitted)
        sobol = qmc.Sobol(len(self._coef), scramble=False)
        errors = self._root @ special.ndtri(sobol.random(_ERRORS).T + 0.5 / _ERRORS)
        noise = np.abs(special.expit(fitted + (basis @ errors).T) - observed).mean(axis=1)
        estimate = np.abs(observed - special.expit(x)).mean()
        margin = np.quantile(noise, level)
        return [estimate, max(estimate - margin, 0.0), min(estimate + margin, 1.0), noise.mean()]


def calibration(metrics: HorizonMetrics, model: str, level: float) -> pd.DataFrame:
    return Calibration(metrics, model).curve(level)


def calibration_error(metrics: HorizonMetrics, model: str, level: float) -> list[float]:
    return Calibration(metrics, model).index(level)


def spread(metrics: HorizonMetrics, model: str) -> tuple[Floats, Floats]:
    """The histogram of the risks, up to where the curves end, and its edges."""
    risks, ipcw = metrics.risks[model].value, metrics.ipcw
    present = (ipcw.case + ipcw.control).clip(min=0)
    top = min(1.05 * np.quantile(risks[present > 0], _DRAWN[1]), 1.0) or 1.0
    return np.histogram(risks, _BARS, (0, top), weights=present)


def roc(metrics: HorizonMetrics, model: str, level: float) -> pd.DataFrame:
    """The ROC curve. Its rates are made to rise where negative weights dent them."""
    risks, ipcw = metrics.risks[model], metrics.ipcw
    _, first, place = np.unique(-risks.rank, return_index=True, return_inverse=True)
    rates = []
    for weight in (ipcw.case, ipcw.control):
        rate = np.append(0.0, np.cumsum(np.bincount(place, weight)) / weight.sum()).clip(0, 1)
        rates.append((np.maximum.accumulate(rate) + np.minimum.accumulate(rate[::-1])[::-1]) / 2)
    thresholds = np.append(1.0, np.sort(risks.value[first])[::-1])
    columns = {"threshold": thresholds, "sensitivity": rates[0], "specificity": 1 - rates[1]}
    return pd.DataFrame(columns)


def net_benefit(metrics: HorizonMetrics, model: str, level: float) -> pd.DataFrame:
    """The decision curve, at thresholds that are the same for every model."""
    ipcw = metrics.ipcw
    total = np.sum(ipcw.case + ipcw.control)
    share = ipcw.case.sum() / total
    kept = ipcw.kept[ipcw.rows]
    highest = max(np.quantile(x.value[kept], _DRAWN[1]) for x in metrics.risks.values())
    thresholds = np.linspace(0, min(max(highest, 2 * share), _MOST_THRESHOLD), POINTS)
    place = np.searchsorted(thresholds, metrics.risks[model].value, side="right") - 1
    true, false = (
        np.cumsum(np.bincount(place, weight, POINTS)[::-1])[::-1] / total
        for weight in (ipcw.case, ipcw.control)
    )
    odds = thresholds / (1 - thresholds)
    columns = {"threshold": thresholds, "net_benefit": true - odds * false}
    return pd.DataFrame(columns | {"net_benefit_of_treating_all": share - odds * (1 - share)})


def _evenly(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def _natural(x: Floats, knots: Floats) -> Floats:
    """A constant, and natural cubic splines that are straight beyond the knots."""
    if len(knots) == 1:
        return np.ones((len(x), 1))
    spline = interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return np.column_stack(
        [np.ones(len(x)), spline(inside) + spline(inside, 1) * (x - inside)[:, None]]
    )


CURVES = {"calibration": calibration, "roc": roc, "net_benefit": net_benefit}
