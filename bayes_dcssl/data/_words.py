"""What the codes and words of a table mean: statuses, and placeholders for no value."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Ints, Mask
from bayes_dcssl._support._errors import DataError, doubt, listing, suggestion
from bayes_dcssl.data._dates import Dates, looks_like_a_date, plain_days
from bayes_dcssl.data._table import (
    MISSING_VALUE,
    answering,
    distinct,
    fault,
    in_words,
    numbers,
    parse_numbers,
    plain,
    question,
    refuse,
    spread,
)

BLANK, EXACT, RIGHT, LEFT, UNDETERMINED, UNDATED = range(6)
_NAMES = {"exact": EXACT, "right": RIGHT, "left": LEFT}
# These say nothing of how the other statuses are coded, and mean the same in any column of onsets.
ASIDE = {"unreviewed": BLANK, "undetermined": UNDETERMINED, "undated": UNDATED}
MEANINGS = _NAMES | ASIDE
_WORDS = {
    **MEANINGS,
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

# Nobody is known to have lived longer.
OLDEST = 123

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


# --- Turning a status column, in any of its usual codings, into exact, left and right.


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

    numerals = {key for key in keys if key.isdigit() and given.get(key) not in ASIDE.values()}
    if numerals & explained:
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


def said_aside(column: pd.Series, codes: Mapping[Any, str] | None) -> Ints:
    """Each row's meaning, if it is one of `ASIDE`."""
    known = ASIDE | ({} if codes is None else user_codes(codes))
    known = {word: x for word, x in known.items() if x in ASIDE.values()}
    places, values = pd.factorize(column)
    meanings = np.array([known.get(key_of(x), NOT_A_WORD) for x in values], dtype=np.int8)
    return spread(meanings, places, known.get("", NOT_A_WORD))


def key_of(value: Any) -> str:
    if isinstance(value, Decimal):
        value = f"{value.normalize():f}"
    return re.sub(r"(?<=[a-z])[-_](?=[a-z])", " ", plain(value)).removesuffix(".0")


def user_codes(codes: Mapping[Any, str]) -> dict[str, int]:
    if not isinstance(codes, Mapping):
        raise DataError("codes must map each value to its meaning: codes={1: 'exact', 2: 'right'}.")
    if unknown := [name for name in codes.values() if plain(name) not in MEANINGS]:
        raise DataError(
            f"codes gives the meaning {listing(unknown)}. Map each value in the column to "
            "'exact', 'left', 'right', 'undated', 'undetermined' or 'unreviewed', as in "
            "codes={1: 'exact', 2: 'right', 3: 'left'}."
        )
    given = {key_of(value): MEANINGS[plain(name)] for value, name in codes.items()}
    # To Python, 1 and True are the same key, so either must explain a column of the other.
    for number, words in _FLAGS.items():
        if given.keys() <= _YES_OR_NO and (said := given.keys() & {number, *words}):
            given = dict.fromkeys([number, *words], given[min(said)]) | given
    return given


def without_blank(codes: Any) -> tuple[Any, int | None]:
    """The codes but for any of a blank, and what that one means."""
    if not isinstance(codes, Mapping):
        return codes, None
    blanks = [x for x in codes if pd.isna(x) or x == ""]
    meaning = user_codes({"": codes[blanks[0]]})[""] if blanks else None
    if meaning not in (None, RIGHT, BLANK, UNDETERMINED):
        raise DataError("In codes=, a blank can mean only 'right', 'undetermined' or 'unreviewed'.")
    return {k: x for k, x in codes.items() if k not in blanks} or None, meaning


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


# --- Dates and numbers that cannot be real, as a database writes them where it has no value.


def _days(*dates: str) -> Floats:
    return np.array(dates, "M8[D]").astype(np.int64)


# No record is from outside these, which are also the limits of pandas' own dates.
_EARLIEST, _LATEST = _days("1678-01-01", "2262-01-01")
# The zeros and ends of spreadsheets, databases and statistical packages.
_USUAL = _days(
    *("1753-01-01", "1800-01-01", "1840-12-31", "1858-11-17", "1899-12-30", "1899-12-31"),
    *("1900-01-01", "2099-01-01", "2099-12-31", "2100-01-01", "2199-12-31", "2200-01-01"),
)
# These are zeros too, but also many people's birthdays.
_EPOCHS = _days("1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01", "1999-09-09")
# What the usual ones become with two digits for the year.
_SHORTENED = _days("1999-01-01", "1999-12-30", "1999-12-31", "2000-01-01", "2053-01-01")
# A date is heaped if at least so many rows have it, and so many times as many as have any other.
_LEAST_HEAP, _HEAP_RATIO = 5, 3
# Numbers are ages if this share of at least so many is possible, and nearly all are an adult's.
_MOSTLY, _ENOUGH, ADULT = 0.8, 20, 18
# A mask such as 300 or 9999 is at least this many times as large as any real value.
_APART = 1.5
# What questionnaires and databases write for no number, such as -1, 9, 98, 888 or 999.9.
_CODE = re.compile(r"-[1-9]|-?(9|9+[6-9]|77+|88+|666+)(\.9+)?")
# So many of the outermost values show how a column's tail thins out.
_TAIL = 10


def check_dates(column: pd.Series, dates: Dates, *, trusted: bool) -> bool:
    """Refuse impossible dates and, unless `trusted`, question placeholders. True if it did."""
    if (impossible := impossible_days(dates.day)).any():
        refuse(
            column,
            impossible,
            "has an impossible date",
            "Correct a typing error. If it stands for no date, declare it, as in placeholders="
            f"{{{column.name!r}: {str(column[impossible].iloc[0])!r}}}, and it is read as a blank.",
        )
    if trusted:
        return False
    days = np.where(dates.length == 1, dates.day, np.nan)
    suspect = usual_placeholders(days, dates.known, dates.lacks_century)
    return _question(column, suspect, "a date that often stands for none")


def impossible_days(days: Floats) -> Mask:
    return (days < _EARLIEST) | (days >= _LATEST)


def usual_placeholders(
    days: Floats, known: Mask | None = None, lacks_century: Mask | bool = False
) -> Mask:
    """The days that often stand for none, if they are heaped or far from the other `known`."""
    known = ~np.isnan(days) if known is None else known
    suspect = np.zeros(len(days), dtype=bool)
    usual = np.isin(days, [*_USUAL, *_EPOCHS]) | (np.isin(days, _SHORTENED) & lacks_century)
    for day in np.unique(days[usual]):
        own, others = days == day, days[known & (days != day)]
        if len(others):
            alone = day in _USUAL and not (np.abs(others - day) < 366).any()
            commonest = np.unique(others, return_counts=True)[1].max()
            heaped = own.sum() >= max(_LEAST_HEAP, _HEAP_RATIO * commonest)
            suspect |= own & (alone or heaped)
    return suspect


def check_ages(column: pd.Series, years: Floats) -> None:
    """Question ages beyond any life, among times that are known to be in years."""
    _question(column, years > OLDEST, f"a time over {OLDEST} years after the origin")


def check_numbers(column: pd.Series, times: Floats) -> bool:
    """Question a row of nines, or a few times far beyond what look like ages. True if it did."""
    greatest = np.fmax.reduce(times, initial=0.0)
    if greatest <= OLDEST:
        return False
    nines = set(f"{greatest:.10g}") == {"9"}
    beyond = times == greatest if nines else times > OLDEST
    rest = times[(times <= greatest) & ~beyond]
    if len(rest) < _ENOUGH or times[beyond].min() < _APART * rest.max():
        return False
    are_ages = len(rest) >= _MOSTLY * (len(rest) + beyond.sum()) and np.mean(rest < ADULT) < 0.05
    what = f"a time far beyond all the others, which reach {rest.max():.4g}"
    return _question(column, beyond & (nines or are_ages), what)


def stray_codes(values: Floats) -> list[float]:
    """The values of a quantity that look like codes for none, and stand apart from the rest."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if not (ends[0] == 0 or any(map(is_code, ends)) or ends[1] > 999):
        return []
    found, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    coded = np.abs(found * 100 - np.round(found * 100)) < 0.01
    coded[coded] = [is_code(x) for x in found[coded]]
    real = np.repeat(found[~coded], counts[~coded])
    if len(real) < _TAIL or real[0] == real[-1]:
        return []
    strays = []
    for k in np.flatnonzero(coded):
        code, count = found[k], counts[k]
        if real[0] < code < real[-1]:
            beside = np.delete(counts, k)[max(k - _TAIL, 0) : k + _TAIL].max()
            is_stray = code >= 999 and count >= _LEAST_HEAP * beside
        elif code < 0 <= real[0] and len(found) > _LEAST_HEAP + 1:
            # Among amounts any is a code, unless whole numbers dwindle towards it.
            is_stray = not (code + 1 == found[k + 1] and count < counts[k + 1] < counts[k + 2])
            is_stray &= code < -9 or np.sum(found < 0) <= 2
        else:
            is_stray = _is_far(*((code, real) if code > real[0] else (-code, -real[::-1])), count)
        # One or two values of a single digit may be real, unless no other is near 0.
        is_slight = abs(code) <= 9 and count < _HEAP_RATIO and real[0] < np.median(real) / 4 + 1
        strays += [code] * bool(is_stray and not is_slight)
    # An amount, such as a dose, is often 0 or reaches down towards it. A measurement does neither.
    rest = real[real != 0]
    if real[0] == 0 and len(found) > _ENOUGH and np.mean(real == 0) < 0.25:
        strays += [0.0] * bool(np.quantile(rest, 0.01) > np.median(rest) / 2)
    return strays


def is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else f"{value:.15g}") is not None


def _is_far(code: float, real: Floats, count: int) -> bool:
    """Whether so many values lie further above the sorted `real` ones than their tail would reach.

    Below a heap of top-coded values the tail is dense, and below a lone extreme it is long.
    """
    top, step = real[-1], np.median(np.diff(np.unique(real)))
    tail = top - real[-min(max(count, _TAIL), len(real))]
    least = (top - np.median(real)) / 2 if count >= _HEAP_RATIO else 2 * (top - real[0])
    return bool(code - top > max(tail, least, _HEAP_RATIO * step))


def _shown(column: pd.Series, suspect: Mask) -> list[float | str]:
    values = column[suspect].unique()[:_LEAST_HEAP].tolist()
    return [x if isinstance(x, int | float) else str(x) for x in values]


def as_placeholder(column: pd.Series, suspect: Mask, what: str) -> str:
    """The doubt about some values that may stand for none."""
    shown = _shown(column, suspect)
    return fault(
        column,
        suspect,
        f"has {what},",
        f"If it stands for none, pass placeholders={{{column.name!r}: {shown}}} to read it as a "
        "blank, or where there can be no blank, as for a visit, correct the rows. If it is real, "
        f"pass placeholders={{{column.name!r}: []}}.",
    )


def _question(column: pd.Series, suspect: Mask, what: str) -> bool:
    if suspect.any():
        doubt(
            f"{as_placeholder(column, suspect, what)} Among onsets, say instead what it means, as "
            f"in codes={{{_shown(column, suspect)[0]!r}: 'left'}} for one before the first visit, "
            "or 'right' for none."
        )
    return bool(suspect.any())


# --- Words and codes among times: those that the user explains, and those read as a blank.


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
