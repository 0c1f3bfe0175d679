"""Where a command's tables and messages go."""

import sys
from pathlib import Path

import pandas as pd

from bayes_dcssl._support._display import printable
from bayes_dcssl._support._errors import DataError
from bayes_dcssl.report._export import csv_text, write_csv


def emit(table: pd.DataFrame, out: Path | None) -> None:
    if out is None:
        text = csv_text(table)
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
    elif out.suffix.lower() != ".csv":
        raise DataError(f"--out writes CSV, so its name should end in .csv, not {out.name!r}.")
    else:
        write_csv(table, out)


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)
