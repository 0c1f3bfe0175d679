"""Words among times, as reviewers write them: "before first visit", or "none"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._errors import DataWarning, listing, warn
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._status import key_of, user_codes
from bayes_dcssl.data._table import locate, parse_numbers, plain, refuse, spread

NOT_A_WORD = -1
# Elsewhere these are blanks. In a review they are written by someone who has read the chart.
_NO_ONSET, _UNDECIDED = {"none"}, {"unknown", "missing", "?"}


def words_of(codes: Mapping[Any, str] | None) -> dict[str, int]:
    """The codes that are words. Those that are numbers explain only a status column."""
    given = {} if codes is None else user_codes(codes)
    is_word = np.isnan(parse_numbers(list(given)))
    return {key: given[key] for key, kept in zip(given, is_word, strict=True) if kept}


def split_words(column: pd.Series, codes: Mapping[Any, str] | None) -> tuple[pd.Series, Ints]:
    """The column with blanks in place of the words that `codes` explains, and their statuses."""
    words = words_of(codes)
    if not words or types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column, np.full(len(column), NOT_A_WORD)
    places, values = pd.factorize(column)
    meanings = [words.get(key_of(x), NOT_A_WORD) for x in values]
    status = spread(np.array(meanings, dtype=np.int64), places, NOT_A_WORD)
    return column.astype(object).mask(status != NOT_A_WORD).infer_objects(), status


def check_blanks(column: pd.Series, blank: Mask) -> None:
    """For a sheet in which `blank` rows count as unreviewed, though some have a word in them."""
    places, values = pd.factorize(column.where(blank))

    def has(words: set[str]) -> Mask:
        return spread(np.array([plain(x) in words for x in values], dtype=bool), places, False)

    refuse(
        column,
        has(_NO_ONSET),
        "has a word that codes= does not explain",
        "If it means no onset, say so: codes={'none': 'right'}.",
    )
    if (undecided := has(_UNDECIDED)).any():
        warn(
            f"Column {column.name!r} has {listing(column[undecided].unique())} in "
            f"{locate(column.index, undecided)}. These {undecided.sum():,} chart(s) count as not "
            "reviewed, which is sound only if they are like the others. To confirm that, give the "
            "word the meaning 'unreviewed' in codes=.",
            DataWarning,
        )
