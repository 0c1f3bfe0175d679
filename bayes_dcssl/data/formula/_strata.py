"""``strata()`` in a formula: a baseline for each level of some columns."""

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._limits import MAX_STRATA
from bayes_dcssl._support._typing import Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data._table import find, locate, refuse
from bayes_dcssl.data.formula._covariates import places_among
from bayes_dcssl.data.formula._grouping import Grouping
from bayes_dcssl.data.formula._identifiability import is_informative


def learn_strata(columns: dict[str, pd.Categorical], labeled: Ints) -> Grouping:
    """The combinations that occur among the labeled rows."""
    strata = Grouping.learn(columns, [], labeled, most=0)
    if len(strata.levels) > MAX_STRATA:
        raise DataError(
            f"{_written(strata)} has {len(strata.levels):,} strata, and the limit is "
            f"{MAX_STRATA:,}. Cut a number into a few ranges, or use a group term in fit_bayes."
        )
    return strata


def check_places(strata: Grouping, frame: pd.DataFrame, places: Ints) -> None:
    """Refuse rows that are in none of the strata."""
    if (places >= 0).all():
        return
    remedy = (
        f"There is a baseline only for {listing(names_of(strata))}. Merge strata, or remove these "
        "rows."
    )
    for name, levels in strata.values.items():
        column = find(frame, name)
        unknown = places_among(column, list(dict.fromkeys(levels))) < 0
        problem = f"is blank, or gives a level of {_written(strata)} that no labeled patient has,"
        refuse(column, unknown & (places < 0), problem, remedy)
    raise DataError(
        f"No labeled patient has the combination of {listing(strata.columns)} that is in "
        f"{locate(frame.index, places < 0)}. {remedy}"
    )


def check_onsets(strata: Grouping, outcome: Outcome) -> None:
    names = names_of(strata)
    parts = zip(names, outcome.by_stratum(len(names)), strict=True)
    if empty := [name for name, rows in parts if not is_informative(outcome[rows])]:
        raise DataError(
            f"In {_written(strata)}, the stratum {listing(empty)} has no onset among its labeled "
            "patients, or none while another is event-free, so it has no baseline. Merge it with "
            "another, remove its rows, or make the column a covariate."
        )


def names_of(strata: Grouping) -> list[object]:
    """A label for each stratum: its level, or its levels joined by commas."""
    paths = zip(*strata.within.values(), strata.levels, strict=True)
    return [", ".join(map(str, path)) if strata.within else path[0] for path in paths]


def _written(strata: Grouping) -> str:
    return f"strata({', '.join(strata.columns)})"
