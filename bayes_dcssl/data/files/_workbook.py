"""The cells of a spreadsheet, with errors and unevaluated formulas as the text that they show."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError, listing, suggestion
from bayes_dcssl.data._table import answering
from bayes_dcssl.data.files._cells import SAMPLE_ROWS

# What a formula's cell is marked as if its stored value is empty text, which is a true blank.
_TEXT_RESULTS = ("s", "str")


def read_sheet(path: Path, sheet: str | int | None, needed: Sequence[Any]) -> pd.DataFrame:
    """The sheet that is asked for, or the only one with data, or with the `needed` columns."""
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    sheets = _modern(path) if is_zip else _legacy(path)
    if sheet is None:
        filled = [name for name, rows in sheets.items() if _has_data(rows)] or list(sheets)[:1]
        fitting = [name for name in filled if _has_header(sheets[name], needed)]
        if len(filled) > 1 and len(fitting) != 1:
            raise DataError(f"{path.name!r} has the sheets {listing(filled)}. Choose with sheet=.")
        sheet = (fitting or filled)[0]
    elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise DataError(f"{path.name!r} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    rows = sheets[str(sheet)]
    width = max(map(len, rows), default=0)
    padded = [row + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(padded, range(1, len(rows) + 1), dtype=object)


def _has_data(rows: list[list[Any]]) -> bool:
    return any(cell != "" for row in rows for cell in row)


def _has_header(rows: list[list[Any]], needed: Sequence[Any]) -> bool:
    return any(all(answering(row, name) for name in needed) for row in rows[:SAMPLE_ROWS])


def _modern(path: Path) -> dict[str, list[list[Any]]]:
    import openpyxl

    def opened(file: Any, data_only: bool) -> Any:
        return closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only))

    sheets = {}
    with (
        path.open("rb") as one,
        path.open("rb") as other,
        opened(one, True) as values,
        opened(other, False) as formulas,
    ):
        for sheet in values.worksheets:
            sheet.reset_dimensions()  # some programs record the wrong ones
            rows = [list(row) for row in sheet.rows]
            cells = sheets[sheet.title] = [[_plain(cell.value) for cell in row] for row in rows]
            # A cell that is written but has no value is either styled or a formula never computed.
            unset = {
                (cell.row, cell.column)
                for row in rows
                for cell in row
                if cell.value is None and hasattr(cell, "row")
                if cell.data_type not in _TEXT_RESULTS
            }
            if unset:
                formulas[sheet.title].reset_dimensions()
                for row in formulas[sheet.title].rows:
                    for cell in row:
                        if cell.data_type == "f" and (cell.row, cell.column) in unset:
                            text = getattr(cell.value, "text", cell.value)
                            cells[cell.row - 1][cell.column - 1] = text
    return sheets


def _legacy(path: Path) -> dict[str, list[list[Any]]]:
    import xlrd

    def value(cell: Any, date_mode: int) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, date_mode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else _plain(cell.value)

    with xlrd.open_workbook(path) as book:
        return {
            sheet.name: [[value(cell, book.datemode) for cell in row] for row in sheet.get_rows()]
            for sheet in book.sheets()
        }


def _plain(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return "" if value is None else value
