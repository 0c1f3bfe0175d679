"""What the whole cohort's codes add to the sites' effects, on the "ehr" design."""

import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish

DESIGNS: dict[str, dict[str, Any]] = {
    "sites code alike": {},
    "sensitivity 0.4 to 1, false codes in 0 to 25%": {
        "sensitivity": (0.4, 1),
        "false_code_rate": (0, 0.02),
    },
    "a useless code": {"sensitivity": 0, "false_code_rate": (0.002, 0.02)},
}
SAMPLER = {"chains": 2, "cores": 1, "draws": 500}


def replicate(design: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    """The supervised fit's errors and coverage, and then the semi-supervised one's."""
    warnings.simplefilter("ignore")
    cohort, out = dc.simulate("ehr", site_sd=0.5, seed=seed, **design), []
    truths = {
        "effects": cohort.site_effects.rename("Intercept | site[{}]".format),
        "beta": cohort.truth,
        "sd": {"sd(Intercept | site)": 0.5},
    }
    for semi_supervised in (False, True):
        formula = f"{cohort.formula} + (1 | site)"
        fit = dc.fit_bayes(cohort, formula, 0, "spline", semi_supervised, seed=seed, **SAMPLER)
        table = fit.summary()
        row = {
            name: [table.at[k, "lower"] <= x <= table.at[k, "upper"] for k, x in truth.items()]
            for name, truth in truths.items()
        }
        error = (table["estimate"] - truths["effects"]).dropna()
        out.append(row | {"square": np.mean(error**2), "warned": not fit.converged})
    return out


def main() -> None:
    args, rows = options(__doc__, count="replications: 150 by default"), []
    count = 2 if args.quick else int(args.count or 150)
    for name, design in DESIGNS.items():
        runs = Parallel(-1)(delayed(replicate)(design, seed) for seed in range(count))
        means = [
            {key: np.mean([run[key] for run in each], axis=0) for key in each[0]}
            for each in zip(*runs, strict=True)
        ]
        for method, mean in zip(["charts alone", "with codes"], means, strict=True):
            rows.append(
                {
                    "design": name,
                    "posterior": method,
                    "effects' error": f"{mean['square'] ** 0.5:.3f}",
                    "ratio": f"{(mean['square'] / means[0]['square']) ** 0.5:.2f}",
                    "their coverage": f"{100 * mean['effects'].mean():.1f}",
                    "that of their SD": joined(100 * mean["sd"], 1),
                    "that of β": joined(100 * mean["beta"], 1),
                    "warned": round(count * mean["warned"]),
                }
            )
    publish("groups", markdown(rows), f"{count} data sets a design.", quick=args.quick)


if __name__ == "__main__":
    main()
