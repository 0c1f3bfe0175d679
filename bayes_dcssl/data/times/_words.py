"""Words and codes among times: those that the user explains, and those read as a blank."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, DataWarning, listing, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    locate,
    parse_numbers,
    plain,
    refuse,
    spread,
)
from bayes_dcssl.data.columns._status import BLANK, key_of, user_codes
from bayes_dcssl.data.times._written import looks_like_a_date, plain_days

NOT_A_WORD = -1
# Elsewhere these are blanks. In a review they are written by someone who has read the chart.
_NO_ONSET, _UNDECIDED = {"none"}, {"unknown", "missing", "?"}
# Where there is no status for it to explain, a code from here up, such as 999, is one among times.
_LEAST_CODE = 900
# Text of this length is no spelling of a blank, so time is not spent on it.
_LONG_TEXT = 20
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?=[ t]\d)")


def word_of(value: Any) -> str:
    """A value in the form in which it is looked up. A date is the same at any time of day."""
    key = key_of(value)
    return date[0] if (date := _ISO_DATE.match(key)) else key


def words_of(codes: Mapping[Any, str] | None, *, has_statuses: bool = True) -> dict[str, int]:
    """The codes that may stand among times. Most numbers explain only a status column."""
    if codes is None:
        return {}
    given = user_codes(codes)
    number = parse_numbers(list(given))
    kept = np.isnan(number) | (number < 0) | ((number >= _LEAST_CODE) & (not has_statuses))
    return {word_of(key): given[key] for key, own in zip(given, kept, strict=True) if own}


def declared(placeholders: Any, name: Any) -> set[str] | None:
    """The placeholders of one column, or None if the user has not spoken of it."""
    if isinstance(placeholders, Mapping):
        own = [values for key, values in placeholders.items() if answering([name], key)]
        placeholders = own[0] if own else None
    if placeholders is None:
        return None
    return set(map(word_of, placeholders if types.is_list_like(placeholders) else [placeholders]))


def check_declared(placeholders: Any, names: Collection[Any]) -> None:
    if not isinstance(placeholders, Mapping):
        return
    for key in placeholders:
        if not answering(names, key):
            raise DataError(
                f"placeholders= names {key!r}, but it is for the columns of times and statuses, "
                f"which are {listing(names, len(names))}. Blank a covariate's in the table."
            )


def without_placeholders(column: pd.Series, placeholders: Any) -> tuple[pd.Series, Mask, list[Any]]:
    """The column with blanks for them, their rows, and its name if it is said to have no others."""
    own = declared(placeholders, column.name)
    column, blanked = split_words(column, dict.fromkeys(own or (), BLANK))
    trusted = own is not None and isinstance(placeholders, Mapping)
    return column, blanked != NOT_A_WORD, [column.name] if trusted else []


def split_words(column: pd.Series, words: Mapping[str, int]) -> tuple[pd.Series, Ints]:
    """The column with blanks in place of some `words`, and each row's meaning."""
    status = np.full(len(column), NOT_A_WORD, dtype=np.int8)
    if not words:
        return column, status
    typed = column.dtype.kind in "mM"
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for number, meaning in zip(parse_numbers(list(words)), words.values(), strict=True):
            status[values == number] = meaning
    elif any(word[:1].isdigit() or not typed for word in words):
        places, found = pd.factorize(column)
        meanings = [words.get(word_of(x), NOT_A_WORD) for x in found]
        status = spread(np.array(meanings, dtype=np.int8), places, NOT_A_WORD)
    if dated := {word: meaning for word, meaning in words.items() if looks_like_a_date(word)}:
        places, found = pd.factorize(column)
        days = spread(plain_days(list(found)), places, np.nan)
        for day, meaning in zip(plain_days(list(dated)), dated.values(), strict=True):
            status[days == day] = meaning
    if (status == NOT_A_WORD).all():
        return column, status
    if typed or types.is_numeric_dtype(column):
        return column.mask(status != NOT_A_WORD), status
    return column.astype(object).mask(status != NOT_A_WORD), status


def doubtful_blanks(spellings: Collection[str]) -> set[str]:
    """Among the ways in which one column writes a blank, those that may mean something else.

    A program writes every blank alike. So beside another way, a word was typed by someone.
    """
    words = set(spellings) - {""}
    return words if len(set(spellings)) > 1 else words & _UNDECIDED


def refuse_no_onset(column: pd.Series, blank: Mask) -> None:
    """Refuse an unexplained "none", in a sheet whose `blank` rows count as unreviewed."""
    if not types.is_numeric_dtype(column) and column.dtype.kind not in "mM":
        refuse(
            column,
            blank & np.isin(_spellings(column), list(_NO_ONSET)),
            "has a word that codes= does not explain",
            "If it means no onset, say so: codes={'none': 'right'}.",
        )


def warn_of_blank_words(column: pd.Series, rows: Mask, reading: str, remedy: str) -> None:
    """Name the words among some `rows` that were taken for blanks, and so have this `reading`."""
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return
    if not (rows & column.notna().to_numpy()).any():
        return
    spellings = pd.Series(_spellings(column), dtype=object).where(rows)
    words = doubtful_blanks(set(spellings.dropna()))
    if (found := spellings.isin(words).to_numpy()).any():
        warn(
            f"Column {column.name!r} has {listing(column[found].unique())} in "
            f"{locate(column.index, found)}. These {found.sum():,} patient(s) {reading}. {remedy}",
            DataWarning,
        )


def _spellings(column: pd.Series) -> Any:
    """How each row writes its blank, or None if it has a value."""
    places, values = pd.factorize(column)
    keys = [plain(x) if isinstance(x, str) and len(x) < _LONG_TEXT else None for x in values]
    own = np.array([key if key in MISSING_VALUE else None for key in keys], dtype=object)
    return spread(own, places, "")
