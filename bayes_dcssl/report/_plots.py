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
    legend,
    literal,
    mark_doubt,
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
    ax = axes(ax, (6.0, 1.2 + len(terms) * (0.3 + 0.12 * len(methods))))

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
    words = table.attrs["labels"] if table.attrs.get("in_words") else {}
    ax.set_yticks(y, [literal(words.get(term, term)) for term in terms])
    ax.set(ylabel="Term", ylim=(len(terms) - 0.5, -0.5))
    legend(ax, handles.values(), handles)
    return ax


def plot_risk(risk: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw risk curves with their intervals. Extrapolated stretches are thin and have no band.

    Parameters
    ----------
    risk : pandas.DataFrame
        From ``predict_risk`` or `compare_risks`. Its index labels the patients. Where there are
        methods, each has a colour, and each patient a style of line.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(risk, pd.DataFrame) or not {"time", "risk", "lower", "upper"} <= set(risk):
        raise DataError("plot_risk takes the table from fit.predict_risk(new, times).")
    # Patients may share a label, so a curve is also told apart by the repeat of its times.
    label = pd.factorize(risk.index, use_na_sentinel=False)[0]
    method, methods = pd.factorize(risk["method"]) if "method" in risk else (0 * label, [])
    repeat = risk.groupby([method, label, risk["time"].to_numpy()]).cumcount().to_numpy()
    patient = risk.groupby([label, repeat], sort=False).ngroup().to_numpy()
    curves = risk.groupby([method, patient], sort=False)
    if len(curves) > MOST_CURVES:
        raise DataError(
            f"That is {len(curves):,} curves. Plot at most {MOST_CURVES} patients"
            f"{' and methods, multiplied together' * (len(methods) > 1)}."
        )
    counted = risk["death_counted"].eq(True) if "death_counted" in risk else pd.Series([False])
    ax = axes(ax)
    by_method, by_patient = {}, {}
    for (m, p), rows in curves:
        ignores = counted.any() and not rows["death_counted"].eq(True).any()
        remark = ", ignoring death" if ignores else ""
        line = _risk_curve(ax, rows, m if len(methods) else p, p, band_opacity(len(curves)))
        by_patient[p] = line, _patient(rows.index) + ("" if len(methods) else remark)
        if len(methods):
            by_method[m] = line, literal(methods[m]) + remark
    death = " before death" if counted.all() else "" if counted.any() else ", ignoring death"
    held = "\nwith covariates held as given" * ("covariates_held" in risk)
    ax.set(
        xlabel=literal(risk.attrs.get("time", "Time")),
        ylabel=f"Probability of onset{death}{held}",
        ylim=(0, None),
    )
    if "converged" in risk:
        mark_doubt(ax)
    if len(methods):
        _two_part_legend(ax, list(by_method.values()), list(by_patient.values()))
    else:
        legend(ax, *zip(*by_patient.values(), strict=True))
    return ax


def _patient(index: pd.Index) -> str:
    """The label of one patient's rows. A bare number would not say what it counts."""
    label = literal(index[0])
    return f"{literal(index.name or 'patient')} {label}" if index.dtype.kind in "iu" else label


def _risk_curve(ax: Any, rows: pd.DataFrame, colour: int, dash: int, opacity: float) -> Any:
    rows = rows.sort_values("time")
    style: Any = {"color": COLOURS[colour % len(COLOURS)], "linestyle": DASHES[dash % len(DASHES)]}
    inside = ~rows.get("extrapolated", rows["time"] < 0).to_numpy()
    ax.plot(rows["time"], rows["risk"], linewidth=0.6, **style)
    # Beyond the styles of line, only a marker can tell apart two patients of one colour.
    is_repeat = dash >= len(DASHES) and colour != dash
    if len(rows) < _FEW_TIMES or is_repeat:
        style |= {"marker": MARKERS[dash % len(MARKERS)], "markevery": 1 + len(rows) // _FEW_TIMES}
    [line] = ax.plot(rows["time"], rows["risk"].where(inside), lw=2, **style)
    band = {"color": style["color"], "alpha": opacity, "linewidth": 4 if len(rows) == 1 else 0}
    ax.fill_between(rows["time"], rows["lower"], rows["upper"], where=inside, **band)
    return line


def _two_part_legend(ax: Any, methods: list[Any], patients: list[Any]) -> None:
    """The methods' colours, then any patients' lines. Each is (line, label)."""
    from matplotlib.lines import Line2D

    entries = [(Line2D([], [], color=x.get_color(), lw=5), label) for x, label in methods]
    for line, label in patients if len(patients) > 1 else ():
        style = {"linestyle": line.get_linestyle(), "marker": line.get_marker()}
        entries.append((Line2D([], [], color="0.25", **style), label))
    legend(ax, *zip(*entries, strict=True), handlelength=3)
