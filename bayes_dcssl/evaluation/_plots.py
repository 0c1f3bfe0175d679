"""The plots of an evaluation's curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import COLOURS, DASHES, axes, legend, literal
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.evaluation._curves import POINTS

_SQUARE = (5.2, 5.0)
# The histogram of the risks takes this share of the height.
_STRIP = 0.14


@dataclass(frozen=True)
class Curve:
    """One curve's `table`, with its `group` of patients, the `spread` of its risks, and its AUC."""

    label: str
    table: pd.DataFrame
    group: Any
    spread: tuple[Floats, Floats]
    area: float


def calibration(curves: list[Curve], period: str, ax: Any) -> Any:
    ax = axes(ax, _SQUARE)
    handles, tops = [], []
    for i, curve in enumerate(curves):
        x, observed, lower, upper = curve.table.to_numpy().T
        handles += ax.plot(x, observed, lw=2, marker="o" if len(x) < POINTS else None, **_style(i))
        ax.fill_between(x, lower, upper, alpha=0.2, color=_style(i)["color"], lw=4 * (len(x) == 1))
        tops += [x.max(initial=0), np.fmax.reduce(observed, initial=0)]
    top = min(1.05 * max(tops), 1.0) or 1.0
    for i, curve in enumerate(curves):
        counts, edges = curve.spread
        heights = _STRIP * top * (0.9 * counts / max(counts.max(), 1) - 1)
        colour = _style(i)["color"]
        ax.stairs(heights, edges, baseline=-_STRIP * top, fill=True, alpha=0.4, color=colour)
    handles += ax.plot([0, top], [0, top], color="0.4", lw=0.8, zorder=0)
    ax.axhline(0, color="0.8", lw=0.8)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.set(xlim=(0, top), ylim=(-_STRIP * top, top), ylabel="Observed share with the onset")
    ax.set_xlabel(f"Predicted risk {literal(period)}\n(below: the spread of the risks)")
    legend(ax, handles, [*_labels(curves), "perfect"])
    return ax


def roc(curves: list[Curve], period: str, ax: Any) -> Any:
    ax = axes(ax, _SQUARE)
    handles, labels = [], []
    for i, curve in enumerate(curves):
        rates = 1 - curve.table["specificity"].to_numpy(), curve.table["sensitivity"].to_numpy()
        handles += ax.plot(*rates, lw=2, **_style(i))
        labels.append(f"{literal(curve.label)}, AUC {min(curve.area, 1):.3f}")
    ax.plot([0, 1], [0, 1], color="0.4", lw=0.8, zorder=0)
    ax.set(xlim=(0, 1), ylim=(0, 1.005), xlabel="1 − specificity")
    ax.set_ylabel(f"Sensitivity for onset {literal(period)}")
    legend(ax, handles, labels)
    return ax


def net_benefit(curves: list[Curve], period: str, ax: Any) -> Any:
    ax = axes(ax)
    handles = []
    for i, curve in enumerate(curves):
        handles += ax.plot(*curve.table.to_numpy().T[:2], lw=2, **_style(i))
    groups = [x.to_numpy().T for x in {curve.group: curve.table for curve in curves}.values()]
    for x, _, of_all in groups:
        treat_all = ax.plot(x, of_all, color="0.4", lw=0.8)
    handles += treat_all
    highest, share = max(x[0, -1] for x in groups), max(x[2, 0] for x in groups)
    handles += ax.plot([0, highest], [0, 0], color="0.4", lw=0.8, linestyle=":")
    ax.set(xlim=(0, highest), ylim=(-0.15 * share, 1.05 * share), ylabel="Net benefit")
    ax.set_xlabel(f"Threshold for the risk {literal(period)}")
    legend(ax, handles, [*_labels(curves), "treat all", "treat none"])
    return ax


def _labels(curves: list[Curve]) -> list[str]:
    return [literal(curve.label) for curve in curves]


def _style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}


PLOTS = {"calibration": calibration, "roc": roc, "net_benefit": net_benefit}
