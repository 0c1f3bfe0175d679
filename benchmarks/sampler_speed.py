"""fit_bayes beside brms and PyMC's own NUTS, and the waits that a user meets."""

import itertools
import logging
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm

import bayes_dcssl as dc
from benchmarks._common import hardware, markdown, options, publish

FORMULA = "age + sex + race"
FIRST_FIT = f"""
import time
start = time.perf_counter()
import bayes_dcssl as dc
dc.fit_bayes(dc.simulate("ehr", n_unlabeled=0, seed=1), {FORMULA!r}, seed=1)
print(time.perf_counter() - start)
"""


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


@contextmanager
def empty_caches() -> Iterator[None]:
    """A context whose new processes find nothing compiled on disk."""
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        with mock.patch.dict(os.environ, caches):
            yield


def first_fits() -> list[float]:
    """Seconds from the import to a posterior, with empty caches and then in a later process."""
    with empty_caches():
        return [float(subprocess.check_output([sys.executable, "-c", FIRST_FIT])) for _ in range(2)]


def brms(cohort: dc.Cohort, family: str) -> list[float] | None:
    """The seconds of its first fit and of a second, and the second's effective draws."""
    probe = ["Rscript", "-e", "library(brms); library(splines2)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    frame = cohort.frame
    rows = frame.assign(
        time=frame["onset_age"], censored=frame["onset_status"].replace("exact", "none")
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        rows[["time", "censored", *FORMULA.split(" + ")]].to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("brms.R"), path, family]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.split()[-3:]]


def effective(idata: object) -> float:
    return float(az.ess(idata, var_names=["beta"])["beta"].min())


def sampling(cohort: dc.Cohort, quick: bool) -> str:
    first, later = first_fits()
    fit = partial(dc.fit_bayes, cohort, FORMULA)
    model = fit(seed=0).model
    runs = [timed(partial(fit, seed=seed)) for seed in range(1, 8)]
    draws, taken = np.median([(effective(each.idata), seconds) for each, seconds in runs], axis=0)
    idata = pm.sample(
        model=model, nuts_sampler="pymc", chains=4, cores=os.cpu_count(), random_seed=1,
        progressbar=False,
    )  # fmt: skip
    results = {
        "`fit_bayes`": [first, taken, draws],
        "`pm.sample`, sampling alone": [
            np.nan,
            idata.posterior.attrs["sampling_time"],
            effective(idata),
        ],
    }
    results |= {
        f"brms, `{name}`": None if quick else brms(cohort, name) for name in ("cox", "weibull")
    }
    rows = []
    for name, result in results.items():
        row = {"sampler": name, "first fit ever": "skipped"}
        if result is not None:
            wait, seconds, count = result
            row["first fit ever"] = "" if np.isnan(wait) else f"{wait:.1f} s ({wait / first:.1f} ×)"
            row["a later fit"], row["effective draws"] = f"{seconds:.2f} s", f"{count:,.0f}"
            row["a second"] = f"{count / seconds:,.0f}"
            row["ours over this"] = f"{draws / taken / (count / seconds):.0f}"
        rows.append(row)
    check = np.median([timed(each.check)[1] for each, _ in runs])
    return (
        f"{markdown(rows)}\n\nThe first fit in a later process takes {later:.1f} s. `check()` "
        f"takes {check:.2f} s, which is {check / taken:.2f} of a fit."
    )


def restated(data: dc.bayes.PredictorData, sd: float) -> Any:
    return data.covariates @ pm.Normal("beta", 0, sd / data.scale, dims="term")


def changes(cohort: dc.Cohort) -> str:
    """Each change's first fit, against the same fit made again with the same seed."""
    sites = [dc.simulate("ehr", n_unlabeled=0, n_sites=n, site_sd=0.5, seed=1) for n in (20, 35)]
    logging.getLogger("pymc").setLevel(logging.ERROR)
    dc.fit_bayes(cohort, FORMULA, seed=0)
    fit = partial(dc.fit_bayes, seed=1)
    work = {
        "a term dropped": partial(fit, cohort, "age + sex"),
        "a spline in age": partial(fit, cohort, "bs(age, df=4) + sex"),
        "3 knots": partial(fit, cohort, FORMULA, knots=3),
        "a step baseline": partial(fit, cohort, FORMULA, baseline="jumps"),
        "a group term, 20 sites": partial(fit, sites[0], f"{FORMULA} + (1 | site)"),
        "35 sites": partial(fit, sites[1], f"{FORMULA} + (1 | site)"),
        "`s(age)`": partial(fit, cohort, "s(age) + sex"),
        "a predictor": partial(fit, cohort, FORMULA, predictor=partial(restated, sd=2.5)),
        "another of its form, on another cohort": partial(
            fit, sites[0], "age + sex", predictor=partial(restated, sd=1)
        ),
    }
    rows = []
    for name, call in work.items():
        first, *again = (timed(each)[1] for each in itertools.repeat(call, 4))
        ratio = f"{first / np.median(again):.2f}"
        rows.append({"change": name, "first fit": f"{first:.2f} s", "over a repeated fit": ratio})
    return markdown(rows)


def main() -> None:
    args = options(__doc__, only="changes, to leave the peers out")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    cohort = dc.simulate("ehr", n_unlabeled=0, seed=1)
    machine, version = hardware("pymc", "nutpie"), pm.__version__[0]
    if args.only is None:
        publish(f"sampler-pymc{version}", sampling(cohort, args.quick), machine, quick=args.quick)
    with empty_caches(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = pool.submit(changes, cohort).result()
    publish(f"changes-pymc{version}", table, machine, quick=args.quick)


if __name__ == "__main__":
    main()
