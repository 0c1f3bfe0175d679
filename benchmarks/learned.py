"""The learned control beyond the paper's design, judged by the estimates' own spread."""

from functools import partial

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish

TEN = (0.5, -0.3, 0.2, 0, 0, 0.3, -0.2, 0, 0.1, 0)
SCENARIOS = {
    '"ehr" with 20,000 unlabeled, and the code count as auxiliary': (
        {"design": "ehr", "n_unlabeled": 20_000},
        ("code_count",),
        1000,
    ),
    "pure-noise surrogate, n = 200": ({"error_correlation": 0}, (), 2000),
    "10 covariates, 3 surrogates, n = 300": (
        {"n_labeled": 300, "beta": TEN, "n_surrogates": 3},
        (),
        1000,
    ),
}


def fit(cohort: dc.Cohort, auxiliary: tuple[str, ...]) -> object:
    return dc.fit_ssl(cohort, cohort.formula, auxiliary=auxiliary)


def main() -> None:
    args, rows = options(__doc__), []
    for name, (design, auxiliary, replications) in SCENARIOS.items():
        study = dc.run_study(
            partial(dc.simulate, **design),
            partial(fit, auxiliary=auxiliary),
            4 if args.quick else replications,
            n_jobs=-1,
        )
        plain, stacked, learned = (study.summary().loc[m] for m in ("SL", "SSL3", "learned"))
        rows.append(
            {
                "design": name,
                "replications (failed)": f"{study.replications:,} ({len(study.failures)})",
                "variance over SL's": f"{((learned['se'] / plain['se']) ** 2).mean():.3f}",
                "variance over SSL3's": f"{((learned['se'] / stacked['se']) ** 2).mean():.3f}",
                "coverage": f"{learned['cp'].mean():.1f}",
                "least and greatest": joined([learned["cp"].min(), learned["cp"].max()], 1),
                "SSL3's coverage": f"{stacked['cp'].mean():.1f}",
            }
        )
    publish("learned", markdown(rows), quick=args.quick)


if __name__ == "__main__":
    main()
