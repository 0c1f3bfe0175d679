"""Where a command's tables and messages go."""

import io
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayes_dcssl._support._display import printable
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._export import csv_text, write_csv
from bayes_dcssl._support._files import check_writable, draft_name, put_in_place


def check_table(out: Path | None, inputs: Sequence[Path] = ()) -> None:
    if out is None:
        return
    if out.suffix.lower() != ".csv":
        raise DataError(f"--out writes CSV, so its name should end in .csv, not {out.name!r}.")
    check_writable(out)
    _spare([out], inputs)


def emit(table: pd.DataFrame, out: Path | None) -> None:
    """Write a table as CSV, which is UTF-8 unless it goes to a terminal."""
    if out is not None:
        write_csv(table, out)
    elif sys.stdout.isatty():
        sys.stdout.write(printable(csv_text(table)))
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(csv_text(table))


@dataclass(frozen=True)
class Folder:
    """A folder that holds the results of one run of a command, and perhaps the user's own files.

    The command always writes `main`, and may write files whose names match `others`.
    """

    path: Path
    main: str
    others: str

    def prepare(self, inputs: Sequence[Path]) -> None:
        """Make it before the work starts, so that a bad name costs no time."""
        self.path.mkdir(parents=True, exist_ok=True)
        _spare(self._results(), inputs)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A place for all the results. They replace an earlier run's only once all are whole."""
        draft = self.path / draft_name()
        draft.mkdir()
        try:
            yield draft
            new = sorted((each.name for each in draft.iterdir()), key=lambda x: x == self.main)
            for old in self._results() if (self.path / self.main).exists() else ():
                if old.name not in new:
                    old.unlink()
            for name in new:
                put_in_place(draft / name, self.path / name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _results(self) -> list[Path]:
        files = (each for each in self.path.iterdir() if each.is_file())
        return [x for x in files if re.fullmatch(f"{self.main}|{self.others}", x.name)]


def _spare(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    for out in filter(Path.exists, outputs):
        if any(each.exists() and out.samefile(each) for each in map(Path.expanduser, inputs)):
            raise DataError(f"--out would overwrite {str(out)!r}, which is an input. Name another.")


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)
