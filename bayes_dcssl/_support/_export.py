"""Writing tables and plots to files."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._files import atomic

# Sharp on a screen and in a draft. For print, save the figure yourself as a PDF.
_DPI = 150
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[-+]\d+(\.\d+)?(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def csv_text(table: pd.DataFrame, *, index: bool = True) -> str:
    """The table and any `index` as CSV, with no text that a spreadsheet would run as a formula."""

    def defuse(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value

    flat = table.reset_index(allow_duplicates=True, drop=not index)
    for j, dtype in enumerate(flat.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            flat.isetitem(j, flat.iloc[:, j].astype(object).map(defuse))
    return flat.rename(columns=defuse).to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with atomic(path) as file:
        file.write(csv_text(table).encode())


def write_plot(ax: Any, path: Path) -> None:
    from matplotlib import pyplot

    with atomic(path) as file:
        ax.figure.savefig(file, format=path.suffix[1:], dpi=_DPI)
    pyplot.close(ax.figure)
