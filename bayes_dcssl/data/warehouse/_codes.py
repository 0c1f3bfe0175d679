"""A set of codes, and which of a warehouse's own codes are in it."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, DataWarning, check_count, listing, warn
from bayes_dcssl._support._typing import Mask


@dataclass(frozen=True, init=False)
class Codes:
    """The events that make one surrogate or covariate of a `Warehouse`.

    Parameters
    ----------
    *codes : str or int
        Codes as the table spells them, in which ``*`` stands for any characters. In OMOP tables,
        text is a source value, and a number is a concept id with its descendants.
    at_least, at_most : float, optional
        Keep only events whose value is within these, or equal to one.
    occurrence : int
        Take the second day with such an event, say, in place of the first.
    unit : str or int, optional
        Keep only events in this unit, which in OMOP tables is a concept id.
    flag : bool
        As a covariate, say whether there was such an event, though they have values such as doses.
    """

    codes: tuple[str | int, ...]
    at_least: float | None
    at_most: float | None
    occurrence: int
    unit: str | int | None
    flag: bool

    def __init__(
        self,
        *codes: Any,
        at_least: float | None = None,
        at_most: float | None = None,
        occurrence: int = 1,
        unit: str | int | None = None,
        flag: bool = False,
    ) -> None:
        flat = [x for code in codes for x in (code if types.is_list_like(code) else [code])]
        if not flat or not all(map(_is_code, flat)):
            raise DataError(f"Codes takes text or whole numbers, as in Codes('E11*'), not {codes}.")
        for name, bound in {"at_least": at_least, "at_most": at_most}.items():
            if bound is not None and not (isinstance(bound, numbers.Real) and np.isfinite(bound)):
                raise DataError(f"{name} must be a number, not {bound!r}.")
        if at_least is not None and at_most is not None and at_least > at_most:
            raise DataError(f"No value is at least {at_least:g} and at most {at_most:g}.")
        check_count("occurrence", occurrence, 1)
        own = tuple(str(x) if isinstance(x, str) else int(x) for x in flat)
        values = own, at_least, at_most, int(occurrence), unit, bool(flag)
        vars(self).update(zip(self.__dataclass_fields__, values, strict=True))

    @property
    def has_bounds(self) -> bool:
        """Whether an event's value matters."""
        return self.at_least is not None or self.at_most is not None

    @property
    def may_be_value(self) -> bool:
        """Whether, as a covariate, it gives a value if its events have any."""
        return not (self.has_bounds or self.flag or self.occurrence > 1)


def _is_code(code: Any) -> bool:
    if isinstance(code, str):
        return bool(code.strip())
    return isinstance(code, numbers.Integral) and not isinstance(code, bool)


@dataclass(frozen=True)
class Match:
    """The values of a warehouse's columns that are among the `wanted`.

    `units` is None if any will do. A covariate `is_value` if it is not a yes or no.
    """

    wanted: Codes
    codes: list[Any]
    concepts: list[int]
    units: list[Any] | None
    is_value: bool
    events: int


class Vocabulary:
    """A warehouse's codes: by ``code``, ``unit`` and any ``concept``, their numbers of ``events``.

    Of those, ``values`` have a number, and ``words`` have some other text in its place. Patterns
    are matched here, so that only whole codes reach a query.
    """

    def __init__(self, counts: pd.DataFrame, descendants: dict[int, list[int]] | None) -> None:
        self._counts, self._descendants = counts, descendants
        self.events = int(counts["events"].sum())
        self._text = counts["code"].map(_text).astype(object)

    def match(self, name: str, wanted: Codes, *, is_covariate: bool) -> Match:
        counts = self._counts
        codes, concepts = set(), set()
        unmatched: list[Any] = []
        chosen = np.zeros(len(counts), dtype=bool)
        for code in wanted.codes:
            if isinstance(code, int) and self._descendants is not None:
                own = counts["concept"].isin([code, *self._descendants.get(code, [])]).to_numpy()
                concepts |= set(counts["concept"][own])
            else:
                own = _matches(self._text, str(code))
                codes |= set(counts["code"][own])
            chosen |= own
            if not own.any():
                unmatched.append(code)
        self._check_spelling(name, wanted, chosen, unmatched)
        rows = counts[chosen]
        units = None
        if wanted.unit is not None:
            in_unit = rows["unit"].map(_text) == str(wanted.unit)
            if not in_unit.any():
                raise DataError(
                    f"No event of {name!r} is in the unit {wanted.unit!r}. They are in "
                    f"{listing(rows['unit'].dropna().unique()) or 'none'}."
                )
            rows = rows[in_unit]
            units = rows["unit"].unique().tolist()
        has_values = bool(rows[["values", "words"]].any(axis=None))
        is_value = is_covariate and wanted.may_be_value and has_values
        if wanted.has_bounds or is_value:
            _check_values(name, rows, is_covariate)
        events = int(rows["events"].sum())
        return Match(wanted, sorted(codes), sorted(concepts), units, is_value, events)

    def _check_spelling(self, name: str, wanted: Codes, chosen: Mask, unmatched: list[Any]) -> None:
        loose = self._text.map(_loosely).astype(object)
        near = np.any([_matches(loose, _loosely(str(x))) for x in wanted.codes], axis=0) & ~chosen
        others = listing(self._text[near].unique())
        hint = f"The tables have {others}, which differ in case, spaces or dots. " if others else ""
        if unmatched:
            message = f"The code {listing(unmatched)} of {name!r} matches no event. {hint}"
            if not chosen.any():
                raise DataError(f"{message}Write it as the tables do, with * for any ending.")
            warn(f"{message}Check its spelling.", DataWarning)
        elif near.any():
            warn(
                f"{hint}They are not counted as {name!r}. List them if they should be.", DataWarning
            )


def _check_values(name: str, rows: pd.DataFrame, is_covariate: bool) -> None:
    if words := rows["words"].sum():
        warn(
            f"{words:,} event(s) of {name!r} have a value that is not a number, such as '<5'. "
            "They count as having no value. Convert them first if they matter.",
            DataWarning,
        )
    if not rows["values"].any():
        raise DataError(f"No event of {name!r} has a value that is a number. Check that column.")
    by_unit = rows[rows["values"] > 0].groupby("unit")["values"].sum()
    if len(by_unit) > 1:
        units = listing(
            list(zip(by_unit.index.tolist(), by_unit, strict=True)),
            show=lambda x: f"{x[1]:,} in {x[0]!r}",
        )
        message = (
            f"The values of {name!r} are in mixed units: {units}. Convert them, or keep one, as in "
            f"Codes(..., unit={by_unit.index.tolist()[by_unit.argmax()]!r})."
        )
        if is_covariate:
            raise DataError(message)
        warn(message, DataWarning)


def _matches(text: pd.Series, pattern: str) -> Mask:
    expression = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL)
    return np.array([bool(x and expression.fullmatch(x)) for x in text], dtype=bool)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _loosely(code: str) -> str:
    return re.sub(r"[\s.]", "", code).casefold()
