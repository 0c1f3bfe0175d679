"""Numbers as a reader expects them: rounded, with no exponent and no NaN."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

# Anything smaller shows as zero. It is far below what a study can measure, and above round-off.
_MOST_DECIMALS = 8
_LEAST_P = 0.001
# Above this, only separation gives a ratio, and its digits mean nothing.
_GREATEST = 1e9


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
    return (
        fixed(float(value), decimals_for(float(value), digits))
        if isinstance(value, Real)
        else str(value)
    )


def key(value: Any) -> str:
    """A value that says what a row is about, such as a time or an id, with nothing added."""
    if isinstance(value, float) and np.isfinite(value):
        return np.format_float_positional(
            round(value, _MOST_DECIMALS), 6, fractional=bool(abs(value) >= 1e6), trim="-"
        )
    return (
        str(value)
        if isinstance(value, Integral) and not isinstance(value, bool)
        else text(value, 6)
    )


def decimals_for(size: float, digits: int) -> int:
    if not np.isfinite(size) or abs(size) < 10.0**-_MOST_DECIMALS:
        return 0
    return int(np.clip(digits - 1 - np.floor(np.log10(abs(size))), 0, _MOST_DECIMALS))


def fixed(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    shown = "∞" if abs(value) > _GREATEST else f"{abs(value):,.{decimals}f}"
    return "−" * bool(value < 0 and shown.strip("0.")) + shown


def p_value(value: float) -> str:
    return f"<{_LEAST_P}" if value < _LEAST_P else fixed(value, 3)


def interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    """With the decimals that the interval's width warrants, or a small limit needs."""
    if np.isnan(estimate):
        return ""
    if np.isnan([lower, upper]).all() or lower == upper:
        return text(estimate, digits)
    usual = digits - 1 if abs(estimate) < 10 else 1
    decimals = max(usual, decimals_for(upper - lower, digits - 1), decimals_for(max(lower, 0), 1))
    limits = (fixed(x, decimals) or "unknown" for x in (lower, upper))
    return f"{fixed(estimate, decimals)} ({' to '.join(limits)})"
