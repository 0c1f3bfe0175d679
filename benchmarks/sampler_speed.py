"""fit_bayes beside PyMC's own NUTS on the same model, and the cost of compiling."""

import logging
import os
import subprocess
import sys
import tempfile
import time

import arviz as az
import numpy as np
import pymc as pm

import bayes_dcssl as dc
from benchmarks._common import hardware, markdown, options, publish

SET_UP = """
import time, nutpie, bayes_dcssl as dc
from bayes_dcssl.bayes.sampler._density import Density
cohort = dc.simulate("ehr", n_unlabeled=0, seed=0)
for _ in range({repeats}):
    model, start = dc.build_model(cohort, cohort.formula), time.perf_counter()
    {compile}
    print(time.perf_counter() - start)
"""


def compile_times(statement: str) -> list[float]:
    """Seconds with an empty cache, in a later process, and again within that process."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        output = [
            subprocess.run(
                [sys.executable, "-c", SET_UP.format(repeats=repeats, compile=statement)],
                env=environment, capture_output=True, text=True, check=True,
            ).stdout
            for repeats in (1, 2)
        ]  # fmt: skip
    return [float(line) for line in "".join(output).split()]


def effective(idata: object) -> float:
    return float(az.ess(idata, var_names=["beta"])["beta"].min())


def main() -> None:
    args = options(__doc__)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    ours, theirs = [], []
    for seed in range(2 if args.quick else 4):
        cohort = dc.simulate("ehr", n_unlabeled=0, seed=seed)
        start = time.perf_counter()
        fit = dc.fit_bayes(cohort, cohort.formula, seed=seed)
        taken = time.perf_counter() - start
        if seed:  # the first fit compiles
            ours.append((effective(fit.idata), taken))
            idata = pm.sample(
                model=fit.model, nuts_sampler="pymc", chains=4, cores=os.cpu_count(),
                random_seed=seed, progressbar=False,
            )  # fmt: skip
            theirs.append((effective(idata), idata.posterior.attrs["sampling_time"]))
    runs = {"`fit_bayes`, the whole call": ours, "`pm.sample`, sampling alone": theirs}
    totals = {name: np.mean(each, axis=0) for name, each in runs.items()}
    rates = [draws / taken for draws, taken in totals.values()]
    sampling = [
        {
            "1,613 labels": name,
            "effective draws of the worst β": f"{draws:,.0f}",
            "time": f"{taken:.1f} s",
            "a second": f"{draws / taken:,.0f}",
        }
        for name, (draws, taken) in totals.items()
    ]
    compilers = {
        "`fit_bayes`": "Density(model).compile()",
        "`nutpie.compile_pymc_model`": "nutpie.compile_pymc_model(model)",
    }
    headings = ["first ever", "in a new process", "again in that process"]
    compiling = [
        {"compiling": name}
        | {heading: f"{x:.2g} s" for heading, x in zip(headings, compile_times(code), strict=True)}
        for name, code in compilers.items()
    ]
    publish(
        f"sampler-pymc{pm.__version__[0]}",
        markdown(sampling),
        markdown(compiling),
        f"That is {rates[0] / rates[1]:.1f} times the effective draws a second. "
        + hardware("pymc", "nutpie"),
        quick=args.quick,
    )


if __name__ == "__main__":
    main()
