"""The commands that need no data: a synthetic cohort, and a demonstration."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import bayes_dcssl as dc
from bayes_dcssl._support._display import Page
from bayes_dcssl._support._export import write_csv, write_plot
from bayes_dcssl.cli._options import R, Seed, Table
from bayes_dcssl.cli._output import check_table, emit
from bayes_dcssl.report._demo import nafld, rotterdam


def simulate(
    design: Annotated[str, Option(help="paper, ehr or warehouse.")] = "paper",
    n_labeled: Annotated[int | None, Option(help="Reviewed charts.")] = None,
    n_unlabeled: Annotated[int | None, Option(help="Other patients.")] = None,
    r: R = 0.0,
    r_surrogate: Annotated[float | None, Option(help="The surrogate's r.")] = None,
    seed: Seed = 0,
    out: Table = None,
) -> None:
    """Write a synthetic cohort."""
    check_table(out)
    cohort = dc.simulate(design, n_labeled, n_unlabeled, r, r_surrogate, seed)
    emit(cohort.frame.rename_axis("patient"), out)


def demo(
    out: Annotated[Path, Option(help="A folder for the tables and plots.")] = Path("demo-output"),
    seed: Seed = 1,
) -> None:
    """Compare every estimator on a synthetic health-record cohort and on two real ones."""
    out.mkdir(parents=True, exist_ok=True)

    def show(name: str, title: str, cohort: Any, formula: str, truth: Any, **more: Any) -> None:
        fits = [
            dc.fit_ssl(cohort, formula),
            dc.fit_bayes(cohort, formula, seed=seed),
            dc.fit_bayes(cohort, formula, semi_supervised=True, seed=seed),
        ]
        ax = dc.plot_comparison(dc.compare(*fits, ratios=True, **more), truth=truth)
        ax.set_title(title, loc="left")
        table = dc.compare(*fits, **more)
        if truth is not None:
            table["truth"] = truth[table.index.get_level_values("term")].to_numpy()
        write_csv(table, out / f"{name}.csv")
        write_plot(ax, out / f"{name}.png")
        print(
            title, cohort, "", Page(formula, table, [f"Plot: {out / name}.png\n"]).text(), sep="\n"
        )

    cohort = dc.simulate("ehr", seed=seed)
    by_decade = (cohort.truth * [10, 1, 1]).rename({"age": "I(age / 10)"})
    show("ehr", "Synthetic health-record cohort", cohort, "I(age / 10) + sex + race", by_decade)
    for name, title, example, n in [
        ("nafld", "Hypertension in the NAFLD cohort", nafld(), 600),
        ("rotterdam", "Rotterdam breast cancer cohort", rotterdam(), 500),
    ]:
        everything = {"all labels": dc.fit_npmle(example.cohort(), example.formula)}
        title = f"{title}, with all but {n} labels masked"
        show(name, title, example.masked(n, seed), example.formula, None, **everything)
