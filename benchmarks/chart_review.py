"""Charts that are not drawn at random, and planning how many to review."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, publish, run_parts

COLUMNS = (("onset_age", "onset_status"), {"icd": ("icd_age", "icd_status")})
WINDOW = ("first_visit", "last_visit")
FORMULA = "age + sex + race"


def oversampled(seed: int) -> pd.DataFrame:
    """30,000 patients, of whom those with a code are reviewed at five times the rate."""
    rng = np.random.default_rng(seed)
    frame = dc.simulate("ehr", 30_000, 0, seed=rng).frame
    frame["chance"] = np.where(frame["icd_status"] == "right", 0.03, 0.15)
    frame.loc[rng.random(len(frame)) > frame["chance"], list(COLUMNS[0])] = np.nan
    return frame


def with_and_without(frame: pd.DataFrame) -> dict[str, Any]:
    """The fit without chances, or if that is refused, as it should be, the two ways on."""
    with suppress(dc.DataError):
        return {"unweighted": dc.fit_ssl(dc.Cohort(frame, *COLUMNS, WINDOW), FORMULA)}
    tables = {"chance": frame, "estimate": frame.drop(columns="chance")}
    cohorts = (dc.Cohort(x, *COLUMNS, WINDOW, label_probability=k) for k, x in tables.items())
    fits = (dc.fit_ssl(cohort, FORMULA) for cohort in cohorts)
    return {
        f"{name}, chances {label}": fit[name]
        for label, fit in zip(("given", "estimated"), fits, strict=True)
        for name in ("SL", "learned")
    }


def weighting(quick: bool) -> None:
    replications = 4 if quick else 200
    truth = dc.simulate("ehr", 1000, 0, seed=0).truth
    study = dc.run_study(oversampled, with_and_without, replications, truth=truth, n_jobs=-1)
    rows = [
        {
            "estimator": method,
            "bias, in its own SEs": joined(each["bias"] / each["se"], 2),
            "SE": joined(each["se"], 4),
            "coverage": joined(each["cp"], 1),
        }
        for method, each in study.summary().groupby("method", sort=False)
    ]
    passed = len(study.estimates.query("method == 'unweighted'")) // len(truth)
    note = (
        f"{replications:,} replications, {len(study.failures)} failed. Without chances, the fit "
        f"was refused in {replications - passed:,}."
    )
    publish("weights", markdown(rows), note, quick=quick)


def planning(quick: bool) -> None:
    replications = 4 if quick else 1000
    total, pilot, target = 6000, 400, 0.035
    fits = [
        dc.fit_ssl(dc.simulate("paper", pilot, total - pilot, seed=seed), "z1 + z2")
        for seed in range(max(2, replications // 10))
    ]
    worth = round(np.mean([fit.charts_worth()["z1"] for fit in fits]))
    more = round(np.mean([fit.charts_needed(target)["z1"] for fit in fits])) - pilot

    def spread(n: int, method: str) -> str:
        design = partial(dc.simulate, "paper", n, total - n)
        fit = partial(dc.fit_ssl if method == "learned" else dc.fit_npmle, formula="z1 + z2")
        row = dc.run_study(design, fit, replications, seed=n, n_jobs=-1).summary().loc[method, "z1"]
        return f"{row['se']:.4f} ± {row['se_mcse']:.4f}"

    rows = {
        f"semi-supervised, {pilot} charts": spread(pilot, "learned"),
        f"supervised, the {worth} charts that `charts_worth` says it equals": spread(
            worth, "NPMLE"
        ),
        f"semi-supervised, with the {more} more that `charts_needed({target})` asks for": spread(
            pilot + more, "learned"
        ),
    }
    table = markdown([{"fit": k, "empirical SD of β₁": v} for k, v in rows.items()])
    publish("planning", table, f"{replications:,} replications each.", quick=quick)


if __name__ == "__main__":
    run_parts(__doc__, weighting, planning)
