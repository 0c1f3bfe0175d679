"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.frequentist._augmented_fit import SSLFit
from bayes_dcssl.prediction._horizons import Times
from bayes_dcssl.results._coefficients import model_of
from bayes_dcssl.results._fit import Fit
from bayes_dcssl.results.journal._table import ratio_name

_SUPERVISED = ("SL", "NPMLE", "MAP", "Bayes", "Illness-death MLE", "Illness-death Bayes")


def compare(*fits: Fit, level: float = 0.95, ratios: bool = False, **named: Fit) -> pd.DataFrame:
    """Set fits side by side.

    Parameters
    ----------
    *fits : fit
        A result of `fit_ssl` brings all of its estimators.
    level : float
    ratios : bool
        In place of the coefficients and their SEs, give hazard or odds ratios with their own
        limits, in columns that are named as in ``summary``.
    **named : fit
        Fits to show under a name of your choice.

    Returns
    -------
    pandas.DataFrame
        By method and term: ``estimate``, ``se`` (a posterior's SD), ``lower``, ``upper``, and
        ``se_ratio``. The ratio is the supervised SE over this one, the paper's relative
        efficiency, so above 1 is tighter. The supervised fit is the first of SL, NPMLE, MAP,
        Bayes and the supervised illness-death fits that is present, or else the first fit.
    """
    if isinstance(ratios, Fit):  # a fit may be given any name
        named, ratios = {"ratios": ratios, **named}, False
    methods = named_fits(fits, named)
    supervised = [fit for name in _SUPERVISED for fit in methods.values() if fit.method == name]
    reference = [*supervised, *methods.values()][0]
    tables = {}
    for name, fit in methods.items():
        table = fit.summary(level).iloc[: len(fit.coef)][["estimate", "se", "lower", "upper"]]
        # Coefficients at different r are on different scales, and no interval means no sound SE.
        ratio = reference.se.reindex(table.index) / table["se"] if fit.r == reference.r else np.nan
        tables[name] = table.assign(se_ratio=ratio + 0 * table["lower"])
    table = pd.concat(tables, names=["method", "term"])
    table = _as_ratios(table, list(methods.values())) if ratios else table
    words = {k: x for each in tables.values() for k, x in each.attrs["labels"].items()}
    labels = model_of(reference).summary.labels
    table.attrs["in_words"] = bool(ratios or labels.names)
    return labels.attach(table, level, words)


def _as_ratios(table: pd.DataFrame, fits: list[Fit]) -> pd.DataFrame:
    name = ratio_name(fits[0].r if len({fit.r for fit in fits}) == 1 else None)
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "lower", "upper"]])
    ratios = ratios.set_axis([name, f"{name}_lower", f"{name}_upper"], axis=1)
    ratios["se_ratio"] = table["se_ratio"]
    return ratios


def compare_risks(
    fits: Mapping[Any, Fit] | Sequence[Fit],
    new: Any,
    times: Times | None = None,
    level: float = 0.95,
    *,
    event_free_at: float | str | None = None,
    within: Times | None = None,
    smooth: bool = True,
    ignore_death: bool = False,
) -> pd.DataFrame:
    """Set several fits' risks side by side. Unlike coefficients, they can be compared across r.

    Parameters
    ----------
    fits : mapping or sequence of fits
        By name, or else under their methods. A result of `fit_ssl` gives its recommended estimator.
    new, times, level, event_free_at, within, smooth, ignore_death
        As for ``predict_risk``.

    Returns
    -------
    pandas.DataFrame
        The table of ``predict_risk`` for each fit in turn, after a column ``method``. `plot_risk`
        draws it.
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(given, list | tuple) or {isinstance(x, Fit) for x in given} != {True}:
        raise DataError("Expected fits by name, as in compare_risks({'SSL': a, 'Bayes': b}, ...).")
    names = list(fits) if isinstance(fits, Mapping) else _unique([fit.method for fit in given])
    labels = reduce(Labels.on_scale_of, (model_of(fit).summary.labels for fit in given))
    options: Any = {"event_free_at": event_free_at, "within": within, "smooth": smooth}
    tables = [
        fit.predict_risk(new, times, level, ignore_death=ignore_death, **options) for fit in given
    ]
    for flag in ("death_counted", "covariates_held"):
        if any(flag in table for table in tables):
            tables = [x.assign(**{flag: x.get(flag, False)}) for x in tables]
    if not all(fit.converged for fit in given):
        tables = [x.assign(converged=fit.converged) for x, fit in zip(tables, given, strict=True)]
    table = pd.concat(tables)
    methods = [name for name, own in zip(names, tables, strict=True) for _ in own.index]
    table.insert(0, "method", methods)
    return labels.attach(table, level)


def named_fits(fits: Sequence[Fit], named: Mapping[str, Fit]) -> dict[str, Fit]:
    """Every estimator among the fits, each under a name of its own."""
    if not fits and not named:
        raise DataError("Expected at least one fit, as in compare(ssl, bayes).")
    for fit in [*fits, *named.values()]:
        if not isinstance(fit, Fit):
            raise DataError(f"Expected fits, as in compare(ssl, bayes), not {type(fit).__name__}.")
    members: list[Fit] = []
    for fit in fits:
        members += [fit[name] for name in fit] if isinstance(fit, SSLFit) else [fit]
    names = _unique([*(member.method for member in members), *named])
    return dict(zip(names, [*members, *named.values()], strict=True))


def _unique(names: list[str]) -> list[str]:
    """With a number after each repeat."""
    labels: list[str] = []
    for name in names:
        label, count = name, 1
        while label in labels:
            count += 1
            label = f"{name} ({count})"
        labels.append(label)
    return labels
