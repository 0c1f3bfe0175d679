"""The options that commands share, and how their text is read."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._progress import working
from bayes_dcssl.data.columns._roles import Event
from bayes_dcssl.data.times._clock import DateFormat

_EVENT = "TIME,STATUS or a bare TIME, or LOWER..UPPER for bounds"
Encoding = Annotated[str | None, Option(help="For a file that is not in Unicode, such as cp1252.")]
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


class Source(NamedTuple):
    """A cohort's files, and the function that reads it from them."""

    files: list[Path]
    read: Callable[[], dc.Cohort]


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
    """Put the options that describe a cohort in place of a command's first argument, a `Source`."""
    shared = dict(inspect.signature(_read_cohort).parameters)
    if not reviewed:
        shared["outcome"] = shared["outcome"].replace(default=None)
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        own = {name: options.pop(name) for name in shared}
        files = [path for path in (own["file"], own["catalog"], own["changes"]) if path is not None]
        command(Source(files, functools.partial(_read_cohort, **own)), **options)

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
    pairs = (pair(x, "=", "--codes 1=right,2=exact") for x in text.split(",")) if text else ()
    return dict(pairs) or None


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
