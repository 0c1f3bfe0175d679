"""The command that fits a model."""

import enum
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page, printable, text_of
from bayes_dcssl._support._errors import check_level
from bayes_dcssl._support._export import write_csv, write_plot
from bayes_dcssl._support._progress import working
from bayes_dcssl._support._suppression import concealed
from bayes_dcssl.cli._options import (
    Auxiliary,
    Formula,
    Level,
    Missing,
    R,
    Seed,
    Source,
    on_a_cohort,
)
from bayes_dcssl.cli._output import Folder
from bayes_dcssl.data._cohort import records_of
from bayes_dcssl.results._coefficients import model_of

_RESULTS = (
    r"(summary|table|anova|comparison|transitions|agreement|check)\.csv"
    r"|(comparison|forest|incidence|check)\.png"
)
_METHODS = (
    "npmle, ssl, map, bayes or bayes-ssl. auto is ssl with a surrogate, else npmle. To predict, "
    "risk. For the chances of being well, ill or dead, and mortality after onset, illness-death, "
    "which may end in -mle, -ssl, -bayes or -bayes-ssl."
)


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
    coded = bool(records_of(cohort).surrogates)
    if method is Method.AUTO:
        method = Method.SSL if coded else Method.NPMLE
    elif method is Method.ILLNESS_DEATH:
        method = Method.ILLNESS_DEATH_SSL if coded else Method.ILLNESS_DEATH_MLE
    if auxiliary and not method.endswith(("ssl", "risk")):
        raise dc.DataError("--auxiliary is used only by --method risk, ssl and those that end so.")
    if folder := out and Folder(out, "fit.dcssl", _RESULTS):
        folder.prepare(source.files)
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
                _write_results(draft, result, level, check)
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


def _write_results(out: Path, result: dc.Fit, level: float, check: Any) -> None:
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
