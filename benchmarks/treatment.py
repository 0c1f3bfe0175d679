"""The risk difference among new users, with many confounders and a code that favours one arm."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_dcssl as dc
from benchmarks._common import each_seed, markdown, publish, run_parts, seconds

NAMES = [f"x{j}" for j in range(40)]
TERMS, RATIO, YEARS = " + ".join(NAMES), 0.7, 5
_EFFECTS = np.random.default_rng(0).normal([[0.08], [0]], [[0.15], [0.08]], (2, len(NAMES)))
ON_ARM, ON_ONSET = _EFFECTS[0], 0.6 * _EFFECTS[0] + _EFFECTS[1]


def patients(seed: int, n: int = 20_000, useless: bool = False) -> pd.DataFrame:
    """Everyone's onset, which is −1 for earlier disease, and their `hazard` if untreated."""
    rng = np.random.default_rng([seed, 1])
    rows = pd.DataFrame(rng.standard_normal((n, len(NAMES))), columns=NAMES)
    rows[NAMES[::2]] = (rows[NAMES[::2]] > 0.7) - 0.24
    chance, hazard = special.expit(rows @ ON_ARM - 0.3), 0.025 * np.exp(rows @ ON_ONSET)
    arm, is_old = rng.binomial(1, chance), rng.random(n) < 0.04
    onset = rng.exponential(size=n) / hazard / RATIO**arm
    last = np.fmin(0.05 + rng.exponential(12, n), rng.uniform(3, 10, n))
    coded = np.where(is_old, rng.exponential(6, n), onset + rng.exponential(0.2, n))
    coded[rng.random(n) > 0.75 + 0.17 * arm] = np.inf
    code = rng.exponential(35, n) if useless else np.fmin(coded, rng.exponential(250, n))
    rows = rows.assign(arm=arm, chance=chance, hazard=hazard, first=0.0, last=last)
    rows["onset"] = onset.where(onset <= last).mask(is_old, -1.0)
    return rows.assign(code=np.where(code <= last, code, np.nan))


def cohort_of(rows: pd.DataFrame, charts: int, **options: object) -> dc.Cohort:
    read = np.arange(len(rows)) < charts
    rows = rows.assign(read=read, onset=rows["onset"].where(read))
    return dc.Cohort(rows, "onset", {"code": "code"}, ("first", "last"), labeled="read", **options)


def true_risks(rows: pd.DataFrame, weights: object = None) -> np.ndarray:
    risks = [-np.expm1(-YEARS * rows["hazard"] * x) for x in (1, RATIO)]
    return np.average(risks, axis=1, weights=weights)


def one(seed: int, charts: int, useless: bool, truth: float) -> list[dict]:
    rows, out = patients(seed, useless=useless), []
    cohorts = dict.fromkeys(["both", "the charts"], cohort_of(rows, charts))
    if charts == 1_000 and not useless:
        coded = rows.assign(read=True)
        cohorts["the codes"] = dc.Cohort(coded, "code", None, ("first", "last"), labeled="read")
    for name, own in cohorts.items():
        effect = dc.treatment_effect(own, "arm", TERMS, YEARS, semi_supervised=name == "both")
        found = effect.table.set_index("quantity").loc["difference"]
        error, covers = found["estimate"] - truth, found["lower"] <= truth <= found["upper"]
        out.append({"from": name, "error": error, "square": error**2, "covers": covers})
    return out


def difference(quick: bool) -> None:
    count, rows = 4 if quick else 1_000, []
    truth = np.diff(true_risks(patients(0, 1_000_000))).item()
    designs = {"1,000 charts": (1_000, False), "300 charts": (300, False)}
    for name, design in (designs | {"a useless code": (1_000, True)}).items():
        means = each_seed(one, count, *design, truth).groupby("from", sort=False).mean()
        for source, own in means.iterrows():
            row = {"design": name, "from": source, "bias": f"{own['error']:.4f}"}
            ratio = own["square"] / means.loc["the charts", "square"]
            row["squared error over the charts'"] = f"{ratio:.2f}"
            rows.append(row | {"coverage": f"{100 * own['covers']:.1f}"})
    note = f"{count:,} cohorts each. The true difference is {truth:.4f}."
    publish("new-users", markdown(rows), note, quick=quick)


def speed(quick: bool) -> None:
    n = 5_000 if quick else 115_236
    cohort = cohort_of(patients(0, n), 1_613)
    effect = seconds(dc.treatment_effect, cohort, "arm", TERMS, [1, YEARS])
    effect /= seconds(dc.fit_ssl, cohort, f"arm + {TERMS}")
    tables = dc.simulate("new_users", 1, n, seed=0).tables
    reduce = dc.Warehouse(tables["patients"], tables["events"]).cohort
    codes = {"dx": dc.Codes("I50*")}, {"renal": dc.Codes("N18*")}
    design = {"index": {x: dc.Codes(f"{x} drug") for x in ("usual", "new")}, "exclude": codes[0]}
    plain = seconds(reduce, *codes)
    at_index, stopped = (seconds(reduce, *codes, **design, on_treatment=x) for x in (None, 30))
    text = (
        f"On {n:,} patients with 40 confounders, `treatment_effect` takes {effect:.2f} of the time "
        f"of `fit_ssl`. A reduction with `index=` and `exclude=` takes {at_index / plain:.2f} "
        f"times as long as one without, and with `on_treatment=` too, {stopped / plain:.2f} times."
    )
    publish("new-users-speed", text, quick=quick)


if __name__ == "__main__":
    run_parts(__doc__, difference, speed)
