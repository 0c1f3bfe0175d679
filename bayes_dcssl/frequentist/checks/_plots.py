"""The views of a `Check`."""

from typing import Any

import numpy as np
from scipy import special

from bayes_dcssl._support._axes import COLOURS, DASHES, MARKERS, axes, legend, literal
from bayes_dcssl._support._errors import DataError

SHARES = "shares overall"
STATUSES = ("left", "exact", "right")
# More curves than this could not be told apart, so those that change most clearly are drawn.
_MOST_EFFECTS = 4
# Tail probabilities below this are drawn at it, so that the others stay apart.
_LEAST_DRAWN = 1e-6


def _words(check: Any, name: str) -> str:
    return literal(check.table.attrs["labels"].get(name, name))


def _curve(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    curve = check.curve
    label = "95% of replicates" if SHARES in check.table.index else "95% posterior band"
    ax.fill_between(curve.index, curve["lower"], curve["upper"], color=COLOURS[0], alpha=0.25,
                    linewidth=0, label=label)  # fmt: skip
    ax.plot(curve.index, curve["turnbull"], "o-", color="black", ms=3, label="Turnbull estimate")
    ax.set(xlabel=literal(check.table.attrs["time"]), ylabel="Share with onset", ylim=(0, None))
    legend(ax)
    return ax


def _shares(check: Any, ax: Any) -> Any:
    if SHARES not in check.table.index:
        raise DataError("The shares were not checked. Give the Cohort a window=.")
    ax = axes(ax)
    panels = {
        SHARES: "",
        "shares by first visit": "\nfirst visit",
        "shares by risk score": "\nrisk",
    }
    ticks: dict[Any, str] = {}
    for name in [name for name in panels if name in check.table.index]:
        cells = check.details.xs(name)
        size = len(cells) // len(STATUSES)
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
    ax = axes(ax)
    order = np.argsort(check.residuals.to_numpy())
    residuals = check.residuals.to_numpy()[order]
    weights = np.ones(len(order)) if check.weights is None else check.weights[order]
    # Each chart counts for its share of Kish's effective number, which without weights is 1.
    weights = weights * weights.sum() / (weights @ weights)
    rank, n = np.cumsum(weights) + (1 - weights) / 2, weights.sum()
    low, middle, high = (
        special.ndtri(special.betaincinv(rank, n + 1 - rank, q)) for q in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low - middle, high - middle, color=COLOURS[0], alpha=0.25, linewidth=0,
                    label="95% pointwise band")  # fmt: skip
    ax.plot(middle, residuals - middle, ".", color="black", ms=3, label="Patients")
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual less its expectation")
    legend(ax)
    return ax


def _tests(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    table = check.table
    tails, flagged = table["tail_probability"], table["flagged"]
    y = np.arange(len(table))
    ax.set_xlim(tails.to_numpy(float).min(initial=1e-3).clip(_LEAST_DRAWN) / 2, 1.5)
    x = tails.clip(lower=_LEAST_DRAWN)
    ax.plot(x[~flagged], y[~flagged], "o", color=COLOURS[0], ms=8, label="passed")
    ax.plot(x[flagged], y[flagged], "X", color=COLOURS[1], ms=8, label="flagged")
    ax.axvline(table.attrs["threshold"], color="grey", linestyle="--", label="threshold")
    ax.set_yticks(y, [_words(check, name) for name in table.index])
    ax.set(
        xscale="log", xlabel="Tail probability", ylabel="Check", ylim=(max(len(y), 1) - 0.5, -0.5)
    )
    legend(ax)
    return ax


def _effects(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    terms = check.effects.index.unique("term")
    tails = check.details.xs("change with time", level="cell")["tail_probability"].to_numpy()
    shown = terms[np.sort(np.argsort(tails, kind="stable")[:_MOST_EFFECTS])]
    for i, term in enumerate(shown):
        rows = check.effects.xs(term)
        rows = rows.mul(rows["sd"], axis=0)
        style = {"color": COLOURS[i]}
        ax.fill_between(rows.index, rows["lower"], rows["upper"], alpha=0.2, linewidth=0, **style)
        ax.axhline(rows["estimate"].iloc[-1], linewidth=0.8, **style)
        label = f" {_words(check, term)}"
        ax.plot(rows.index, rows["estimate"], DASHES[i], linewidth=2, label=label, **style)
    ax.set(
        xlabel=literal(check.table.attrs["time"]) + " at which follow-up is cut off",
        ylabel="Coefficient for one SD",
    )
    legend(ax)
    return ax


def _profile(check: Any, ax: Any) -> Any:
    ax = axes(ax)
    profile = check.profile
    ax.plot(profile.index, profile, "o-", color=COLOURS[0], label="profile")
    ax.axhline(-special.chdtri(1, 0.05) / 2, color="grey", linestyle="--", label="95% limit")
    fitted = check.details.xs("best r", level="cell")["expected"].item()
    ax.plot(fitted, profile[fitted], "s", color=COLOURS[1], ms=9, mfc="none", label="this fit")
    ax.set(xlabel="r", ylabel="Log-likelihood less its maximum")
    legend(ax)
    return ax


# Each view, and the attribute that it draws.
PLOTS = {
    "tests": (_tests, "table"),
    "proportionality": (_effects, "effects"),
    "profile": (_profile, "profile"),
    "curve": (_curve, "curve"),
    "shares": (_shares, "curve"),
    "residuals": (_residuals, "residuals"),
}
