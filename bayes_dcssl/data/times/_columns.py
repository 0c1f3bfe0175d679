"""A cohort's columns of times, with their placeholders and words taken out."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import find
from bayes_dcssl.data.times._clock import MONTHS, Clock, Dating
from bayes_dcssl.data.times._precision import Ages
from bayes_dcssl.data.times._words import (
    NOT_A_WORD,
    check_declared,
    declared,
    split_words,
    warn_of_blank_words,
    without_placeholders,
)


class TimeColumns:
    """A table's columns of times. `times` has, by name, the words that may stand in each.

    `others` are the further columns that may have `placeholders`. So may some that are `elsewhere`,
    in another table, and they may have a format too.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        times: Mapping[Any, Mapping[str, int]],
        others: Sequence[Any],
        dating: Dating,
        placeholders: Any,
        elsewhere: Sequence[str] = (),
    ) -> None:
        _check_formats(frame, dating, elsewhere)
        self.index = frame.index
        self._placeholders = placeholders
        origin = [] if dating.origin is None else [dating.origin]
        self._given = {name: find(frame, name) for name in [*origin, *others, *times]}
        self._columns, self._said, self._explained = {}, {}, {}
        trusted = []
        for name, given in self._given.items():
            column, blanked, named = without_placeholders(given, placeholders)
            self._columns[name], self._said[name] = split_words(column, times.get(name, {}))
            self._explained[name] = blanked | (self._said[name] != NOT_A_WORD)
            trusted += named
        check_declared(placeholders, [*(x.name for x in self._columns.values()), *elsewhere])
        self.clock = Clock(
            [self._columns[name] for name in times],
            self._columns[origin[0]] if origin else None,
            dating,
            trusted,
            frame.attrs.get(MONTHS),
        )

    def __getitem__(self, name: Any) -> pd.Series:
        """The column with blanks for its placeholders and words."""
        return self._columns[name]

    def as_given(self, name: Any) -> pd.Series:
        return self._given[name]

    def is_confirmed(self, name: Any) -> bool:
        """Whether the user says that the column has no placeholder, and is right as it stands."""
        return declared(self._placeholders, self._given[name].name) == set()

    def said(self, name: Any) -> Ints:
        """The status that each row's word means."""
        return self._said[name]

    def ages(self, name: Any, *, open_end: float = np.nan) -> Ages:
        return self.clock.read(self._columns[name], open_end=open_end)

    def moments(self, name: Any) -> Ages:
        """The ages of something that, unlike an onset, cannot be given as an interval."""
        ages = self.ages(name)
        self.clock.warn_if_vague(self._columns[name], ages.spread > 0)
        return ages

    def of_events(self, column: pd.Series, rows: Ints) -> Floats:
        """The times in a column of another table, each of which is of one of these `rows`."""
        dating = self.clock.dating
        origin = None if dating.origin is None else self._columns[dating.origin].iloc[rows]
        column, _, trusted = without_placeholders(column, self._placeholders)
        clock = Clock([column], origin, dating, trusted + ([] if origin is None else [origin.name]))
        ages = clock.read(column)
        clock.warn_if_vague(column, ages.spread > 0)
        if clock.in_years and not self.clock.in_years and origin is None:
            raise DataError(
                f"Column {column.name!r} holds durations, but the cohort's times are numbers in a "
                "unit that is not known. Give numbers on the outcome's own scale."
            )
        return ages.value

    def warn_of_words(self, name: Any, rows: Mask | bool, reading: str, code: str = "") -> None:
        """Name the words among some `rows` that were taken for blanks with this `reading`."""
        remedy = "To confirm that, name the word in placeholders=."
        if code:
            remedy = f"Say what the word means, as in codes={{'N/A': {code}}}."
        warn_of_blank_words(self._columns[name], ~self._explained[name] & rows, reading, remedy)


def _check_formats(frame: pd.DataFrame, dating: Dating, elsewhere: Sequence[str]) -> None:
    """Refuse a ``date_format`` that names no column, or that is not a format."""
    given = dating.date_format
    if isinstance(given, Mapping):
        for name in given:
            if name not in elsewhere:
                find(frame, name)
        forms = list(given.values())
    else:
        forms = [given] if given else []
    for form in forms:
        try:
            pd.to_datetime(["1"], format=form + "", errors="coerce")  # the sum fails unless text
        except (TypeError, ValueError, re.error) as error:
            raise DataError(
                f"date_format={form!r} is not a format such as '%d/%m/%Y': {error}"
            ) from None
