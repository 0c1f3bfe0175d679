"""The reduction: queries that each bring back a row a patient, or a row a code.

Each reads the events afresh, since a shared subquery would be held in memory whole.
"""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import ibis
import pandas as pd

from bayes_dcssl.data.times._placeholders import OLDEST
from bayes_dcssl.data.times._precision import DAYS_A_YEAR
from bayes_dcssl.data.warehouse._codes import Match
from bayes_dcssl.data.warehouse._sources import as_arrow
from bayes_dcssl.data.warehouse._tables import Tables

LONGEST_LIFE = int(OLDEST * DAYS_A_YEAR)
# Events whose distinct days are found in one pass. They take up to about 2 GB.
_MOST_AT_ONCE = 25_000_000
# Why an event is left out. Each has the first of these that applies.
FAULTS = (
    "event with no patient",
    "event with no date",
    "event before birth",
    "event after death",
    f"event over {OLDEST} years after birth",
    "event after the observation periods",
)


def vocabulary(tables: Tables) -> pd.DataFrame:
    """The counts that `Vocabulary` takes, and those of events with an ``unreadable`` date."""
    events = tables.events
    keys = [x for x in ("code", "unit", "concept") if x in events.columns]
    flags = {"words": events["is_word"], "unreadable": events["is_unreadable"]}
    counts = {name: events.count(where=x) for name, x in flags.items()}
    query = events.group_by(keys).agg(
        events=events.count(), values=events["value"].count(), **counts
    )
    return tables.fetch(query)


def descendants(tables: Tables, concepts: list[int]) -> dict[int, list[int]]:
    if tables.ancestors is None or not concepts:
        return {}
    pairs = tables.fetch(tables.ancestors.filter(ibis._["ancestor"].isin(concepts)))
    return {int(k): x.tolist() for k, x in pairs.groupby("ancestor")["descendant"]}  # type: ignore[call-overload]


def count_periods(tables: Tables) -> int:
    return int(tables.fetch(tables.periods.agg(n=tables.periods.count()))["n"].item())


def periods(tables: Tables) -> Any:
    """By ``id``, the ``start`` of the first period, the ``end`` of the last, and their number."""
    own = tables.periods.filter(tables.periods["id"].notnull())
    whole = own["start"] <= own["end"]
    return own.group_by("id").agg(
        start=own["start"].min(where=whole),
        end=own["end"].max(where=whole),
        periods=own.count(),
        broken=own.count(where=~whole.fill_null(False)),
    )


def windows(tables: Tables, size: int) -> pd.DataFrame:
    """By ``id``, the ``first`` and ``last`` day and the ``visits``; by ``fault``, the ``events``.

    There are `size` events in all.
    """

    def query(events: Any) -> Any:
        daily = events.group_by("id", "day").agg(n=events.count(), visit=_any(events["is_visit"]))
        daily = _with_faults(tables, daily)
        who = daily["fault"].isnull().ifelse(daily["id"], _no_id(daily))
        columns = {"first": daily["day"].min(), "last": daily["day"].max()}
        columns |= {"visits": daily["visit"].sum(), "events": daily["n"].sum()}
        return daily.group_by("fault", id=who).agg(**columns)

    return _in_parts(tables, tables.events, size, query, ["fault", "id"])


def signs(tables: Tables, matches: list[Match]) -> pd.DataFrame:
    """By ``id``, each sign's ``first`` and ``last`` day, its ``count`` and ``first_history``."""

    def query(events: Any) -> Any:
        flags = {f"{k}": _is_among(events, match) for k, match in enumerate(matches)}
        if "is_history" in events.columns:
            flags |= {f"_history{k}": x & events["is_history"] for k, x in flags.items()}
        daily = events.group_by("id", "day").agg(**{f"has{k}": _any(x) for k, x in flags.items()})
        daily = _sound(tables, daily)
        columns: dict[str, Any] = {}
        for k in flags:
            day = (daily[f"has{k}"] > 0).ifelse(daily["day"], ibis.null("int32"))
            columns |= {f"first{k}": day.min(), f"last{k}": day.max(), f"count{k}": day.count()}
        return daily.group_by("id").agg(**columns)

    size = sum(match.events for match in matches)
    return _in_parts(tables, _among(tables, matches), size, query, ["id"])


def occurrence(tables: Tables, match: Match) -> pd.DataFrame:
    """By ``id``, the ``day`` on which a sign has occurred as often as is wanted."""
    own = _sound(tables, _among(tables, [match])).select("id", "day").distinct()
    own = own.mutate(place=ibis.row_number().over(group_by="id", order_by="day"))
    return tables.fetch(own.filter(own["place"] == match.wanted.occurrence - 1).drop("place"))


def baselines(
    tables: Tables, covariates: list[Match], first: pd.Series, before: int, after: int
) -> pd.DataFrame:
    """By ``id``, each covariate's ``days`` near the first visit, and its nearest ``value``.

    Those of one day are averaged. Of two days that are as near, the earlier is taken.
    """
    events = _sound(tables, _among(tables, covariates))
    starts = _starts(tables, first)
    near = events.join(starts, events["id"] == starts["who"])
    near = near.mutate(since=near["day"] - near["opens"])
    near = near.filter(near["since"].between(-before, after))
    each_day: dict[str, Any] = {}
    for k, match in enumerate(covariates):
        own = _is_among(near, match)
        each_day |= {f"events{k}": near.count(where=own), f"mean{k}": near["value"].mean(where=own)}
    daily = near.group_by("id", "since").agg(**each_day)
    distance = 2 * daily["since"].abs() + (daily["since"] > 0).ifelse(1, 0)
    columns = {}
    for k in range(len(covariates)):
        mean = daily[f"mean{k}"]
        columns[f"days{k}"] = daily.count(where=daily[f"events{k}"] > 0)
        columns[f"value{k}"] = mean.argmin(distance, where=mean.notnull())
    return tables.fetch(daily.group_by("id").agg(**columns))


def daily_values(tables: Tables, match: Match) -> pd.DataFrame:
    """By ``id`` and ``day``, the mean ``value`` of a measurement."""
    own = _sound(tables, _among(tables, [match]))
    own = own.filter(own["value"].notnull())
    return tables.fetch(own.group_by("id", "day").agg(value=own["value"].mean()))


def _in_parts(
    tables: Tables, events: Any, size: int, query: Callable[[Any], Any], keys: list[str]
) -> pd.DataFrame:
    """A query's result, from a share of the days at a time if DuckDB must hold them in memory."""
    count = -(-size // _MOST_AT_ONCE) if tables.connection.name == "duckdb" else 1
    if count <= 1:
        return tables.fetch(query(events))
    part = events["day"].fill_null(0).abs() % count
    found = pd.DataFrame()
    for k in range(count):
        found = pd.concat([found, tables.fetch(query(events.filter(part == k)))])
        ends = {x: "min" if "first" in x else "max" if "last" in x else "sum" for x in found}
        found = (
            found.groupby(keys, dropna=False, sort=False)
            .agg({x: ends[x] for x in found if x not in keys})
            .reset_index()
        )
    return found


def _no_id(table: Any) -> Any:
    """What stands in for a null id, beside which Spark would round the others to floats."""
    return ibis.literal(0).cast(table["id"].type())


def _any(flags: Any) -> Any:
    return flags.ifelse(1, 0).max()


def _among(tables: Tables, matches: list[Match]) -> Any:
    return tables.events.filter(reduce(or_, (_is_among(tables.events, x) for x in matches)))


def _sound(tables: Tables, events: Any) -> Any:
    """The events that have none of the `FAULTS`."""
    events = _with_faults(tables, events)
    return events.filter(events["fault"].isnull())


def _starts(tables: Tables, known: pd.Series) -> Any:
    """For each patient `who`, the day on which their window `opens`.

    That is `known` already, but only DuckDB can be given it without a table being written.
    """
    if tables.connection.name == "duckdb":
        return ibis.memtable(as_arrow(known.rename_axis("who").reset_index(name="opens")))
    if tables.periods is None:
        sound = _sound(tables, tables.events.select("id", "day"))
        return sound.group_by(who=sound["id"]).agg(opens=sound["day"].min())
    both = tables.patients.join(periods(tables), "id")
    return both.select(who=both["id"], opens=ibis.greatest(both["start"], both["earliest"]))


def _with_faults(tables: Tables, events: Any) -> Any:
    """Some events, with their ``patient`` if there is one, and the place of any ``fault``."""
    people = tables.patients
    if tables.periods is None:
        people = people.mutate(end=ibis.null("int32"))
    else:
        people = people.left_join(periods(tables), "id")
    people = people.select("earliest", "death", "end", patient=people["id"])
    both = events.left_join(people, events["id"] == people["patient"])
    day = both["day"]
    faults = [
        both["patient"].isnull(),
        day.isnull(),
        day < both["earliest"],
        day > both["death"],
        day > both["earliest"] + LONGEST_LIFE,
        day > both["end"],
    ]
    return both.mutate(fault=ibis.cases(*((x, k) for k, x in enumerate(faults))))


def _is_among(events: Any, match: Match) -> Any:
    lists = {"code": match.codes, "concept": match.concepts}
    among = reduce(or_, (events[name].isin(x) for name, x in lists.items() if x))
    if match.units is not None:
        among &= events["unit"].isin(match.units)
    if (least := match.wanted.at_least) is not None:
        among &= events["value"] >= float(least)
    if (most := match.wanted.at_most) is not None:
        among &= events["value"] <= float(most)
    return among
