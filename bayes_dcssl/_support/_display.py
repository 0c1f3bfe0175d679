"""How cohorts, fits and checks print. Names from the user's data always stay plain text."""

import html
import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayes_dcssl._support._suppression import concealed

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text with terminal control characters spelled out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def number(value: Any) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


@dataclass(frozen=True)
class Page:
    """A title, a table and some notes. The table hides the counts below its ``min_count``."""

    title: str
    table: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        table = concealed(self.table)
        body = [table.to_string(float_format=number, na_rep="")] if len(table) else []
        return printable("\n".join([self.title, *body, *self.notes]))

    def html(self) -> str:
        table = concealed(self.table)
        body = table.to_html(float_format=number, na_rep="") if len(table) else ""
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{html.escape(self.title)}</b></p>{body}{notes}</div>"
        )


class Displayed:
    """An object that prints its page in a terminal and in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def text_of(item: Displayed, **options: Any) -> str:
    """What it prints, with options for its page."""
    return item._page(**options).text()
