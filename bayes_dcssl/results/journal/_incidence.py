"""Incidence curves by group, with the numbers at risk beneath them."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import (
    COLOURS,
    DASHES,
    MOST_CURVES,
    axes,
    band_opacity,
    legend,
    literal,
)
from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.data.formula._strata import names_of
from bayes_dcssl.data.sample._labeled import not_saved
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.prediction._horizons import Horizons, read_times
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.prediction._predict import Prediction, Query

# Inches: the plot without its table, and each line of that.
_WIDTH, _HEIGHT, _LINE = 7.0, 4.0, 0.19
# Points from the axis down to the table's heading, and between its lines.
_TABLE_AT, _SPACING = 44, 13
# Times at which an incidence curve is drawn: about one for each pixel.
_POINTS = 600
# From some times to each curve's numbers at risk.
_AtRisk = Callable[[Floats], list[Iterator[str]]]


def plot_incidence(
    model: FittedModel, level: float, since: Any, smooth: bool, ignore_death: bool, ax: Any
) -> Any:
    """As ``Fit.plot_incidence``."""
    summary, count = model.summary, model.summary.encoder.n_strata
    if len(model.coef) or summary.encoder.groupings or summary.encoder.inputs:
        raise DataError(
            "Incidence curves are for a fit with no terms, such as 'strata(sex)' or '1'. To "
            "draw this fit's risks for some patients, give predict_risk's table to plot_risk."
        )
    if count > MOST_CURVES:
        raise DataError(f"That is {count:,} curves. Plot at most {MOST_CURVES} strata.")
    counts_death = model.counts_death(ignore_death)
    least = summary.labels.min_count or 1
    charts = _charts_to_draw(model, least)
    drawn = np.array(list(charts))
    since, times = _time_axis(summary, [summary.spans[k] for k in drawn], since, counts_death)
    rows = EncodedRows(np.empty((len(drawn), 0)), [], {}, drawn)
    horizons = Horizons(times[None], np.full((1, 1), since))
    query = Query(pd.RangeIndex(len(drawn)), rows, horizons, smooth, counts_death)
    prediction = Prediction(model, query)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        beyond = prediction.extrapolated()
    if beyond.all(axis=1).any():
        raise DataError(
            f"Too few labeled patients of some stratum are under observation at {since:g}. "
            "Give another event_free_at=, or none."
        )
    if model.labeled is None:
        warn(str(not_saved("The table of numbers at risk")), DataWarning)
    death = " before death" if counts_death else ", ignoring death"
    start = f"\nif event-free at {literal(summary.labels.moment(f'{since:g}'))}"
    quantity = f"Probability of onset{death}{start * (since > 0)}"
    risks = np.where(beyond, np.nan, prediction.risks(level))

    def at_risk(ticks: Floats) -> list[Iterator[str]]:
        counts = model.labeled_for("The table of numbers at risk").at_risk(ticks)
        return [_shown(counts[k], total, least) for k, total in charts.items()]

    numbers = None if model.labeled is None else at_risk
    return _draw(times, risks, drawn, summary, numbers, quantity, ax)


def _charts_to_draw(model: FittedModel, least: int) -> dict[int, int]:
    """The number of charts in each stratum that has `least`."""
    spans = model.summary.spans
    if least > 1 and len(spans) > 1 and spans[0].charts is None:
        raise DataError("This fit was saved without its strata's sizes, which min_count needs.")
    sizes = [model.summary.n_labeled if x.charts is None else x.charts for x in spans]
    if max(sizes) < least:
        raise DataError(f"No curve has the {least:,} charts that min_count asks for.")
    return {k: size for k, size in enumerate(sizes) if size >= least}


def _shown(counts: Ints, last: int, least: int) -> Iterator[str]:
    """Numbers at risk, less those that are small or a small step from the `last` one shown."""
    for count in counts:
        if not (0 < count < least or 0 < abs(count - last) < least):
            yield f"{(last := count):,}"
        else:  # near the end, to tell which of the two it is would bound the other
            yield f"<{least}" if count < least and least > 2 and not 0 < last < 2 * least else "–"


def _time_axis(
    summary: SampleSummary, spans: list[ObservedRange], since: Any, counts_death: bool
) -> tuple[float, Floats]:
    """A time to condition on, −inf if none is given or needed, and the times to draw from there."""
    if since is not None:
        start = float(read_times(since, "event_free_at", summary.in_years)[0])
    elif (start := max(span.earliest_for(counts_death) for span in spans)) > 0:
        unit = 10.0 ** np.floor(np.log10(start) - 1)  # rounded up, to be read in a label
        start = float(np.ceil(max(start, *(x.start for x in spans)) / unit) * unit)
    first = start if start > -np.inf else min(span.start for span in spans)
    return start, np.linspace(first, max(span.end for span in spans), _POINTS)


def _draw(
    times: Floats,
    risks: Floats,
    drawn: Ints,
    summary: SampleSummary,
    at_risk: _AtRisk | None,
    quantity: str,
    ax: Any,
) -> Any:
    """Draw `risks`, (3, `drawn` strata, times), which are NaN where the charts say nothing."""
    strata = summary.encoder.strata
    names = ["all"] if strata is None else [names_of(strata)[k] for k in drawn]
    ax = axes(ax, (_WIDTH, _HEIGHT + _LINE * (len(names) + 1) * (at_risk is not None)))
    labels, handles = [literal(name) for name in names], []
    colours = [COLOURS[i % len(COLOURS)] for i in range(len(names))]
    for i, (risk, lower, upper) in enumerate(risks.transpose(1, 0, 2)):
        dashes, opacity = DASHES[i % len(DASHES)], band_opacity(len(names))
        handles += ax.step(times, risk, where="post", color=colours[i], linestyle=dashes, lw=1.8)
        ax.fill_between(times, lower, upper, step="post", color=colours[i], alpha=opacity, lw=0)
    ax.set(xlabel=literal(summary.labels.axis()), ylabel=quantity, ylim=(0, None))
    ax.margins(x=0.04)
    if strata is not None:
        title = literal(", ".join(map(summary.labels, strata.columns)))
        if len(drawn) < len(strata.levels):
            title += f"\n(those with {summary.labels.min_count:,} charts or more)"
        legend(ax, handles, labels, title=title)
    if at_risk is not None:
        _add_numbers(ax, at_risk, labels, colours)
    return ax


def _add_numbers(ax: Any, at_risk: _AtRisk, labels: list[str], colours: list[str]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, time: float, line: int, shift: int = 0, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        offset = shift, -_TABLE_AT - _SPACING * line
        ax.annotate(text, (time, 0), offset, size=9, annotation_clip=False, **place | style)

    write("Reviewed patients at risk", low, 0, weight="bold")
    for i, counts in enumerate(at_risk(ticks)):
        write(labels[i], low, i + 1, -_SPACING, ha="right", color=colours[i])
        for tick, count in zip(ticks, counts, strict=True):
            write(count, tick, i + 1, ha="center")
