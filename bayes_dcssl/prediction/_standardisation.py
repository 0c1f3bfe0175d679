"""Risks averaged over a population, with some covariates set, and their differences and ratios."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Mask
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._table import answering


@dataclass(frozen=True)
class Errors:
    """The errors of some average risks that come from the fit, (settings, times, sources).

    Their covariance is the sum of products over the last axis. If they `are_draws`, that axis holds
    posterior draws, less their mean and over the root of their number.
    """

    values: Floats
    are_draws: bool


def populations(frame: pd.DataFrame, vary: Any, used: list[str]) -> dict[str, pd.DataFrame]:
    """By its label, the population under each combination of the values in `vary`."""
    if not len(frame):
        raise DataError("The population has no rows. Give one row a patient.")
    if not isinstance(vary, Mapping | None):
        raise DataError("vary maps a column to its values, as in vary={'sex': ['female', 'male']}.")
    if not vary:
        return {"average": frame}
    for name in vary:
        if not answering(used, name):
            raise DataError(f"The risk does not depend on {name!r}. {suggestion(name, used)}")
    lists = [list(x) if types.is_list_like(x) else [x] for x in vary.values()]
    replaced = {place for name in vary for place in answering(frame.columns, name)}
    rest, out = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in replaced]], {}
    for values in product(*lists):
        own = dict(zip(vary, values, strict=True))
        label = ", ".join(f"{name} = {value}" for name, value in own.items())
        out[label] = pd.concat([rest, pd.DataFrame(own, rest.index)], axis=1)
    if not out or len(out) < np.prod([len(x) for x in lists]):
        raise DataError(f"vary needs one or more different values for each column, not {vary!r}.")
    return out


def shares_of(population: Any, counted: Mask) -> Floats:
    """Each patient's share of each average. Like `counted`, it is (settings, patients, times)."""
    weights = counted * 1.0
    if isinstance(population, Cohort) and population.n_labeled == len(population):
        probability = records_of(population).probability
        weights = weights if probability is None else weights / probability[:, None]
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)


def average_table(
    labels: list[str], horizons: Floats, risks: Floats, shares: Floats, errors: Errors, level: float
) -> pd.DataFrame:
    """`risks` and `shares` are (settings, patients, times). The patients are taken as a sample."""
    risks, shares = (np.nan_to_num(x).transpose(0, 2, 1) for x in (risks, shares))
    n = np.count_nonzero(shares, axis=2, keepdims=True)
    mean = np.where(n, np.sum(shares * risks, axis=2, keepdims=True), np.nan)
    sampling = shares * (risks - mean) * np.sqrt(n / np.maximum(n - 1, 1))
    first, *others = labels
    labels = [*labels, *(f"{kind}: {x} vs {first}" for kind in _COMPARISONS for x in others)]
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = _quantities(mean)[..., 0]
        fitted, sampled = (_linearised(mean, each) for each in (errors.values, sampling))
        se = np.sqrt(np.sum(fitted**2, axis=2) + np.sum(sampled**2, axis=2))
        if errors.are_draws:
            draws = _quantities(mean + errors.values * np.sqrt(errors.values.shape[2]))
            limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=2)
            stretch = se / np.maximum(np.linalg.norm(fitted, axis=2), TINY)
            limits = estimate + (limits - estimate) * stretch
            limits[:, : len(mean)] = limits[:, : len(mean)].clip(0, 1)
        else:
            margins = np.multiply.outer([-1, 1], special.ndtri((1 + level) / 2) * se)
            limits = _normal_limits(estimate, margins, len(mean))
    columns = {"time": np.broadcast_to(horizons, se.shape), "estimate": estimate, "se": se}
    columns |= {"lower": limits[0], "upper": limits[1]}
    index = pd.Index(labels, name="quantity").repeat(len(horizons))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


_COMPARISONS = {"difference": np.subtract, "ratio": np.divide}


def _quantities(risks: Floats) -> Floats:
    return np.concatenate([risks, *(f(risks[1:], risks[0]) for f in _COMPARISONS.values())])


def _linearised(mean: Floats, errors: Floats) -> Floats:
    of_ratios = (errors[1:] - errors[0] * mean[1:] / mean[0]) / mean[0]
    return np.concatenate([errors, errors[1:] - errors[0], of_ratios])


def _normal_limits(estimate: Floats, margins: Floats, count: int) -> Floats:
    """Symmetric for a risk in the log of its cumulative hazard, and for a ratio in its log."""
    limits, risks, ratios = estimate + margins, slice(count), slice(2 * count - 1, None)
    hazard = -np.log1p(-estimate[risks])
    own = -np.expm1(-hazard * np.exp(margins[:, risks] / (hazard * (1 - estimate[risks]))))
    limits[:, risks] = np.where(np.isnan(own), limits[:, risks].clip(0, 1), own)
    # A step baseline with no jump in the period says nothing of the error.
    limits[1, risks] = np.where(estimate[risks] > 0, limits[1, risks], np.nan)
    limits[:, ratios] = estimate[ratios] * np.exp(margins[:, ratios] / estimate[ratios])
    return limits
