"""Dates and values that stand for none in a warehouse: blanking them, and noticing others."""

import datetime
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.api import types

from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.times._placeholders import usual_placeholders
from bayes_dcssl.data.times._written import plain_days
from bayes_dcssl.data.warehouse._tables import Tables, blank

# An observation period that ends on this day or later has not ended.
OPEN = int(np.datetime64("2099-01-01").astype(int))
_USUAL_VALUES = (-9999, -999, -99, -9, 999, 9999, 99999)
_REMEDY = "If that stands for none, give it to the Warehouse in placeholders=."


def blank_placeholders(tables: Tables, given: Any) -> Tables:
    """The tables with blanks for some dates and values. A period with no end is `OPEN`."""
    if given is None:
        given = []
    each = list(given) if types.is_list_like(given) else [given]
    values = [float(x) for x in each if isinstance(x, numbers.Real)]
    days = plain_days([x for x in each if not isinstance(x, numbers.Real)] + [None])[:-1]
    if isinstance(given, dict) or np.isnan(days).any():
        raise DataError(f"placeholders lists dates and values, as ['1900-01-01', -999]: {given!r}.")

    def blanked(table: Any, names: list[str], among: list[Any]) -> Any:
        own = {x: table[x].isin(among).ifelse(blank(table[x].type()), table[x]) for x in names}
        return table.mutate(**own) if among else table

    dates = days.astype(int).tolist()
    periods = tables.periods
    if periods is not None:
        periods = blanked(periods, ["start", "end"], dates)
        periods = periods.mutate(end=periods["end"].fill_null(OPEN))
    events = blanked(blanked(tables.events, ["day"], dates), ["value"], values)
    patients = blanked(tables.patients, ["birth", "death"], dates)
    return replace(tables, patients=patients, events=events, periods=periods)


def warn_of_odd_windows(first: Floats, last: Floats) -> None:
    for which, days in {"start": first, "end": last}.items():
        if (odd := usual_placeholders(days)).any():
            shown = listing(np.unique(days[odd]).astype("M8[D]").astype(str).tolist())
            warn(f"{odd.sum():,} records {which} on {shown}. {_REMEDY}", DataWarning)
    if late := np.sum(last > np.datetime64(datetime.date.today()).astype(int) + 1):
        latest = np.nanmax(last).astype("M8[D]")
        warn(
            f"{late:,} records end in the future, up to {latest}. Remove such events, or give a "
            "date that stands for none to the Warehouse in placeholders=.",
            DataWarning,
        )


def warn_of_odd_values(name: str, values: Floats) -> None:
    usual = np.isin(values, _USUAL_VALUES)
    least, most = (f(values[~usual], initial=np.nan) for f in (np.fmin.reduce, np.fmax.reduce))
    if (odd := usual & ((values < least) | (values > most))).any():
        shown = listing(np.unique(values[odd]), show="{:g}".format)
        warn(f"{name!r} is {shown} for {odd.sum():,} patient(s). {_REMEDY}", DataWarning)
