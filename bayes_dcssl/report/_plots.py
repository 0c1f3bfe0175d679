"""Forest plots and risk curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import (
    COLOURS,
    DASHES,
    MARKERS,
    MOST_CURVES,
    axes,
    band_opacity,
    literal,
)
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.report._compare import compare
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results.journal._forest import ratio_axis

# A curve with fewer times than this gets markers, to show where it was computed.
_FEW_TIMES = 8


def plot_comparison(
    *fits: Fit | pd.DataFrame,
    truth: Mapping[str, float] | pd.Series | None = None,
    standardise: bool = False,
    ax: Any = None,
    ratios: bool = False,
) -> Any:
    """Draw a forest plot.

    Parameters
    ----------
    *fits : fit or pandas.DataFrame
        Fits, or one table from `compare`.
    truth : mapping, optional
        Coefficients to mark, by term.
    standardise : bool
        Show each term as the distance from its truth (or its first estimate), in units of its
        first method's SE. This suits terms of very different sizes.
    ax : matplotlib.axes.Axes, optional
    ratios : bool
        Show hazard or odds ratios on a logarithmic axis, with terms in words. A table of ratios
        from `compare` is always shown so.

    Returns
    -------
    matplotlib.axes.Axes
    """
    given: Any = fits
    is_table = len(fits) == 1 and isinstance(fits[0], pd.DataFrame)
    table = given[0] if is_table else compare(*given, ratios=ratios)
    if table.index.names != ["method", "term"] or not len(table):
        raise DataError("plot_comparison takes fits that have terms, or the table from compare.")
    name = next((x for x in ("hazard_ratio", "odds_ratio", "ratio") if f"{x}_lower" in table), None)
    name = None if "estimate" in table else name
    if (ratios and not name) or (name and standardise):
        raise DataError(
            "To plot ratios, give fits or the table from compare(..., ratios=True), and leave out "
            "standardise=."
        )
    columns = [name, f"{name}_lower", f"{name}_upper"] if name else ["estimate", "lower", "upper"]
    methods, terms = table.index.unique("method"), table.index.unique("term")
    first = table.groupby("term", sort=False).first()
    known = pd.Series(truth, dtype=float).reindex(terms)
    known = np.exp(known) if name else known
    origin, unit = (known.fillna(first["estimate"]), first["se"]) if standardise else (0.0, 1.0)
    ax = axes(ax, (7.0, 1.2 + len(terms) * (0.3 + 0.12 * len(methods))))

    y, handles = np.arange(len(terms)), {}
    for i, method in enumerate(methods):
        rows = table.xs(method).reindex(terms)
        x, low, high = ((rows[column] - origin) / unit for column in columns)
        at, colour = y + 0.8 * ((i + 0.5) / len(methods) - 0.5), COLOURS[i % len(COLOURS)]
        ax.hlines(at, low, high, color=colour)
        [handles[literal(method)]] = ax.plot(x, at, MARKERS[i % len(MARKERS)], color=colour, ms=5)
    if truth is not None:
        handles["truth"] = ax.vlines(
            (known - origin) / unit, y - 0.45, y + 0.45, color="black", linestyle="--", linewidth=1
        )
    if standardise:
        start = "the truth" if truth is not None else literal(methods[0])
        ax.set_xlabel(f"Distance from {start}, in standard errors of {literal(methods[0])}")
    elif name:
        ratio_axis(ax, name)
    else:
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set_xlabel("Coefficient (positive is earlier onset)")
    ax.set_yticks(y, [literal(table.attrs.get("labels", {}).get(term, term)) for term in terms])
    ax.set(ylabel="Term", ylim=(len(terms) - 0.5, -0.5))
    ax.legend(handles.values(), handles, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def plot_risk(risk: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw risk curves with their intervals. Extrapolated stretches are thin and have no band.

    Parameters
    ----------
    risk : pandas.DataFrame
        From ``predict_risk``. Its index labels the curves.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(risk, pd.DataFrame) or not {"time", "risk", "lower", "upper"} <= set(risk):
        raise DataError("plot_risk takes the table from fit.predict_risk(new, times).")
    # Patients may share a label, so a curve is also told apart by the repeat of its times.
    label = pd.factorize(risk.index, use_na_sentinel=False)[0]
    repeat = risk.groupby([label, risk["time"].to_numpy()]).cumcount().to_numpy()
    curves = risk.groupby([label, repeat], sort=False)
    if len(curves) > MOST_CURVES:
        raise DataError(f"That is {len(curves):,} curves. Plot at most {MOST_CURVES} patients.")
    ax, handles, labels = axes(ax), [], []
    for i, (_, rows) in enumerate(curves):
        rows = rows.sort_values("time")
        style = {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}
        inside = ~rows.get("extrapolated", rows["time"] < 0).to_numpy()
        ax.plot(rows["time"], rows["risk"], linewidth=0.6, **style)
        marker = MARKERS[i % len(MARKERS)] if len(rows) < _FEW_TIMES else None
        handles += ax.plot(rows["time"], rows["risk"].where(inside), lw=2, marker=marker, **style)
        ignores = "death_counted" in risk and not rows["death_counted"].eq(True).any()
        mixed = ignores and risk["death_counted"].eq(True).any()
        labels.append(literal(rows.index[0]) + ", ignoring death" * bool(mixed))
        ax.fill_between(rows["time"], rows["lower"], rows["upper"], where=inside,
                        alpha=band_opacity(len(curves)), color=style["color"],
                        linewidth=int(len(rows) == 1) * 4)  # fmt: skip
    counted = risk["death_counted"].eq(True) if "death_counted" in risk else pd.Series([False])
    death = " before death" if counted.all() else "" if counted.any() else ", ignoring death"
    ax.set(xlabel="Time", ylabel=f"Probability of onset{death}", ylim=(0, None))
    ax.legend(handles, labels, frameon=False)
    return ax
