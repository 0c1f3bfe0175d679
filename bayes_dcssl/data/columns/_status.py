"""Turning a status column, in any of its usual codings, into exact, left and right."""

import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._typing import Ints, Mask
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    distinct,
    in_words,
    plain,
    question,
    refuse,
    spread,
)

BLANK, EXACT, RIGHT, LEFT = 0, 1, 2, 3
_NAMES = {"exact": EXACT, "right": RIGHT, "left": LEFT}
_MEANINGS = _NAMES | {"unreviewed": BLANK}
_WORDS = {
    **_NAMES,
    **dict.fromkeys(["event", "observed", "uncensored", "true", "yes"], EXACT),
    **dict.fromkeys(["right censored", "censored", "false", "no"], RIGHT),
    "left censored": LEFT,
}
_EVENT_FLAG = {"0": RIGHT, "1": EXACT}
_PAPER = {"1": EXACT, "2": RIGHT, "3": LEFT}
_R_SURVIVAL = {"1": RIGHT, "2": EXACT}
_R_INTERVAL = {"0": RIGHT, "1": EXACT, "2": LEFT}
_FLAGS = {"1": ("true", "yes"), "0": ("false", "no")}
_YES_OR_NO = {*_FLAGS, *_FLAGS["1"], *_FLAGS["0"]}
# Names of a column in which 1 may well mean that there was no onset.
_NO_EVENT = re.compile(r"(?<!li)(?<!un)cens(?!us)|cnsr|\b(alive|survived|free|no event)\b")
_NEGATION = re.compile(r"\b(not|non|un)\b")


def read_status(
    column: pd.Series,
    codes: Mapping[Any, str] | None,
    contradicts: Callable[[Ints], Mask] | None,
) -> Ints:
    """Each row's status.

    Numbers that `codes` does not explain, and that more than one convention could have produced,
    are read by the only convention that nowhere `contradicts` the window.
    """
    given = {} if codes is None else user_codes(codes)
    explained = given.keys()
    places, values = distinct(column, frozenset(x for x in MISSING_VALUE if x not in explained))
    keys = [key_of(value) for value in values]

    def decode(meanings: Mapping[str, int]) -> Ints:
        meanings = {**meanings, **given}
        return np.array([*(meanings.get(k, -1) for k in keys), BLANK], dtype=np.int8)[places]

    numerals = {key for key in keys if key.isdigit() and given.get(key) != BLANK}
    if any(key.isdigit() and meaning != BLANK for key, meaning in given.items() if key in keys):
        meanings = _WORDS
    elif numerals <= _EVENT_FLAG.keys():
        meanings = _WORDS | _EVENT_FLAG
    elif "3" in numerals and "0" not in numerals:
        meanings = _WORDS | _PAPER
    elif not numerals <= {"0", "1", "2", "3"}:
        meanings = _WORDS | (_EVENT_FLAG if "0" in numerals else _PAPER)
    else:
        fitting = [
            coding
            for coding in (_PAPER, _R_SURVIVAL, _R_INTERVAL)
            if numerals <= coding.keys()
            and contradicts is not None
            and not contradicts(decode(_WORDS | coding)).any()
        ]
        if len(fitting) != 1:
            raise DataError(_ambiguous(column, numerals, contradicts is not None))
        meanings = _WORDS | fitting[0]
    status = decode(meanings)
    refuse(
        column,
        status < 0,
        "has a status that is not known",
        "Use exact, left and right, or say what each value means, as in "
        "codes={'case': 'exact', 'prevalent': 'left', 'free': 'right'}.",
    )
    _question_guess(column, set(keys) - explained, status, contradicts)
    return status


def _question_guess(
    column: pd.Series, keys: set[str], status: Ints, contradicts: Callable[[Ints], Mask] | None
) -> None:
    """Ask for the meaning of values that `codes` leaves open, and that could well have another."""
    if "3" in keys and contradicts is None:
        question(
            column,
            status == LEFT,
            "has a code that is left-censored in the paper, but often another event,",
            "Say which it is: codes={1: 'exact', 2: 'right', 3: 'left'}, or for another event such "
            "as death, make it 'right'.",
        )
    name = in_words(column.name)
    if keys and keys <= _YES_OR_NO and _NO_EVENT.search(name) and not _NEGATION.search(name):
        flipped = np.select([status == EXACT, status == RIGHT], [RIGHT, EXACT], status)
        if contradicts is None or not contradicts(flipped).any():
            question(
                column,
                status == EXACT,
                "would have an onset, though its name suggests the opposite,",
                "Say which it is: codes={1: 'exact', 0: 'right'} or codes={1: 'right', 0: 'exact'}"
                ". That is for every status column, so code any others in the same way.",
            )


def explains(codes: Any, values: Iterable[Any]) -> bool:
    """Whether the user's `codes` give a meaning to each of these values."""
    return isinstance(codes, Mapping) and set(map(key_of, values)) <= user_codes(codes).keys()


def is_explained(column: pd.Series, codes: Mapping[Any, str] | None) -> Mask:
    """The rows whose value has a meaning in `codes`."""
    if codes is None:
        return np.zeros(len(column), dtype=bool)
    places, values = pd.factorize(column)
    known = user_codes(codes)
    return spread(np.array([key_of(x) in known for x in values], dtype=bool), places, False)


def key_of(value: Any) -> str:
    if isinstance(value, Decimal):
        value = f"{value.normalize():f}"
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", " ", plain(value)).removesuffix(".0")


def user_codes(codes: Mapping[Any, str]) -> dict[str, int]:
    if not isinstance(codes, Mapping):
        raise DataError("codes must map each value to its meaning: codes={1: 'exact', 2: 'right'}.")
    if unknown := [name for name in codes.values() if plain(name) not in _MEANINGS]:
        raise DataError(
            f"codes gives the meaning {listing(unknown)}. Map each value in the column to "
            "'exact', 'left', 'right' or 'unreviewed', as in "
            "codes={1: 'exact', 2: 'right', 3: 'left'}."
        )
    given = {key_of(value): _MEANINGS[plain(name)] for value, name in codes.items()}
    # To Python, 1 and True are the same key, so either must explain a column of the other.
    for number, words in _FLAGS.items():
        if given.keys() <= _YES_OR_NO and (said := given.keys() & {number, *words}):
            given = dict.fromkeys([number, *words], given[min(said)]) | given
    return given


def _ambiguous(column: pd.Series, numerals: set[str], has_window: bool) -> str:
    if "0" in numerals:
        readings = (
            "In R's interval coding 0 is right, 1 exact, 2 left and 3 an interval (for which use "
            "Interval), but other software differs"
        )
        example = (
            "{0: 'right', 1: 'exact', 2: 'left'} for that coding. If 1 and 2 are competing events, "
            "make the one that you study 'exact' and the other 'right', as in "
            "codes={0: 'right', 1: 'right', 2: 'exact'}"
        )
    else:
        readings = "1 and 2 are exact and right in the paper, but censored and dead in R"
        example = "{1: 'exact', 2: 'right'} or codes={1: 'right', 2: 'exact'}"
    window = "the window does not settle it" if has_window else "there is no window to settle it"
    return (
        f"Column {column.name!r} has the status codes {', '.join(sorted(numerals))}. {readings}, "
        f"and {window}. Say what they mean: codes={example}."
    )
