"""The words with which a cohort's columns and times are shown to a reader."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, Self, TypeVar

import pandas as pd

from bayes_dcssl._support._errors import DataError, check_count, suggestion
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._suppression import count_text
from bayes_dcssl.data._table import answering

Table = TypeVar("Table", pd.DataFrame, pd.Series)
# The units of time that are known to differ, each with its usual spellings in the singular.
_UNITS = ("year", "yr", "y"), ("month", "mo"), ("week", "wk"), ("day", "d"), ("hour", "hr", "h")


@saved("names", "time", "unit", "min_count")
@dataclass(frozen=True)
class Labels:
    """Readable `names` for columns and surrogates, what `time` measures, and its `unit`.

    Counts of patients below `min_count` are not to be shown.
    """

    names: dict[str, str] = field(default_factory=dict)
    time: str | None = None
    unit: str | None = None
    min_count: int | None = None

    @classmethod
    def read(
        cls, names: Any, time: Any, unit: Any, known: list[Any], in_years: bool, min_count: Any
    ) -> Self:
        """A user's, for some of the `known` names."""
        names = {} if names is None else names
        given = [text for text in (time, unit) if text]
        if not isinstance(names, Mapping) or not all(map(_is_text, [*names.values(), *given])):
            raise DataError(
                "labels maps columns to text, as in {'bmi': 'Body mass index'}, and time_label and "
                "time_unit are text, such as 'Age' and 'years'."
            )
        for name in names:
            if not answering(known, name):
                raise DataError(
                    f"labels names no column or surrogate {name!r}. {suggestion(name, known)}"
                )
        if in_years and unit is not None and not unit.casefold().startswith("y"):
            raise DataError(
                f"Dates and durations are read as years, so time_unit cannot be {unit!r}."
            )
        shown = [names.get(name, name) for name in dict.fromkeys(known)]
        if repeated := [text for text in names.values() if shown.count(text) > 1]:
            raise DataError(
                f"Two columns would both be shown as {repeated[0]!r}. Give each its own label."
            )
        if min_count is not None:
            check_count("min_count", min_count, 2)
        return cls(dict(names), time, unit or ("years" if in_years else None), min_count)

    def __call__(self, name: Any) -> str:
        """The label of a column, or else its name."""
        places = answering(self.names, name)
        return list(self.names.values())[places[0]] if places else str(name)

    def column(self, text: Any) -> Any:
        """The column that has this label, or else the text itself."""
        return next((name for name, label in self.names.items() if label == text), text)

    def heading(self, name: str, column: Any) -> dict[str, str]:
        """Words for a table's column `name`, which holds the values of a labelled `column`."""
        return {name: self(column)} if column is not None and answering(self.names, column) else {}

    def on_scale_of(self, fit: Self) -> Self:
        """These, with any `time`, `unit` or `min_count` that only a `fit` has. Units must agree."""
        units = {(unit or "").casefold().removesuffix("s") for unit in (self.unit, fit.unit)}
        if sum(not units.isdisjoint(spellings) for spellings in _UNITS) > 1:
            raise DataError(
                f"A fit whose times are in {fit.unit} cannot be used with times in {self.unit}. "
                "Convert the times of one cohort, and give both the same time_unit."
            )
        time, least = self.time or fit.time, self.min_count or fit.min_count
        return replace(self, time=time, unit=self.unit or fit.unit, min_count=least)

    def count(self, count: Any, of: Any = inf) -> str:
        """A count of patients as a sentence may give it, perhaps out `of` a known total."""
        return count_text(count, self.min_count, of)

    def axis(self, what: str | None = None) -> str:
        """The heading of times, or of `what` else is in their unit."""
        heading = what or self.time or "Time"
        if not self.unit or heading.endswith((f" {self.unit}", f"({self.unit})")):
            return heading
        return f"{heading} ({self.unit})"

    def span(self, length: str) -> str:
        """A length of time, such as "5 years"."""
        if not self.unit:
            return length
        return f"{length} {self.unit.removesuffix('s') if length == '1' else self.unit}"

    def moment(self, time: str) -> str:
        """A point in time, such as "age 60"."""
        if (self.time or "").casefold() != "age":
            return self.span(time)
        return f"age {time if self.unit == 'years' else self.span(time)}"

    def attach(
        self,
        table: Table,
        level: float | None = None,
        words: Mapping[str, str] | None = None,
        *,
        horizons: bool = False,
    ) -> Table:
        """The table, with ``attrs`` that give plots and `format_table` words and `min_count`.

        Its times may be `horizons`. `words` are for other things that it names, such as terms.
        """
        table.attrs["labels"] = {str(k): x for k, x in self.names.items()} | dict(words or {})
        table.attrs["time"] = self.axis("Horizon" if horizons else None)
        table.attrs["min_count"] = self.min_count
        own: Any = table.columns if isinstance(table, pd.DataFrame) else [table.name]
        table.attrs["columns"] = [str(x) for x in (*table.index.names, *own)]
        if level is not None:
            table.attrs["level"] = float(level)
        return table


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())
