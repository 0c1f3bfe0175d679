"""Group effects in a posterior: their rows in a summary, their plot, and those of a new group."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._axes import COLOURS, axes, literal
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.bayes.posterior._trace import Trace
from bayes_dcssl.data.formula._grouping import Grouping

# More names than this would overlap, so the groups are then shown by rank alone.
_MOST_NAMED = 60
# Inches: the plot's width, the room for its axis, and that for each named group.
_WIDTH, _MARGIN, _ROW = 6.4, 1.2, 0.19
# Without names, a plot is as tall as one of so many named groups.
_ROWS_IF_UNNAMED = 15


def covariance_root(trace: Trace, grouping: Grouping) -> Floats:
    """By chain and draw, a square root of the covariance of a group's effects."""
    sd, size = trace.draws[f"{grouping.name}_sd"], len(grouping.terms)
    root = np.zeros((*sd.shape, size)) + np.eye(size)
    if (pairs := trace.draws.get(f"{grouping.name}_correlation")) is not None:
        root[..., *np.tril_indices(size, -1)] = pairs
        values, vectors = np.linalg.eigh(root)
        root = vectors * np.sqrt(values.clip(min=0))[..., None, :]
    return sd[..., None] * root


def with_new_groups(trace: Trace, groupings: list[Grouping], rng: np.random.Generator) -> Trace:
    """Add, for each grouping, the effects of a group that is drawn from the population."""
    for grouping in groupings:
        name, root = grouping.name, covariance_root(trace, grouping)
        effects = np.einsum("...ij,...j->...i", root, rng.standard_normal(root.shape[:-1]))
        trace = trace.with_variable(f"{name}_new", effects, trace.dims[f"{name}_sd"])
    return trace


def spread_rows(trace: Trace, grouping: Grouping) -> dict[str, list[str]]:
    """By variable, the labels of a grouping's SDs and of any correlations."""
    name = grouping.name
    rows = {f"{name}_sd": [f"sd({term} | {name})" for term in grouping.terms]}
    if f"{name}_correlation" in trace.draws:
        rows[f"{name}_correlation"] = [f"cor({pair} | {name})" for pair in grouping.pairs]
    return rows


def effect_rows(grouping: Grouping, terms: list[str]) -> list[str]:
    return [f"{term} | {grouping.name}[{label}]" for label in grouping.labels for term in terms]


def agreement_notes(trace: Trace, grouping: Grouping) -> list[str]:
    if (name := f"{grouping.name}_agreement") not in trace.draws:
        return []
    lower, middle, upper = np.quantile(trace.pooled(name)[:, 0], [0.025, 0.5, 0.975])
    return [
        f"The effects of {grouping.name} on the onset and on the codes have a correlation of "
        f"{middle:.2f} ({lower:.2f} to {upper:.2f})."
    ]


def plot_effects(table: pd.DataFrame, group: str, quantity: str, ax: Any) -> Any:
    """A caterpillar plot of a `table` of ``estimate``, ``lower`` and ``upper``, by group."""
    table = table.sort_values("estimate")
    named = len(table) <= _MOST_NAMED
    ax = axes(ax, (_WIDTH, _MARGIN + _ROW * (len(table) if named else _ROWS_IF_UNNAMED)))
    rank = np.arange(1, len(table) + 1)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.hlines(rank, table["lower"], table["upper"], color=COLOURS[0], alpha=1 if named else 0.3)
    ax.plot(table["estimate"], rank, "o", color=COLOURS[0], markersize=5 if named else 1.5)
    if named:
        ax.set_yticks(rank, [literal(label) for label in table.index])
    ylabel = literal(group) + ("" if named else ", by rank")
    ax.set(xlabel=literal(quantity), ylabel=ylabel, ylim=(0.3, len(table) + 0.7))
    return ax
