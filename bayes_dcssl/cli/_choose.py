"""The command that chooses charts."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

import bayes_dcssl as dc
from bayes_dcssl._support._export import write_csv
from bayes_dcssl._support._progress import working
from bayes_dcssl.cli._options import Auxiliary, Formula, Missing, R, Seed, Source, on_a_cohort
from bayes_dcssl.cli._output import Folder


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
    folder = Folder(out, "plan.csv", "(for_reviewers|precision).csv")
    with working("Choosing"):
        plan = dc.choose_charts(
            cohort, formula, n, r, seed=seed, terms=term or None, auxiliary=auxiliary or (),
            missing=missing,
        )  # fmt: skip
    folder.prepare(source.files)
    with folder.replacing() as draft:
        for name, table in {"plan": plan, "for_reviewers": plan.for_reviewers}.items():
            write_csv(table.rename_axis(table.index.name or "row"), draft / f"{name}.csv")
        write_csv(plan.precision, draft / "precision.csv")
    print(plan)
