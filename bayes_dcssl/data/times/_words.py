"""Words and codes among times: those that the user explains, and those read as a blank."""

import contextlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataError, suggestion
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    numbers,
    parse_numbers,
    plain,
    refuse,
    spread,
)
from bayes_dcssl.data.columns._status import BLANK, key_of, user_codes
from bayes_dcssl.data.times._placeholders import stray_codes
from bayes_dcssl.data.times._written import looks_like_a_date, plain_days

NOT_A_WORD = -1
# The key in a cohort's ``attrs`` for the columns that have no placeholder left in them.
CLEARED = "bayes_dcssl.cleared"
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


def confirmation(placeholders: Any, name: Any) -> str | None:
    """The argument that says a column is right as it stands, or None if it has been given.

    It is an empty list or, beside the column's own placeholders, an empty text.
    """
    own = declared(placeholders, name)
    if own is not None and (not own or "" in own):
        return None
    return f"placeholders={{{name!r}: {[*sorted(own), ''] if own else []}}}"


def check_declared(placeholders: Any, names: Collection[Any]) -> None:
    if not isinstance(placeholders, Mapping):
        return
    for key in placeholders:
        if not answering(names, key):
            raise DataError(
                f"placeholders= names {key!r}, which is no column. {suggestion(key, names)}"
            )


def without_placeholders(column: pd.Series, placeholders: Any) -> tuple[pd.Series, Mask, list[Any]]:
    """The column with blanks for them, their rows, and its name if it is said to have no others."""
    own = declared(placeholders, column.name)
    column, blanked = split_words(column, dict.fromkeys(own or (), BLANK))
    trusted = own is not None and isinstance(placeholders, Mapping)
    return column, blanked != NOT_A_WORD, [column.name] if trusted else []


def without_covariate_placeholders(column: pd.Series, placeholders: Any) -> pd.Series:
    """A covariate with blanks for its own placeholders, and for any common one that is stray."""
    own = declared(placeholders, column.name)
    if own and not isinstance(placeholders, Mapping):
        own &= set(map(word_of, stray_codes(numbers(column)) if is_quantity(column) else ()))
    blank = split_words(column, dict.fromkeys(own or (), BLANK))[1] != NOT_A_WORD
    if not blank.any():
        return column
    out = column.mask(blank)
    if isinstance(out.dtype, pd.CategoricalDtype):
        return out.cat.remove_categories(column[blank].unique().tolist())
    # Numbers that were text only for the sake of a word are numbers again.
    if np.isnan(parse_numbers(list(column[blank].unique()))).any():
        with contextlib.suppress(DataError):
            return pd.Series(numbers(out), out.index, name=out.name)
    return out


def is_quantity(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def split_words(column: pd.Series, words: Mapping[str, int]) -> tuple[pd.Series, Ints]:
    """The column with blanks in place of some `words`, and each row's meaning."""
    status = np.full(len(column), NOT_A_WORD, dtype=np.int8)
    if not words:
        return column, status
    typed = column.dtype.kind in "mM"
    if types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
        is_single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
        for number, meaning in zip(parse_numbers(list(words)), words.values(), strict=True):
            status[values == (np.float32(number) if is_single else number)] = meaning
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


def typed_blanks(column: pd.Series, rows: Mask) -> Mask:
    """Those of some `rows` with a word that would be taken for a blank, and may not be one."""
    has_words = not (types.is_numeric_dtype(column) or column.dtype.kind in "mM")
    if not (has_words and (rows & column.notna().to_numpy()).any()):
        return np.zeros(len(column), dtype=bool)
    spellings = pd.Series(_spellings(column), dtype=object).where(rows)
    return spellings.isin(doubtful_blanks(set(spellings.dropna()))).to_numpy()


def _spellings(column: pd.Series) -> Any:
    """How each row writes its blank, or None if it has a value."""
    places, values = pd.factorize(column)
    keys = [plain(x) if isinstance(x, str) and len(x) < _LONG_TEXT else None for x in values]
    own = np.array([key if key in MISSING_VALUE else None for key in keys], dtype=object)
    return spread(own, places, "")
