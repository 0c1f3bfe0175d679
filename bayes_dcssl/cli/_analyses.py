"""The commands that fit a model, compare arms, predict and evaluate risks, and choose charts."""

import enum
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page, printable, text_of, working
from bayes_dcssl._support._errors import check_choice, check_level
from bayes_dcssl._support._files import write_csv, write_plot
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.cli._options import (
    Auxiliary,
    Catalog,
    DateFormats,
    Decimal,
    Encoding,
    EventFreeAt,
    Folder,
    Formula,
    Id,
    Level,
    Missing,
    Origin,
    Placeholders,
    R,
    Seed,
    Sheet,
    Smooth,
    Source,
    Table,
    Times,
    Within,
    check_table,
    date_formats,
    emit,
    horizons,
    numbers_in,
    on_a_cohort,
    placeholders,
)
from bayes_dcssl.data._clock import Dating
from bayes_dcssl.data._cohort import records_of, with_records
from bayes_dcssl.data._covariates import categories
from bayes_dcssl.data._table import find, find_id
from bayes_dcssl.evaluation._evaluation import PLOTS
from bayes_dcssl.io._read import read_table
from bayes_dcssl.io._text import Request
from bayes_dcssl.prediction._horizons import read_starts
from bayes_dcssl.report._format import key
from bayes_dcssl.results._coefficients import model_of

_OF_FIT = (
    r"(summary|table|anova|comparison|transitions|agreement|check)\.csv"
    r"|(comparison|forest|incidence|check)\.png"
)
_OF_EFFECT = r"balance\.csv|(risk|overlap|balance)\.png"
_METHODS = (
    "npmle, ssl, map, bayes or bayes-ssl. auto is ssl with a surrogate, else npmle. To predict, "
    "risk. For the chances of being well, ill or dead, and mortality after onset, illness-death, "
    "which may end in -mle, -ssl, -bayes or -bayes-ssl."
)

_OF_EVALUATION = (
    r"(differences|population|calibration_error|thresholds)\.csv"
    rf"|({'|'.join(PLOTS)})(-[-+e.\d]+)?\.png"
)


# --- The command that fits a model.


class Method(enum.StrEnum):
    """The values of ``--method``."""

    AUTO = "auto"
    NPMLE = "npmle"
    SSL = "ssl"
    RISK = "risk"
    MAP = "map"
    BAYES = "bayes"
    BAYES_SSL = "bayes-ssl"
    ILLNESS_DEATH = "illness-death"
    ILLNESS_DEATH_MLE = "illness-death-mle"
    ILLNESS_DEATH_SSL = "illness-death-ssl"
    ILLNESS_DEATH_BAYES = "illness-death-bayes"
    ILLNESS_DEATH_BAYES_SSL = "illness-death-bayes-ssl"


@on_a_cohort
def fit(
    source: Source,
    formula: Formula,
    auxiliary: Auxiliary = None,
    r: R = 0.0,
    method: Annotated[Method, Option(metavar="NAME", help=_METHODS)] = Method.AUTO,
    level: Level = 0.95,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="A folder for tables, plots and the fit.")] = None,
    correlated: Annotated[bool, Option("--correlated", help="Correlate group effects.")] = False,
    checked: Annotated[bool, Option("--check", help="Check a fit that is not Bayesian.")] = False,
    missing: Missing = "raise",
) -> None:
    """Fit a model to a cohort in a file, and print its table."""
    check_level(level)
    cohort = source.read()
    coded = records_of(cohort).has_codes
    if method is Method.AUTO:
        method = Method.SSL if coded else Method.NPMLE
    elif method is Method.ILLNESS_DEATH:
        method = Method.ILLNESS_DEATH_SSL if coded else Method.ILLNESS_DEATH_MLE
    if auxiliary and not method.endswith(("ssl", "risk")):
        raise dc.DataError("--auxiliary is used only by --method risk, ssl and those that end so.")
    if folder := out and Folder(out, "fit.dcssl", _OF_FIT, source.files):
        folder.prepare()
    options: dict[str, Any] = {"missing": missing}
    if auxiliary:
        options["auxiliary"] = auxiliary
    if method is Method.RISK:
        options["seed"] = seed
    if sampled := "bayes" in method:
        options |= {"seed": seed, "correlated": correlated}
    elif correlated:
        raise dc.DataError("--correlated is used only by --method bayes and the other posteriors.")
    with working("Fitting"):
        result = _fitted(cohort, formula, method, r, options)

    check = result.check(seed=seed) if checked or sampled else None
    try:
        if folder:
            with folder.replacing() as draft:
                _write_fit(draft, result, level, check)
    finally:  # a full disk should not cost the table too
        print(cohort, text_of(result, level=level), sep="\n\n")
    in_words = model_of(result).summary.in_words
    if method is Method.SSL:
        estimators = in_words(dc.compare(result, level=level, ratios=True))
        print(f"\n{Page('Every estimator', estimators).text()}")
    if isinstance(result, dc.IllnessDeathFit) and len(result.coef):
        transitions = in_words(result.transitions)
        print(f"\n{Page('Every transition, with 95% intervals', transitions).text()}")
    if check is not None:
        print(f"\n{printable(check.verdict)}")


def _fitted(cohort: dc.Cohort, formula: str, method: Method, r: float, options: Any) -> Any:
    if (own := method.removeprefix(f"{Method.ILLNESS_DEATH}-")) != method:
        if r:
            raise dc.DataError("The illness-death model has proportional hazards. Leave out --r.")
        return dc.fit_illness_death(cohort, formula, method=own, **options)
    if method is Method.BAYES_SSL:
        return dc.fit_bayes(cohort, formula, r, semi_supervised=True, **options)
    return getattr(dc, f"fit_{method}")(cohort, formula, r, **options)


def _write_fit(out: Path, result: dc.Fit, level: float, check: Any) -> None:
    result.save(out / "fit.dcssl")
    write_csv(result.summary(level), out / "summary.csv")
    write_csv(concealed(result.table(level)), out / "table.csv")
    write_csv(result.anova(), out / "anova.csv")
    write_csv(dc.compare(result, level=level), out / "comparison.csv")
    if isinstance(result, dc.IllnessDeathFit):
        write_csv(result.transitions, out / "transitions.csv")
    if isinstance(result, dc.RiskFit):
        with suppress(dc.DataError):  # it had no codes to borrow from
            write_csv(result.agreement, out / "agreement.csv")
    if len(result.coef):
        comparison = dc.compare(result, level=level, ratios=True)
        write_plot(dc.plot_comparison(comparison), out / "comparison.png")
        write_plot(result.plot(level), out / "forest.png")
    else:
        with suppress(dc.DataError):  # it has groups, or strata too many or too small to draw
            write_plot(result.plot_incidence(level), out / "incidence.png")
    if check is not None:
        write_csv(concealed(check.table), out / "check.csv")
        write_plot(check.plot(), out / "check.png")


# --- The command that compares the arms of a treatment.


@on_a_cohort
def effect(
    source: Source,
    treatment: Annotated[str, Option(help="The column of arms.")],
    reference: Annotated[str, Option(help="The arm with which the others are compared.")],
    confounders: Annotated[str, Option(help="Such as 'age + sex + renal'.")],
    times: Annotated[str, Option(help="Such as 1,5.")],
    target: Annotated[str, Option(help="everyone, treated or overlap.")] = "everyone",
    auxiliary: Auxiliary = None,
    missing: Missing = "raise",
    level: Level = 0.95,
    out: Annotated[Path | None, Option(help="A folder for tables and plots.")] = None,
) -> None:
    """Compare the risks of a treatment's arms, in a cohort of its new users."""
    at, cohort = numbers_in(times, "--times") or [], source.read()
    records = records_of(cohort)
    column = find(records.frame, treatment)
    levels = categories(column).categories
    check_choice("--reference", reference, names := [key(x) for x in levels])
    arms = categories(column).reorder_categories(
        levels[np.argsort(np.array(names) != reference, kind="stable")]
    )
    frame = records.frame.assign(**{str(column.name): arms})
    cohort = with_records(cohort, replace(records, frame=frame))
    if folder := out and Folder(out, "effect.csv", _OF_EFFECT, source.files):
        folder.prepare()
    with working("Comparing"):
        result = dc.treatment_effect(
            cohort, treatment, confounders, at,
            target=target, level=level, auxiliary=auxiliary or (), missing=missing,
        )  # fmt: skip
    print(cohort, result, Page("Balance", result.balance).text(), sep="\n\n")
    if folder:
        with folder.replacing() as draft:
            write_csv(result.table.set_index("quantity"), draft / "effect.csv")
            write_csv(result.balance, draft / "balance.csv")
            for kind in ["risk", "overlap", *["balance"] * bool(len(result.balance))]:
                write_plot(result.plot(kind), draft / f"{kind}.png")


# --- The commands that predict risks and evaluate them.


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
    if folder := out and Folder(
        out, "evaluation.csv", _OF_EVALUATION, [*source.files, *(fit or [])]
    ):
        folder.prepare()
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
                _write_evaluation(draft, result, tables)
    finally:
        print(result)
    for name, table in tables.items():
        if len(table):
            print(f"\n{Page(name.capitalize(), table).text()}")


def _write_evaluation(out: Path, result: dc.Evaluation, tables: dict[str, pd.DataFrame]) -> None:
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


# --- The command that chooses charts.


@partial(on_a_cohort, reviewed=False)
def choose(
    source: Source,
    formula: Formula,
    n: Annotated[int, Option("--n", help="The number of further charts.")],
    out: Annotated[Path, Option(help="A folder for the plan and the reviewers' list.")],
    term: Annotated[list[str] | None, Option(help="A term to aim at. May be repeated.")] = None,
    auxiliary: Auxiliary = None,
    r: R = 0.0,
    missing: Missing = "raise",
    seed: Seed = 0,
) -> None:
    """Choose the charts to review next, with known probabilities."""
    if (out / "plan.csv").exists():
        raise dc.DataError(
            f"{out / 'plan.csv'} exists, and its probabilities may be the only record of an "
            "earlier wave. Give each wave a folder of its own."
        )
    cohort = source.read()
    folder = Folder(out, "plan.csv", "(for_reviewers|precision).csv", source.files)
    with working("Choosing"):
        plan = dc.choose_charts(
            cohort, formula, n, r, seed=seed, terms=term or None, auxiliary=auxiliary or (),
            missing=missing,
        )  # fmt: skip
    folder.prepare()
    with folder.replacing() as draft:
        for name, table in {"plan": plan, "for_reviewers": plan.for_reviewers}.items():
            write_csv(table.rename_axis(table.index.name or "row"), draft / f"{name}.csv")
        write_csv(plan.precision, draft / "precision.csv")
    print(plan)
