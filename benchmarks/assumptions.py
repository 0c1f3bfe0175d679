"""How often check() flags correct models, crossing hazards and doubtful prevalence."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._cohorts import FORMULA, Cell
from benchmarks._common import markdown, options, publish

WINDOW = ("first_visit", "last_visit")
KINDS = {"any": "", "proportionality": "prop", "left-censored": "left", "r": "choice"}


def paper(seed: int, r: float = 0, fitted: float | None = None, n: int = 1000) -> Any:
    cohort = dc.simulate("paper", n, 0, r, seed=seed, beta=(1, -0.5))
    return dc.fit_npmle(cohort, cohort.formula, r if fitted is None else fitted)


def cell(seed: int, design: Cell) -> Any:
    return dc.fit_npmle(design.draw(seed), FORMULA, design.r)


def ehr(seed: int, missed: float = 0, entry: str | None = None, **design: Any) -> Any:
    """A share of the left-censored may be `missed`, and recorded as having no onset."""
    rng = np.random.default_rng(seed)
    frame = dc.simulate("ehr", n_unlabeled=0, seed=rng, **design).frame
    lost = (frame["onset_status"] == "left") & (rng.random(len(frame)) < missed)
    frame.loc[lost, "onset_age"], frame.loc[lost, "onset_status"] = frame["last_visit"], "right"
    cohort = dc.Cohort(frame, ("onset_age", "onset_status"), window=WINDOW, entry=entry)
    return dc.fit_npmle(cohort, "age + sex + race")


def crossing(seed: int, formula: str = "group + x") -> Any:
    """Weibull shapes of 2.5 and 6 by group."""
    rng, n = np.random.default_rng(seed), 1000
    frame = pd.DataFrame({"group": rng.integers(0, 2, n), "x": rng.normal(size=n)})
    hazard = rng.exponential(size=n) / np.exp(0.3 * frame["x"])
    onset = 70 * hazard ** (1 / np.where(frame["group"], 6, 2.5))
    frame["first_visit"] = rng.uniform(30, 60, n)
    frame["last_visit"] = frame["first_visit"] + rng.uniform(5, 30, n)
    frame = frame.assign(onset=onset.where(onset <= frame["last_visit"]), reviewed=True)
    return dc.fit_npmle(dc.Cohort(frame, "onset", window=WINDOW, labeled="reviewed"), formula)


SCENARIOS = {
    "correct: the paper's design, r = 0": paper,
    "correct: the paper's design, r = 1": partial(paper, r=1),
    "correct: the same with 200 charts": partial(paper, r=1, n=200),
    'correct: `"ehr"`': ehr,
    'correct: `"ehr"` with entry': partial(ehr, entry="first_visit"),
    "correct: log-normal x, weights": partial(
        cell, design=Cell(800, "good", "skewed", weights=True)
    ),
    "correct: rare x, intervals": partial(
        cell, design=Cell(800, "good", "rare", "common", 1, intervals=True)
    ),
    "correct: crossing hazards, with strata": partial(crossing, formula="x + strata(group)"),
    "crossing hazards": crossing,
    "r is 1, fitted as 0": partial(paper, r=1, fitted=0),
    '`"ehr"`, mortality 4 times as high after onset': partial(ehr, mortality=1, mortality_ratio=4),
    '`"ehr"`, 20 times as high': partial(ehr, mortality=1, mortality_ratio=20),
    '`"ehr"`, 4 times as high, 20,000 charts': partial(
        ehr, n_labeled=20_000, mortality=1, mortality_ratio=4
    ),
    '`"ehr"`, half of old onsets missed': partial(ehr, missed=0.5),
    '`"ehr"`, half missed, 5,000 charts': partial(ehr, missed=0.5, n_labeled=5000),
}


def flags(scenario: Any, seed: int) -> list[bool]:
    warnings.simplefilter("ignore")
    flagged = scenario(seed).check().table["flagged"]
    return [flagged[flagged.index.str.startswith(start)].any() for start in KINDS.values()]


def main() -> None:
    args, rows = options(__doc__), []
    count = 4 if args.quick else 100
    for name, scenario in SCENARIOS.items():
        shares = np.mean(Parallel(-1)(delayed(flags)(scenario, s) for s in range(count)), axis=0)
        rows.append(
            {"cohort": name} | {k: f"{100 * x:.1f}" for k, x in zip(KINDS, shares, strict=True)}
        )
    publish("assumptions", markdown(rows), f"{count} cohorts each.", quick=args.quick)


if __name__ == "__main__":
    main()
