"""The commands that predict risks and evaluate them."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page
from bayes_dcssl._support._export import write_csv, write_plot
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.cli._options import (
    Auxiliary,
    Catalog,
    DateFormats,
    Decimal,
    Encoding,
    EventFreeAt,
    Id,
    Level,
    Origin,
    Placeholders,
    Sheet,
    Smooth,
    Source,
    Table,
    Times,
    Within,
    date_formats,
    horizons,
    numbers_in,
    on_a_cohort,
    placeholders,
)
from bayes_dcssl.cli._output import Folder, check_table, emit
from bayes_dcssl.data._table import find_id
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.data.files._request import Request
from bayes_dcssl.data.times._clock import Dating
from bayes_dcssl.evaluation._plots import PLOTS
from bayes_dcssl.prediction._horizons import read_starts
from bayes_dcssl.results._coefficients import model_of

_RESULTS = (
    r"(differences|population|calibration_error|thresholds)\.csv"
    rf"|({'|'.join(PLOTS)})(-[-+e.\d]+)?\.png"
)


def predict(
    saved_fit: Annotated[Path, Argument(help="A file from fit --out or fit.save.")],
    file: Annotated[Path, Argument(help="New patients, with the formula's columns.")],
    times: Times = None,
    event_free_at: EventFreeAt = None,
    id_column: Id = None,
    level: Level = 0.95,
    out: Table = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    within: Within = None,
    smooth: Smooth = True,
    ignore_death: Annotated[bool, Option("--ignore-death", help="As if nobody died.")] = False,
    origin: Origin = None,
    date_format: DateFormats = None,
    placeholder: Placeholders = None,
    catalog: Catalog = None,
) -> None:
    """Predict each patient's risk of onset by some times, or within some horizons."""
    check_table(out, [saved_fit, file])
    asked = horizons(times, within, event_free_at) | {"smooth": smooth}
    fitted = dc.load(saved_fit)
    summary = model_of(fitted).summary
    start = asked["event_free_at"]
    with working("Predicting"):
        request = Request(summary.encoder.columns, id_column)
        new = read_table(
            file, request, encoding=encoding, decimal=decimal, sheet=sheet, catalog=catalog
        )
        if id_column is not None:
            new.index = pd.Index(find_id(new, id_column))
        if isinstance(start, str) and (origin or date_format or placeholder):
            own = summary.dating
            forms = date_formats(date_format) or own.date_format
            dating = Dating(origin or own.origin, forms, own.resolution)
            asked["event_free_at"] = f"{start} as a time"
            new[asked["event_free_at"]] = read_starts(
                new, start, summary.in_years, dating, placeholders(placeholder)
            )
        risk = fitted.predict_risk(new, level=level, ignore_death=ignore_death, **asked)
    emit(risk.rename_axis(risk.index.name or "row"), out)


@on_a_cohort
def evaluate(
    source: Source,
    fit: Annotated[list[Path] | None, Option(help="A saved fit. May be repeated.")] = None,
    risk: Annotated[
        list[str] | None,
        Option(help="A column of risks, or A,B for two horizons. May be repeated."),
    ] = None,
    times: Times = None,
    within: Within = None,
    event_free_at: EventFreeAt = None,
    supervised: Annotated[bool, Option("--supervised", help="Use the charts alone.")] = False,
    auxiliary: Auxiliary = None,
    smooth: Smooth = True,
    drop_missing: Annotated[bool, Option("--drop-missing", help="Drop incomplete rows.")] = False,
    level: Level = 0.95,
    out: Annotated[Path | None, Option(help="A folder for tables and plots.")] = None,
    by: Annotated[str | None, Option(help="A column of subgroups.")] = None,
    thresholds: Annotated[str | None, Option(help="Risks from which to treat, as 0.1,0.2.")] = None,
) -> None:
    """Measure the discrimination and calibration of saved fits, or of columns of risks."""
    asked: dict[str, Any] = horizons(times, within, event_free_at) | {"smooth": smooth}
    if not (fit or risk):
        raise dc.DataError("Give a model to evaluate: --fit FILE, or --risk COLUMN.")
    models: dict[str, Any] = {str(path): dc.load(path) for path in fit or []}
    cohort = source.read()
    if folder := out and Folder(out, "evaluation.csv", _RESULTS):
        folder.prepare(source.files)
    for text in risk or []:
        models[text] = text.split(",") if "," in text and text not in cohort.frame else text
    with working("Evaluating"):
        result = dc.evaluate(
            cohort,
            models,
            semi_supervised=not supervised,
            auxiliary=auxiliary or (),
            level=level,
            missing="drop" if drop_missing else "raise",
            by=by,
            **asked,
        )
    tables = {"differences": result.differences}
    if cuts := numbers_in(thresholds, "--thresholds"):
        tables["thresholds"] = result.at_thresholds(cuts)
    tables = {k: x.set_index(list(x.loc[:, :"metric"].columns)) for k, x in tables.items()}
    try:
        if folder:
            with folder.replacing() as draft:
                _write_results(draft, result, tables)
    finally:
        print(result)
    for name, table in tables.items():
        if len(table):
            print(f"\n{Page(name.capitalize(), table).text()}")


def _write_results(out: Path, result: dc.Evaluation, tables: dict[str, pd.DataFrame]) -> None:
    write_csv(result.table.set_index("model"), out / "evaluation.csv")
    write_csv(result.calibration_error.set_index("model"), out / "calibration_error.csv")
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    write_csv(concealed(result.population), out / "population.csv")
    times = result.table["time"].unique()
    for time in times:
        suffix = f"-{time:g}" * (len(times) > 1)
        for kind in PLOTS:
            write_plot(result.plot(kind, time=time), out / f"{kind}{suffix}.png")
