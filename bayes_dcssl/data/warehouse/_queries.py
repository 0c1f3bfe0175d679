"""The reduction: queries that each bring back a row a patient, or a row a code.

Each reads the events afresh, since a shared subquery would be held in memory whole.
"""

from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import Any

import ibis
import pandas as pd

from bayes_dcssl.data.times._placeholders import OLDEST
from bayes_dcssl.data.times._precision import DAYS_A_YEAR
from bayes_dcssl.data.warehouse._codes import Match
from bayes_dcssl.data.warehouse._tables import Tables

LONGEST_LIFE = int(OLDEST * DAYS_A_YEAR)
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
    """As `Vocabulary` takes it, and the numbers with an ``unreadable`` date."""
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


def periods(tables: Tables) -> Any:
    """By ``id``, the ``start`` of the first period, the ``end`` of the last, and their number."""
    own = tables.periods
    whole = own["start"] <= own["end"]
    return own.group_by("id").agg(
        start=own["start"].min(where=whole),
        end=own["end"].max(where=whole),
        periods=own.count(),
        broken=own.count(where=~whole.fill_null(False)),
    )


def records(tables: Tables, signs: Mapping[str, Match]) -> pd.DataFrame:
    """By ``id``, the ``first`` and ``last`` event, the ``visits``, each fault, and each sign.

    A sign has the ``first`` and ``last`` of its days, their ``count``, and its first ``history``.
    """
    events = _with_faults(tables, tables.events)
    day, is_sound = events["day"], events["fault"].isnull()
    columns = {
        "first": day.min(where=is_sound),
        "last": day.max(where=is_sound),
        "visits": day.nunique(where=is_sound & events["is_visit"]),
    }
    columns |= {f"fault{k}": events.count(where=events["fault"] == k) for k in range(len(FAULTS))}
    for k, match in enumerate(signs.values()):
        own = is_sound & _is_among(events, match)
        columns |= {f"first{k}": day.min(where=own), f"last{k}": day.max(where=own)}
        columns[f"count{k}"] = day.nunique(where=own)
        if "is_history" in events.columns:
            columns[f"history{k}"] = day.min(where=own & events["is_history"])
    return tables.fetch(events.group_by(id=events["patient"]).agg(**columns))


def occurrence(tables: Tables, match: Match) -> pd.DataFrame:
    """By ``id``, the ``day`` on which a sign has occurred as often as is wanted."""
    events = _with_faults(tables, tables.events.filter(_is_among(tables.events, match)))
    own = events.filter(events["fault"].isnull()).select("id", "day").distinct()
    own = own.mutate(place=ibis.row_number().over(group_by="id", order_by="day"))
    return tables.fetch(own.filter(own["place"] == match.wanted.occurrence - 1).drop("place"))


def baselines(tables: Tables, covariates: list[Match], before: int, after: int) -> pd.DataFrame:
    """By ``id``, each covariate's ``days`` near the first visit, and its nearest ``value``.

    Those of one day are averaged. Of two days that are as near, the earlier is taken.
    """
    chosen = reduce(or_, (_is_among(tables.events, match) for match in covariates))
    events, starts = _with_faults(tables, tables.events.filter(chosen)), _starts(tables)
    near = events.join(starts, events["id"] == starts["who"])
    near = near.mutate(since=near["day"] - near["opens"])
    near = near.filter(near["fault"].isnull(), near["since"].between(-before, after))
    each_day: dict[str, Any] = {}
    for k, match in enumerate(covariates):
        own = _is_among(near, match)
        each_day |= {f"events{k}": near.count(where=own), f"mean{k}": near["value"].mean(where=own)}
    daily, columns = near.group_by("id", "since").agg(**each_day), {}
    distance = 2 * daily["since"].abs() + (daily["since"] > 0).ifelse(1, 0)
    for k in range(len(covariates)):
        mean = daily[f"mean{k}"]
        columns[f"days{k}"] = daily.count(where=daily[f"events{k}"] > 0)
        columns[f"value{k}"] = mean.argmin(distance, where=mean.notnull())
    return tables.fetch(daily.group_by("id").agg(**columns))


def _starts(tables: Tables) -> Any:
    """For each patient `who`, the day on which their window `opens`."""
    if tables.periods is None:
        events = _with_faults(tables, tables.events.filter(tables.events["day"].notnull()))
        sound = events.filter(events["fault"].isnull())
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
