"""The reduction in SQL: queries that only filter, join and group, so that any database runs them.

None selects a boolean, which SQL Server and Oracle lack. Each reads the events afresh, since a
shared subquery would be held in memory whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ibis
import ibis.expr.datatypes as dt
import numpy as np
import pandas as pd

from bayes_dcssl.data._dates import DAYS_A_YEAR
from bayes_dcssl.data._words import OLDEST
from bayes_dcssl.warehouse._sources import Database

LONGEST_LIFE = int(OLDEST * DAYS_A_YEAR)
INFANCY = 366
# By OHDSI's Themis convention, a death with clinical activity over so many days later is false.
POSTHUMOUS = 60
# The end of an observation period that has none.
NEVER = int(np.datetime64("9999-01-01").astype(int))
# Events whose distinct days are found in one pass. They take up to about 1.5 GB.
_MOST_AT_ONCE = 20_000_000
# It keeps the parts apart from the low bits of a hash, by which DuckDB itself groups.
_PRIME = 10_007
# Why an event is left out. Each has the first of these that applies.
FAULTS = (
    "event with no patient",
    "event with no date",
    "event before birth",
    "event after death",
    f"event over {OLDEST} years after birth",
    "event after the observation periods",
    "event after a gap in observation",
)
# A function of the events that tells whether each is of some kind.
Test = Callable[[Any], Any]


@ibis.udf.scalar.builtin(name="hash")
def _hash(value) -> dt.UInt64:  # type: ignore[no-untyped-def, empty-body]  # noqa: ANN001
    """DuckDB's own, which Ibis would take much longer to make signed."""


def counts(events: Any, keys: list[str], usual: Sequence[float] = ()) -> Any:
    """By some columns, the number of ``events``.

    Given the `usual` placeholders, it has those with ``values``, the ``least`` and ``most`` of
    these, and the same of the ``plain`` ones, which are neither such nor 0.
    """
    columns = {"events": events.count()}
    if usual and "value" in events:
        value = events["value"]
        plain = value.isin([0, *usual]).ifelse(ibis.null("float64"), value)
        columns |= {"values": value.count(), "least": value.min(), "most": value.max()}
        columns |= {"least_plain": plain.min(), "most_plain": plain.max()}
    return events.group_by(keys).agg(**columns)


def lives(births: Any, deaths: Any | None) -> Any:
    """By ``patient``, the ``earliest`` day of birth and how many it may be, and the latest death.

    A death is from its first possible day, ``death``, to its last, ``died_by``.
    """
    birth, length = births["birth"], births["birth_length"]
    own = births.group_by(patient=births["id"]).agg(
        earliest=birth.max(), exact=birth.max(where=length == 1), vague=length.min(where=length > 1)
    )
    length = (own["exact"] == own["earliest"]).ifelse(1, own["vague"])
    own = own.select("patient", "earliest", length=length)
    if deaths is None:
        return own.mutate(death=ibis.null("int32"), died_by=ibis.null("int32"), undated=0)
    day = deaths["death"]
    died = deaths.group_by(who=deaths["id"]).agg(
        death=day.max(),
        died_by=(day + deaths["death_length"] - 1).max(),
        undated=deaths["must_be_dated"].count() if "must_be_dated" in deaths else 0 * day.count(),
    )
    return own.left_join(died, own["patient"] == died["who"]).drop("who")


def outlived(events: Any, people: Any) -> Any:
    """The ids of those `who` have an event long after their death."""
    dead = people.filter(people["died_by"].notnull())
    both = events.join(dead, events["id"] == dead["patient"])
    day = both["day"]
    later = both.filter(day > both["died_by"] + POSTHUMOUS, day <= both["earliest"] + LONGEST_LIFE)
    return later.select(who=later["patient"]).distinct()


def without_deaths(people: Any, false: Any) -> Any:
    both = people.left_join(false, people["patient"] == false["who"])
    true = {
        x: both["who"].isnull().ifelse(both[x], ibis.null("int32")) for x in ("death", "died_by")
    }
    return both.mutate(**true).drop("who")


def observation(periods: Any, gap_days: int) -> Any:
    """By patient, the ``start`` of observation, its ``end`` at any gap, and its ``final`` day."""
    own = periods.mutate(end=periods["end"].fill_null(NEVER))
    own = own.filter(own["start"] <= own["end"])
    in_order = {"group_by": "id", "order_by": ["start", "end"]}
    own = own.mutate(
        reached=own["end"].max().over(ibis.cumulative_window(**in_order)),
        resumed=own["start"].lead().over(**in_order),
    )
    stops = own["resumed"].isnull() | (own["resumed"] > own["reached"] + 1 + gap_days)
    return own.group_by(who=own["id"]).agg(
        start=own["start"].min(), end=own["reached"].min(where=stops), final=own["end"].max()
    )


def faulty_periods(periods: Any, people: Any) -> Any:
    both = periods.left_join(people, periods["id"] == people["patient"])
    is_broken = both["start"].isnull() | (both["start"] > both["end"])
    return both.agg(
        orphans=both.count(where=both["patient"].isnull()),
        broken=both.count(where=both["patient"].notnull() & is_broken),
    )


@dataclass(frozen=True)
class Events:
    """The `table` of events, of which there are `size`, against the `people` and their limits."""

    database: Database
    table: Any
    people: Any
    size: int

    def windows(self, is_visit: Test) -> pd.DataFrame:
        """By ``id`` and ``fault``, the ``events``, their ``first`` and ``last`` day, and visits."""

        def query(events: Any) -> Any:
            daily = events.group_by("id", "day").agg(n=events.count(), visit=is_visit(events).max())
            daily = self._with_faults(daily)
            day, visit = daily["day"], daily["visit"] > 0
            return daily.group_by("fault", "id").agg(
                events=daily["n"].sum(),
                first=day.min(),
                last=day.max(),
                visits=daily["visit"].sum(),
                first_visit=day.min(where=visit),
                last_visit=day.max(where=visit),
                after_infancy=day.min(where=visit & (day > daily["earliest"] + INFANCY)),
            )

        return self._in_parts(self.table, self.size, query)

    def signs(self, among: Test, tests: list[Test], size: int) -> pd.DataFrame:
        """By ``id``, each sign's ``first`` and ``last`` day, ``count`` and ``first_history``."""

        def query(events: Any) -> Any:
            flags = {f"{k}": test(events) for k, test in enumerate(tests)}
            if "history" in events:
                flags |= {f"_history{k}": x & (events["history"] == 1) for k, x in flags.items()}
            has = {f"has{k}": x.ifelse(1, 0).max() for k, x in flags.items()}
            daily = self._sound(events.group_by("id", "day").agg(**has))
            columns: dict[str, Any] = {}
            for k in flags:
                day = (daily[f"has{k}"] > 0).ifelse(daily["day"], ibis.null("int32"))
                columns |= {f"first{k}": day.min(), f"last{k}": day.max(), f"count{k}": day.count()}
            return daily.group_by("id").agg(**columns)

        return self._in_parts(self.table.filter(among(self.table)), size, query)

    def occurrence(self, test: Test, count: int) -> pd.DataFrame:
        """By ``id``, the ``day`` on which something has occurred on so many days."""
        own = self._sound(self.table.filter(test(self.table))).select("id", "day").distinct()
        own = own.mutate(place=ibis.row_number().over(group_by="id", order_by="day"))
        return self.database.fetch(own.filter(own["place"] == count - 1).drop("place"))

    def firsts(self, among: Test, tests: list[Test]) -> pd.DataFrame:
        """By ``id``, the ``first`` day of each kind of event, even if it is after the record."""
        own = self._with_faults(self.table.filter(among(self.table)))
        own = own.filter((own["fault"] < 0) | (own["fault"] >= len(FAULTS) - 2))
        days = {f"first{k}": own["day"].min(where=test(own)) for k, test in enumerate(tests)}
        return self.database.fetch(own.group_by("id").agg(**days))

    def last_but(self, test: Test) -> pd.DataFrame:
        """By ``id``, the ``last`` day with any event but some."""
        own = self._sound(self.table.filter(~test(self.table).fill_null(False)))
        return self.database.fetch(own.group_by("id").agg(last=own["day"].max()))

    def exposures(self, test: Test) -> pd.DataFrame:
        """By ``id`` and ``day``, the last day that some events cover, if they say."""
        own = self._sound(self.table.filter(test(self.table)))
        ends = [own["until"]] if "until" in own else []
        ends += [own["day"] + own["supply"] - 1] if "supply" in own else []
        end = ibis.coalesce(*ends, ibis.null("int64")) if ends else own["day"].nullif(own["day"])
        return self.database.fetch(own.group_by("id", "day").agg(until=end.max()))

    def readings(
        self, among: Test, keys: list[str], starts: Any = None, days: int = 0
    ) -> pd.DataFrame:
        """By ``id``, ``day``, some `keys` and any ``value``, the number of ``events``.

        With the day on which each record `starts`, they are only those of so many `days` from it.
        """
        own = self._sound(self.table.filter(among(self.table)))
        if starts is not None:
            own = own.join(starts, own["id"] == starts["who"])
            own = own.filter(own["day"] >= own["opens"], own["day"] <= own["opens"] + days)
        by = ["id", "day", *keys, *["value"] * ("value" in own)]
        return self.database.fetch(own.group_by(by).agg(events=own.count()))

    def starts(self, is_visit: Test, least_age: int) -> Any:
        """For each patient `who`, the day on which their record `opens`."""
        if "start" in self.people:
            start, earliest = self.people["start"], self.people["earliest"]
            opens = (start < earliest).ifelse(earliest, start)
            return self.people.select(who=self.people["patient"], opens=opens)
        own = self._sound(self.table.select("id", "day", visit=is_visit(self.table)))
        own = own.filter(own["visit"] > 0, own["day"] >= own["earliest"] + least_age)
        return own.group_by(who=own["id"]).agg(opens=own["day"].min())

    def _in_parts(self, events: Any, size: int, query: Callable[[Any], Any]) -> pd.DataFrame:
        """A query by patient, of a share of them at a time if DuckDB must hold it in memory."""
        count = -(-size // _MOST_AT_ONCE) if self.database.holds_frames else 1
        if count <= 1:
            return self.database.fetch(query(events))
        part = _hash(events["id"]) % _PRIME % count
        found = [self.database.fetch(query(events.filter(part == k))) for k in range(count)]
        return pd.concat(found, ignore_index=True)

    def _sound(self, events: Any) -> Any:
        """The events that have none of the `FAULTS`."""
        events = self._with_faults(events)
        return events.filter(events["fault"] < 0)

    def _with_faults(self, events: Any) -> Any:
        """Some events, with their patient's limits, and the place of their ``fault`` or else −1."""
        both = events.left_join(self.people, events["id"] == self.people["patient"])
        day = both["day"]
        faults = [
            both["patient"].isnull(),
            day.isnull(),
            day < both["earliest"],
            day > both["died_by"],
            day > both["earliest"] + LONGEST_LIFE,
            *(day > both[x] for x in ("final", "end") if x in both),
        ]
        return both.mutate(fault=ibis.cases(*((x, k) for k, x in enumerate(faults)), else_=-1))
