"""What the codes add to models that users write: a cure, a changing effect, a curve and areas."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import bayes_dcssl as dc
from benchmarks._common import each_seed, hardware, markdown, publish, run_parts
from models import areas, changing_effect, cure_fraction

CHARTS, PATIENTS = 400, 4_000
SAMPLER = {"chains": 2, "cores": 1, "draws": 300, "tune": 250, "target_accept": 0.85}
NEIGHBOURS = areas.lattice(3, 4)
AREAS = [f"A{k:02}" for k in range(len(NEIGHBOURS))]
TIMES = np.array([2.0, 5.0, 9.0])
NEW = pd.DataFrame({"x": [-1.2, -0.4, 0.4, 1.2], "drug": [0, 1, 0, 1], "site": AREAS[::3]})


class Design(NamedTuple):
    """A model, and its truth: H at some times of some patients, and the rows of its summary."""

    formula: str
    options: dict[str, Any]
    hazard: Callable[[Any, pd.DataFrame], np.ndarray]
    truth: dict[str, float]


def weibull(t: Any) -> Any:
    return (t / 20) ** 1.3


def cure(rng: np.random.Generator) -> Design:
    def hazard(t: Any, rows: pd.DataFrame) -> Any:
        susceptible = special.expit(-0.8 + 0.6 * rows["x"] + 0.7 * rows["drug"])
        return -np.log1p(susceptible * np.expm1(-((t / 3) ** 1.5) * np.exp(0.3 * rows["x"])))

    truth = {"on_odds[x]": 0.6, "on_odds[drug]": 0.7, "on_timing[x]": 0.3, "on_timing[drug]": 0}
    own = partial(cure_fraction.cumulative_hazard, typical_time=4)
    return Design("x + drug", {"cumulative_hazard": own}, hazard, truth | {"shape": 1.5})


def changing(rng: np.random.Generator) -> Design:
    def hazard(t: Any, rows: pd.DataFrame) -> Any:
        early = weibull(np.minimum(t, 4))
        return np.exp(0.4 * rows["x"]) * (early * np.exp(0.9 * rows["drug"]) + weibull(t) - early)

    own = partial(changing_effect.cumulative_hazard, term="drug", cuts=[4])
    truth = {"x": 0.4, "effect[4]": 0.9, "effect[inf]": 0}
    return Design("x + drug", {"cumulative_hazard": own}, hazard, truth)


def gaussian_process(data: dc.bayes.PredictorData) -> Any:
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length", 0.3, 0.4))
    x = np.r_[-2, 2, data.encode("x")[:, 0]][:, None]
    curve = pm.gp.HSGP(m=[10], c=1.8, cov_func=kernel).prior("curve", X=x)[2:]
    return curve + data.covariates @ pm.Normal("beta", 0, 1.5 / data.scale, dims="term")


def curve(rng: np.random.Generator) -> Design:
    def hazard(t: Any, rows: pd.DataFrame) -> Any:
        return weibull(t) * np.exp(0.8 * np.sin(1.5 * rows["x"]) + 0.5 * rows["drug"])

    return Design("drug", {"predictor": gaussian_process}, hazard, {"drug": 0.5})


def icar(data: dc.bayes.PredictorData) -> Any:
    effect = pm.HalfNormal("sd") * pm.ICAR("smooth", W=NEIGHBOURS, zero_sum_stdev=0.01, dims="site")
    effect = pm.Deterministic("effect", effect - effect.mean(), dims="site")
    beta = pm.Normal("beta", 0, 1.5 / data.scale, dims="term")
    return data.covariates @ beta + effect[data.groups["site"]]


def spatial(rng: np.random.Generator) -> Design:
    covariance = np.linalg.pinv(np.diag(NEIGHBOURS.sum(axis=1)) - NEIGHBOURS)
    effects = pd.Series(0.8 * rng.multivariate_normal(np.zeros(len(AREAS)), covariance), AREAS)

    def hazard(t: Any, rows: pd.DataFrame) -> Any:
        return weibull(t) * np.exp(0.4 * rows["x"] + 0.5 * rows["drug"] + rows["site"].map(effects))

    truth = {"x": 0.4, "drug": 0.5, "sd": 0.8} | effects.rename("effect[{}]".format).to_dict()
    return Design("x + drug + (1 | site)", {"predictor": icar}, hazard, truth)


DESIGNS = {"cure": cure, "changing effect": changing, "HSGP": curve, "ICAR": spatial}


def cohort_of(
    design: Design, rng: np.random.Generator, useless: bool, charts: int, n: int
) -> dc.Cohort:
    """The usual code misses a tenth of the onsets, comes late, and is false in 1 of 300 years."""
    x, drug, site = rng.uniform(-2, 2, n), rng.integers(2, size=n), rng.choice(AREAS, n)
    rows = pd.DataFrame({"x": x, "drug": drug, "site": site})
    first = rng.uniform(0, 1.5, n)
    last = first + rng.uniform(2, 14, n)
    sought, low, onset = rng.exponential(size=n), np.zeros(n), np.full(n, 100.0)
    for _ in range(40):
        middle = (low + onset) / 2
        reached = design.hazard(middle, rows) >= sought
        low, onset = np.where(reached, low, middle), np.where(reached, middle, onset)
    code = np.where(rng.random(n) < 0.9, np.maximum(onset, first) + rng.exponential(0.5, n), np.inf)
    code = np.minimum(code, first + rng.exponential(300, n))
    if useless:
        code = first + rng.exponential(20, n)
    read = np.arange(n) < charts
    rows = rows.assign(first=first, last=last, read=read, code=np.where(code <= last, code, np.nan))
    rows["onset"] = np.where(read & (onset <= last), onset, np.nan)
    return dc.Cohort(rows, "onset", {"code": "code"}, ("first", "last"), labeled="read")


def replicate(seed: int, name: str, useless: bool) -> list[dict]:
    rng = np.random.default_rng(seed)
    design, tables = DESIGNS[name](rng), []
    cohort = cohort_of(design, rng, useless, CHARTS, PATIENTS)
    risks = -np.expm1(-np.array([design.hazard(t, NEW) for t in TIMES]).T.ravel())
    for codes in (False, True):
        options = design.options | SAMPLER | {"semi_supervised": codes, "seed": seed}
        fit = dc.fit_bayes(cohort, design.formula, **options)
        own = fit.summary().loc[list(design.truth)].assign(truth=design.truth, kind="parameters")
        predicted = fit.predict_risk(NEW, TIMES).rename(columns={"risk": "estimate"})
        predicted.index = [f"risk {k}" for k in range(len(risks))]
        table = pd.concat([own, predicted.assign(truth=risks, kind="risks")])
        table = table[["kind", "truth", "estimate", "lower", "upper"]].reset_index(names="quantity")
        tables.append(table.assign(codes=codes, seed=seed))
    return pd.concat(tables).to_dict("records")


def paired(runs: pd.DataFrame) -> list[pd.DataFrame]:
    """The charts' results and then the codes', with each error and width."""
    runs = runs.set_index(["kind", "quantity", "seed"]).eval(
        """square = (estimate - truth) ** 2
        width = upper - lower
        covers = lower <= truth <= upper"""
    )
    return [runs[runs["codes"] == codes] for codes in (False, True)]


def usual(quick: bool) -> None:
    count, rows = 2 if quick else 100, []
    for name in DESIGNS:
        runs = paired(each_seed(replicate, count, name, False))
        charts, codes = (x.groupby(["kind", "quantity"]).mean() for x in runs)
        for kind in ("parameters", "risks"):
            ratios, covers = (codes / charts).loc[kind], 100 * codes.loc[kind, "covers"]
            rows.append(
                {
                    "model": name,
                    "quantities": f"{len(covers)} {kind}",
                    "squared error over the charts'": f"{ratios['square'].mean():.2f}",
                    "width over theirs": f"{ratios['width'].mean():.2f}",
                    "coverage": f"{covers.mean():.1f}",
                    "least": f"{covers.min():.0f}",
                    "the charts' coverage": f"{100 * charts.loc[kind, 'covers'].mean():.1f}",
                }
            )
        print(markdown(rows[-2:]), flush=True)
    publish("own-models", markdown(rows), f"{count} cohorts each.", quick=quick)


def useless(quick: bool) -> None:
    count, rows = 2 if quick else 20, []
    for name in DESIGNS:
        charts, codes = paired(each_seed(replicate, count, name, True))
        moved = (codes["estimate"] - charts["estimate"]).abs() / (charts["width"] / 3.92)
        widths = (codes["width"] / charts["width"]).groupby("seed").mean()
        rows.append(
            {
                "model": name,
                "width over the charts'": f"{widths.mean():.2f}",
                "in the narrowest cohort": f"{widths.min():.2f}",
                "move, in SDs": f"{moved.mean():.2f}",
                "in the farthest cohort": f"{moved.groupby('seed').mean().max():.2f}",
            }
        )
    publish("own-useless", markdown(rows), f"{count} cohorts each.", quick=quick)


def speed(quick: bool) -> None:
    rows = []
    for name, make in DESIGNS.items():
        design, seconds = make(rng := np.random.default_rng(0)), []
        fit = partial(dc.fit_bayes, formula=design.formula, seed=0, **design.options)
        small = cohort_of(design, rng, False, CHARTS, PATIENTS)
        cohort = small if quick else cohort_of(design, rng, False, 1_613, 115_236)
        for codes in (False, True):
            fit(small, semi_supervised=codes, **SAMPLER)  # compiles
            start = time.perf_counter()
            fit(cohort, semi_supervised=codes)
            seconds.append(time.perf_counter() - start)
        alone, both = seconds
        times = {"charts alone": f"{alone:.0f} s", "with the codes": f"{both:.0f} s"}
        rows.append({"model": name, **times, "ratio": f"{both / alone:.1f}"})
    publish("own-speed", markdown(rows), hardware("pymc"), quick=quick)


if __name__ == "__main__":
    run_parts(__doc__, usual, useless, speed)
