"""A table's first and last visits, and where other times lie against them."""

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._table import refuse
from bayes_dcssl.data._window import Window
from bayes_dcssl.data.times._columns import TimeColumns
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._roundoff import onto, typical


class Visits:
    """The `ages` at the two visits as they were given, and their `window`, if there is one."""

    def __init__(self, columns: TimeColumns, names: tuple[str, str] | None) -> None:
        self.ages = [columns.moments(x, is_start=not k) for k, x in enumerate(names or ())]
        self.window = None
        if names is not None:
            self.window = _window_of(self.ages, [columns.as_given(name) for name in names])

    def placed(self, ages: Ages, at: int | None = None) -> Floats:
        """The times, with any that is the same as a visit made so.

        That is to round-off, or for the visit `at` 0 or 1, at the precision of the coarser.
        """
        if self.window is None:
            return ages.value
        if at is not None and (ages.is_vague or self.ages[at].is_vague):
            visit = (self.window.first, self.window.last)[at]
            return np.where(ages.meets(self.ages[at]), visit, ages.value)
        exact = ages.from_dates and all(visit.from_dates for visit in self.ages)
        return ages.value if exact else self.window.onto(ages.value)

    def by_when(self, ages: Ages) -> Floats:
        """The time by which each onset had come. One in the year of the last visit was by then."""
        time = self.placed(ages) + ages.spread if ages.is_vague else self.placed(ages)
        if self.window is None or not any(x.is_vague for x in (ages, *self.ages)):
            return time
        time = np.where(ages.meets(self.ages[1]), np.minimum(time, self.window.last), time)
        return np.where(self.ages[0].holds(ages), self.window.first, time)


def _window_of(ages: list[Ages], columns: list[pd.Series]) -> Window:
    first, last = ages
    for column, own in zip(columns, ages, strict=True):
        refuse(column, np.isnan(own.value), "is blank", "Every patient needs both visits.")
    start, end = first.value, last.value
    if not (first.from_dates and last.from_dates):
        start = onto(start, end, typical(end))
    if first.is_vague or last.is_vague:
        end = np.where(last.holds(first), np.maximum(start, end), end)
        start = np.where(first.holds(last), np.minimum(start, end), start)
    refuse(
        columns[0],
        start > end,
        f"is after {columns[1].name!r}",
        "The first visit cannot follow the last. Correct or remove these rows.",
    )
    return Window(start, end)
