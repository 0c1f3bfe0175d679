"""The forest plot of a journal's table."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import COLOURS, axes, literal
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.results.journal._table import REFERENCE

# Inches: the plot's width without its labels, that of a label's letter, and the rooms for the
# axis and for each row.
_WIDTH, _LETTER, _MARGIN, _ROW = 6.6, 0.085, 1.0, 0.3
# Points from the right of the axes to the start of the ratios, and to the end of the counts.
_RATIOS_AT, _COUNTS_AT = 10, 215
# The counts move right by so many points for each character of either beyond the usual number.
_POINTS, _USUAL_LENGTH, _USUAL_COUNTS = 6, 22, 16
# Ticks are at the first of these sets of multiples of a power of ten that gives at most so many.
_MULTIPLES, _MOST_TICKS = [(1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)], 8
# Over a narrower range than this ratio, a logarithmic axis is nearly linear and is ticked so.
_NARROW = 3


def plot_forest(table: pd.DataFrame, name: str, level: float, ax: Any) -> Any:
    """A forest plot of a `journal_table`, whose ratios are in the column `name`."""
    counts = [
        " / ".join(x if isinstance(x, str) else f"{x:,}" for x in pair)
        for pair in concealed(table)[["onsets", "patients"]].dropna().to_numpy()
    ]
    longer = _POINTS * max(table["text"].str.len().max() - _USUAL_LENGTH, 0)
    longer += _POINTS * max(max(map(len, counts), default=0) - _USUAL_COUNTS, 0)
    labels = [literal(label) for label in table.index]
    width = _WIDTH + longer / 72 + _LETTER * max(map(len, labels))
    ax = axes(ax, (width, _MARGIN + _ROW * len(table)))
    y = np.arange(len(table))
    ratio = table[name].to_numpy()
    reference = (table["text"] == REFERENCE).to_numpy()
    ax.hlines(y, table["lower"], table["upper"], color=COLOURS[0])
    ax.plot(ratio[~reference], y[~reference], "s", color=COLOURS[0], markersize=5)
    ax.plot(ratio[reference], y[reference], "o", color="grey", markerfacecolor="white", ms=5)
    ratio_axis(ax, name, level)
    ax.set_yticks(y, labels)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)

    def column(heading: str, cells: list[str], offset: int, side: str) -> None:
        place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        for row, text in enumerate([heading, *cells], -1):
            style = {"ha": side, "va": "center", "weight": "bold" if row < 0 else "normal"}
            ax.annotate(text, (1, row), (offset, 0), annotation_clip=False, size=9, **place | style)

    column(_words(name), list(table["text"]), _RATIOS_AT, "left")
    if len(counts) == len(table):
        column("Onsets / patients", counts, _COUNTS_AT + longer, "right")
    return ax


def ratio_axis(ax: Any, name: str, level: float | None = None, side: str = "x") -> None:
    """Make one axis of a finished plot logarithmic, with plain numbers."""
    from matplotlib import ticker

    axis, line = (ax.xaxis, ax.axvline) if side == "x" else (ax.yaxis, ax.axhline)
    line(1, color="0.7", linewidth=0.8, zorder=0)
    ax.set(**{f"{side}scale": "log"})
    low, high = getattr(ax, f"get_{side}lim")()
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
    options = [np.outer(powers, multiples).ravel() for multiples in _MULTIPLES]
    if high / low < _NARROW:
        options = [np.array(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))]
    options = [ticks[(ticks >= low) & (ticks <= high)] for ticks in options]
    ticks = next((x for x in options if len(x) <= _MOST_TICKS), options[-1])
    ticks = ticks[:: 1 + (len(ticks) - 1) // _MOST_TICKS]
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_label_text(_words(name) + ("" if level is None else f" ({100 * level:g}% interval)"))


def _words(name: str) -> str:
    return "exp(coefficient)" if name == "ratio" else name.replace("_", " ").capitalize()
