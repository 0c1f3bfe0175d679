"""A cohort's columns of times, with their placeholders and words taken out."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, doubt, independently, listing, warn
from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data._table import answering, find, in_words, question
from bayes_dcssl.data.times._clock import MONTHS, NOT_ROUNDED, Clock, Dating
from bayes_dcssl.data.times._placeholders import ADULT, OLDEST
from bayes_dcssl.data.times._precision import MANY_ROUND, Ages
from bayes_dcssl.data.times._words import (
    NOT_A_WORD,
    check_declared,
    confirmation,
    split_words,
    typed_blanks,
    without_placeholders,
)

_BIRTH = re.compile(r"birth|born|\b(dob|b ?date|brthdtc?)\b")
_AGE, _SHORTER_UNIT = re.compile(r"\bage\b"), re.compile(r"day|week|month|\b(wks?|mos?)\b")


class TimeColumns:
    """A table's columns of times. `times` has, by name, the words that may stand in each.

    `others` are the further columns that may have `placeholders`. So may some that are `elsewhere`,
    in another table, and they may have a format too. `starts` are any first visit and entry.

    Attributes
    ----------
    are_ages : bool
        Whether the times are evidently years since birth.
    from_index : bool
        Whether they count from a start of follow-up, which an onset may precede.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        times: Mapping[Any, Mapping[str, int]],
        others: Sequence[Any],
        dating: Dating,
        placeholders: Any,
        elsewhere: Sequence[str] = (),
        starts: Sequence[str] = (),
    ) -> None:
        _check_formats(frame, dating, elsewhere)
        self.index = frame.index
        self._placeholders = placeholders
        origin = [] if dating.origin is None else [dating.origin]
        self._given = independently(
            {x: partial(find, frame, x) for x in [*origin, *others, *times]}
        )
        self._columns, self._said, self._explained = {}, {}, {}
        trusted = []
        for name, given in self._given.items():
            column, blanked, named = without_placeholders(given, placeholders)
            self._columns[name], self._said[name] = split_words(column, times.get(name, {}))
            self._explained[name] = blanked | (self._said[name] != NOT_A_WORD)
            trusted += named
        check_declared(placeholders, [*frame.columns, *elsewhere])
        self.clock = Clock(
            [self._columns[name] for name in times],
            self._columns[origin[0]] if origin else None,
            dating,
            trusted,
            frame.attrs.get(MONTHS),
        )
        begun = [self.clock.read(self._columns[name], signed=True).value for name in starts]
        names = [in_words(self._columns[name].name) for name in times]
        self.are_ages = (
            any(_BIRTH.search(in_words(name)) for name in origin)
            or any(_AGE.search(name) and not _SHORTER_UNIT.search(name) for name in names)
            or any(np.mean((x >= ADULT) & (x <= OLDEST)) > 0.5 for x in begun)
            or self.clock.spans_adulthood
        )
        self.from_index = not self.are_ages and (bool(origin) or any((x <= 0).all() for x in begun))

    def __getitem__(self, name: Any) -> pd.Series:
        """The column with blanks for its placeholders and words."""
        return self._columns[name]

    def as_given(self, name: Any) -> pd.Series:
        return self._given[name]

    def is_confirmed(self, name: Any) -> bool:
        """Whether the user says that the column has no placeholder, and is right as it stands."""
        return confirmation(self._placeholders, self._given[name].name) is None

    def question(self, name: Any, rows: Mask, problem: str, remedy: str, reading: str) -> None:
        """Refuse some `rows` unless the column is confirmed, and they are to have a `reading`."""
        column = self._given[name]
        if argument := confirmation(self._placeholders, column.name):
            question(column, rows, problem, f"{remedy} If {reading}, pass {argument}.")

    def said(self, name: Any) -> Ints:
        """The status that each row's word means."""
        return self._said[name]

    def ages(self, name: Any, *, open_end: float = np.nan) -> Ages:
        """The ages of an onset."""
        return self.clock.read(self._columns[name], open_end=open_end, signed=self.from_index)

    def unrounded(self, name: Any, ages: Ages, rows: Mask, visits: Floats | None) -> Ages:
        """The `ages` as whole years or months, if the onsets in some `rows` are rounded to those.

        Whole numbers are taken as completed years if they are ages, or if the `visits` are finer.
        """
        column, forms = self._columns[name], self.clock.dating.date_format
        for key, form in forms.items() if isinstance(forms, Mapping) else ():
            if form == NOT_ROUNDED and answering([column.name], key):
                return ages
        found = None
        if ages.from_dates:
            found = self.clock.unrounded(column, rows)
        elif len(own := ages.value[rows & (ages.value >= 0)]) >= MANY_ROUND and not (own % 1).any():
            is_finer = visits is not None and np.mean(visits % 1 != 0) > 0.5
            if own.max() <= OLDEST and (self.are_ages or is_finer):
                half = (ages.value % 1 == 0) / 2
                found = Ages(ages.value + half, half)
        if found is not None:
            unit = "on one day of a year or month" if ages.from_dates else "whole numbers"
            period = "that period" if ages.from_dates else "that number and the next"
            warn(
                f"The onsets in column {column.name!r} are all {unit}, so each is taken to lie "
                f"{'within' if ages.from_dates else 'between'} {period}. If they are exact, pass "
                f"date_format={{{column.name!r}: {NOT_ROUNDED!r}}}.",
                DataWarning,
            )
        return found or ages

    def moments(self, name: Any, *, is_start: bool = False) -> Ages:
        """The ages of something that, unlike an onset, cannot be given as an interval.

        Follow-up that starts before an index date counts from that date.
        """
        ages = self.clock.read(self._columns[name], signed=is_start and self.from_index)
        self.clock.warn_if_vague(self._columns[name], ages.spread > 0)
        return replace(ages, value=ages.value.clip(min=0)) if is_start else ages

    def of_events(self, column: pd.Series, rows: Ints) -> Floats:
        """The times in a column of another table, each of which is of one of these `rows`."""
        dating = self.clock.dating
        origin = None if dating.origin is None else self._columns[dating.origin].iloc[rows]
        column, _, trusted = without_placeholders(column, self._placeholders)
        clock = Clock([column], origin, dating, trusted + ([] if origin is None else [origin.name]))
        ages = clock.read(column, signed=not self.are_ages)
        clock.warn_if_vague(column, ages.spread > 0)
        self.clock.in_years |= clock.in_years
        self.clock.numeric = clock.numeric | self.clock.numeric
        return ages.value

    def check_unit(self, unit: str | None) -> None:
        """Once all are read, refuse numbers beside dates or durations, unless they are years."""
        if not (self.clock.in_years and self.clock.numeric):
            return
        if self.are_ages or in_words(unit).startswith("y"):
            for column, times in self.clock.numeric.values():
                self.clock.check_ages(column, times)
        else:
            doubt(
                f"Column {listing(self.clock.numeric)} holds numbers in a unit that is not known, "
                "and other times are dates or durations, which become years. Give all times in one "
                "way or, if the numbers are years, pass time_unit='years'."
            )

    def question_words(self, name: Any, rows: Mask | bool, reading: str, *codes: str) -> None:
        """Refuse words among some `rows` that would be blanks, and so have this `reading`.

        The meanings of `codes` settle it, if the column takes any.
        """
        column = self._columns[name]
        if (found := typed_blanks(column, ~self._explained[name] & rows)).any():
            words = list(column[found].unique())
            remedy = f"To confirm that, pass placeholders={{{column.name!r}: {words}}}."
            if codes:
                ways = " or ".join(f"codes={dict.fromkeys(words, code)}" for code in codes)
                remedy = f"Say what is meant: {ways}."
            question(column, found, "has a word", f"These patients would {reading}. {remedy}")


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
