"""Default intervals and tests with a heavy tail, a spline of a skewed value, or few clusters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_dcssl as dc
from benchmarks._common import each_seed, joined, markdown, publish, run_parts
from benchmarks.hard import POSTERIOR, posterior

# How x is drawn, and its coefficient.
TAILS = {
    "log-normal": (lambda rng, n: rng.lognormal(0, 1.1, n), 0.2),
    "Pareto, of index 2": (lambda rng, n: rng.pareto(2, n), 0.4),
    "Student's t, 2 df": (lambda rng, n: rng.standard_t(2, n), 0.4),
    "log-normal, protective": (lambda rng, n: rng.lognormal(0, 1.1, n), -0.2),
}
# The numbers of clusters with x = 0 and with x = 1.
CLUSTERS = {"8, half exposed": (4, 4), "8, a quarter exposed": (6, 2)}


def observed(
    frame: pd.DataFrame, onset: np.ndarray, charts: int, rng: np.random.Generator, **roles: Any
) -> dc.Cohort:
    """Records of 5 to 25 years, in which the code misses 15% of the onsets."""
    n = len(frame)
    first = rng.uniform(35, 60, n)
    last, reviewed = first + rng.uniform(5, 25, n), rng.permutation(n) < charts
    true = np.where(rng.random(n) < 0.15, np.inf, onset + rng.exponential(size=n))
    code = np.minimum(true, first + rng.exponential(300, n))
    times = {"onset": np.where(reviewed & (onset <= last), onset, np.nan)}
    times["code"] = np.where(code <= last, code, np.nan)
    frame = frame.assign(first=first, last=last, reviewed=reviewed, **times)
    return dc.Cohort(frame, "onset", {"code": "code"}, ("first", "last"), None, "reviewed", **roles)


def heavy_tail(seed: int, tail: str, charts: int = 250, beta: float | None = None) -> dc.Cohort:
    """Among 4,000 patients, x has a heavy tail, and z is normal and has no effect."""
    rng, (draw, usual) = np.random.default_rng(seed), TAILS[tail]
    frame = pd.DataFrame({"x": draw(rng, 4_000), "z": rng.normal(size=4_000)})
    eta = (usual if beta is None else beta) * frame["x"].to_numpy()
    return observed(frame, 75 * rng.weibull(4, 4_000) * np.exp(-eta.clip(-80, 80) / 4), charts, rng)


def in_clusters(seed: int, design: str) -> dc.Cohort:
    """400 charts of 4,000. Clusters share x and more, z is their own, and β is 0.5 for both."""
    rng, exposed = np.random.default_rng(seed), np.repeat([0.0, 1.0], CLUSTERS[design])
    cluster = np.arange(4_000) % len(exposed)
    frame = pd.DataFrame({"x": exposed[cluster], "z": rng.normal(size=4_000), "site": cluster})
    score = 0.3 * rng.normal(size=len(exposed))[cluster] + 0.91**0.5 * rng.normal(size=4_000)
    level = -special.log_ndtr(score) * np.exp(-0.5 * (frame["x"] + frame["z"]).to_numpy())
    return observed(frame, 80 * level**0.25, 400, rng, cluster="site")


def judged(fits: dict[str, dc.Fit], truth: list[float]) -> list[dict]:
    tables = {name: fit.summary().assign(truth=truth) for name, fit in fits.items()}
    return [
        {"method": name, "term": term, "error": x.estimate - x.truth}
        | {"covered": x.lower <= x.truth <= x.upper}
        for name, table in tables.items()
        for term, x in table.iterrows()
    ]


def of_tail(seed: int, tail: str, sampled: bool) -> list[dict]:
    cohort = heavy_tail(seed, tail)
    fit = dc.fit_ssl(cohort, "x + z")
    fits = {name: fit[name] for name in ("SL", "learned")}
    fits |= {POSTERIOR: posterior(cohort, "x + z", seed)} if sampled else {}
    return judged(fits, [TAILS[tail][1], 0.0])


def of_clusters(seed: int, design: str) -> list[dict]:
    fit = dc.fit_ssl(in_clusters(seed, design), "x + z")
    return judged({"SL": fit["SL"], "learned": fit}, [0.5, 0.5])


def of_spline(seed: int, tail: str) -> list[dict]:
    fit = dc.fit_ssl(heavy_tail(seed, tail, 400, 0.0), "cr(x, df=4)")
    return [{name: fit[name].anova()["p_value"].iloc[0] < 0.05 for name in ("SL", "learned")}]


def summarised(design: str, runs: pd.DataFrame) -> list[dict]:
    squared = runs.assign(squared=runs["error"] ** 2)
    means = squared.groupby(["method", "term"], sort=False).mean()
    return [
        {
            "design": design,
            "method": name,
            "bias": joined(means.loc[name, "error"], 3),
            "squared error over SL's": joined(
                means.loc[name, "squared"] / means.loc["SL", "squared"], 2
            ),
            "coverage": joined(100 * means.loc[name, "covered"], 1),
            "cohorts": f"{np.sum(runs['method'] == name) // 2:,}",
        }
        for name in runs["method"].unique()
    ]


def tails(quick: bool) -> None:
    rows = []
    for tail in TAILS:
        is_main = tail == "log-normal"
        count = 4 if quick else 1_000 if is_main else 400
        rows += summarised(tail, each_seed(of_tail, count, tail, is_main))
    publish("tails", markdown(rows), quick=quick)


def clusters(quick: bool) -> None:
    runs = {name: each_seed(of_clusters, 4 if quick else 1_000, name) for name in CLUSTERS}
    rows = [row for name, own in runs.items() for row in summarised(name, own)]
    publish("few-clusters", markdown(rows), quick=quick)


def splines(quick: bool) -> None:
    sizes = 100 * each_seed(of_spline, 4 if quick else 1_000, "log-normal").mean()
    text = f"The charts alone reject in {sizes['SL']:.1f}%, and the learned estimator in "
    publish("spline-size", f"{text}{sizes['learned']:.1f}%.", quick=quick)


if __name__ == "__main__":
    run_parts(__doc__, tails, clusters, splines)
