"""The plot of one covariate's effect."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import COLOURS, DASHES, MOST_CURVES, axes, band_opacity, literal
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.results.journal._forest import ratio_axis

# Fewer values than this are drawn as points, and the curves' points share this width.
_LEAST_FOR_CURVE, _DODGE = 12, 0.4
# The axis ends at this multiple of the estimates' range, so that a wide tail does not flatten them.
_MOST_BEYOND = 5.0
# A log ratio is drawn as at most this, which only separation reaches.
_MOST_LOG = 50.0


def plot_effect(table: pd.DataFrame, name: str, level: float, ax: Any) -> Any:
    """A table of ``Fit.effect``, whose ratios are called `name`."""
    others = list(table.columns[: list(table.columns).index("estimate")])
    curves = list(table.groupby(others, sort=False)) if others else [((), table)]
    if len(curves) > MOST_CURVES:
        raise DataError(
            f"That would be {len(curves):,} curves, and the limit is {MOST_CURVES}. Choose a few "
            f"with given=, as in given={{{others[0]!r}: [...]}}."
        )
    ax = axes(ax)
    handles, labels = [], []
    opacity = band_opacity(len(curves))

    def name_of(column: Any) -> str:
        return literal(Labels(table.attrs["labels"])(column))

    for i, (values, own) in enumerate(curves):
        colour = COLOURS[i % len(COLOURS)]
        if pd.api.types.is_numeric_dtype(own.index) and len(own) >= _LEAST_FOR_CURVE:
            own = own.sort_index()
            ratio, lower, upper = _ratios(own)
            handles += ax.plot(own.index, ratio, DASHES[i % len(DASHES)], color=colour, lw=2)
            ax.fill_between(own.index, lower, upper, color=colour, alpha=opacity, lw=0)
        else:
            ratio, lower, upper = _ratios(own)
            x = np.arange(len(own)) + _DODGE * ((i + 0.5) / len(curves) - 0.5)
            handles += ax.plot(x, ratio, "s", color=colour)
            ax.vlines(x, lower, upper, color=colour)
            ax.set_xticks(range(len(own)), map(_words, own.index))
            ax.set_xlim(-0.5, len(own) - 0.5)
        parts = [f"{name_of(k)} = {_words(x)}" for k, x in zip(others, values, strict=True)]
        labels.append(", ".join(parts + _test(own)))
    ratio, lower, upper = _ratios(table)
    least = np.fmax(np.nanmin([lower, ratio]), ratio.min() / _MOST_BEYOND)
    ax.set_ylim(least / 1.05, 1.05 * np.fmin(np.nanmax([upper, ratio]), ratio.max() * _MOST_BEYOND))
    ratio_axis(ax, name, level, side="y")
    ax.set_xlabel(f"{name_of(table.index.name)}, against {_words(table['reference'].iloc[0])}")
    if any(labels):
        ax.legend(handles, labels, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def _ratios(table: pd.DataFrame) -> Any:
    return np.exp(table[["estimate", "lower", "upper"]].to_numpy().T.clip(-_MOST_LOG, _MOST_LOG))


def _words(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else literal(value)


def _test(curve: pd.DataFrame) -> list[str]:
    if "nonlinear_p_value" not in curve or np.isnan(p := curve["nonlinear_p_value"].iloc[0]):
        return []
    return ["p for non-linearity " + ("< 0.001" if p < 0.001 else f"= {p:.3f}")]
