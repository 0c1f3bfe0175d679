"""An accurate code, and short records, with the semi-supervised posterior."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayes_dcssl as dc
from benchmarks._cohorts import accurate_code, short_records
from benchmarks._common import joined, markdown, options, publish

POSTERIOR = "semi-supervised posterior"
AGES = np.array([45, 50, 60, 70])


def posterior(cohort: dc.Cohort, formula: str, seed: int) -> Any:
    sampler = {"chains": 2, "cores": 1, "draws": 500, "tune": 500}
    return dc.fit_bayes(cohort, formula, semi_supervised=True, seed=seed, **sampler)


def judged(table: pd.DataFrame, estimate: str, truth: np.ndarray) -> np.ndarray:
    """Squared errors and coverage."""
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return np.array([(table[estimate] - truth) ** 2, covered], dtype=float)


def coefficients(seed: int, sample: bool) -> dict[str, np.ndarray]:
    warnings.simplefilter("ignore")
    cohort = accurate_code(seed)
    formula, truth = cohort.formula, cohort.truth
    fit = dc.fit_ssl(cohort, formula)
    fits = {name: fit[name] for name in ("SL", "SSL3", "learned")}
    fits |= {POSTERIOR: posterior(cohort, formula, seed)} if sample else {}
    return {k: judged(each.summary(), "estimate", np.array(truth)) for k, each in fits.items()}


def risks(seed: int, sample: bool) -> dict[str, np.ndarray]:
    warnings.simplefilter("ignore")
    cohort = short_records(seed)
    fit, anyone, out = dc.fit_ssl(cohort, "1"), cohort.frame.head(1), {}
    fits = {
        f"{name}, {'smooth' if smooth else 'step'}": (fit[name], smooth)
        for name in ("learned", "SL")
        for smooth in (False, True)
    }
    fits |= {POSTERIOR: (posterior(cohort, "1", seed), False)} if sample else {}
    truth = -np.expm1(-np.append(AGES**4, 56**4 - 55**4) / 75**4)
    for name, (each, smooth) in fits.items():
        by_age = each.predict_risk(anyone, AGES, smooth=smooth)
        one_year = each.predict_risk(anyone, within=1, event_free_at=55, smooth=smooth)
        table = pd.concat([by_age, one_year])
        out[name] = np.where(table["extrapolated"], np.nan, judged(table, "risk", truth))
    return out


def summarised(runs: list[dict[str, np.ndarray]], heading: str) -> list[dict[str, Any]]:
    """Each method against the first, on the cohorts that both were fitted to."""
    first, rows = next(iter(runs[0])), []
    for name in runs[0]:
        own, base = np.nanmean([(run[name], run[first]) for run in runs if name in run], axis=0)
        rows.append(
            {"method": name, heading: joined(own[0] / base[0], 2)}
            | {"coverage": joined(100 * own[1], 1), "cohorts": sum(name in run for run in runs)}
        )
    return rows


def main() -> None:
    args = options(__doc__)
    count, sampled = (4, 2) if args.quick else (400, 120)
    runs = Parallel(-1)(delayed(coefficients)(seed, seed < sampled) for seed in range(count))
    publish("hard", markdown(summarised(runs, "squared error over SL's")), quick=args.quick)
    runs = Parallel(-1)(delayed(risks)(seed, seed < sampled) for seed in range(count))
    table = markdown(summarised(runs, "squared error over the first row's"))
    publish("few-charts", table, quick=args.quick)


if __name__ == "__main__":
    main()
