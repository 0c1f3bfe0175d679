"""The views of a `Check`."""

from typing import Any

import numpy as np
from scipy import special

from bayes_dcssl._support._axes import COLOURS, MARKERS, axes, literal
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.bayes.checks._discrepancies import SHARES, STATUSES


def _curve(check: Any, ax: Any) -> Any:
    ax, curve = axes(ax), check.curve
    label = "95% of replicates" if SHARES in check.table.index else "95% posterior band"
    ax.fill_between(curve.index, curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.25,
                    linewidth=0, label=label)  # fmt: skip
    ax.plot(curve.index, curve["turnbull"], "o-", color="black", ms=3, label="Turnbull estimate")
    ax.set(xlabel="Time", ylabel="Share with onset", ylim=(0, None))
    ax.legend(frameon=False)
    return ax


def _shares(check: Any, ax: Any) -> Any:
    if SHARES not in check.table.index:
        raise DataError("The shares were not checked. Give the Cohort a window=.")
    ax, details = axes(ax), check.details
    panels = {
        SHARES: "",
        "shares by first visit": "\nfirst visit",
        "shares by risk score": "\nrisk",
    }
    ticks: dict[Any, str] = {}
    for name in [name for name in panels if name in check.table.index]:
        cells = details.xs(name)
        size = len(cells) // 3
        x = max(ticks, default=-2) + 2 + np.arange(size)
        for i, status in enumerate(STATUSES):
            part, at = cells.iloc[i * size : (i + 1) * size], x + 0.25 * (i - 1)
            ax.vlines(at, part["lower"], part["upper"], color=COLOURS[i], alpha=0.35, linewidth=6)
            ax.plot(at, part["observed"], MARKERS[i], color=COLOURS[i], mec="black", mew=0.5, ms=5,
                    label=status if name == SHARES else None)  # fmt: skip
        ticks |= {at: cell.split(", ")[1] for at, cell in zip(x, cells.index, strict=False)}
        ticks[x[(size - 1) // 2]] += panels[name]
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set(xlabel="Patients, by quartile", ylabel="Share (bars: 95% of replicates)", ylim=(0, None))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


def _residuals(check: Any, ax: Any) -> Any:
    ax, residuals = axes(ax), np.sort(check.residuals)
    rank, n = np.arange(1, len(residuals) + 1), len(residuals)
    low, middle, high = (
        special.ndtri(special.betaincinv(rank, n + 1 - rank, q)) for q in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low - middle, high - middle, color=COLOURS[0], alpha=0.25, linewidth=0,
                    label="95% pointwise band")  # fmt: skip
    ax.plot(middle, residuals - middle, ".", color="black", ms=3, label="Patients")
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual less its expectation")
    ax.legend(frameon=False)
    return ax


def _tests(check: Any, ax: Any) -> Any:
    ax, table = axes(ax), check.table
    y = np.arange(len(table))
    for i, (label, rows) in enumerate(
        {"passed": ~table["flagged"], "flagged": table["flagged"]}.items()
    ):
        ax.plot(
            table["tail_probability"][rows], y[rows], "oX"[i], color=COLOURS[i], ms=8, label=label
        )
    ax.axvline(table.attrs["threshold"], color="grey", linestyle="--", label="threshold")
    ax.set_yticks(y, [literal(name) for name in table.index])
    ax.set(xscale="log", xlabel="Tail probability", ylabel="Check", ylim=(len(y) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return ax


PLOTS = {"curve": _curve, "shares": _shares, "residuals": _residuals, "tests": _tests}
