"""A new-user design: each patient's index date and arm, who is eligible, and when they stop.

References
----------
Ray (2003), American Journal of Epidemiology 158, 915-920.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_dcssl._support._arrays import Floats, Mask
from bayes_dcssl._support._errors import DataError, check_count, listing, naming
from bayes_dcssl.data._clock import format_of, one_order
from bayes_dcssl.data._covariates import subgroups
from bayes_dcssl.data._dates import from_typed, from_values, orders_shown
from bayes_dcssl.data._records import INDEX
from bayes_dcssl.data._table import MISSING_VALUE, answering, distinct, find, refuse, sheet_keys
from bayes_dcssl.io._text import Request
from bayes_dcssl.warehouse._codes import Codes
from bayes_dcssl.warehouse._sources import is_path
from bayes_dcssl.warehouse._tables import Tables, read_people

ARM = "arm"
# The days of record before an index, by default, as in OHDSI's CohortMethod.
WASHOUT = 365
# The names under which each column of a table of index dates is found. The first are ATLAS's.
_COLUMNS = {
    "id": ["subject_id", "id", "person_id", "patient_id"],
    "day": ["cohort_start_date", INDEX, "date", "start", "start_date"],
    "until": ["cohort_end_date", "end", "end_date"],
    ARM: ["cohort_definition_id", ARM],
}


@dataclass(frozen=True, eq=False)
class IndexDates:
    """Each patient's index `day`, `arm` and any day on which they `stop`, which is otherwise inf.

    `left_out` has, by reason and in order, those who are not eligible.
    """

    day: Floats
    arm: pd.Categorical
    stop: Floats
    left_out: dict[str, Mask]
    notes: list[str]


@dataclass(frozen=True)
class IndexRule:
    """The arguments of ``Warehouse.cohort`` that define the design.

    `arms` has `Codes` or a table for each. One table with no name may have a column of arms.
    """

    arms: dict[Any, Any]
    washout_days: int
    exclude: dict[str, Codes]
    on_treatment: int | None

    @classmethod
    def read(cls, index: Any, washout_days: Any, exclude: Any, on_treatment: Any) -> Self | None:
        if index is None:
            if exclude is not None or on_treatment is not None or washout_days != WASHOUT:
                raise DataError("washout_days=, exclude= and on_treatment= count from index=.")
            return None
        arms = dict(index) if isinstance(index, Mapping) else {None: index}
        kinds = [isinstance(x, Codes) or is_path(x) or hasattr(x, "columns") for x in arms.values()]
        if not (arms and all(kinds)):
            raise DataError(
                "index= takes Codes, a table of id and index_date, or either by arm, as in "
                "{'usual': Codes('metformin'), 'new': Codes('empagliflozin')}."
            )
        exclude = {} if exclude is None else exclude
        if not (
            isinstance(exclude, Mapping) and all(isinstance(x, Codes) for x in exclude.values())
        ):
            raise DataError(
                "exclude= gives each reason its Codes: {'earlier stroke': Codes('I63*')}."
            )
        check_count("washout_days", washout_days, 0)
        if isinstance(on_treatment, bool):
            raise DataError(
                "on_treatment is the days of grace after a stop or a switch, such as 30."
            )
        if on_treatment is not None:
            check_count("on_treatment", on_treatment, 0)
        return cls(arms, washout_days, dict(exclude), on_treatment)

    @property
    def exclusions(self) -> dict[str, str]:
        """Each reason, under a name that no covariate has."""
        return {f"exclude: {reason}": str(reason) for reason in self.exclude}

    @property
    def codes(self) -> dict[str, Codes]:
        own = {_key(arm): x for arm, x in self.arms.items() if isinstance(x, Codes)}
        return own | dict(zip(self.exclusions, self.exclude.values(), strict=True))

    def listed(self, tables: Tables, date_format: Any) -> dict[Any, pd.DataFrame]:
        """By arm, the patient's ``row``, ``day`` and ``until`` of each line of its table."""
        out: dict[Any, pd.DataFrame] = {}
        for arm, source in self.arms.items():
            if not isinstance(source, Codes):
                with naming("the index"):
                    out |= _lines(tables, source, arm, date_format)
        return out

    def dates(
        self,
        firsts: Mapping[str, Floats],
        exposures: Mapping[str, pd.DataFrame],
        listed: Mapping[Any, pd.DataFrame],
        first: Floats,
        last: Floats,
    ) -> IndexDates:
        """From the `firsts` and `exposures` of the `codes`, in records from `first` to `last`."""
        arms = list(listed) if None in self.arms and listed else list(self.arms)
        each = [listed[x] if x in listed else exposures.get(_key(x)) for x in arms]
        starts = np.array(
            [_earliest(listed[x], len(first)) if x in listed else firsts[_key(x)] for x in arms]
        )
        day = np.fmin.reduce(starts)
        is_first = starts == day
        notes: list[str] = []
        own, stop = is_first.argmax(axis=0), np.full(len(day), np.inf)
        if (grace := self.on_treatment) is not None:
            for k, lines in enumerate(each):
                assert lines is not None
                lines = lines[lines["day"] >= day[lines["row"]]]
                spell = spells(lines[own[lines["row"]] == k], grace).drop_duplicates("row")
                stop[spell["row"]] = spell["until"]
                if (blank := lines["until"].isna()).any():
                    whose = f"{blank.mean():.0%} of the events of {_key(arms[k])!r}"
                    notes.append(f"{whose} have no end, and last one day.")
            others = np.where(np.arange(len(arms))[:, None] == own, np.nan, starts)
            stop = np.fmin(stop, np.fmin.reduce(others) + grace)
            notes.append(f"Follow-up ends {grace:,} days after a stop or a switch.")
        left_out = {
            "no index event": np.isnan(day),
            **({"two arms on the index date": is_first.sum(axis=0) > 1} if arms[1:] else {}),
            "index outside the record": (day < first) | (day > last),
            f"under {self.washout_days:,} days of record before the index": day - first
            < self.washout_days,
        }
        left_out |= {reason: firsts[key] <= day for key, reason in self.exclusions.items()}
        names = ["exposed" if x is None else x for x in arms]
        return IndexDates(day, pd.Categorical.from_codes(own, names), stop, left_out, notes)


def _key(arm: Any) -> str:
    return "index" if arm is None else f"index: {arm}"


def _earliest(lines: pd.DataFrame, count: int) -> Floats:
    return lines.groupby("row")["day"].min().reindex(range(count)).to_numpy(float)


def spells(exposures: pd.DataFrame, grace: float) -> pd.DataFrame:
    """Each patient's runs of exposures in order, from a ``day`` ``until`` their `grace` ends.

    One with no end is a single day. A run goes on if the next begins by the day after that.
    """
    own = exposures.sort_values(["row", "day"])
    reached = np.fmax(own["until"], own["day"]).groupby(own["row"]).cummax() + grace
    goes_on = own["day"] <= reached.groupby(own["row"]).shift() + 1
    runs = own.assign(until=reached).groupby((~goes_on).cumsum().to_numpy())
    return runs.agg({"row": "first", "day": "first", "until": "last"})


def _lines(tables: Tables, source: Any, arm: Any, date_format: Any) -> dict[Any, pd.DataFrame]:
    if isinstance(source, str) and not re.search(r"\.[a-z]{3,}$|/", source.lower()):
        raise DataError(f"{source!r} is no file. For a code, write Codes({source!r}).")
    frame = read_people(tables.database, source, "index", Request())
    names = {
        k: next((x for x in own if answering(frame.columns, x)), None)
        for k, own in _COLUMNS.items()
    }
    if names["id"] is None or names["day"] is None:
        raise DataError(
            f"It needs the columns 'id' and {INDEX!r}, and has {listing(frame.columns, 12)}."
        )
    if is_path(source):
        frame = read_people(tables.database, source, "index", Request(id=names["id"]))
    ids, starts = find(frame, names["id"]), find(frame, names["day"])
    lines = pd.DataFrame({"row": sheet_keys(tables.people["id"]).get_indexer(sheet_keys(ids))})
    remedy = "Check that the ids are of one kind, or remove these rows."
    refuse(ids, lines["row"].to_numpy() < 0, "names someone who is no patient", remedy)
    lines["day"] = _days(starts, date_format)
    refuse(starts, lines["day"].isna().to_numpy(), "is blank", "Remove those who have no index.")
    lines["until"] = (
        np.nan if names["until"] is None else _days(find(frame, names["until"]), date_format)
    )
    if arm is not None or names[ARM] is None:
        return {arm: lines}
    groups = subgroups(frame, names[ARM], "Give each line its arm.")
    return {name: lines[rows] for name, rows in groups.items()}


def _days(column: pd.Series, date_format: Any) -> Floats:
    if column.dtype.kind == "M":
        return from_typed(column).day
    places, values = distinct(column, MISSING_VALUE)
    form = format_of(column, date_format)
    shown = None if form else orders_shown(values)
    order = None if shown is None else one_order(column, values, shown)
    dates = from_values([*values, None], order, form)[places]
    remedy = "Write it as 2020-12-31, or give the Warehouse its date_format=."
    refuse(column, (places >= 0) & ((dates.length != 1) | dates.lacks_century), "is no day", remedy)
    return dates.day
