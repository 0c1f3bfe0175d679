"""Risks with death, delayed entry and strata on the "ehr" design, against their true values."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish
from benchmarks.ehr import PATIENTS

# From when, and until when.
QUESTIONS = [(50, 60), (55, 70), (65, 80)]
FORMULA, STRATIFIED = "age + sex + race", "age + race + strata(sex)"
# The formula, the entry, and the number of cohorts. The first 30 of them also get a posterior.
DESIGNS = {
    "death": (FORMULA, None, 300),
    "death and strata": (STRATIFIED, None, 60),
    "death and entry": (FORMULA, "first_visit", 60),
}


def true_risk(since: float, time: float) -> np.ndarray:
    male, t = (PATIENTS["sex"] == "male").to_numpy(), np.linspace(since, time, 2001)
    eta = -0.05 * (PATIENTS["age"] - 45) + 0.6 * male - 1.2 * (PATIENTS["race"] == "white")
    onset, death = (
        np.outer(np.exp(eta), (t / 78) ** 6),
        np.outer(1 + male / 2, np.exp((t - 90) / 10)),
    )
    event_free, alive = (np.exp(x[:, :1] - x) for x in (onset, death))
    return -np.trapezoid(alive, event_free)


def replicate(formula: str, entry: str | None, seed: int, sample: bool) -> dict[str, Any]:
    """By method: the errors, widths and coverage of each question and patient."""
    warnings.simplefilter("ignore")
    cohort = dc.Cohort(
        dc.simulate("ehr", mortality=1, seed=seed).frame,
        ("onset_age", "onset_status"),
        {"icd": ("icd_age", "icd_status")},
        ("first_visit", "last_visit"),
        entry=entry,
        death="death_age",
    )
    fit, out = dc.fit_ssl(cohort, formula), {}
    fits = {"SL": fit["SL"], "learned": fit}
    if sample:
        sampler = {"chains": 2, "cores": 1, "draws": 500, "seed": seed}
        fits["semi-supervised posterior"] = dc.fit_bayes(
            cohort, formula, 0, "spline", True, **sampler
        )
    truth = np.concatenate([true_risk(*question) for question in QUESTIONS])
    for name, each in fits.items():
        risks = pd.concat([each.predict_risk(PATIENTS, t, event_free_at=s) for s, t in QUESTIONS])
        risk, lower, upper = risks[["risk", "lower", "upper"]].to_numpy().T
        out[name] = [(risk - truth) ** 2, upper - lower, (lower <= truth) & (truth <= upper)]
    return out


def main() -> None:
    args, rows = options(__doc__), []
    for design, (formula, entry, count) in DESIGNS.items():
        seeds = range(2 if args.quick else count)
        runs = Parallel(-1)(delayed(replicate)(formula, entry, s, s < 30) for s in seeds)
        for name in runs[0]:
            own, plain = np.mean([(run[name], run["SL"]) for run in runs if name in run], axis=0)
            figures = {
                "SL's width over this": (plain[1] / own[1], 2),
                "SL's error over this": (np.sqrt(plain[0] / own[0]), 2),
                "coverage": (100 * own[2], 1),
            }
            rows.append(
                {"design": design, "method": name, "cohorts": sum(name in run for run in runs)}
                | {k: joined([x.min(), x.mean(), x.max()], d) for k, (x, d) in figures.items()}
            )
    publish("absolute", markdown(rows), quick=args.quick)


if __name__ == "__main__":
    main()
