"""The display formats of Stata, SAS and SPSS that make a number a date or a duration."""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

Package = Literal["stata", "sas", "spss"]


class _Format(NamedTuple):
    """A value counts so many of a NumPy unit. `months` is the precision that is shown."""

    pattern: str
    step: int
    unit: str
    months: int = 0


_SECOND, _DAY = (1000, "ms"), (86_400_000, "ms")
# The first that matches the start of a format's name applies.
_FORMATS: dict[Package, list[_Format]] = {
    "stata": [
        _Format("%-?t?d", *_DAY),
        _Format("%-?t[cC]", 1, "ms"),
        _Format("%-?tw", 1, "W"),
        _Format("%-?tm", 1, "M", 1),
        _Format("%-?tq", 3, "M", 3),
        _Format("%-?th", 6, "M", 6),
        _Format("%-?ty", 1, "Y", 12),
    ],
    "sas": [
        _Format("DTMONYY$", *_SECOND, 1),
        _Format("(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|WKDATX|YEAR|YYQC)|EURDFDT)$", *_SECOND),
        _Format("NLDATM|([BE]|IS)8601(D[NTXZ]|LX)$", *_SECOND),
        _Format("(MONYY|YYMON|(MMYY|YYMM)[CDNPS]?|EURDFMY|NLDATEYM[LMNS]?)$", *_DAY, 1),
        _Format("YYQR?[CDNPS]?$", *_DAY, 3),
        _Format("YEAR$", *_DAY, 12),
        _Format("(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WORDDAT[EX]|WEEKDAT[EX]|JULIAN)$", *_DAY),
        _Format("NLDATE|([BE]|IS)8601DA$|EURDF(DD|DE|WDX|WKX)$|(MINGUO|NENGO)$", *_DAY),
    ],
    "spss": [
        _Format("([AEJS]?DATE|DATETIME|YMDHMS|WKYR)$", *_SECOND),
        _Format("MOYR$", *_SECOND, 1),
        _Format("QYR$", *_SECOND, 3),
    ],
}
_DURATIONS = re.compile("([DM]?TIME|TIMEAMPM|HHMM|MMSS|TOD|([BE]|IS)8601TM)$")
_EPOCHS = {"stata": "1960", "sas": "1960", "spss": "1582-10-14"}
# Stata's years have exactly this many weeks.
_WEEKS = 52
# Later than this, in milliseconds, a date would overflow. It is kept as one that is impossible.
_LATEST = 2.0**52


def name_of(form: str | None) -> str:
    """A format without its width, as ``DATE`` for ``DATE9.``."""
    form = form or ""
    return form if form.startswith("%") else re.sub(r"\d*\.?\d*$", "", form.upper())


def as_dates(column: pd.Series, name: str, package: Package) -> tuple[pd.Series, int] | None:
    """The dates or durations, and how many months each stands for, or 0. None for any other."""
    values = column.fillna(0).to_numpy(dtype=float)
    blank = column.isna()
    if _DURATIONS.match(name):
        durations = _whole(1000 * values).astype("m8[ms]")
        return pd.Series(durations, column.index, name=column.name).mask(blank), 0
    form = next((each for each in _FORMATS[package] if re.match(each.pattern, name)), None)
    if form is None:
        return None
    start = np.datetime64(_EPOCHS[package])
    counts = _whole(form.step * values)
    if form.unit == "W":
        dates = start + (counts // _WEEKS).astype("m8[Y]") + (counts % _WEEKS * 7).astype("m8[D]")
    else:
        dates = start + (counts - 1960 * (form.unit == "Y")).astype(f"m8[{form.unit}]")
    dates = dates.astype("M8[ms]")
    # A format may hide a day that the value has.
    months = dates[~blank].astype("M8[M]")
    coarse = (months == dates[~blank]) & (months.astype(np.int64) % max(form.months, 1) == 0)
    precision = form.months if coarse.all() else 0
    return pd.Series(dates, column.index, name=column.name).mask(blank), precision


def _whole(values: np.ndarray) -> np.ndarray:
    return values.clip(-_LATEST, _LATEST).round().astype(np.int64)
