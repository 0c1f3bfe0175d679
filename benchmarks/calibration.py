"""Calibration of the posteriors. Each worker compiles each form of model once."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from joblib import Parallel, delayed
from scipy import stats

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish

SAMPLER = {"chains": 2, "cores": 1, "draws": 500, "seed": 0}
RANKS, BINS = 100, 10


def model_for(data: Any, bounds: np.ndarray) -> pm.Model:
    """Knots and windows stay those of `data`, so the model that draws is the model that fits."""
    with pm.Model(coords=data.coords) as model:
        beta = pm.Normal("beta", 0, 0.5, dims="term")
        baseline = dc.bayes.spline_baseline(data, priors={"intercept": pm.Normal.dist(-0.5, 0.5)})
        dc.bayes.DoublyCensored(
            "onset", data.covariates @ beta, baseline, 1, data.window, observed=bounds
        )
    return model


def rank(data: Any, bounds: np.ndarray, truth: np.ndarray, seed: int) -> np.ndarray:
    idata = dc.bayes.sample(model_for(data, bounds), **SAMPLER | {"seed": seed})
    draws = idata.posterior["beta"].to_numpy().reshape(-1, len(truth))
    return (draws[:: len(draws) // RANKS][: RANKS - 1] < truth).sum(axis=0)


def simulation_based_calibration(count: int, quick: bool) -> None:
    data = dc.bayes.model_data(dc.simulate("paper", 200, 0, r=1, seed=0), "z1 + z2")
    prior = pm.sample_prior_predictive(count, model=model_for(data, data.bounds), random_seed=0)
    drawn = prior.prior_predictive["onset"][0].to_numpy(), prior.prior["beta"][0].to_numpy()
    ranks = np.array(Parallel(-1)(map(delayed(partial(rank, data)), *drawn, range(count))))
    rows = []
    for term, each in zip(data.coords["term"], ranks.T, strict=True):
        counts = np.bincount(each * BINS // RANKS, minlength=BINS)
        p_value = f"{stats.chisquare(counts).pvalue:.2f}"
        rows.append({"term": term, "ranks by decile": joined(counts, 0), "χ² p-value": p_value})
    publish("sbc", markdown(rows), f"{count} data sets.", quick=quick)


def without_groups(cohort: Any) -> dict[str, Any]:
    ssl = dc.fit_ssl(cohort, cohort.formula)
    return {
        "SL": ssl["SL"],
        "posterior": dc.fit_bayes(cohort, cohort.formula, **SAMPLER),
        "learned": ssl,
        "semi-supervised posterior": dc.fit_bayes(
            cohort, cohort.formula, 0, "spline", True, **SAMPLER
        ),
    }


def with_groups(cohort: Any, semi_supervised: bool) -> dict[str, Any]:
    formula = f"{cohort.formula} + (1 | site)"
    fit = dc.fit_bayes(cohort, formula, semi_supervised=semi_supervised, **SAMPLER)
    return {"hierarchical" + ", semi-supervised" * semi_supervised: fit}


def coverage(count: int, quick: bool) -> None:
    sites = partial(dc.simulate, "ehr", n_unlabeled=20_000, site_sd=0.5)
    studies = [
        dc.run_study(design, estimator, replications, n_jobs=-1)
        for design, estimator, replications in [
            (partial(dc.simulate, "ehr"), without_groups, count),
            (sites, partial(with_groups, semi_supervised=False), count),
            (sites, partial(with_groups, semi_supervised=True), max(2, count // 3)),
        ]
    ]
    rows = [
        {
            "method": method,
            "mean width": joined(each["width"], 4),
            "coverage": joined(each["cp"], 1),
            "data sets (failed)": f"{study.replications} ({len(study.failures)})",
        }
        for study in studies
        for method, each in study.summary().groupby("method", sort=False)
    ]
    paired = studies[0].estimates.set_index(["method", "replication", "term"]).sort_index()
    bayes, learned = paired.loc["semi-supervised posterior"], paired.loc["learned"]
    gap = ((bayes["estimate"] - learned["estimate"]) / learned["se"]).abs()
    spread = (bayes["se"] / learned["se"] - 1).abs()
    publish(
        "coverage",
        markdown(rows),
        f"Over {count} data sets a coverage has a Monte Carlo error of "
        f"{100 * np.sqrt(0.95 * 0.05 / count):.1f}. The semi-supervised posterior's mean is within "
        f"0.25 SE of the learned estimate in {(gap <= 0.25).mean():.1%} of cases (median "
        f"{gap.median():.2f} SE), and its SD within 10% of that SE in {(spread <= 0.1).mean():.1%} "
        f"(median {spread.median():.1%}).",
        quick=quick,
    )


def divergences(n_sites: int, terms: str, seed: int) -> tuple[int, bool, int]:
    cohort = dc.simulate("ehr", n_unlabeled=0, n_sites=n_sites, site_sd=0.5, seed=seed)
    fit = dc.fit_bayes(cohort, f"{cohort.formula} + ({terms} | site)", seed=seed)
    frame = cohort.frame
    eventless = (frame["onset_status"] == "right").groupby(frame["site"]).all().sum()
    return int(fit.idata.sample_stats["diverging"].sum()), not fit.converged, eventless


def groups(count: int, quick: bool) -> None:
    rows = []
    for n_sites in (20, 60, 200)[: 1 if quick else None]:
        for terms in ("1", "1 + sex"):
            runs = Parallel(-1)(delayed(divergences)(n_sites, terms, s) for s in range(count))
            diverged, warned, eventless = np.sum(runs, axis=0)
            rows.append(
                {
                    "group term": f"`({terms} | site)`",
                    "sites": n_sites,
                    "with no event, on average": f"{eventless / count:.0f}",
                    "divergences": diverged,
                    "fits that warned": f"{warned} of {count}",
                }
            )
    publish("divergences", markdown(rows), quick=quick)


if __name__ == "__main__":
    args = options(__doc__)
    simulation_based_calibration(4 if args.quick else 1000, args.quick)
    groups(1 if args.quick else 2, args.quick)
    coverage(2 if args.quick else 200, args.quick)
