"""Numbers as a reader expects them: rounded, with no exponent and no NaN."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.results.journal._table import LEAST_UNITS

# Anything smaller shows as zero. It is far below what a study can measure, and above round-off.
_MOST_DECIMALS = 8
_LEAST_P = 0.001
# Above this, only separation gives a ratio, and its digits mean nothing.
_GREATEST = 1e9
# The significant digits of a time or a threshold. From 10 to that power on, they are decimals.
_KEY_DIGITS = 6


def floats(values: pd.Series | pd.DataFrame) -> Floats:
    return values.to_numpy(float, na_value=np.nan)


def are_whole(values: Floats) -> bool:
    return bool(np.all(np.nan_to_num(values) % 1 == 0))


def text(value: Any, digits: int) -> str:
    """Any value, with a number to so many significant digits."""
    if isinstance(value, str):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return fixed(int(value), 0)
    if isinstance(value, Real):
        return fixed(float(value), decimals_for(float(value), digits))
    return str(value)


def key(value: Any) -> str:
    """A value that says what a row is about, such as a time or an id, with nothing added."""
    if isinstance(value, float) and np.isfinite(value):
        is_long = bool(abs(value) >= 10**_KEY_DIGITS)
        rounded = round(value, _MOST_DECIMALS)
        return np.format_float_positional(rounded, _KEY_DIGITS, fractional=is_long, trim="-")
    if isinstance(value, Integral) and not isinstance(value, bool):
        return str(value)
    return text(value, _KEY_DIGITS)


def decimals_for(size: float, digits: int) -> int:
    if not np.isfinite(size) or abs(size) < 10.0**-_MOST_DECIMALS:
        return 0
    return int(np.clip(digits - 1 - np.floor(np.log10(abs(size))), 0, _MOST_DECIMALS))


def fixed(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    shown = "∞" if abs(value) > _GREATEST else f"{abs(value):,.{decimals}f}"
    return "−" * bool(value < 0 and shown.strip("0.")) + shown


def share(value: float) -> str:
    """A percentage, which is 0 or 100 only if it is exactly so."""
    return fixed(100 * value, max(decimals_for(100 * min(value, 1 - value), 1), 1)) + "%"


def mean_and_sd(mean: float, sd: float, digits: int) -> str:
    """Of any size, to the SD's precision. Four figures have no comma, as they may be a year."""
    size = sd if sd > abs(mean) * 10.0**-_MOST_DECIMALS else abs(mean) or 1.0
    decimals = int(max(digits - 1 - np.floor(np.log10(size)), size < 1e3))
    cells = [f"{x:z{',' * bool(abs(x) >= 1e4)}.{decimals}f}" for x in (mean, sd)]
    return cells[0].replace("-", "−") + f" ({cells[1]})" * bool(np.isfinite(sd))


def p_value(value: float) -> str:
    return f"<{_LEAST_P}" if value < _LEAST_P else fixed(value, 3)


def interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """With more decimals than usual if its width, or a limit near 0, needs them."""
    if np.isnan(estimate):
        return ""
    if np.isnan([lower, upper]).all() or lower == upper:
        return text(estimate, digits)
    usual = digits - 1 if abs(estimate) < 10 else 1
    finest = min(upper - lower, lower) if lower > 0 else upper - lower
    decimals = max(usual, decimals_for(finest / LEAST_UNITS, max(digits - 2, 1)))
    for limit in (lower, upper):
        if limit < 0:  # shown as 0, it would hide which side of 0 it is on
            decimals = max(decimals, decimals_for(2 * limit, 1))
    limits = (fixed(x, decimals) or "unknown" for x in (lower, upper))
    return f"{fixed(estimate, decimals)} ({' to '.join(limits)})"
