"""The command that reduces long tables to a cohort."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page, printable
from bayes_dcssl._support._export import write_csv
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.cli._options import Chances, MinCount, event, meanings, number_or_text, pair
from bayes_dcssl.cli._output import check_table, tell

_FORM = "NAME=CODE,CODE, perhaps with >=VALUE, <=VALUE, @UNIT or #OCCURRENCE"
_QUALIFIERS = {">=": "at_least", "<=": "at_most", "@": "unit", "#": "occurrence"}
Named = Annotated[list[str] | None, Option(help=f"{_FORM}. May be repeated.")]


def cohort(
    out: Annotated[Path, Option(help="The CSV file to write, with one row a patient.")],
    patients: Annotated[Path | None, Option(help="A table of id, birth and death.")] = None,
    events: Annotated[Path | None, Option(help="A table of id, date, code and value.")] = None,
    omop: Annotated[Path | None, Option(help="In place of those, a folder of OMOP tables.")] = None,
    surrogate: Named = None,
    covariate: Named = None,
    changing: Named = None,
    review: Annotated[Path | None, Option(help="The reviewers' sheet, with id.")] = None,
    outcome: Annotated[str | None, Option(help="Its columns, as for fit.")] = None,
    codes: Annotated[str | None, Option(help="Such as prevalent=left,none=right.")] = None,
    deaths_known_until: Annotated[str | None, Option(help="A date, or a column.")] = None,
    label_probability: Chances = None,
    baseline_days: Annotated[str, Option(help="BEFORE,AFTER the first visit.")] = "365,0",
    min_age: Annotated[float, Option(help="The least age at the first visit.")] = 0,
    min_years: Annotated[float, Option(help="The least length of a record.")] = 0,
    min_visits: Annotated[int, Option(help="The least number of days with a visit.")] = 0,
    date_format: Annotated[str | None, Option(help="Such as %d/%m/%Y.")] = None,
    placeholder: Annotated[list[str] | None, Option(help="A date or value for none.")] = None,
    min_count: MinCount = None,
) -> None:
    """Reduce long tables to one row a patient, in a file that fit reads."""
    of_changes = out.with_name(f"{out.stem}-changes.csv")
    for path in [out, of_changes] if changing else [out]:
        check_table(path, [x for x in (patients, events, review) if x is not None])
    if (omop is None) == (patients is None) or (patients is None) != (events is None):
        raise dc.DataError("Give either --patients and --events, or --omop.")
    if omop is not None and out.resolve().parent == omop.expanduser().resolve():
        raise dc.DataError(
            "--out is in the folder of OMOP tables, which is an input. Name another."
        )
    signs, values, paths = (
        _named(x, has_concepts=omop is not None) for x in (surrogate, covariate, changing)
    )
    days: Any = [int(x) if x.isdecimal() else x for x in pair(baseline_days, ",", "BEFORE,AFTER")]
    reading: Any = {
        "date_format": date_format,
        "placeholders": list(map(number_or_text, placeholder or [])),
    }
    with working("Reducing"):
        if omop is None:
            warehouse = dc.Warehouse(patients, events, **reading)
        else:
            warehouse = dc.Warehouse.from_omop(omop, **reading)
        result = warehouse.cohort(
            signs, values, review, event(outcome) if outcome else None,
            changes=paths, baseline_days=days, min_age=min_age,
            min_years=min_years, min_visits=min_visits, codes=meanings(codes),
            deaths_known_until=number_or_text(deaths_known_until),
            label_probability=label_probability, min_count=min_count,
        )  # fmt: skip
    table, flags = _for_fit(result, list(signs))
    if label_probability is not None:
        flags += ["--label-probability", label_probability]
    elif "label_probability" in table:
        tell("Warning: the column label_probability is not used without --label-probability.")
    write_csv(table.set_index("id"), out)
    if (changes := result.changes) is not None:
        write_csv(changes.set_index("id"), of_changes)
        flags += ["--changes", str(of_changes)]
    if min_count is not None:
        flags += ["--min-count", str(min_count)]
    attrition = concealed(result.attrition.astype(float), min_count)
    print(result, Page("Attrition", attrition).text(), sep="\n\n")
    if review is not None:
        line = shlex.join(["bayes-dcssl", "fit", str(out), *flags])
        print(printable(f"\nTo fit it:\n{line} --formula ..."))


def _named(texts: list[str] | None, *, has_concepts: bool) -> dict[str, dc.Codes]:
    out = {}
    for text in texts or []:
        name, _, rest = text.partition("=")
        listed, *parts = (x.strip() for x in re.split(f"({'|'.join(_QUALIFIERS)})", rest))
        options: Any = {_QUALIFIERS[k]: x for k, x in zip(parts[::2], parts[1::2], strict=True)}
        kinds = {"at_least": float, "at_most": float, "occurrence": int, "unit": str}
        own = [x.strip() for x in listed.split(",")]
        try:
            options = {k: kinds[k](x) for k, x in options.items()}
        except ValueError:
            own = []
        if not (name and own and all(own)) or name in out or re.search("[<>]", listed):
            raise dc.DataError(f"Cannot read {text!r}. Write {_FORM}, with each name once.")
        out[name] = dc.Codes(
            [int(x) if has_concepts and x.isdecimal() else x for x in own], **options
        )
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
    return table, [word for each in [*flags.items(), *more] for word in each]
