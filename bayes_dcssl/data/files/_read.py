"""Reading a table from a file, however it was saved."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing, listing_doubts, suggestion
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data.columns._new_values import TIME
from bayes_dcssl.data.columns._registry import column_named
from bayes_dcssl.data.columns._roles import Roles
from bayes_dcssl.data.files._cells import table_from_cells
from bayes_dcssl.data.files._packages import READERS, read_package
from bayes_dcssl.data.files._parquet import read_parquet
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.files._text import read_text
from bayes_dcssl.data.files._workbook import read_sheet

_TEXT = {".csv", ".tsv", ".tab", ".txt", ".psv", ".dat", ""}
_EXCEL = {".xlsx", ".xlsm", ".xls"}
_READABLE = {*_TEXT, *_EXCEL, ".parquet", ".pq", *READERS}


@listing_doubts()
def read_cohort(
    path: str | os.PathLike[str],
    *args: Any,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    catalog: str | os.PathLike[str] | None = None,
    **kwargs: Any,
) -> Cohort:
    """Read a cohort from a CSV, TSV, Parquet, Excel, Stata, SAS or SPSS file.

    The separator, the encoding, decimal commas, titles above the header and empty rows are found
    from the file. Rows of text files and spreadsheets are indexed by their line number.

    Parameters
    ----------
    path : str or path
        A file, or a folder of Parquet files.
    *args, **kwargs
        As for `Cohort`. ``changes`` may be a file too.
    encoding : str, optional
        For a file that is not in Unicode, such as ``"cp1252"``.
    decimal : {".", ","}, optional
        For a file whose numbers could be read either way.
    sheet : str or int, optional
        For a workbook in which several sheets have the columns.
    catalog : str or path, optional
        For a SAS file, the ``.sas7bcat`` file that has the labels of its formats.

    Returns
    -------
    Cohort
    """
    given = inspect.signature(Cohort).bind(None, *args, **kwargs).arguments
    surrogates = given.get("surrogates")
    events = [] if given.get("outcome") is None else [given["outcome"]]
    events += surrogates.values() if isinstance(surrogates, Mapping) else []
    names: Any = {role: given.get(role) for role in ("window", "labeled", "entry", "death")}
    roles = Roles(events, **names, alive_until=column_named(given.get("deaths_known_until")))
    request = Request(
        [*roles.onsets, *roles.bounds, *roles.statuses],
        given.get("id"),
        roles,
        given.get("codes"),
        given.get("placeholders"),
    )
    table = read_table(
        path, request, encoding=encoding, decimal=decimal, sheet=sheet, catalog=catalog
    )
    changes = kwargs.get("changes")
    if isinstance(changes, str | os.PathLike):
        own = Request([TIME], given.get("id"))
        kwargs["changes"] = read_table(changes, own, encoding=encoding, decimal=decimal)
    return Cohort(table, *args, **kwargs)


def read_table(
    path: str | os.PathLike[str],
    request: Request = Request(),  # noqa: B008, it is immutable
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    catalog: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    path = Path(path).expanduser()
    kind = ".parquet" if path.is_dir() else Path(path.name.lower().removesuffix(".gz")).suffix
    if not path.exists():
        near = [each.name for each in path.parent.glob("*.*")]
        hint = suggestion(path.name, near) if near else "Check the path."
        raise DataError(f"There is no file {str(path)!r}. {hint}")
    if kind not in _READABLE:
        kinds = listing(sorted(_READABLE - {""}), len(_READABLE))
        raise DataError(f"Cannot read a {kind!r} file. Save it as one of {kinds}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    if catalog is not None and kind not in (".sas7bdat", ".xpt"):
        raise DataError(f"catalog= is for a SAS file, and {path.name!r} is not one. Leave it out.")
    try:
        if kind in _TEXT:
            return read_text(path, encoding, decimal, request)
        if kind in _EXCEL:
            cells = read_sheet(path, sheet, request.needed)
            return table_from_cells(cells, decimal, request, prefer_comma=False)
        if kind in READERS:
            formats = None if catalog is None else Path(catalog).expanduser()
            return read_package(path, kind, encoding, formats, request)
        return read_parquet(path, request)
    except DataError:
        raise
    except Exception as error:  # each reader has its own ways of failing on a damaged file
        raise DataError(
            f"{str(path)!r} cannot be read as a {kind or 'text'} file ({error}). Check that it is "
            "whole and that its name ends as its format does, or export it again."
        ) from error
