"""The files of Stata, SAS and SPSS: their value labels and their dates."""

import gzip
import io
import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl.data._table import plain

READERS = {
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
}
# Labels that mark a code such as 99 as standing for no value.
_NO_ANSWER = re.compile(
    r"missing|unknown|refused|declined|don.?t know|\bn/?a\b|no (answer|response|data)"
    r"|not (applicable|available|asked|known|recorded|reported|measured|done|stated)"
)
# The date formats that pyreadstat leaves as numbers since 1960, and their units.
_SINCE_1960 = {
    r"%-?t?d.*|(YYMMDD|MMDDYY|DDMMYY|MONYY|WORDDAT|WEEKDAT|[BE]8601DA|IS8601DA)\w*\.?\d*": (1, "D"),
    r"DATE\d*\.?": (1, "D"),
    r"%-?t[cC].*": (1, "ms"),
    r"(DATETIME|DATEAMPM|[BE]8601DT|IS8601DT)\d*\.?\d*": (1, "s"),
    r"%-?tm.*": (1, "M"),
    r"%-?tq.*": (3, "M"),
    r"%-?th.*": (6, "M"),
}
# Stata's years have exactly this many weeks.
_WEEKS = 52


def read_package(
    path: Path, kind: str, encoding: str | None, keeps_codes: Callable[[pd.Series], bool]
) -> pd.DataFrame:
    """Labelled columns become categories, except those for which `keeps_codes` holds."""
    import pyreadstat

    source = (
        io.BytesIO(gzip.decompress(path.read_bytes())) if path.suffix.lower() == ".gz" else path
    )
    read = getattr(pyreadstat, READERS[kind])
    frame, meta = read(source, encoding=encoding, dates_as_pandas_datetime=True)
    for name in frame:
        column = frame[name].infer_objects()
        if labels := meta.variable_value_labels.get(name):
            column = column if keeps_codes(column) else _labelled(column, labels)
        elif column.dtype.kind in "if":
            column = _dated(column, meta.original_variable_types.get(name) or "")
        frame[name] = column
    return frame


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories if most values have a label. Otherwise it is a quantity with a few remarks."""
    values = sorted(column.dropna().unique())
    remarks = {value: labels[value] for value in values if value in labels}
    blank = {value: text for value, text in remarks.items() if _NO_ANSWER.search(plain(text))}
    named, others = len(remarks) - len(blank), len(values) - len(remarks)
    if others and (named < 2 or named < others):
        return column.astype(object).replace(blank) if blank else column
    repeats = Counter(remarks.values())
    codes = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    names = [
        code if text is None else f"{text} ({code})" if repeats[text] > 1 else text
        for code, text in zip(codes, map(remarks.get, values), strict=True)
    ]
    places = pd.Index(values).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(places, names, ordered=True), column.index)


def _dated(column: pd.Series, form: str) -> pd.Series:
    counts, start = column.fillna(0).to_numpy().astype(np.int64), np.datetime64("1960", "Y")
    for pattern, (step, unit) in _SINCE_1960.items():
        if re.fullmatch(pattern, form):
            dates = start + (step * counts).astype(f"m8[{unit}]")
            break
    else:
        if re.match("%-?tw", form):
            dates = (
                start + (counts // _WEEKS).astype("m8[Y]") + (7 * (counts % _WEEKS)).astype("m8[D]")
            )
        elif re.match("%-?ty", form):
            dates = start + (counts - 1960).astype("m8[Y]")
        else:
            return column
    return pd.Series(dates.astype("M8[ms]"), column.index).where(column.notna())
