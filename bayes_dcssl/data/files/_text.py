"""Delimited text: its encoding, its separator, and its rows."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._errors import DataError, DataWarning, doubt, listing, warn
from bayes_dcssl.data._table import MISSING_VALUE, plain
from bayes_dcssl.data.files._cells import SAMPLE_ROWS, find_header, table_from_cells
from bayes_dcssl.data.files._request import Request

# Enough text for the sampled rows of a wide table, so that each separator is tried on little.
_SAMPLE_CHARACTERS = 200_000
# UTF-16 without a mark shows in its first bytes: half are zero in Latin text, and none in UTF-8.
_SAMPLE_BYTES, _ZERO_SHARE = 200, 0.25
# The most that the csv module allows on Windows. A clinical note can pass its usual limit.
_LONGEST_FIELD = 2**31 - 1
_FIGURE = re.compile(r'\s*"?[-+]?\d')
_SEPARATORS = "\t;|,"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(
    path: Path, encoding: str | None, decimal: str | None, request: Request
) -> pd.DataFrame:
    raw = path.read_bytes()
    text = _decode(gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw, encoding, path.name)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    hint = re.match(r'"?sep=(.)"?\r?\n', text)
    limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        separator = hint[1] if hint else _separator(text)
        rows, lines = _rows(text, separator, path.name)
    finally:
        csv.field_size_limit(limit)
    if (
        separator == " "
        and text.startswith('"')
        and {len(row) for row in rows[1:] if row} == {len(rows[0]) + 1}
    ):
        rows[0].insert(0, "")  # R gives its row names no heading
    _refuse_ragged(rows, lines, separator)
    width = max(map(len, rows))
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], lines, dtype=object)
    return table_from_cells(cells, decimal, request, prefer_comma=separator == ";")


def _rows(text: str, separator: str, name: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends."""
    # A last row that is put there for the purpose is swallowed by a quotation that is still open.
    reader = _reader(f"{text}\nend", separator)
    rows, lines = [], [0]
    for row in reader:
        rows.append(row)
        lines.append(reader.line_num)
    if rows[-1] != ["end"]:
        raise DataError(
            f"Line {lines[-2] + 1} of {name!r} cannot be read. Look for a quotation mark that is "
            "not closed."
        )
    for row, before, line in zip(rows, lines, lines[1:], strict=False):
        if line > before + 1 and _holds_rows(row, separator):
            doubt(
                f"Lines {before + 1} to {line} of {name!r} look like several patients, but are one "
                "row, since they are within quotation marks. Remove the stray marks or, if it is "
                "one note, its line breaks."
            )
    return rows[:-1], lines[1:-1]


def _holds_rows(row: list[str], separator: str) -> bool:
    """Whether most of a row's lines are rows too: as wide, with figures where it has them."""
    figures = [j for j, x in enumerate(row) if _FIGURE.match(x) and len(x.splitlines()) == 1]

    def is_row(fields: list[str]) -> bool:
        if len(fields) != len(row):
            return False
        alike = [_FIGURE.match(fields[j]) or plain(fields[j]) in MISSING_VALUE for j in figures]
        return sum(map(bool, alike)) > len(figures) / 2

    lines = [x.split(separator) for x in separator.join(row).splitlines() if x.strip()]
    return len(lines) > 1 and sum(map(is_row, lines)) > len(lines) / 2


def _decode(raw: bytes, encoding: str | None, name: str) -> str:
    marked = next((each for mark, each in _MARKS.items() if raw.startswith(mark)), None)
    start = raw[:_SAMPLE_BYTES]
    if not (encoding or marked) and start.count(0) > _ZERO_SHARE * len(start):
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise DataError(
                f"Line {line} of {name!r} is not valid {marked or encoding}. Pass the right "
                "encoding=, or save the file as UTF-8."
            ) from None
    # Only the spelling of text is at stake: Latin-1 keeps different bytes different.
    warn(
        f"{name!r} is not UTF-8 (see line {line}), so it was read as Windows-1252. If accented "
        "text looks wrong, pass encoding=.",
        DataWarning,
    )
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _reader(text: str, separator: str) -> Any:
    lines: Iterable[str] = io.StringIO(text, newline="")
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The most regular separator. Spaces are the last resort, since values also hold them."""
    best = max(_SEPARATORS, key=lambda separator: _regularity(text, separator))
    lines = [line for line in text[:_SAMPLE_CHARACTERS].splitlines()[:SAMPLE_ROWS] if line.strip()]
    spaced = _regularity(text, " ") > max(_regularity(text, best), len(lines) / 2)
    # One column of phrases can look regular too, but then its heading does not match them.
    return " " if spaced and any(" " in line.strip() for line in lines[:1]) else best


def _regularity(text: str, separator: str) -> int:
    """How many of the first rows a separator cuts into the same number of fields, two or more."""
    widths = Counter(map(len, islice(_reader(text[:_SAMPLE_CHARACTERS], separator), SAMPLE_ROWS)))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _refuse_ragged(rows: list[list[str]], lines: list[int], separator: str) -> None:
    """Refuse rows with too few or too many fields, whose values may be under the wrong names."""
    header = find_header(rows[:SAMPLE_ROWS])
    width = len(rows[header])
    named = max(i for i, name in enumerate(rows[header]) if name.strip()) + 1
    ragged = [
        line
        for row, line in zip(rows[header:], lines[header:], strict=True)
        if len(row) != width and "".join(row[width if len(row) >= named else 0 :]).strip()
    ]
    if ragged:
        raise DataError(
            f"The header on line {lines[header]} has {width} fields separated by {separator!r}, "
            f"but line {listing(ragged)} has another number. Remove notes and totals, and put "
            "quotation marks around values that contain the separator."
        )
