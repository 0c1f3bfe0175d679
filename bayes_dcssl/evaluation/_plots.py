"""The plots of an evaluation: calibration, ROC and net benefit.

References
----------
Vickers and Elkin (2006), Medical Decision Making 26, 565-574, for the decision curve.
"""

from typing import Any

import numpy as np
from scipy import interpolate, special

from bayes_dcssl._support._axes import COLOURS, DASHES, axes, literal
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.evaluation._horizon import HorizonMetrics
from bayes_dcssl.evaluation._metrics import Risks, auc, log_odds, logistic
from bayes_dcssl.evaluation._weights import CaseControlWeights

_SQUARE = (5.2, 5.0)
# Points on a curve, and bars in a histogram.
_POINTS, _BARS = 200, 50
# A curve is drawn between these quantiles of the risks. Beyond them it rests on almost nobody.
_DRAWN = (0.005, 0.995)
# The spline gets a knot for each so many labeled cases, within these limits.
_CASES_A_KNOT, _LEAST_KNOTS, _MOST_KNOTS = 25, 3, 5
# The share of the height that the histogram of the risks takes.
_STRIP = 0.14


def calibration(metrics: HorizonMetrics, period: str, z: float, ax: Any) -> Any:
    ax, ipcw, handles, tops = axes(ax, _SQUARE), metrics.ipcw, [], []
    knots = int(np.clip(metrics.charted.case.sum() / _CASES_A_KNOT, _LEAST_KNOTS, _MOST_KNOTS))
    for i, risks in enumerate(metrics.risks.values()):
        x, observed, lower, upper = calibration_curve(risks.value, ipcw, knots, z)
        handles += ax.plot(x, observed, lw=2, marker="o" if len(x) < _POINTS else None, **_style(i))
        ax.fill_between(x, lower, upper, alpha=0.2, color=_style(i)["color"], lw=4 * (len(x) == 1))
        tops += [x.max(initial=0), np.fmax.reduce(observed, initial=0)]
    top = min(1.05 * max(tops), 1.0) or 1.0
    edges = np.linspace(0, top, _BARS + 1)
    present = (ipcw.case + ipcw.control).clip(min=0)
    for i, risks in enumerate(metrics.risks.values()):
        counts = np.histogram(risks.value, edges, weights=present)[0]
        heights = _STRIP * top * (0.9 * counts / max(counts.max(), 1) - 1)
        colour = _style(i)["color"]
        ax.stairs(heights, edges, baseline=-_STRIP * top, fill=True, alpha=0.4, color=colour)
    handles += ax.plot([0, top], [0, top], color="0.4", lw=0.8, zorder=0)
    ax.axhline(0, color="0.8", lw=0.8)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.set(xlim=(0, top), ylim=(-_STRIP * top, top), ylabel="Observed share with the onset")
    ax.set_xlabel(f"Predicted risk {literal(period)}\n(below: the spread of the risks)")
    ax.legend(handles, [*map(literal, metrics.risks), "perfect"], frameon=False, loc="upper left")
    return ax


def calibration_curve(risk: Floats, ipcw: CaseControlWeights, n_knots: int, z: float) -> Floats:
    """Risks, the observed share at each, and its limits.

    It is a logistic regression on a natural spline in the log odds, with as many of `n_knots` as
    the charts can bear. Risks that take few values are shown at those alone.
    """
    x, finite = log_odds(risk)
    seen = x[finite & (ipcw.case + ipcw.control != 0)]
    if not len(seen):
        return np.empty((4, 0))
    grid = np.unique(seen)
    if len(grid) > n_knots:
        least, greatest = special.expit(np.quantile(seen, _DRAWN))
        grid = special.logit(np.linspace(least, greatest, _POINTS))
    for count in range(n_knots, 0, -1):
        knots = np.unique(np.quantile(seen, np.linspace(0.05, 0.95, count)))
        knots = grid if len(grid) <= count else knots
        fit = logistic(_natural(x, knots) * finite[:, None], ipcw)
        if np.isfinite(fit.value).all():
            break
    basis = _natural(grid, knots)
    se = np.sqrt(np.sum(basis @ ipcw.errors(fit).covariance * basis, axis=1).clip(min=0))
    return special.expit(np.vstack([grid, basis @ fit.value + np.outer([0, -z, z], se)]))


def roc(metrics: HorizonMetrics, period: str, z: float, ax: Any) -> Any:
    ax, ipcw, handles, labels = axes(ax, _SQUARE), metrics.ipcw, [], []
    for i, (name, risks) in enumerate(metrics.risks.items()):
        handles += ax.plot(*_rates(risks, ipcw), lw=2, **_style(i))
        area = auc(risks, ipcw).value[0]
        labels.append(f"{literal(name)}, AUC {min(area, 1):.3f}")
    ax.plot([0, 1], [0, 1], color="0.4", lw=0.8, zorder=0)
    ax.set(xlim=(0, 1), ylim=(0, 1.005), xlabel="1 − specificity")
    ax.set_ylabel(f"Sensitivity for onset {literal(period)}")
    ax.legend(handles, labels, frameon=False, loc="lower right")
    return ax


def net_benefit(metrics: HorizonMetrics, period: str, z: float, ax: Any) -> Any:
    ax, ipcw, handles = axes(ax), metrics.ipcw, []
    total = np.sum(ipcw.case + ipcw.control)
    share = ipcw.case.sum() / total
    highest = max(
        np.quantile(x.value[ipcw.kept[ipcw.rows]], _DRAWN[1]) for x in metrics.risks.values()
    )
    thresholds = np.linspace(0, min(max(highest, 2 * share), 0.95), _POINTS)
    odds = thresholds / (1 - thresholds)
    for i, risks in enumerate(metrics.risks.values()):
        place = np.searchsorted(thresholds, risks.value, side="right") - 1
        true, false = (
            np.cumsum(np.bincount(place, weight, _POINTS)[::-1])[::-1] / total
            for weight in (ipcw.case, ipcw.control)
        )
        handles += ax.plot(thresholds, true - odds * false, lw=2, **_style(i))
    handles += ax.plot(thresholds, share - odds * (1 - share), color="0.4", lw=0.8)
    handles += ax.plot(thresholds, 0 * thresholds, color="0.4", lw=0.8, linestyle=":")
    ax.set(xlim=(0, thresholds[-1]), ylim=(-0.15 * share, 1.05 * share), ylabel="Net benefit")
    ax.set_xlabel(f"Threshold for the risk {literal(period)}")
    ax.legend(handles, [*map(literal, metrics.risks), "treat all", "treat none"], frameon=False)
    return ax


def _rates(risks: Risks, ipcw: CaseControlWeights) -> list[Floats]:
    """The false and the true positive rates, made to rise where negative weights dent them."""
    place = np.unique(-risks.rank, return_inverse=True)[1]
    out = []
    for weight in (ipcw.control, ipcw.case):
        rate = np.append(0.0, np.cumsum(np.bincount(place, weight)) / weight.sum()).clip(0, 1)
        out.append((np.maximum.accumulate(rate) + np.minimum.accumulate(rate[::-1])[::-1]) / 2)
    return out


def _natural(x: Floats, knots: Floats) -> Floats:
    """A constant, and natural cubic splines that are straight beyond the knots."""
    if len(knots) == 1:
        return np.ones((len(x), 1))
    spline = interpolate.CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return np.column_stack(
        [np.ones(len(x)), spline(inside) + spline(inside, 1) * (x - inside)[:, None]]
    )


def _style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}


PLOTS = {"calibration": calibration, "roc": roc, "net_benefit": net_benefit}
