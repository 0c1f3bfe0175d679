"""The paper's Table 1: as its text describes it, as printed, and under a nearby design."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish

BLOCKS = list(itertools.product([0, 1], [0, 1], [200, 400]))
KEYS = ["r", "r_surrogate", "n", "method", "term"]
NEARBY = {"covariate_correlation": 0, "gamma": (0.5, -0.3), "censoring_quantiles": (0.1, 0.9)}


def run_blocks(replications: int, learned: bool, **design: Any) -> pd.DataFrame:
    summaries = {}
    for seed, (r, r_surrogate, n) in enumerate(BLOCKS):
        summaries[r, r_surrogate, n] = dc.run_study(
            partial(dc.simulate, "paper", n, r=r, r_surrogate=r_surrogate, **design),
            partial(dc.fit_ssl, formula="z1 + z2", r=r, learned=learned),
            replications,
            seed=seed,
            n_jobs=-1,
        ).summary()
    return pd.concat(summaries, names=KEYS[:3])


def by_block(figures: dict[str, tuple[pd.Series, int]]) -> str:
    """One row for each block and method, with the two terms side by side in each cell."""
    rows: dict[Any, dict[str, Any]] = {}
    for heading, (values, digits) in figures.items():
        for key, pair in values.groupby(KEYS[:4], sort=False):
            labels = dict(zip(["r", "r*", "n", "method"], key, strict=True))
            rows.setdefault(key, labels)[heading] = joined(pair, digits)
    return markdown(list(rows.values()))


def agreement(ours: pd.DataFrame, replications: int) -> str:
    """Against another implementation's table of 2,000 replications, in Monte Carlo errors."""
    theirs = pd.read_csv(Path(__file__).with_name("described_table.csv")).set_index(KEYS)
    ours, rows = ours.reindex(theirs.index), []
    for figure, last_digit in {
        "bias": 1e-4,
        "se": 1e-4,
        "ese": 1e-4,
        "cp": 0.1,
        "re": 1e-3,
    }.items():
        variance = ours[f"{figure}_mcse"] ** 2 * (1 + replications / 2000) + last_digit**2 / 12
        z = ((ours[figure] - theirs[figure]) / np.sqrt(variance)).abs()
        within = f"{(z < 2).sum()} of {len(z)}"
        rows.append(
            {"figure": figure.upper(), "within 2 errors": within, "largest": f"{z.max():.1f}"}
        )
    return markdown(rows)


def main() -> None:
    args = options(__doc__)
    replications = 10 if args.quick else 2000
    ours = run_blocks(replications, learned=True)
    digits = {"bias": 4, "se": 4, "ese": 4, "cp": 1, "re": 2}
    errors = ", ".join(f"{k.upper()} {ours[f'{k}_mcse'].max():.2g}" for k in digits)
    publish(
        "paper-table",
        by_block({k.upper(): (ours[k], d) for k, d in digits.items()}),
        f"{replications:,} replications a block, of which "
        f"{ours['failed'].groupby(KEYS[:3]).first().sum()} failed in all. "
        f"Largest Monte Carlo errors: {errors}.",
        quick=args.quick,
    )
    publish("paper-agreement", agreement(ours, replications), quick=args.quick)

    learned, stacked = (ours.xs(method, level="method") for method in ("learned", "SSL3"))
    ratio = (learned["se"] / stacked["se"]) ** 2
    rows = {
        "variance over SSL3's at r = r* = 0, n = 400": f"{ratio.loc[0, 0, 400].mean():.3f}",
        "the same, least and greatest of the 16 cells": joined([ratio.min(), ratio.max()], 3),
        "coverage, mean of the 16 cells": f"{learned['cp'].mean():.1f}",
        "coverage, least and greatest cell": joined([learned["cp"].min(), learned["cp"].max()], 1),
    }
    table = markdown([{"learned estimator": k, "value": v} for k, v in rows.items()])
    publish("paper-learned", table, quick=args.quick)

    printed = pd.read_csv(Path(__file__).with_name("printed_table.csv"), comment="#")
    tables = {
        "printed": printed.set_index(KEYS),
        "as described": ours.drop("learned", level="method"),
        "nearby": run_blocks(replications, learned=False, **NEARBY),
    }
    columns = {
        f"{figure.upper()} {name}": (table[figure], digits[figure])
        for figure in ("ese", "re")
        for name, table in tables.items()
    }
    gap = (tables["nearby"][["ese", "re"]] / tables["printed"][["ese", "re"]] - 1).abs()
    worst = gap.xs(400, level="n").max()
    publish(
        "paper-beside",
        by_block(columns),
        f"At n = 400 the nearby design is within {worst['ese']:.1%} of every printed ESE and "
        f"{worst['re']:.1%} of every printed RE.",
        quick=args.quick,
    )


if __name__ == "__main__":
    main()
