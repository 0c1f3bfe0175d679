"""The commands that predict risks and evaluate them."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page
from bayes_dcssl._support._progress import working
from bayes_dcssl.cli._options import (
    Auxiliary,
    Decimal,
    DropMissing,
    Encoding,
    EventFreeAt,
    Level,
    Read,
    Sheet,
    Smooth,
    Table,
    Times,
    Within,
    horizons,
    on_a_cohort,
)
from bayes_dcssl.cli._output import emit
from bayes_dcssl.data._table import find
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.report._export import write_csv, write_plot
from bayes_dcssl.results._coefficients import setting_of
from bayes_dcssl.risk._curves import PLOTS


def predict(
    saved_fit: Annotated[Path, Argument(help="A file from fit --out or fit.save.")],
    file: Annotated[Path, Argument(help="New patients, with the formula's columns.")],
    times: Times = None,
    event_free_at: EventFreeAt = None,
    id_column: Annotated[str | None, Option("--id", help="A column to label the rows.")] = None,
    level: Level = 0.95,
    out: Table = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    within: Within = None,
    smooth: Smooth = False,
    ignore_death: Annotated[bool, Option("--ignore-death", help="As if nobody died.")] = False,
) -> None:
    """Predict each patient's risk of onset by some times, or within some horizons."""
    asked, fitted = horizons(times, within, event_free_at), dc.load(saved_fit)
    with working("Predicting"):
        needed = setting_of(fitted).encoder.columns
        new = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, needed=needed)
        if id_column is not None:
            new.index = pd.Index(find(new, id_column))
        risk = fitted.predict_risk(
            new, level=level, smooth=smooth, ignore_death=ignore_death, **asked
        )
    emit(risk.rename_axis(risk.index.name or "row"), out)


@on_a_cohort
def evaluate(
    read: Read,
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
    smooth: Smooth = False,
    drop_missing: DropMissing = False,
    level: Level = 0.95,
    out: Annotated[Path | None, Option(help="A folder for tables and plots.")] = None,
) -> None:
    """Measure the discrimination and calibration of saved fits, or of columns of risks."""
    asked = horizons(times, within, event_free_at)
    if not (fit or risk):
        raise dc.DataError("Give a model to evaluate: --fit FILE, or --risk COLUMN.")
    models: dict[str, Any] = {str(path): dc.load(path) for path in fit or []}
    cohort = read()
    for text in risk or []:
        models[text] = text.split(",") if "," in text and text not in cohort.frame else text
    with working("Evaluating"):
        result = dc.evaluate(
            cohort,
            models,
            semi_supervised=not supervised,
            auxiliary=auxiliary or (),
            level=level,
            smooth=smooth,
            missing="drop" if drop_missing else "raise",
            **asked,
        )
    differences = result.differences.set_index(["model", "reference", "time", "metric"])
    print(result)
    if len(differences):
        print(f"\n{Page('Differences', differences).text()}")
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
        write_csv(result.table.set_index("model"), out / "evaluation.csv")
        write_csv(differences, out / "differences.csv")
        write_csv(result.population, out / "population.csv")
        times_judged = result.table["time"].unique()
        for time in times_judged:
            suffix = f"-{time:g}" * (len(times_judged) > 1)
            for kind in PLOTS:
                write_plot(result.plot(kind, time=time), out / f"{kind}{suffix}.png")
