"""Synthetic cohorts with a drug that is started later, with families, and with blanks."""

import numpy as np
import pandas as pd
from scipy import special

import bayes_dcssl as dc

DRUG = pd.Series({"x": 0.4, "drug": np.log(2)})
CONFOUNDED = pd.Series({"treated": 0.5, "z": 0.4, "bmi": 0.5})
ROLES = {"window": ("first", "last"), "labeled": "reviewed", "id": "id"}


def _observed(rows: pd.DataFrame, onset: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The code finds 85% of onsets, about half a year late, and one in twenty has a false one."""
    n = len(rows)
    code = np.where(rng.random(n) < 0.85, onset + rng.exponential(0.5, n), np.inf)
    code = np.minimum(code, rows["first"] + rng.exponential(300, n))
    times = {"onset": pd.Series(onset).where(rows["reviewed"]), "code": pd.Series(code)}
    return rows.assign(**{k: x.where(x <= rows["last"]) for k, x in times.items()})


def _patients(total: int, charts: int, rng: np.random.Generator) -> pd.DataFrame:
    first = rng.uniform(35, 60, total)
    rows = pd.DataFrame({"id": range(total), "first": first})
    return rows.assign(last=first + rng.uniform(5, 25, total), reviewed=rows["id"] < charts)


def cohort_of(rows: pd.DataFrame, **options: object) -> dc.Cohort:
    return dc.Cohort(rows, "onset", {"code": "code"}, **ROLES | options)


def with_a_drug(seed: int, total: int = 10_000, charts: int = 800) -> list[pd.DataFrame]:
    """The patients and their changes. Nobody starts the drug once their onset has come."""
    rng = np.random.default_rng(seed)
    rows = _patients(total, charts, rng).assign(x=rng.normal(size=total), drug=0)
    start = rows["first"] + rng.exponential(12, total) * np.exp(-0.3 * rows["x"])
    level, by_start = (
        rng.exponential(size=total) * np.exp(-DRUG["x"] * rows["x"]),
        (start / 90) ** 4,
    )
    onset = 90 * np.minimum(level, by_start + (level - by_start).clip(lower=0) / 2) ** 0.25
    changes = pd.DataFrame({"id": rows["id"], "time": start, "drug": 1})
    changes = changes[start < np.minimum(onset, rows["last"])]
    rows["ever"] = rows["id"].isin(changes["id"]) * 1
    return [_observed(rows, onset.to_numpy(), rng), changes]


def in_families(seed: int, size: int, whole: bool, total: int = 8_000) -> pd.DataFrame:
    """A family shares x, and a copula ties its onsets. A tenth are reviewed, perhaps `whole`."""
    rng, family = np.random.default_rng(seed), np.arange(total) // size
    x, shared = rng.normal(size=(2, total))[:, family]
    level = -special.log_ndtr(0.8 * shared + 0.6 * rng.normal(size=total))
    rows = _patients(total, total // 10, rng).assign(x=x, family=family)
    if not whole:
        rows["reviewed"] = rng.permutation(rows["reviewed"])
    return _observed(rows, 85 * (level * np.exp(-DRUG["x"] * x)) ** 0.25, rng)


def with_blanks(seed: int, total: int = 6_000, charts: int = 800) -> pd.DataFrame:
    """A confounder is missing for 35%, more often for the untreated and for those with no code."""
    rng = np.random.default_rng(seed)
    z, noise = rng.normal(size=(2, total))
    rows = _patients(total, charts, rng).assign(z=z, bmi=0.4 * z + 0.9 * noise)
    rows["treated"] = 1.0 * (rng.random(total) < special.expit(rows["bmi"]))
    eta = (rows[CONFOUNDED.index] @ CONFOUNDED).to_numpy()
    rows = _observed(rows, 95 * (rng.exponential(size=total) * np.exp(-eta)) ** 0.25, rng)
    log_odds = -0.1 - 0.7 * rows["treated"] + 0.4 * z - 0.8 * rows["code"].notna()
    blank = rng.random(total) < special.expit(log_odds)
    return rows.assign(true_bmi=rows["bmi"], bmi=rows["bmi"].mask(blank))
