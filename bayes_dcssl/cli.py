"""The ``bayes-dcssl`` command."""

import contextlib
import enum
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer
from typer import Argument, Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page, printable
from bayes_dcssl._support._errors import check_level
from bayes_dcssl._support._progress import working
from bayes_dcssl.data._events import Event
from bayes_dcssl.data._table import find
from bayes_dcssl.data.files._read import read_table
from bayes_dcssl.report._demo import ROTTERDAM_FORMULA, rotterdam
from bayes_dcssl.report._export import csv_text, write_csv, write_plot
from bayes_dcssl.results._fit import full_page, setting_of

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_EVENT = "TIME,STATUS or a bare TIME, or LOWER..UPPER for bounds"
Encoding = Annotated[str | None, Option(help="For a file that is not in Unicode, such as cp1252.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, where it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Level = Annotated[float, Option(help="The coverage of the intervals.")]
Seed = Annotated[int, Option(min=0, help="The seed for everything random.")]
R = Annotated[float, Option("--r", help="0 for proportional hazards, 1 for proportional odds.")]
Table = Annotated[Path | None, Option("--out", help="A CSV file. By default, standard output.")]


class Method(enum.StrEnum):
    AUTO = "auto"
    NPMLE = "npmle"
    SSL = "ssl"
    MAP = "map"
    BAYES = "bayes"
    BAYES_SSL = "bayes-ssl"


def main() -> None:
    """Run the command, turning a user's mistake into one message and exit status 1."""
    warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
    try:
        app()
    except (dc.DataError, OSError) as error:
        _tell(f"Error: {error}")
        sys.exit(1)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayes-dcssl {dc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian and semi-supervised risk models for doubly censored health records."""


@app.command()
def fit(
    file: Annotated[Path, Argument(help="CSV, TSV, Parquet, Excel, Stata, SAS or SPSS.")],
    outcome: Annotated[str, Option(help=f"{_EVENT}.")],
    formula: Annotated[str, Option(help="The covariates, such as 'age + sex + (1 | site)'.")],
    surrogate: Annotated[list[str] | None, Option(help=f"{_EVENT}. May be repeated.")] = None,
    window: Annotated[str | None, Option(help="FIRST_VISIT,LAST_VISIT.")] = None,
    labeled: Annotated[str | None, Option(help="The column that marks reviewed charts.")] = None,
    label_probability: Annotated[str | None, Option(help="The column of their chances.")] = None,
    codes: Annotated[str | None, Option(help="Such as 1=right,2=exact.")] = None,
    origin: Annotated[str | None, Option(help="The column of birth dates.")] = None,
    date_format: Annotated[str | None, Option(help="Such as %d/%m/%Y.")] = None,
    auxiliary: Annotated[list[str] | None, Option(help="A column for the learned control.")] = None,
    r: R = 0.0,
    method: Annotated[
        Method, Option(help="auto is ssl with a surrogate, else npmle.")
    ] = Method.AUTO,
    drop_missing: Annotated[bool, Option("--drop-missing", help="Drop incomplete rows.")] = False,
    level: Level = 0.95,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(help="A folder for tables, plots and the fit.")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    correlated: Annotated[bool, Option("--correlated", help="Correlate group effects.")] = False,
    entry: Annotated[str | None, Option(help="The column of times of delayed entry.")] = None,
    death: Annotated[str | None, Option(help="The column of times of death.")] = None,
    checked: Annotated[bool, Option("--check", help="Check a fit that is not Bayesian.")] = False,
) -> None:
    """Fit a model to a cohort in a file, and print its table."""
    if method is Method.AUTO:
        method = Method.SSL if surrogate else Method.NPMLE
    if auxiliary and method not in (Method.SSL, Method.BAYES_SSL):
        raise dc.DataError("--auxiliary is used only by --method ssl and --method bayes-ssl.")
    check_level(level)
    with working("Reading"):
        cohort = dc.read_cohort(
            file,
            outcome=_event(outcome),
            surrogates={text: _event(text) for text in surrogate or []},
            window=window and _pair(window, ",", "--window FIRST_VISIT,LAST_VISIT"),
            codes=codes
            and dict(_pair(x, "=", "--codes 1=right,2=exact") for x in codes.split(",")),
            labeled=labeled,
            label_probability=label_probability,
            origin=origin,
            date_format=date_format,
            entry=entry,
            death=death,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
        )
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    options: dict[str, Any] = {"missing": "drop" if drop_missing else "raise"}
    if auxiliary:
        options["auxiliary"] = auxiliary
    if method in (Method.BAYES, Method.BAYES_SSL):
        options |= {"semi_supervised": method is Method.BAYES_SSL, "seed": seed}
        options["correlated"] = correlated
    elif correlated:
        raise dc.DataError("--correlated is used only by --method bayes and --method bayes-ssl.")
    with working("Fitting"):
        result = getattr(dc, f"fit_{method.removesuffix('-ssl')}")(cohort, formula, r, **options)

    summary, comparison = result.summary(level), dc.compare(result, level=level)
    print(cohort, full_page(result, level).text(), sep="\n\n")
    if method is Method.SSL:
        print(f"\n{Page('Every estimator', comparison).text()}")
    check = result.check(seed=seed) if checked or isinstance(result, dc.BayesFit) else None
    if check is not None:
        print(f"\n{printable(check.verdict)}")
    if out is not None:
        _write_results(out, result, summary, comparison, check)


@app.command()
def predict(
    saved_fit: Annotated[Path, Argument(help="A file from fit --out or fit.save.")],
    file: Annotated[Path, Argument(help="New patients, with the formula's columns.")],
    times: Annotated[str | None, Option(help="Such as 50,60,70.")] = None,
    event_free_at: Annotated[str | None, Option(help="A time, or a column of times.")] = None,
    id_column: Annotated[str | None, Option("--id", help="A column to label the rows.")] = None,
    level: Level = 0.95,
    out: Table = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    within: Annotated[str | None, Option(help="Horizons after --event-free-at, as 1,5.")] = None,
    smooth: Annotated[bool, Option("--smooth", help="Use a smooth baseline.")] = False,
    ignore_death: Annotated[bool, Option("--ignore-death", help="As if nobody died.")] = False,
) -> None:
    """Predict each patient's risk of onset by some times, or within some horizons."""
    if (times is None) == (within is None) or (within and event_free_at is None):
        raise dc.DataError("Give either --times, or --within and --event-free-at.")
    at, horizons = _numbers(times, "--times"), _numbers(within, "--within")
    since: float | str | None = event_free_at
    with contextlib.suppress(ValueError):
        since = None if event_free_at is None else float(event_free_at)
    fitted = dc.load(saved_fit)
    with working("Predicting"):
        needed = setting_of(fitted).encoder.columns
        new = read_table(file, encoding=encoding, decimal=decimal, sheet=sheet, needed=needed)
        if id_column is not None:
            new.index = pd.Index(find(new, id_column))
        risk = fitted.predict_risk(
            new,
            at,
            level,
            event_free_at=since,
            within=horizons,
            smooth=smooth,
            ignore_death=ignore_death,
        )
    _emit(risk.rename_axis(risk.index.name or "row"), out)


@app.command()
def simulate(
    design: Annotated[str, Option(help="paper or ehr.")] = "paper",
    n_labeled: Annotated[int | None, Option(help="Reviewed charts.")] = None,
    n_unlabeled: Annotated[int | None, Option(help="Other patients.")] = None,
    r: R = 0.0,
    r_surrogate: Annotated[float | None, Option(help="The surrogate's r.")] = None,
    seed: Seed = 0,
    out: Table = None,
) -> None:
    """Write a synthetic cohort."""
    cohort = dc.simulate(design, n_labeled, n_unlabeled, r, r_surrogate, seed)
    _emit(cohort.frame.rename_axis("patient"), out)


@app.command()
def demo(
    out: Annotated[Path, Option(help="A folder for the tables and plots.")] = Path("demo-output"),
    seed: Seed = 1,
) -> None:
    """Compare every estimator on a synthetic health-record cohort and on a real one."""
    out.mkdir(parents=True, exist_ok=True)

    def show(name: str, title: str, cohort: Any, formula: str, truth: Any, **more: Any) -> None:
        table = dc.compare(
            dc.fit_ssl(cohort, formula),
            dc.fit_bayes(cohort, formula, seed=seed),
            dc.fit_bayes(cohort, formula, semi_supervised=True, seed=seed),
            **more,
        )
        ax = dc.plot_comparison(table, truth=truth, standardise=True)
        ax.set_title(title, loc="left")
        if truth is not None:
            table["truth"] = truth[table.index.get_level_values("term")].to_numpy()
        write_csv(table, out / f"{name}.csv")
        write_plot(ax, out / f"{name}.png")
        print(
            title, cohort, "", Page(formula, table, [f"Plot: {out / name}.png\n"]).text(), sep="\n"
        )

    cohort = dc.simulate("ehr", seed=seed)
    show("ehr", "Synthetic health-record cohort", cohort, cohort.formula, cohort.truth)
    everything = {"all 2,982 labels": dc.fit_npmle(rotterdam(), ROTTERDAM_FORMULA)}
    title = "Rotterdam breast cancer cohort, 500 labels"
    show("rotterdam", title, rotterdam(500, seed), ROTTERDAM_FORMULA, None, **everything)


def _event(text: str) -> Event:
    if ".." in text:
        return dc.Interval(*_pair(text, "..", "LOWER..UPPER"))
    return _pair(text, ",", "TIME,STATUS") if "," in text else text


def _numbers(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise dc.DataError(f"{option} takes numbers such as 50,60,70, not {text!r}.") from None


def _pair(text: str, separator: str, form: str) -> tuple[str, str]:
    parts = [part.strip() for part in text.split(separator)]
    if len(parts) != 2 or not all(parts):
        raise dc.DataError(f"Cannot read {text!r}. Write it as {form}.")
    return parts[0], parts[1]


def _write_results(
    out: Path, result: Any, summary: pd.DataFrame, comparison: pd.DataFrame, check: Any
) -> None:
    result.save(out / "fit.dcssl")
    write_csv(summary, out / "summary.csv")
    write_csv(comparison, out / "comparison.csv")
    if len(comparison):
        write_plot(dc.plot_comparison(comparison), out / "comparison.png")
    if check is not None:
        write_csv(check.table, out / "check.csv")
        write_plot(check.plot(), out / "check.png")


def _emit(table: pd.DataFrame, out: Path | None) -> None:
    if out is None:
        text = csv_text(table)
        sys.stdout.write(printable(text) if sys.stdout.isatty() else text)
    elif out.suffix.lower() != ".csv":
        raise dc.DataError(f"--out writes CSV, so its name should end in .csv, not {out.name!r}.")
    else:
        write_csv(table, out)


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)
