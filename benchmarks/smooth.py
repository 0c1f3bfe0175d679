"""How well s() recovers a curve, with the codes and without."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from bayes_dcssl.results._coefficients import model_of
from benchmarks._common import markdown, options, publish

N_LABELED, N_UNLABELED, AGE = 800, 10_000, 60
# Each truth, and the covariate as a function of a standard normal.
TRUTHS = {
    "straight": (lambda z: 0.5 * z, lambda z: z),
    "U-shaped": (lambda z: 0.3 * (z**2 - 1), lambda z: z),
    "a wave": (lambda z: 0.7 * np.sin(2 * z), lambda z: z),
    "flat, then rising": (lambda z: np.maximum(z - 0.5, 0) - 0.2, lambda z: z),
    "the log of a skewed covariate": (lambda z: 0.5 * z, lambda z: np.exp(0.7 * z)),
}
GRID = np.linspace(-2, 2, 21)


def draw(truth: str, seed: int) -> dc.Cohort:
    (effect, covariate), rng = TRUTHS[truth], np.random.default_rng(seed)
    n = N_LABELED + N_UNLABELED
    z, male, first = rng.normal(size=n), rng.integers(0, 2, n), rng.uniform(30, 60, n)
    onset = 90 * (rng.exponential(size=n) / np.exp(effect(z) + 0.5 * male)) ** 0.25
    code = np.where(rng.random(n) < 0.85, onset + rng.exponential(0.5, n), np.inf)
    code, last = np.minimum(code, first + rng.exponential(300, n)), first + rng.uniform(3, 30, n)
    frame = pd.DataFrame({"x": covariate(z), "male": male, "first": first, "last": last})
    frame["read"] = frame.index < N_LABELED
    frame["onset"] = np.where((onset <= last) & frame["read"], onset, np.nan)
    frame["code"] = np.where(code <= last, code, np.nan)
    return dc.Cohort(frame, "onset", {"code": "code"}, ("first", "last"), labeled="read")


def replicate(truth: str, seed: int) -> list[dict]:
    (effect, covariate), cohort, rows = TRUTHS[truth], draw(truth, seed), []
    new, curve = pd.DataFrame({"x": covariate(GRID), "male": 0}), effect(GRID)
    risk = -np.expm1(-np.exp(curve) * (AGE / 90) ** 4)
    for codes in (False, True):
        with warnings.catch_warnings(action="ignore"):
            fit = dc.fit_bayes(
                cohort, "s(x) + male", semi_supervised=codes, seed=seed, chains=2, cores=1
            )
        design = model_of(fit).summary.encoder.encode(new).covariates
        draws = np.concatenate(fit.idata.posterior["beta"].to_numpy()) @ design.T
        errors = draws - curve
        errors -= errors.mean(axis=1, keepdims=True)
        lower, upper = np.quantile(errors, [0.025, 0.975], axis=0)
        table = fit.predict_risk(new, AGE)
        rows.append(
            {
                "codes": codes,
                "squared error": np.mean(errors.mean(axis=0) ** 2),
                "curve": np.mean((lower < 0) & (upper > 0)),
                "risk": np.mean((table["lower"] < risk) & (risk < table["upper"])),
                "converged": fit.converged,
            }
        )
    return rows


def main() -> None:
    args, rows = options(__doc__), []
    count = 4 if args.quick else 40
    for truth in TRUTHS:
        runs = Parallel(-1)(delayed(replicate)(truth, seed) for seed in range(count))
        for codes, mean in (
            pd.DataFrame(np.concatenate(runs).tolist()).groupby("codes").mean().iterrows()
        ):
            rows.append(
                {
                    "truth": truth,
                    "fit": "Bayes SSL" if codes else "Bayes",
                    "RMSE of the curve": f"{np.sqrt(mean['squared error']):.3f}",
                    "coverage of the curve": f"{100 * mean['curve']:.1f}",
                    "of the risks": f"{100 * mean['risk']:.1f}",
                    "converged": f"{100 * mean['converged']:.0f}%",
                }
            )
    publish("smooth", markdown(rows), f"{count} cohorts each.", quick=args.quick)


if __name__ == "__main__":
    main()
