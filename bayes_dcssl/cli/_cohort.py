"""The commands on long tables: their reduction to a cohort, and the reviewers' sheet."""

import re
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page, printable, working
from bayes_dcssl._support._files import write_csvs
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.cli import _options
from bayes_dcssl.cli._options import (
    Chances,
    MinCount,
    Source,
    check_table,
    event,
    header_of,
    meanings,
    number_or_text,
    pair,
)
from bayes_dcssl.data._cohort import KNOWN_FROM_SUFFIX, records_of
from bayes_dcssl.data._records import INDEX

_FORM = "NAME=CODE,CODE or NAME=FILE, perhaps with >=VALUE, <=VALUE, @UNIT or #OCCURRENCE"
_QUALIFIERS = {">=": "at_least", "<=": "at_most", "@": "unit", "#": "occurrence"}
_BOUNDS = "onset_lower", "onset_upper"
Named = Annotated[list[str] | None, Option(help=f"{_FORM}. May be repeated.")]


def _read_warehouse(
    patients: Annotated[Path | None, Option(help="A table of id, birth and death.")] = None,
    events: Annotated[
        list[Path] | None, Option(help="A table of id, date, code and value. May be repeated.")
    ] = None,
    periods: Annotated[Path | None, Option(help="A table of id, start and end.")] = None,
    omop: Annotated[Path | None, Option(help="In place of those, a folder of OMOP tables.")] = None,
    meds: Annotated[Path | None, Option(help="In place of those, a folder of MEDS.")] = None,
    column: Annotated[list[str] | None, Option(help="ROLE=NAME, as id=MRN. Repeatable.")] = None,
    visits: Annotated[str | None, Option(help="CODE,CODE: the events that are visits.")] = None,
    gap_days: Annotated[int, Option(help="The longest gap that a record goes on through.")] = 0,
    date_format: _options.DateFormats = None,
    placeholder: _options.Placeholders = None,
    encoding: _options.Encoding = None,
    decimal: _options.Decimal = None,
    sheet: _options.Sheet = None,
) -> tuple[dc.Warehouse, bool]:
    """The warehouse, and whether its numbers are concepts."""
    is_plain = any(x is not None for x in (patients, periods)) or bool(events or column)
    if is_plain + (omop is not None) + (meds is not None) != 1 or (
        is_plain and not (patients and events)
    ):
        raise dc.DataError("Give either --patients and --events, or --omop, or --meds.")
    options: Any = {
        "visits": visits and dc.Codes(_listed(visits, omop is not None)),
        "gap_days": gap_days,
        "date_format": _options.date_formats(date_format),
        "placeholders": _options.placeholders(placeholder),
        "encoding": encoding,
        "decimal": decimal,
        "sheet": sheet,
    }
    if omop is not None:
        return dc.Warehouse.from_omop(omop, **options), True
    if meds is not None:
        return dc.Warehouse.from_meds(meds, **options), False
    columns: dict[str, Any] = {}
    for role, _, name in (x.partition("=") for x in column or []):
        columns.setdefault(role, []).append(name or None)
    return dc.Warehouse(patients, events, periods=periods, columns=columns, **options), False


@partial(_options.sharing, _read_warehouse)
def cohort(
    source: Source,
    out: Annotated[Path, Option(help="The CSV file to write, with one row a patient.")],
    surrogate: Named = None,
    covariate: Named = None,
    changing: Named = None,
    index: Annotated[list[str] | None, Option(help="An arm's NAME=CODES, or one table.")] = None,
    washout_days: Annotated[int, Option(help="The days of record before an index.")] = 365,
    exclude: Named = None,
    on_treatment: Annotated[int | None, Option(help="Days of grace after a stop.")] = None,
    domain: Annotated[list[str] | None, Option(help="NAME=DOMAIN, or a vocabulary.")] = None,
    but: Annotated[list[str] | None, Option(help="NAME=CODE,CODE, to leave out.")] = None,
    result: Annotated[list[str] | None, Option(help="NAME=RESULT, which counts.")] = None,
    no_descendants: Annotated[
        list[str] | None, Option("--no-descendants", help="A NAME whose concepts stand alone.")
    ] = None,
    review: Annotated[list[Path] | None, Option(help="A filled sheet. May be repeated.")] = None,
    plan: Annotated[list[Path] | None, Option(help="A plan that is not beside its sheet.")] = None,
    outcome: Annotated[str | None, Option(help="The sheets' columns, as for fit.")] = None,
    reviewer: Annotated[str | None, Option(help="The sheets' column of readers.")] = None,
    adjudicator: Annotated[str | None, Option(help="The reader whose reading stands.")] = None,
    codes: Annotated[str | None, Option(help="Such as prevalent=left,none=right.")] = None,
    deaths_known_until: Annotated[str | None, Option(help="A date, or a column.")] = None,
    label_probability: Chances = None,
    baseline_days: Annotated[str, Option(help="The days that give the covariates.")] = "365,0",
    min_age: Annotated[float, Option(help="The least age at the first visit.")] = 0,
    min_years: Annotated[float, Option(help="The least length of a record.")] = 0,
    min_visits: Annotated[int, Option(help="The least number of days with a visit.")] = 0,
    min_count: MinCount = None,
) -> None:
    """Reduce long tables to one row a patient, in a file that fit reads."""
    of_changes = out.with_name(f"{out.stem}-changes.csv")
    listed = [Path(index[0])] if index and len(index) == 1 and "=" not in index[0] else []
    for path in [out, of_changes] if changing else [out]:
        _check_out(path, [*source.files, *(review or []), *(plan or []), *listed])
    old = [x for x in header_of(out) if x not in (INDEX, "age", "arm")]
    if old and (old[:4] != ["id", "birth", "first_visit", "last_visit"] or _is_filled_in(old)):
        raise dc.DataError(
            f"--out names {str(out)!r}, which is no cohort as this command writes them, and may "
            "hold reviewers' work. Name another."
        )
    days: Any = [int(x) if x.strip().isdecimal() else x for x in baseline_days.split(",")]
    with working("Reducing"):
        warehouse, has_concepts = source.read()
        more = _by_name({"domain": domain, "but": but, "result": result}, has_concepts)
        for name in no_descendants or []:
            more.setdefault(name, {})["descendants"] = False
        signs, values, paths, arms, reasons = (
            _named(x, more, has_concepts)
            for x in (surrogate, covariate, changing, None if listed else index, exclude)
        )
        for name in more.keys() - {*signs, *values, *paths, *arms, *reasons}:
            raise dc.DataError(f"No --surrogate, --covariate or --changing is named {name!r}.")
        charts: Any = {"review": review or None, "outcome": event(outcome) if outcome else None}
        charts |= {"plan": plan, "codes": meanings(codes)}
        if reviewer or adjudicator:
            charts = {"review": _with_readers(charts, reviewer, adjudicator, out)}
        found = warehouse.cohort(
            signs, values, **charts,
            changes=paths, baseline_days=days if days[1:] else days[0], min_age=min_age,
            min_years=min_years, min_visits=min_visits,
            index=listed[0] if listed else arms or None, washout_days=washout_days,
            exclude=reasons or None, on_treatment=on_treatment,
            deaths_known_until=number_or_text(deaths_known_until),
            label_probability=label_probability, min_count=min_count,
        )  # fmt: skip
    table, flags = _for_fit(found, list(signs))
    flags += ["--entry", "first_visit"] * bool(index)
    table = table.assign(
        **{x + KNOWN_FROM_SUFFIX: table["baseline_end"] for x in [*values, *paths] if not index}
    )
    records = records_of(found, reviewed=False).dated()
    if records.answers is not None and records.probability is not None:
        # The file has only bounds, so the weights must say what became of the other charts.
        table.loc[~table.index.isin(records.labeled), [*_BOUNDS, *found.chart_covariates]] = np.nan
        table["label_probability"], label_probability = records.probability, None
    if label_probability is not None or (review and "label_probability" in table):
        flags += ["--label-probability", label_probability or "label_probability"]
    files = {out: table.set_index("id")}
    if (changes := found.changes) is not None:
        files[of_changes] = changes.set_index("id")
        flags += ["--changes", str(of_changes)]
    write_csvs(files)
    if min_count is not None:
        flags += ["--min-count", str(min_count)]
    attrition = concealed(found.attrition.astype(float), min_count)
    print(found, Page("Attrition", attrition).text(), sep="\n\n")
    if records.answers is not None:
        print(f"\n{Page('Flow', found.flow()).text()}")
    purpose, command = ("fit it", "fit") if review else ("choose its first charts", "choose")
    line = shlex.join(["bayes-dcssl", command, str(out), *flags])
    print(printable(f"\nTo {purpose}:\n{line} --formula ..."))
    if review and index and len(names := found.frame["arm"].cat.categories) > 1:
        flags += ["--treatment", "arm", "--reference", str(names[0])]
        line = shlex.join(["bayes-dcssl", "effect", str(out), *flags])
        print(printable(f"\nTo compare its arms:\n{line} --confounders ... --times ..."))


@partial(_options.sharing, _read_warehouse)
def sheet(
    source: Source,
    plan: Annotated[Path, Option(help="The plan.csv of choose, or any table with id.")],
    out: Annotated[Path, Option(help="A new CSV file for the reviewers.")],
) -> None:
    """Write the reviewers' sheet, with each chosen patient's window."""
    _check_out(out, source.files)
    with working("Reducing"):
        written = source.read()[0].review_sheet(plan, out)
    print(printable(f"Wrote {len(written):,} charts to {out}."))
    for name in set(written.get("plan", [])):
        print(f"Their chances are beside it in {name}.csv. Keep that from the reviewers.")


def _with_readers(charts: dict[str, Any], reviewer: Any, adjudicator: Any, out: Path) -> dc.Review:
    """The review. If its readers differ, their sheet is written beside the output."""
    if not (charts["review"] and charts["outcome"]):
        raise dc.DataError("--reviewer and --adjudicator need --review and --outcome.")
    review = dc.Review(charts.pop("review"), **charts, reviewer=reviewer, adjudicator=adjudicator)
    print(review, end="\n\n")
    path = out.with_name(f"{out.stem}-adjudicate.csv")
    if len(sheet := review.to_adjudicate) and not path.exists():
        sheet.save(path)
        print(
            printable(
                f"Their sheet is {path}. Once it is filled in, give it as a further --review."
            )
        )
    return review


def _check_out(out: Path, inputs: list[Path]) -> None:
    check_table(out, inputs)
    for folder in (x.expanduser().resolve() for x in inputs):
        if folder.is_dir() and folder == out.resolve().parent:
            raise dc.DataError(f"--out is in {folder.name!r}, which is an input. Name another.")


def _is_filled_in(header: list[str]) -> bool:
    """Whether a cohort's file has had onsets added to it."""
    return "onset_lower" not in header and any(x.startswith("onset") for x in header)


def _listed(text: str, has_concepts: bool) -> list[Any]:
    own = [x.strip() for x in text.split(",")]
    return [int(x) if has_concepts and x.isdecimal() else x for x in own]


def _by_name(given: dict[str, list[str] | None], has_concepts: bool) -> dict[str, dict[str, Any]]:
    """For each surrogate or covariate, the options that name it."""
    out: dict[str, dict[str, Any]] = {}
    for option, texts in given.items():
        for name, own in (pair(x, "=", f"--{option} NAME=ONE,ANOTHER") for x in texts or []):
            out.setdefault(name, {}).setdefault(option, []).extend(_listed(own, has_concepts))
    return out


def _named(
    texts: list[str] | None, more: dict[str, Any], has_concepts: bool
) -> dict[str, dc.Codes]:
    out = {}
    kinds: Any = {"at_least": float, "at_most": float, "occurrence": int}
    kinds["unit"] = lambda units: [
        None if x in (0, "0") else x for x in _listed(units, has_concepts)
    ]
    for text in texts or []:
        name, _, rest = text.partition("=")
        listed, *parts = (x.strip() for x in re.split(f"({'|'.join(_QUALIFIERS)})", rest))
        options: Any = {_QUALIFIERS[k]: x for k, x in zip(parts[::2], parts[1::2], strict=True)}
        own = _listed(listed, has_concepts)
        try:
            options = {k: kinds[k](x) for k, x in options.items()}
        except ValueError:
            own = [""]
        if not name or "" in own or name in out or re.search("[<>]", listed):
            raise dc.DataError(f"Cannot read {text!r}. Write {_FORM}, with each name once.")
        out[name] = dc.Codes(own, **options, **more.get(name, {}))
    return out


def _for_fit(result: dc.Cohort, signs: list[str]) -> tuple[Any, list[str]]:
    """The table, with the outcome as it was read, and the options that describe it."""
    table, read = result.frame, result.records().reset_index(drop=True)
    flags = {"--id": "id", "--window": "first_visit,last_visit"}
    if result.n_labeled:
        bounds = read[["lower", "upper"]].where(np.isfinite).add_prefix("onset_")
        table = table.drop(columns=bounds.columns, errors="ignore").join(bounds)
        flags["--outcome"] = "onset_lower..onset_upper"
    if "death" in read:
        flags["--death"] = "death"
    if "alive_until" in read:
        table["alive_until"], flags["--deaths-known-until"] = read["alive_until"], "alive_until"
    more = [("--surrogate", x) for x in signs] + [("--auxiliary", x) for x in result.auxiliary]
    charted = result.chart_covariates.items()
    more += [("--chart-covariate", f"{k}={','.join(x)}" if x else str(k)) for k, x in charted]
    return table, [word for each in [*flags.items(), *more] for word in each]
