"""Coefficients and predicted risks on the "ehr" design."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._common import joined, markdown, options, publish
from benchmarks.evaluation import TEN_YEARS, uncensored
from benchmarks.evaluation import true_risk as ten_year_risk

PATIENTS = pd.DataFrame(
    {"age": [45, 45, 50], "sex": ["female", "male", "male"], "race": ["white", "white", "other"]}
)
QUESTIONS = {"by 50": (50, None), "by 60": (60, None), "by 70": (70, None), "50 to 55": (55, 50)}
SEXES = {"sex": ["female", "male"]}


def true_risk(time: float, since: float | None) -> np.ndarray:
    eta = -0.05 * (PATIENTS["age"] - 45) + 0.6 * (PATIENTS["sex"] == "male")
    eta -= 1.2 * (PATIENTS["race"] == "white")
    return -np.expm1(-((time / 78) ** 6 - ((since or 0) / 78) ** 6) * np.exp(eta.to_numpy()))


def replicate(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Errors and SEs by method and term, widths and coverage of risks, and limits of averages."""
    cohort = dc.simulate("ehr", seed=seed)
    fit, out = dc.fit_ssl(cohort, cohort.formula), []
    for method in ("SL", "learned"):
        for time, since in QUESTIONS.values():
            risk, truth = (
                fit[method].predict_risk(PATIENTS, time, event_free_at=since),
                true_risk(time, since),
            )
            out.append(
                [risk["upper"] - risk["lower"], (risk["lower"] <= truth) & (truth <= risk["upper"])]
            )
    errors = [[fit[m].coef - cohort.truth, fit[m].se] for m in ("SL", "SSL3", "learned")]
    warnings.filterwarnings("ignore", "Times beyond the data")  # as the youngest always are
    population = uncensored(2_000, 2**30 + seed)
    averages = [
        fit[method].average_risk(population, vary=SEXES, **TEN_YEARS)[["lower", "upper"]]
        for method in ("SL", "learned")
    ]
    risks = np.array(out, dtype=float).reshape(2, len(QUESTIONS), 2, -1)
    return np.array(errors), risks, np.array(averages)


def average_table(limits: np.ndarray) -> str:
    """`limits` is (replications, methods, quantities, 2)."""
    people = uncensored(4_000_000, 2**31)
    women, men = (ten_year_risk(people.assign(sex=sex)).mean() for sex in SEXES["sex"])
    truth = {"women": women, "men": men, "difference": men - women, "ratio": men / women}
    lower, upper, values = limits[..., 0], limits[..., 1], np.array(list(truth.values()))
    covered = 100 * np.mean((lower <= values) & (values <= upper), axis=0)
    width = np.mean(upper - lower, axis=0)
    return markdown(
        [
            {
                "average risk": name,
                "supervised width over semi-supervised": f"{width[0, i] / width[1, i]:.2f}",
                "coverage, semi-supervised": f"{covered[1, i]:.1f}",
                "coverage, supervised": f"{covered[0, i]:.1f}",
            }
            for i, name in enumerate(truth)
        ]
    )


def coefficient_table(results: np.ndarray) -> tuple[str, str]:
    errors, ses = results[:, :, 0], results[:, :, 1]
    spread, covered = errors.std(axis=0), 100 * np.mean(abs(errors) < 1.959964 * ses, axis=0)
    rows = [
        {
            "estimator": method,
            "SL's SD over this one's": joined(spread[0] / spread[i], 2),
            "coverage": joined(covered[i], 1),
        }
        for i, method in enumerate(["SL", "SSL3", "learned"])
    ]
    resampled = errors[np.random.default_rng(0).integers(len(errors), size=(500, len(errors)))]
    ratios = (resampled[:, :, 2].var(axis=1) / resampled[:, :, 1].var(axis=1)).mean(axis=1)
    return markdown(rows), (
        f"The learned estimator's variance is {np.mean((spread[2] / spread[1]) ** 2):.3f} ± "
        f"{ratios.std():.3f} of SSL3's, averaged over terms, in {len(errors):,} replications."
    )


def main() -> None:
    args = options(__doc__)
    replications = 4 if args.quick else 1000
    coefficients, risks, averages = zip(
        *Parallel(-1)(map(delayed(replicate), range(replications))), strict=True
    )
    publish("ehr", *coefficient_table(np.array(coefficients)), quick=args.quick)
    plain, learned = np.mean(risks, axis=0)
    rows = [
        {
            "risk": question,
            "supervised width over semi-supervised": joined(plain[i, 0] / learned[i, 0], 2),
            "coverage, semi-supervised": joined(100 * learned[i, 1], 1),
            "coverage, supervised": joined(100 * plain[i, 1], 1),
        }
        for i, question in enumerate(QUESTIONS)
    ]
    error = 100 * np.sqrt(0.95 * 0.05 / replications)
    note = f"{replications:,} replications; a coverage has a Monte Carlo error of {error:.1f}."
    publish("risk", markdown(rows), note, quick=args.quick)
    publish("average", average_table(np.array(averages)), quick=args.quick)


if __name__ == "__main__":
    main()
