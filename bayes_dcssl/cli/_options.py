"""What the commands share: their options, and where their tables and messages go."""

import contextlib
import functools
import hashlib
import inspect
import io
import json
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pandas as pd
from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import printable, working
from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._files import (
    check_writable,
    csv_text,
    draft_name,
    put_in_place,
    write_csv,
)
from bayes_dcssl.data._clock import DateFormat
from bayes_dcssl.data._onsets import Event
from bayes_dcssl.data._records import INDEX

_EVENT = "TIME,STATUS or a bare TIME, or LOWER..UPPER for bounds"
Encoding = Annotated[str | None, Option(help="A code page, such as cp1250.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, where it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Catalog = Annotated[Path | None, Option(help="The .sas7bcat file of a SAS file's formats.")]
Origin = Annotated[str | None, Option(help="The column of birth dates.")]
DateFormats = Annotated[str | None, Option(help="Such as %d/%m/%Y, or born=%Y,onset=exact.")]
Placeholders = Annotated[
    list[str] | None,
    Option(help="What stands for a blank: VALUE, COLUMN=VALUE, or COLUMN= for none. Repeatable."),
]
Id = Annotated[str | None, Option("--id", help="The column that names patients.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
Seed = Annotated[int, Option(min=0, help="The seed for everything random.")]
R = Annotated[float, Option("--r", help="0 for proportional hazards, 1 for proportional odds.")]
Table = Annotated[Path | None, Option("--out", help="A CSV file. By default, standard output.")]
Formula = Annotated[str, Option(help="The covariates, such as 'age + sex + (1 | site)'.")]
Auxiliary = Annotated[list[str] | None, Option(help="A column that helps to read the surrogates.")]
Missing = Annotated[str, Option(help="For a blank covariate: raise, drop or indicator.")]
Times = Annotated[str | None, Option(help="Such as 50,60,70.")]
Within = Annotated[str | None, Option(help="Horizons after --event-free-at, as 1,5.")]
EventFreeAt = Annotated[str | None, Option(help="A time, or a column of times.")]
Smooth = Annotated[bool, Option("--smooth/--no-smooth", help="A smooth baseline, or its steps.")]
Chances = Annotated[
    str | None, Option(help="The column of chances of review, or the word estimate.")
]
MinCount = Annotated[int | None, Option(min=2, help="Hide counts of patients below this.")]


# --- The options that commands share, and how their text is read.


class Source(NamedTuple):
    """The files of a cohort or a warehouse, and the function that reads it from them."""

    files: list[Path]
    read: Callable[[], Any]


def _read_cohort(
    file: Annotated[Path, Argument(help="CSV, TSV, Parquet, Excel, Stata, SAS or SPSS.")],
    outcome: Annotated[str | None, Option(help=f"{_EVENT}.")],
    surrogate: Annotated[list[str] | None, Option(help=f"{_EVENT}. May be repeated.")] = None,
    window: Annotated[str | None, Option(help="FIRST_VISIT,LAST_VISIT.")] = None,
    labeled: Annotated[str | None, Option(help="The column that marks reviewed charts.")] = None,
    label_probability: Chances = None,
    codes: Annotated[str | None, Option(help="Such as 1=right,2=exact, or none=right.")] = None,
    origin: Origin = None,
    date_format: DateFormats = None,
    placeholder: Placeholders = None,
    entry: Annotated[str | None, Option(help="The column of times of delayed entry.")] = None,
    death: Annotated[str | None, Option(help="The column of times of death.")] = None,
    deaths_known_until: Annotated[
        str | None, Option(help="A column, time or date up to which deaths are known.")
    ] = None,
    id_column: Id = None,
    changes: Annotated[Path | None, Option(help="A table of id, time and new values.")] = None,
    cluster: Annotated[str | None, Option(help="The column of clusters, such as families.")] = None,
    chart_covariate: Annotated[
        list[str] | None, Option(help="COLUMN, or COLUMN=STAND_IN,STAND_IN. May be repeated.")
    ] = None,
    label: Annotated[list[str] | None, Option(help="COLUMN=WORDS. May be repeated.")] = None,
    time_label: Annotated[str | None, Option(help="What times measure, such as Age.")] = None,
    time_unit: Annotated[str | None, Option(help="Their unit, such as years.")] = None,
    min_count: MinCount = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    catalog: Catalog = None,
) -> dc.Cohort:
    with working("Reading"):
        return dc.read_cohort(
            file,
            outcome=None if outcome is None else event(outcome),
            surrogates={text: event(text) for text in surrogate or []},
            window=window and pair(window, ",", "--window FIRST_VISIT,LAST_VISIT"),
            codes=meanings(codes),
            labeled=labeled,
            label_probability=label_probability,
            origin=origin,
            date_format=date_formats(date_format),
            placeholders=placeholders(placeholder),
            entry=entry,
            death=death,
            deaths_known_until=number_or_text(deaths_known_until),
            id=id_column,
            changes=changes,
            cluster=cluster,
            chart_covariates={
                name.strip(): [x.strip() for x in others.split(",") if x.strip()]
                for name, _, others in (x.partition("=") for x in chart_covariate or [])
            },
            labels=dict(map(_label, label or [])),
            time_label=time_label,
            time_unit=time_unit,
            min_count=min_count,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
            catalog=catalog,
        )


def _label(text: str) -> tuple[str, str]:
    column, _, words = (part.strip() for part in text.partition("="))
    if not (column and words):
        raise dc.DataError(f"Cannot read {text!r}. Write it as --label 'bmi=Body mass index'.")
    return column, words


def on_a_cohort(command: Callable[..., None], *, reviewed: bool = True) -> Callable[..., None]:
    return sharing(_read_cohort, command, optional=[] if reviewed else ["outcome"])


def sharing(
    read: Callable[..., Any], command: Callable[..., None], optional: Sequence[str] = ()
) -> Callable[..., None]:
    """Put the options of `read` in place of a command's first argument, a `Source`."""
    shared = dict(inspect.signature(read).parameters)
    shared |= {name: shared[name].replace(default=None) for name in optional}
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        own = {name: options.pop(name) for name in shared}
        given = (x for each in own.values() for x in (each if isinstance(each, list) else [each]))
        files = [x for x in given if isinstance(x, Path)]
        command(Source(files, functools.partial(read, **own)), **options)

    every = [each.replace(kind=each.KEYWORD_ONLY) for each in (*shared.values(), *own)]
    vars(run)["__signature__"] = inspect.Signature(every)
    run.__annotations__ = {each.name: each.annotation for each in every}
    return run


def horizons(times: str | None, within: str | None, event_free_at: str | None) -> dict[str, Any]:
    """The options as the arguments of the same names."""
    if (times is None) == (within is None) or (within and event_free_at is None):
        raise dc.DataError("Give either --times, or --within and --event-free-at.")
    at, after = numbers_in(times, "--times"), numbers_in(within, "--within")
    return {"times": at, "within": after, "event_free_at": number_or_text(event_free_at)}


def date_formats(text: str | None) -> DateFormat:
    if text is None or "=" not in text:
        return text
    parts = re.split(",(?=[^,=%]+=)", text)  # a format may have a comma of its own
    return dict(pair(part, "=", "--date-format born=%Y,onset=%Y%m%d") for part in parts)


def meanings(text: str | None) -> dict[str, str] | None:
    """By value, its meaning. A blank is written as nothing, as in ``=right``."""
    parts = [x.strip() for x in text.split(",")] if text else []
    form = "--codes 1=right,2=exact"
    return dict(("", x[1:]) if x.startswith("=") else pair(x, "=", form) for x in parts) or None


def placeholders(texts: list[str] | None) -> dict[str, list[str]] | list[str] | None:
    """Values for every column, or for each of some, as COLUMN=VALUE."""
    pairs = [text.partition("=") for text in texts or [] if "=" in text]
    if not pairs:
        return texts or None
    if len(pairs) < len(texts or []):
        raise dc.DataError("Name a column in every --placeholder, as COLUMN=VALUE, or in none.")
    return {name: [x for own, _, x in pairs if own == name] for name, _, _ in pairs}


def event(text: str) -> Event:
    if ".." in text:
        return dc.Interval(*pair(text, "..", "LOWER..UPPER"))
    return pair(text, ",", "TIME,STATUS") if "," in text else text


def number_or_text(text: str | None) -> float | str | None:
    with contextlib.suppress(ValueError):
        return None if text is None else float(text)
    return text


def numbers_in(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise dc.DataError(f"{option} takes numbers such as 50,60,70, not {text!r}.") from None


def pair(text: str, separator: str, form: str) -> tuple[str, str]:
    parts = [part.strip() for part in text.split(separator)]
    if len(parts) != 2 or not all(parts):
        raise dc.DataError(f"Cannot read {text!r}. Write it as {form}.")
    return parts[0], parts[1]


# --- Where a command's tables and messages go.


def check_table(out: Path | None, inputs: Sequence[Path] = ()) -> None:
    if out is None:
        return
    if out.suffix.lower() != ".csv":
        raise DataError(f"--out writes CSV, so its name should end in .csv, not {out.name!r}.")
    check_writable(out)
    _spare([out], inputs)
    if [x for x in header_of(out) if x != INDEX][:4] == [
        "id",
        "first_visit",
        "last_visit",
        "onset",
    ]:
        raise DataError(f"--out names {str(out)!r}, which is a reviewers' sheet. Name another.")


def header_of(path: Path) -> list[str]:
    """The words in the first line of any file that is there."""
    if not path.is_file():
        return []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return re.findall(r"\w+", file.readline().lower())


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

    The command always writes `main`, and may write files whose names match `others`. Beside them
    goes a record of the command, the version and its `inputs`.
    """

    path: Path
    main: str
    others: str
    inputs: Sequence[Path]

    def prepare(self) -> None:
        """Make it before the work starts, so that a bad name costs no time."""
        self.path.mkdir(parents=True, exist_ok=True)
        _spare(self._results(), self.inputs)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A place for all the results. They replace an earlier run's only once all are whole."""
        draft = self.path / draft_name()
        draft.mkdir()
        try:
            yield draft
            (draft / self._record).write_text(_provenance(self.inputs), encoding="utf-8")
            new = sorted((each.name for each in draft.iterdir()), key=lambda x: x == self.main)
            for old in self._results() if (self.path / self.main).exists() else ():
                if old.name not in new:
                    old.unlink()
            for name in new:
                put_in_place(draft / name, self.path / name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    @property
    def _record(self) -> str:
        return f"{Path(self.main).stem}-run.json"

    def _results(self) -> list[Path]:
        files = (each for each in self.path.iterdir() if each.is_file())
        return [
            x for x in files if re.fullmatch(f"{self.main}|{self._record}|{self.others}", x.name)
        ]


def _provenance(inputs: Sequence[Path]) -> str:
    def digest(path: Path) -> str:
        with path.expanduser().open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    record = {
        "command": shlex.join(["bayes-dcssl", *sys.argv[1:]]),
        "version": dc.__version__,
        "sha256": {str(x): digest(x) for x in inputs if x.expanduser().is_file()},
    }
    return json.dumps(record, indent=2) + "\n"


def _spare(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    for out in filter(Path.exists, outputs):
        if any(each.exists() and out.samefile(each) for each in map(Path.expanduser, inputs)):
            raise DataError(f"--out would overwrite {str(out)!r}, which is an input. Name another.")


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)
