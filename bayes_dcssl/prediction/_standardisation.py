"""Regression standardisation: risks averaged over a population, with some covariates set."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl._support._limits import MAX_AVERAGES, MAX_POPULATIONS, MAX_RISKS
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._progress import tracked
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._labels import Labels
from bayes_dcssl.data._table import answering
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.prediction._horizons import Times, check_size, count_times
from bayes_dcssl.prediction._model import FittedModel
from bayes_dcssl.prediction._predict import Prediction, Query, read_patients

_COMPARISONS = {"difference": np.subtract, "ratio": np.divide}


def standardised_risks(
    model: FittedModel,
    population: Any,
    asked: tuple[Times | None, Times | None, float | str | None],
    vary: Any,
    level: float,
    smooth: bool,
    ignore_death: bool,
) -> pd.DataFrame:
    """The table of ``Fit.average_risk``. `asked` is as in `Query.read`."""
    summary = model.summary
    times, within, start = asked
    frame = read_patients(summary, population, start)[0]
    if not len(frame):
        raise DataError("The population has no rows. Give one row a patient.")
    used = summary.encoder.columns + ([start] if isinstance(start, str) else [])
    settings = _settings(vary, used, summary.labels)
    count = count_times(times if within is None else within)
    sizes = {"combinations of vary=": len(settings), "times": count}
    check_size(sizes, MAX_AVERAGES)
    check_size({"patients": len(frame)} | sizes, MAX_RISKS)

    risks, shares = np.empty((2, len(settings), len(frame), count))
    parts = []
    first = None
    for i, own in enumerate(tracked(settings.values(), "Averaging")):
        query = Query.read(model, _set(frame, own), asked, smooth, ignore_death)
        first = first or query.patients
        patients = _with_first_new_group(query.patients, first)
        prediction = Prediction(model, replace(query, patients=patients))
        prediction.refuse_unbounded("An average")
        prediction.extrapolated()
        counted = np.broadcast_to(~prediction.horizons.passed, shares[i].shape)
        shares[i] = _shares(population, counted)
        risks[i], part = prediction.total(shares[i])
        parts.append(part)
    strata = []
    for k, some in {k: x for part in parts for k, x in part.items()}.items():
        hazards = model.hazards(k, smooth, query.counts_death)
        strata.append((hazards, np.stack([part.get(k, 0 * some) for part in parts], axis=1)))
    errors = hazards.errors(strata)

    each = zip(risks.transpose(2, 0, 1), shares.transpose(2, 0, 1), errors.values, strict=True)
    cluster = None
    if isinstance(population, Cohort):
        cluster = records_of(population, reviewed=False).cluster
    normal = summary.normal_level(level)
    values = np.stack([_estimates(*x, errors.are_draws, normal, cluster) for x in each], axis=2)
    reference, *others = settings
    labels = [*settings, *(f"{kind}: {x} vs {reference}" for kind in _COMPARISONS for x in others)]
    columns = {"time": np.tile(query.horizons.labels(within is not None), len(labels))}
    columns |= zip(["estimate", "se", "lower", "upper"], values.reshape(4, -1), strict=True)
    table = pd.DataFrame(columns, pd.Index(labels, name="quantity").repeat(count))
    table = table.assign(**model.flags(query.counts_death))
    return summary.labels.attach(table, level, horizons=within is not None)


def _settings(vary: Any, used: list[Any], labels: Labels) -> dict[str, dict[str, Any]]:
    """By its label, each combination of the values in `vary`."""
    if not isinstance(vary, Mapping | None):
        raise DataError("vary maps a column to its values, as in vary={'sex': ['female', 'male']}.")
    if not vary:
        return {"average": {}}
    for name in vary:
        if not answering(used, name):
            raise DataError(f"The risk does not depend on {name!r}. {suggestion(name, used)}")
    lists = [
        list(islice(x, MAX_POPULATIONS + 1)) if types.is_list_like(x) else [x]
        for x in vary.values()
    ]
    count = math.prod(map(len, lists))
    if count > MAX_POPULATIONS:
        raise DataError(
            f"vary= has more combinations than the limit of {MAX_POPULATIONS:,}. Give each column "
            "a few values to set, not every patient's own."
        )
    settings = [dict(zip(vary, values, strict=True)) for values in product(*lists)]
    out = {", ".join(f"{labels(name)} = {x}" for name, x in own.items()): own for own in settings}
    if not out or len(out) < count:
        raise DataError(f"vary needs one or more different values for each column, not {vary!r}.")
    return out


def _set(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    if not values:
        return frame
    replaced = {place for name in values for place in answering(frame.columns, name)}
    rest = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in replaced]]
    return pd.concat([rest, pd.DataFrame(values, rest.index)], axis=1)


def _with_first_new_group(patients: EncodedRows, first: EncodedRows) -> EncodedRows:
    """One new group of the `first` population keeps the draw that ``predict_risk`` gives it."""
    pairs = zip(patients.groups, first.groups, strict=True)
    groups = [(np.where(x == own.min(initial=-1), -1, x), z) for (x, z), (own, _) in pairs]
    return replace(patients, groups=groups)


def _shares(population: Any, counted: Mask) -> Floats:
    """Each patient's share of each average. Like `counted`, it is (patients, times)."""
    weights = counted * 1.0
    if isinstance(population, Cohort) and population.n_labeled == len(population):
        own = records_of(population).weights
        weights = weights if own is None else weights * own[:, None]
    return weights / np.maximum(weights.sum(axis=0), TINY)


def _estimates(
    risks: Floats,
    shares: Floats,
    errors: Floats,
    are_draws: bool,
    level: float,
    cluster: Ints | None,
) -> Floats:
    """Each quantity's estimate, SE and limits at one time. The patients are taken as a sample."""
    n = np.count_nonzero(shares, axis=1, keepdims=True)
    mean = np.where(n, np.sum(shares * risks, axis=1, keepdims=True), np.nan)
    sampling = shares * (risks - mean) * np.sqrt(n / np.maximum(n - 1, 1))
    if cluster is not None:
        sampling = np.array([np.bincount(cluster, each) for each in sampling])
    with np.errstate(all="ignore"):
        estimate = _quantities(mean)[:, 0]
        fitted, sampled = (np.linalg.norm(_linearised(mean, x), axis=1) for x in (errors, sampling))
        se = np.hypot(fitted, sampled)
        if are_draws:
            draws = _quantities(mean + errors * np.sqrt(errors.shape[1]))
            limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            limits = estimate + (limits - estimate) * se / np.maximum(fitted, TINY)
            limits[:, : len(mean)] = limits[:, : len(mean)].clip(0, 1)
        else:
            margins = np.multiply.outer([-1, 1], special.ndtri((1 + level) / 2) * se)
            limits = _normal_limits(estimate, margins, len(mean))
    return np.vstack([estimate, se, limits])


def _quantities(risks: Floats) -> Floats:
    """The average risks, followed by each comparison of the others with the first."""
    return np.concatenate([risks, *(f(risks[1:], risks[0]) for f in _COMPARISONS.values())])


def _linearised(mean: Floats, errors: Floats) -> Floats:
    """The errors of `_quantities` to first order, from those of the average risks."""
    of_ratios = (errors[1:] - errors[0] * mean[1:] / mean[0]) / mean[0]
    return np.concatenate([errors, errors[1:] - errors[0], of_ratios])


def _normal_limits(estimate: Floats, margins: Floats, count: int) -> Floats:
    """Limits symmetric in the log of a risk's cumulative hazard, and in the log of a ratio."""
    risks, ratios = slice(count), slice(2 * count - 1, None)
    limits = estimate + margins
    hazard = -np.log1p(-estimate[risks])
    own = -np.expm1(-hazard * np.exp(margins[:, risks] / (hazard * (1 - estimate[risks]))))
    limits[:, risks] = np.where(np.isnan(own), limits[:, risks].clip(0, 1), own)
    # A step baseline with no jump in the period says nothing of the error.
    limits[1, risks] = np.where(estimate[risks] > 0, limits[1, risks], np.nan)
    limits[:, ratios] = estimate[ratios] * np.exp(margins[:, ratios] / estimate[ratios])
    return limits
