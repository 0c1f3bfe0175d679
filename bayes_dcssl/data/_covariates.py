"""Reading a covariate as a number or a category, and the subgroups that one makes."""

import re
from collections import Counter
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from bayes_dcssl._support._arrays import Floats, Mask
from bayes_dcssl._support._errors import MAX_SUBGROUPS, DataError, DataWarning, listing, warn
from bayes_dcssl.data._clock import holds_dates, holds_durations
from bayes_dcssl.data._table import (
    MISSING,
    MISSING_VALUE,
    distinct,
    find,
    level_order,
    numbers,
    parse_numbers,
    plain,
    question,
    refuse,
    spread,
)
from bayes_dcssl.data._words import CLEARED, as_placeholder, is_quantity, stray_codes

# Up to this many whole numbers held as text are codes, such as stages. More may be quantities.
_FEW_CODES = 20
# In a genotype such as Aa, case is the meaning. II is more often a stage.
_GENOTYPE = re.compile(r"(?!ii$)(([a-z])/?\2)+", re.IGNORECASE)
# The key in a frame's ``attrs`` for the doubt, by column, that its numbers are a quantity.
UNLABELLED = "bayes_dcssl.unlabelled"
Covariate: TypeAlias = Floats | pd.Categorical


# --- Deciding whether a covariate is a number or a category, and reading it as one.


def read_covariate(column: pd.Series, *, as_category: bool = False) -> Covariate:
    """The column as numbers (NaN if blank) or as categories."""
    if as_category or isinstance(column.dtype, pd.CategoricalDtype):
        return categories(column)
    if types.is_numeric_dtype(column):
        return numbers(column)
    if holds_dates(column) or holds_durations(column):
        raise DataError(
            f"Column {column.name!r} holds dates or durations, which cannot be a covariate. "
            "Compute a number from it, such as an age or a calendar year."
        )
    codes, values = distinct(column, MISSING_VALUE)
    parsed = parse_numbers(values)
    is_number = ~np.isnan(parsed)
    as_factor = f"If they are categories, write C({column.name})."
    if is_number.all() and len(values):
        typed = not any(isinstance(value, str) for value in values)
        if typed or (parsed % 1 != 0).any():
            return spread(parsed, codes, np.nan)
        if len(values) > _FEW_CODES:
            raise DataError(
                f"Column {column.name!r} holds {len(values):,} different whole numbers as text. "
                f"If they are quantities, convert them with pandas.to_numeric. {as_factor}"
            )
    elif spread(is_number, codes, False).sum() > (codes >= 0).sum() / 2:
        refuse(
            column,
            spread(~is_number, codes, False),
            "is mostly numbers but has something else",
            f"Correct these values, or leave them blank if they are unknown. {as_factor}",
        )
    return categories(column)


def doubt_of_quantity(column: pd.Series, used: Mask | bool = True) -> str | None:
    """Any doubt that a column's numbers are what they seem, in the rows that are `used`."""
    if column.name in column.attrs.get(CLEARED, ()) or not is_quantity(column):
        return None
    values = numbers(column)
    if (stray := np.isin(values, stray_codes(values)) & used).any():
        return as_placeholder(
            column, stray, "a value that often stands for none, far from the rest"
        )
    return column.attrs.get(UNLABELLED, {}).get(column.name)


def categories(column: pd.Series) -> pd.Categorical:
    """The column as categories, which are text, numbers or booleans.

    A Categorical keeps its levels and their order. Otherwise they are sorted, and spellings that
    differ only in case or spacing are one level.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.rename_categories([_simple(v) for v in column.cat.categories])
    codes, values = distinct(column, MISSING)
    spellings: dict[str, list[Any]] = {}
    values = [_simple(value.strip() if isinstance(value, str) else value) for value in values]
    counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    for i in np.argsort(-counts, kind="stable"):
        spellings.setdefault(_spelling(values[i]), []).append(values[i])
    if mixed := [set(same) for same in spellings.values() if len(set(same)) > 1]:
        warn(
            f"Column {column.name!r} has spellings that differ only in case or spacing, such as "
            f"{listing(sorted(mixed[0], key=str))}. They count as one category. To keep them "
            "apart, make the column a pandas Categorical.",
            DataWarning,
        )
    levels = sorted((same[0] for same in spellings.values()), key=level_order)
    place = {_spelling(level): i for i, level in enumerate(levels)}
    places = np.array([place[_spelling(value)] for value in values], dtype=np.int64)
    return pd.Categorical.from_codes(spread(places, codes, -1), levels)


def _spelling(value: Any) -> str:
    return value if isinstance(value, str) and _GENOTYPE.fullmatch(value) else plain(value)


def is_blank(column: Covariate) -> Mask:
    return column.codes < 0 if isinstance(column, pd.Categorical) else ~np.isfinite(column)


def lacks(column: Covariate) -> Mask:
    """The blanks, without the infinities, which are mistakes."""
    return column.codes < 0 if isinstance(column, pd.Categorical) else np.isnan(column)


def filled(column: Covariate, value: Any) -> Covariate:
    if isinstance(column, pd.Categorical):
        return column.fillna(value)
    return np.where(np.isnan(column), value, column)


def places_among(column: pd.Series, levels: list[Any]) -> Floats:
    """Each row's place among known `levels`: −1 if blank, and −2 if it is none of them."""
    loose = {plain(level): i for i, level in enumerate(levels)}
    strict = {str(level): i for i, level in enumerate(levels)}
    codes, values = distinct(column, MISSING - loose.keys())
    names = [str(_simple(value)) for value in values]
    # A spreadsheet turns the code "005" into the number 5.
    as_numbers = _unique([_number(str(level)) for level in levels])
    places = [
        strict.get(name, loose.get(plain(name), as_numbers.get(_number(name), -2)))
        for name in names
    ]
    return spread(np.array(places, dtype=np.int64), codes, -1)


def question_near_misses(column: pd.Series, new: Mask, levels: list[Any]) -> None:
    """Refuse `new` groups that differ from a known one only in punctuation or leading zeros."""
    if not new.any():
        return
    known = {_skeleton(level): level for level in levels}
    values = [_simple(value) for value in column[new].unique()]
    if near := {value: known[_skeleton(value)] for value in values if _skeleton(value) in known}:
        question(
            column,
            new & column.map(_simple).isin(list(near)).to_numpy(),
            f"has a new group, though the fit knows {listing(list(near.values()))},",
            "If they are the same, spell it as the fit does. If not, give it a name less alike.",
        )


def _skeleton(value: Any) -> tuple[str, ...]:
    """The letters and numbers of a value, without punctuation or leading zeros."""
    return tuple(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]", plain(value)))


def _number(text: str) -> Decimal | None:
    text = text.strip()
    return Decimal(text) if re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) else None


def _unique(keys: list[Any]) -> dict[Any, int]:
    """The place of each key that occurs once and is not None."""
    counts = Counter(keys)
    return {key: i for i, key in enumerate(keys) if key is not None and counts[key] == 1}


def _simple(value: Any) -> Any:
    """The value as JSON would hold it, with 2.0 and 2 made the same."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, str | int | float) else str(value)


# --- The subgroups that ``by=`` names.


def subgroups(
    frame: pd.DataFrame, by: Any, remedy: str, needed: Mask | bool = True
) -> dict[Any, Mask]:
    """Each subgroup's members. A `needed` row must be in one, or it is refused with `remedy`."""
    if by is None:
        return {}
    if isinstance(by, list | tuple):
        raise DataError("by= takes one column. For several, make one that joins their values.")
    column = find(frame, by)
    values = categories(column).remove_unused_categories()
    if len(values.categories) > MAX_SUBGROUPS:
        raise DataError(
            f"Column {column.name!r} has {len(values.categories):,} values, and by= takes at most "
            f"{MAX_SUBGROUPS}. Cut it into a few ranges, as with pandas.cut."
        )
    refuse(column, (values.codes < 0) & needed, "is missing", remedy)
    return {value: values.codes == i for i, value in enumerate(values.categories.tolist())}


def name_for_all(groups: dict[Any, Mask]) -> str:
    """The name of the whole cohort, beside its subgroups."""
    return "(all)" if "all" in groups else "all"
