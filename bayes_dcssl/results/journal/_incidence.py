"""Incidence curves by group, with the numbers at risk beneath them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_dcssl._support._axes import COLOURS, DASHES, MOST_CURVES, axes, band_opacity, literal
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.formula._strata import names_of

# Inches: the plot without its table, and each line of that.
_WIDTH, _HEIGHT, _LINE = 7.0, 4.0, 0.19
# Points from the axis down to the table's heading, and between its lines.
_TABLE_AT, _SPACING = 44, 13


def draw_incidence(
    times: Floats,
    risks: Floats,
    strata: Grouping | None,
    at_risk: Callable[[Floats], list[Ints]] | None,
    quantity: str,
    ax: Any,
) -> Any:
    """`risks` is (3, groups, times), and NaN where the labeled rows say nothing."""
    names = ["all"] if strata is None else names_of(strata)
    if len(names) > MOST_CURVES:
        raise DataError(f"That is {len(names):,} curves. Plot at most {MOST_CURVES} strata.")
    ax = axes(ax, (_WIDTH, _HEIGHT + _LINE * (len(names) + 1) * (at_risk is not None)))
    labels, handles = [literal(name) for name in names], []
    colours = [COLOURS[i % len(COLOURS)] for i in range(len(names))]
    for i, (risk, lower, upper) in enumerate(risks.transpose(1, 0, 2)):
        dashes, opacity = DASHES[i % len(DASHES)], band_opacity(len(names))
        handles += ax.step(times, risk, where="post", color=colours[i], linestyle=dashes, lw=1.8)
        ax.fill_between(times, lower, upper, step="post", color=colours[i], alpha=opacity, lw=0)
    ax.set(xlabel="Time", ylabel=quantity, ylim=(0, None))
    ax.margins(x=0.04)
    if strata is not None:
        title = literal(", ".join(strata.columns))
        ax.legend(handles, labels, title=title, alignment="left", frameon=False, loc="upper left")
    if at_risk is not None:
        _add_numbers(ax, at_risk, labels, colours)
    return ax


def _add_numbers(
    ax: Any, at_risk: Callable[[Floats], list[Ints]], labels: list[str], colours: list[str]
) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: int = 0, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        offset = shift, -_TABLE_AT - _SPACING * line
        ax.annotate(text, (time, 0), offset, size=9, annotation_clip=False, **place | style)

    write("Labeled patients at risk", low, 0, weight="bold")
    for i, counts in enumerate(at_risk(ticks)):
        write(labels[i], low, i + 1, -_SPACING, ha="right", color=colours[i])
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,}", tick, i + 1, ha="center")
