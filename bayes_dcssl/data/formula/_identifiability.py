"""Whether the labeled rows can support the model at all."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import MOST_CHOICES, DataError, DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import refuse
from bayes_dcssl.data.times._roundoff import same

# Ties with this share of those at risk shrink β by about 2%, which is where it starts to show.
_HEAVY_TIES = 0.04
# Whole-number times up to this are probably ages in years, and larger ones days.
_OLDEST = 120
# With fewer onsets, sampling error dwarfs any bias from ties.
_LEAST_TIED_ONSETS = 20
# A column that varies by less than this share of its mean varies by rounding alone.
_CONSTANT = 1e-13
# An eigenvalue of the correlations below which an inverse would keep only six digits.
_COLLINEAR = 1e-10
# A term takes part in a collinearity if its loading is above this, well clear of rounding.
_INVOLVED = 1e-4


def is_informative(outcome: Outcome) -> bool:
    """Whether some onset is no later than a time at which somebody is still at risk."""
    latest = outcome.lower.max(initial=-np.inf, where=outcome.counted)
    return bool(outcome.upper.min(initial=np.inf) <= latest)


def check_events(outcome: Outcome) -> None:
    if not len(outcome):
        raise DataError("No labeled row is left. Fill in the missing values, or drop that column.")
    if outcome.right.all() and not outcome.counted.all():
        raise DataError(
            "There are no events: no labeled patient has an onset after their entry. Check that "
            "entry= is on the outcome's own scale, such as age."
        )
    if outcome.right.all():
        raise DataError(
            f"There are no events: all {len(outcome):,} labeled patients are right-censored. "
            "Check the status column and codes=, or review more charts."
        )
    if not is_informative(outcome):
        raise DataError(
            "No labeled patient is known to be event-free after another's onset (all may be "
            "left-censored), so nothing can be estimated. Check the status column and codes=."
        )


def warn_of_ties(outcome: Outcome) -> None:
    """Warn if the typical onset is tied with over 4% of those at risk, or if times look like years.

    Breslow's treatment of ties shrinks β by about half of that share.
    """
    times, counts = np.unique(outcome.upper[outcome.exact], return_counts=True)
    if counts.sum() < _LEAST_TIED_ONSETS or counts.sum() < 2 * len(times):
        return
    share = counts @ ((counts - 1) / outcome.at_risk(times)) / counts.sum()
    if share > _HEAVY_TIES or (times[-1] <= _OLDEST and same(times, times.round(), 1.0).all()):
        warn(
            f"Heavy ties: {counts.sum():,} exact onsets fall on {len(times):,} distinct times, "
            "so this is Breslow's estimate, as in R, which ties draw toward zero. If times "
            "were rounded, as to whole years, give the bounds: outcome=Interval(lower, upper).",
            DataWarning,
        )


def check_categories(column: pd.Series, labeled: Ints) -> None:
    values = column.array
    if len(values.categories) == 1:
        raise DataError(
            f"Column {column.name!r} is constant: it is {values.categories[0]!r} in every row "
            "used. Remove it from the formula."
        )
    seen = np.bincount(values.codes[labeled], minlength=len(values.categories)) > 0
    refuse(
        column,
        ~seen[values.codes],
        "has a category that no labeled patient has",
        "Its effect cannot be estimated. Merge it with another, remove these rows, or review "
        "some of their charts.",
    )


def check_columns(covariates: Floats, terms: list[str], outcome: Outcome) -> None:
    """Refuse design columns that are constant or collinear, within the strata if there are any."""
    if not terms:
        return
    if len(terms) >= len(covariates):
        raise DataError(
            f"The formula has {len(terms)} design columns for {len(covariates)} labeled rows. "
            "Use fewer terms or merge categories."
        )
    where = "the labeled rows"
    if outcome.entry is not None:
        where += " after entry" if np.isfinite(outcome.entry).all() else " while at risk"
        covariates, outcome = covariates[outcome.counted], outcome[outcome.counted]
    mean = covariates.mean(axis=0)
    centred = covariates - mean
    least = _CONSTANT * np.abs(mean) * np.sqrt(len(covariates))
    if outcome.stratum is not None:
        where += " of each stratum"
        least += _COLLINEAR * np.linalg.norm(centred, axis=0)
        for column in centred.T:
            means = np.bincount(outcome.stratum, column) / np.bincount(outcome.stratum)
            column -= means[outcome.stratum]
    gram = centred.T @ centred
    size = np.sqrt(np.diag(gram))
    names = np.array(terms, dtype=object)
    if (constant := size <= least).any():
        raise DataError(
            f"The term {listing(names[constant])} is constant over {where}, so its "
            "effect cannot be estimated. Remove it from the formula."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values[0] < _COLLINEAR:
        involved = names[np.abs(vectors[:, 0]) > _INVOLVED]
        raise DataError(
            f"The terms {listing(involved, MOST_CHOICES)} are collinear over "
            f"{where}: one is a combination of the others. Remove one from the formula. If they "
            "are powers of a large number, such as a year, use poly() or center()."
        )
