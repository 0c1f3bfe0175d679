"""Reading a table from a file, however it was saved."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing, suggestion
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.files._cells import table_from_cells
from bayes_dcssl.data.files._text import read_text

_TEXT = {".csv", ".tsv", ".tab", ".txt", ".psv", ".dat", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
_BINARY = {".parquet", ".pq", ".dta", ".sas7bdat", ".xpt"}


def read_cohort(
    path: str | os.PathLike[str],
    *args: Any,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    **kwargs: Any,
) -> Cohort:
    """Read a cohort from a CSV, TSV, Parquet, Excel, Stata or SAS file.

    The separator, the encoding, decimal commas, titles above the header and empty rows are found
    from the file. Rows of text files and spreadsheets are indexed by their line number.

    Parameters
    ----------
    path : str or path
    *args, **kwargs
        As for `Cohort`.
    encoding : str, optional
        For a file that is not in Unicode, such as ``"cp1252"``.
    decimal : {".", ","}, optional
        For a file whose numbers could be read either way.
    sheet : str or int, optional
        For a workbook with data on several sheets.

    Returns
    -------
    Cohort
    """
    return Cohort(
        read_table(path, encoding=encoding, decimal=decimal, sheet=sheet), *args, **kwargs
    )


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    path = Path(path).expanduser()
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    if not (path.is_file() or (path.is_dir() and kind == ".parquet")):
        near = [each.name for each in path.parent.glob("*.*")]
        hint = suggestion(path.name, near) if near else "Check the path."
        raise DataError(f"There is no file {str(path)!r}. {hint}")
    if kind not in _TEXT | _EXCEL | _BINARY:
        raise DataError(
            f"Cannot read a {kind!r} file. Save it as one of "
            f"{listing(sorted((_TEXT | _EXCEL | _BINARY) - {''}), 20)}."
        )
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        if kind in _TEXT:
            return read_text(path, encoding, decimal)
        if kind in _EXCEL:
            return table_from_cells(_read_sheet(path, sheet), decimal, prefer_comma=False)
        return _read_binary(path, kind, encoding)
    except DataError:
        raise
    except Exception as error:  # each reader has its own ways of failing on a damaged file
        raise DataError(
            f"{str(path)!r} cannot be read as a {kind or 'text'} file ({error}). Check that it is "
            "whole and that its name ends as its format does, or export it again."
        ) from error


def _read_sheet(path: Path, sheet: str | int | None) -> pd.DataFrame:
    sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    if sheet is None:
        filled = [name for name, cells in sheets.items() if len(cells)] or list(sheets)[:1]
        if len(filled) > 1:
            raise DataError(f"{path.name!r} has the sheets {listing(filled)}. Choose with sheet=.")
        sheet = filled[0]
    elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise DataError(f"{path.name!r} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    cells = sheets[sheet]
    return cells.set_axis(cells.index + 1)


def _read_binary(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    if kind == ".dta":
        return pd.read_stata(path)
    if kind not in (".sas7bdat", ".xpt"):
        return pd.read_parquet(path)
    frame = pd.read_sas(path, encoding=encoding or ("infer" if kind == ".sas7bdat" else "utf-8"))
    # pandas reads a transport file's zero as the smallest IBM float.
    return frame.replace(2.0**-260, 0.0)
