"""What the whole cohort's codes add to the sites' effects, on the "ehr" design."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish

DESIGNS: dict[str, dict[str, Any]] = {
    "with codes, alike at every site": {},
    "with codes of sensitivity 0.4 to 1 and false in 0 to 25%, by site": {
        "sensitivity": (0.4, 1),
        "false_code_rate": (0, 0.02),
    },
    "with a useless code": {"sensitivity": 0, "false_code_rate": (0.002, 0.02)},
}
SAMPLER = {"chains": 2, "cores": 1, "draws": 500}


def judged(cohort: dc.SyntheticCohort, semi_supervised: bool, seed: int) -> dict[str, Any]:
    formula = f"{cohort.formula} + (1 | site)"
    fit = dc.fit_bayes(cohort, formula, semi_supervised=semi_supervised, seed=seed, **SAMPLER)
    table, effects = fit.summary(), cohort.site_effects.rename("Intercept | site[{}]".format)
    truths = {"effects": effects, "beta": cohort.truth, "sd": {"sd(Intercept | site)": 0.5}}
    row = {
        name: [table.at[k, "lower"] <= x <= table.at[k, "upper"] for k, x in truth.items()]
        for name, truth in truths.items()
    }
    square = np.mean((table["estimate"] - effects).dropna() ** 2)
    return row | {"square": square}


def replicate(seed: int) -> dict[str, dict[str, Any]]:
    """The designs differ only in their codes, so they share the fit to the charts."""
    warnings.simplefilter("ignore")
    simulate = partial(dc.simulate, "ehr", site_sd=0.5, seed=seed)
    return {"charts alone": judged(simulate(), False, seed)} | {
        name: judged(simulate(**design), True, seed) for name, design in DESIGNS.items()
    }


def main() -> None:
    args, rows = options(__doc__), []
    count = 2 if args.quick else 300
    runs = Parallel(-1)(map(delayed(replicate), range(count)))
    means = {
        name: {key: np.mean([run[name][key] for run in runs], axis=0) for key in first}
        for name, first in runs[0].items()
    }
    for name, mean in means.items():
        rows.append(
            {
                "posterior": name,
                "effects' error": f"{mean['square'] ** 0.5:.3f}",
                "ratio": f"{(mean['square'] / means['charts alone']['square']) ** 0.5:.2f}",
                "their coverage": f"{100 * mean['effects'].mean():.1f}",
                "that of their SD": joined(100 * mean["sd"], 1),
                "that of β": joined(100 * mean["beta"], 1),
            }
        )
    publish("groups", markdown(rows), f"{count} data sets.", quick=args.quick)


if __name__ == "__main__":
    main()
