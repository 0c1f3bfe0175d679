"""Who is in a cohort, and the count of everyone and everything that is not."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, warn
from bayes_dcssl._support._typing import Mask
from bayes_dcssl.data.warehouse._reduction import Reduction


def check_least(**given: Any) -> None:
    for name, least in given.items():
        if not (isinstance(least, numbers.Real) and 0 <= float(least) < np.inf):
            raise DataError(f"{name} must be a number that is not negative, not {least!r}.")


def eligible(
    reduction: Reduction, reviewed: Mask, min_age: float, min_years: float, min_visits: int
) -> tuple[Mask, pd.DataFrame]:
    """The patients who are kept, and the attrition. Each is counted for their first reason."""
    frame = reduction.frame
    length = frame["last_visit"] - frame["first_visit"]
    rules = {
        f"first seen before age {min_age:g}": (min_age, frame["first_visit"]),
        f"record shorter than {min_years:g} years": (min_years, length),
        f"fewer than {min_visits:g} visits": (min_visits, frame["visits"]),
    }
    # The difference of two ages may fall short of a whole number of days by round-off.
    asked = {k: (x.round(9) < least).to_numpy() for k, (least, x) in rules.items() if least}
    kept = np.ones(len(frame), dtype=bool)
    rows: dict[str, list[Any]] = {"in the tables": [len(frame), reviewed.sum(), None]}
    for reason, fails in (reduction.unusable | asked).items():
        if (fails & kept).any() or reason in asked:
            rows[reason] = [np.sum(fails & kept), np.sum(fails & kept & reviewed), None]
        kept &= ~fails
    rows["in the cohort"] = [kept.sum(), np.sum(kept & reviewed), None]
    rows |= {reason: [None, None, count] for reason, count in reduction.faults.items() if count}
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(rows, name="reason"),
        ["patients", "labeled", "events"],
        dtype="Int64",
    )
    _announce(table, list(asked))
    return kept, table


def _announce(table: pd.DataFrame, asked: list[str]) -> None:
    """Warn of losses that were not asked for, and of any reviewed charts. Refuse a total loss."""
    lost = table.drop(["in the tables", "in the cohort"])
    counts = lost["patients"].fillna(lost["events"])
    if not table.loc["in the cohort", "patients"]:
        reasons = "; ".join(f"{k}: {n:,}" for k, n in counts.items())
        raise DataError(f"No patient is left ({reasons}). Check the ids, dates and eligibility.")
    parts = [f"{k}: {n:,}" for k, n in counts.drop(asked).items()]
    if charts := lost["labeled"].sum():
        parts.append(f"reviewed patients, for any reason: {charts:,}")
    if parts:
        warn(f"Some rows are left out ({'; '.join(parts)}). See cohort.attrition.", DataWarning)
