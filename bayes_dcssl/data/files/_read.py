"""Reading a table from a file, however it was saved."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing, suggestion
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._events import Interval
from bayes_dcssl.data._status import explains
from bayes_dcssl.data._table import answering, in_fixed_order
from bayes_dcssl.data._words import words_of
from bayes_dcssl.data.files._cells import Words, table_from_cells
from bayes_dcssl.data.files._packages import READERS, read_package
from bayes_dcssl.data.files._text import read_text
from bayes_dcssl.data.files._workbook import read_sheet

_TEXT = {".csv", ".tsv", ".tab", ".txt", ".psv", ".dat", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
_BINARY = {".parquet", ".pq", *READERS}


def read_cohort(
    path: str | os.PathLike[str],
    *args: Any,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    **kwargs: Any,
) -> Cohort:
    """Read a cohort from a CSV, TSV, Parquet, Excel, Stata, SAS or SPSS file.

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
        For a workbook in which several sheets have the columns.

    Returns
    -------
    Cohort
    """
    given = inspect.signature(Cohort).bind(None, *args, **kwargs).arguments
    surrogates, codes = given.get("surrogates"), given.get("codes")
    events = [given["outcome"], *(surrogates.values() if isinstance(surrogates, Mapping) else [])]
    statuses = [e[1] for e in events if isinstance(e, tuple | list) and len(e) == 2]

    def keeps_codes(column: pd.Series) -> bool:
        is_status = any(answering([column.name], name) for name in statuses)
        return is_status and explains(codes, column.dropna().unique())

    needed = [name for event in events for name in _columns_of(event)]

    def words(column: str) -> Set[str]:
        is_event = any(answering([column], name) for name in needed)
        return words_of(codes).keys() - {""} if is_event else set()

    table = read_table(
        path,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        needed=needed,
        keeps_codes=keeps_codes,
        words=words,
    )
    return Cohort(table, *args, **kwargs)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    needed: Sequence[Any] = (),
    keeps_codes: Callable[[pd.Series], bool] = lambda _: False,
    words: Words = lambda _: set(),
) -> pd.DataFrame:
    """The `needed` columns pick a workbook's sheet. `keeps_codes` is as in `read_package`."""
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
            return read_text(path, encoding, decimal, words)
        if kind in _EXCEL:
            cells = read_sheet(path, sheet, needed)
            return table_from_cells(cells, decimal, words, prefer_comma=False)
        if kind in READERS:
            return read_package(path, kind, encoding, keeps_codes)
        return _read_parquet(path)
    except DataError:
        raise
    except Exception as error:  # each reader has its own ways of failing on a damaged file
        raise DataError(
            f"{str(path)!r} cannot be read as a {kind or 'text'} file ({error}). Check that it is "
            "whole and that its name ends as its format does, or export it again."
        ) from error


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    frame = pd.read_parquet(path)
    return frame if parquet.ParquetDataset(path).schema.pandas_metadata else in_fixed_order(frame)


def _columns_of(event: Any) -> list[Any]:
    if isinstance(event, Interval):
        return [event.lower, event.upper]
    return list(event) if isinstance(event, tuple | list) else [event]
