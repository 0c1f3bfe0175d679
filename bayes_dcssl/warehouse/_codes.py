"""A set of codes, as it is typed or as it is kept in a list."""

import json
import numbers
import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, check_count, listing, naming
from bayes_dcssl.data._table import answering, as_frame, find, flags, in_words
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request

_LIST_FILE = re.compile(r".+\.(csv|tsv|txt|xlsx?|parquet|json|zip)", re.IGNORECASE)
_HEADING = re.compile(r"code|icd|concept|snomed|loinc|rxnorm|ndc|atc|cpt|\b(id|dx|diagnosis)\b")
# The words of a column that says which vocabulary a code is in.
VOCABULARY = re.compile(
    r"(icd |code |coding |dx )?(version|vocabulary|terminology|system)( id)?|(code|dx|px) type"
)


@dataclass(frozen=True, init=False)
class Codes:
    """The events that make one surrogate or covariate of a `Warehouse`.

    Parameters
    ----------
    *codes : str, int, sequence, DataFrame, path or Codes
        Codes as the table spells them, in which ``*`` stands for any characters, or ranges such as
        ``"C81-C96"``. In OMOP tables, text is a source value, and a number is a concept id. A table
        or a file is a list of codes, or a concept set that ATLAS exported.
    at_least, at_most : float, optional
        Keep only events whose value is within these, or equal to one.
    occurrence : int
        Take the second day with such an event, say, in place of the first.
    unit : str, int or sequence, optional
        Keep only events in this unit, which in OMOP tables is a concept id. A list says that some
        units are the same, and None in it stands for a blank.
    flag : bool
        As a covariate, say whether there was such an event, though they have values such as doses.
    domain : str, int or sequence, optional
        The tables or the vocabularies to search, such as ``"condition"`` or ``"ICD10CM"``.
    descendants : bool
        Whether a concept brings its descendants.
    but : codes or Codes, optional
        Codes to leave out.
    result : str, int or sequence, optional
        Keep only events with one of these results, which are words, or in OMOP tables concept ids.
        By default, a negative result does not count. With ``"*"``, any does.
    column, sheet : str, optional
        The column of a list that has the codes, and its sheet, where those are not evident.
    grace_days : float
        As a change, how long an event that has an end lasts beyond it. With ``inf``, for ever.

    Notes
    -----
    ``E11.9`` is ``E119``, and ``I10`` is ``I10X``. Other codes that differ only in case, spaces or
    dots are refused until they are listed or left out. A value such as ``>60`` counts where it
    settles a bound, and is otherwise a blank. Of a test that has positive results, only those
    count.
    """

    codes: tuple["str | int | Codes", ...]
    at_least: float | None
    at_most: float | None
    occurrence: int
    unit: tuple[Any, ...] | None
    flag: bool
    domain: tuple[Any, ...] | None
    descendants: bool
    but: "Codes | None"
    result: tuple[Any, ...] | None
    grace_days: float

    def __init__(
        self,
        *codes: Any,
        at_least: float | None = None,
        at_most: float | None = None,
        occurrence: int = 1,
        unit: Any = None,
        flag: bool = False,
        domain: Any = None,
        descendants: bool = True,
        but: Any = None,
        result: Any = None,
        column: str | None = None,
        sheet: str | int | None = None,
        grace_days: float = 0,
    ) -> None:
        if not (isinstance(grace_days, numbers.Real) and grace_days >= 0):
            raise DataError(f"grace_days is a number of days, or inf, not {grace_days!r}.")
        if sheet is not None:
            codes = tuple(read_table(x, Request(as_written=True), sheet=sheet) for x in codes)
        own = tuple(x for each in codes for x in _flat(each, column, bool(descendants)))
        if not own:
            raise DataError("Codes needs at least one code, as in Codes('E11*').")
        for name, bound in {"at_least": at_least, "at_most": at_most}.items():
            if bound is not None and not (isinstance(bound, numbers.Real) and np.isfinite(bound)):
                raise DataError(f"{name} must be a number, not {bound!r}.")
        if at_least is not None and at_most is not None and at_least > at_most:
            raise DataError(f"No value is at least {at_least:g} and at most {at_most:g}.")
        check_count("occurrence", occurrence, 1)
        others = _flat(but, None, bool(descendants))
        vars(self).update(
            codes=own,
            at_least=at_least,
            at_most=at_most,
            occurrence=int(occurrence),
            unit=_several(unit),
            flag=bool(flag),
            domain=_several(domain),
            descendants=bool(descendants),
            but=Codes(others, descendants=descendants) if others else None,
            result=_several(result),
            grace_days=grace_days,
        )

    @property
    def has_bounds(self) -> bool:
        """Whether an event's value matters."""
        return self.at_least is not None or self.at_most is not None

    @property
    def may_be_value(self) -> bool:
        """Whether, as a covariate, it gives a value if its events have any."""
        return not (self.has_bounds or self.flag or self.occurrence > 1 or self.result)


def _several(given: Any) -> tuple[Any, ...] | None:
    if given is None:
        return None
    return tuple(given) if types.is_list_like(given) else (given,)


def _flat(given: Any, column: str | None, descendants: bool) -> list[Any]:
    """The codes and sets of codes in one argument, without any blanks."""
    if isinstance(given, Codes):
        if given.unit or not given.may_be_value:
            raise DataError("Give bounds, units, results and occurrences to the outer Codes alone.")
        return [given]
    if isinstance(given, os.PathLike) or (isinstance(given, str) and _LIST_FILE.fullmatch(given)):
        with naming(repr(str(given))):
            return _flat(_read_list(Path(given).expanduser()), column, descendants)
    if isinstance(given, str):
        return [str(given).strip()] if given.strip() else []
    if isinstance(given, Mapping) and {"items", "expression"} & given.keys():
        return _of_table(_as_concept_set(given), None, descendants)
    if hasattr(given, "columns"):
        return _of_table(as_frame(given), column, descendants)
    if types.is_list_like(given):
        return [x for each in given for x in _flat(each, column, descendants)]
    if pd.isna(given):
        return []
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and not float(given) % 1:
        return [int(given)]  # type: ignore[call-overload]
    raise DataError(
        f"Codes takes text or whole numbers, not {given!r}. As a number, a code such as 250.00 "
        "loses its zeros. Keep codes as text in a workbook, and give a CSV file itself to Codes."
    )


def _read_list(path: Path) -> pd.DataFrame:
    if path.suffix.lower() not in (".json", ".zip"):
        return read_table(path, Request(as_written=True))
    try:
        if path.suffix.lower() == ".json":
            return _as_concept_set(json.loads(path.read_bytes()))
        with zipfile.ZipFile(path) as export, export.open("conceptSetExpression.csv") as file:
            return pd.read_csv(file, dtype=str)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"It is no concept set that ATLAS exported ({error}).") from error


def _as_concept_set(expression: Any) -> pd.DataFrame:
    """ATLAS's JSON, as the table that ATLAS also exports."""
    try:
        rows = [
            (x["concept"]["CONCEPT_ID"], x.get("isExcluded"), x.get("includeDescendants"))
            for x in expression.get("expression", expression)["items"]
        ]
    except (AttributeError, KeyError, TypeError):
        raise DataError(
            "A concept set has 'items', each with a 'concept'. In ATLAS, export the concept set "
            "itself, and not a cohort."
        ) from None
    return pd.DataFrame(rows, columns=["Concept ID", "Exclude", "Descendants"])


def _of_table(table: pd.DataFrame, column: str | None, descendants: bool) -> list[Any]:
    if column is None and answering(table.columns, "concept id"):
        column = "concept id"
    codes = _column_of_codes(table) if column is None else find(table, column)
    if "concept id" in in_words(codes.name):
        return [_concept_set(table, codes, descendants)]
    if table.shape[1] == 1 and column is None and not _HEADING.search(in_words(codes.name)):
        heading = [codes.name] if isinstance(codes.name, str) else []  # the list has none
        return _flat([*heading, *codes], None, descendants)
    named = [x for x in table if VOCABULARY.fullmatch(in_words(x).strip())]
    if not named:
        return _flat(codes, None, descendants)
    parts = codes.groupby(table[named[0]].astype(object).fillna("").to_numpy(), sort=False)
    own = {name: _flat(part, None, descendants) for name, part in parts}
    return [Codes(x, domain=name or None, descendants=descendants) for name, x in own.items() if x]


def _column_of_codes(table: pd.DataFrame) -> pd.Series:
    names = list(table.columns)
    if len(names) > 1:
        words = {x: in_words(x).strip() for x in names}
        names = [x for x in names if words[x] == "code"] or [
            x for x in names if re.search(r"codes?$|^icd$", words[x])
        ]
    if len(names) != 1:
        raise DataError(f"Say which of {listing(table.columns)} has the codes, with column=.")
    return table[names[0]]


def _concept_set(table: pd.DataFrame, concepts: pd.Series, descendants: bool) -> Codes:
    """Concepts, each with ATLAS's choice of whether it is excluded and has its descendants."""

    def marked(names: list[str], otherwise: bool) -> Any:
        own = [x for x in names if answering(table.columns, x)]
        return flags(find(table, own[0])) if own else np.full(len(table), otherwise)

    is_export = bool(answering(table.columns, "concept set id"))
    if is_export and (sets := find(table, "concept set id").unique()).size > 1:
        raise DataError(f"There are the concept sets {listing(sets)}. Give the rows of one.")
    ids = pd.to_numeric(concepts, errors="coerce")
    if (bad := ids.isna() & concepts.notna() & (concepts != "")).any():
        raise DataError(f"Column {concepts.name!r} has {listing(concepts[bad])}, which is no id.")
    excluded = marked(["exclude", "isExcluded"], False)
    # An export without this column is the list of included concepts, which is already resolved.
    deep = marked(["descendants", "includeDescendants"], not is_export) & descendants

    def union(rows: Any) -> list[Codes]:
        parts = {x: ids[rows & (deep == x)].dropna() for x in (True, False)}
        return [Codes(own, descendants=x) for x, own in parts.items() if len(own)]

    return Codes(union(~excluded), but=union(excluded))
