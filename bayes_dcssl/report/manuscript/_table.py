"""A table of text, as a notebook shows it and as it is saved."""

import html
import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcssl._support._display import printable
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._export import csv_text
from bayes_dcssl._support._files import atomic

# The byte-order mark, which tells Excel that a file is UTF-8.
_BOM = "\ufeff"
_STYLE = "border-collapse:collapse;border-top:1pt solid;border-bottom:1pt solid"
_CELL = "text-align:left;padding:2pt 8pt;mso-number-format:'\\@'"


class FormattedTable(pd.DataFrame):
    """A DataFrame of text. What a notebook shows of it pastes into a word processor as a table.

    It comes from `format_table`. Its constructor is not public.
    """

    @property
    def _constructor(self) -> Any:
        return FormattedTable

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as ``.html``, which a word processor opens, or as ``.csv``."""
        target = Path(path).expanduser()
        if (kind := target.suffix.lower()) not in (".html", ".csv"):
            raise DataError(f"A table is saved as .html or .csv, not as {target.name!r}.")
        if kind == ".csv":
            content = _BOM + csv_text(self, index=False)
        else:
            content = f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self._repr_html_()}\n'
        with atomic(target) as file:
            file.write(content.encode())

    def __repr__(self) -> str:
        return printable(self.to_string(index=False))

    def _repr_html_(self) -> str:
        def row(cells: Any, tag: str, style: str) -> str:
            parts = (f'<{tag} style="{style}">{html.escape(str(x))}</{tag}>' for x in cells)
            return f"<tr>{''.join(parts)}</tr>"

        head = row(self.columns, "th", f"{_CELL};border-bottom:0.5pt solid")
        body = "\n".join(row(x, "td", _CELL) for x in self.itertuples(index=False))
        return (
            f'<table class="tex2jax_ignore mathjax_ignore" style="{_STYLE}">\n'
            f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody></table>"
        )
