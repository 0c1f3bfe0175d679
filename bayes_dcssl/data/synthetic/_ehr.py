"""A cohort shaped like the paper's diabetes study."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcssl._support._errors import DataError, check_count
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.synthetic._draw import Draw
from bayes_dcssl.transformation import G_inverse


def ehr(
    rng: np.random.Generator,
    n: int,
    r: float,
    beta: Sequence[float] = (-0.05, 0.6, -1.2),
    n_sites: int = 20,
    site_sd: float = 0.0,
    sensitivity: float | tuple[float, float] = 0.9,
    mean_lag: float = 1.0,
    false_code_rate: float | tuple[float, float] = 0.004,
    mortality: float = 0.0,
    mortality_ratio: float = 2.0,
    death_gap: float | None = None,
) -> Draw:
    """Age at onset, with Λ(t) = (t / 78)^6 for a non-white woman enrolled at 45.

    A case is coded after an exponential lag, or never. Anyone may get a false code during
    follow-up, and a few arrive with one. The numbers are chosen to match the paper's diabetes
    cohort in its shares of men and of left, exact and right onsets and codes.

    The cumulative hazard of death before onset is ``mortality`` × exp((t − 90) / 10) for a woman,
    and 1.5 times that for a man. With a `death_gap`, a registry reports deaths to the end of the
    study, and the last visit is an exponential time before the death or that end.
    """
    amounts = [mortality, mortality_ratio - 1, site_sd, mean_lag, false_code_rate, sensitivity]
    if len(beta) != 3 or not (np.hstack(amounts) >= 0).all() or np.max(sensitivity) > 1:
        raise DataError(
            "beta needs three values, sensitivity lies in [0, 1], mortality_ratio is at least 1, "
            "and site_sd, mean_lag, false_code_rate and mortality cannot be negative."
        )
    if death_gap is not None and not (mortality and death_gap >= 0):
        raise DataError("death_gap cannot be negative, and needs deaths: give mortality=1 too.")
    check_count("n_sites", n_sites, 1)
    age = 18 + 60 * rng.beta(2.2, 2.8, n)
    last = age + 29 * rng.beta(2, 2, n)
    male, white = rng.random(n) < 0.44, rng.random(n) < 0.75
    sizes = 1 / np.sqrt(np.arange(1, n_sites + 1))
    site = rng.choice(n_sites, n, p=sizes / sizes.sum())
    eta = beta[0] * (age - 45) + beta[1] * male + beta[2] * white
    effects = site_sd * rng.standard_normal(n_sites)
    eta += effects[site]

    def draw_onset(rows: Any) -> Floats:
        v = G_inverse(rng.exponential(size=len(age[rows])), r)
        return 78 * (v * np.exp(-eta[rows])) ** (1 / 6)

    onset = draw_onset(slice(None))
    registry_end = None if death_gap is None else last
    death = None
    if mortality:
        frailty = mortality * np.where(male, 1.5, 1.0)
        death = _deaths(rng, onset, draw_onset, age, frailty, mortality_ratio)
        died = death <= last
        last = np.minimum(last, death)
        death = np.where(died, death, np.nan)
    if death_gap is not None:
        last = np.maximum(last - death_gap * rng.exponential(size=n), age)

    def by_site(value: Any) -> Any:
        if np.shape(value) not in [(), (2,)]:
            raise DataError(f"Give one number or a (low, high) pair, not {value!r}.")
        return rng.uniform(min(value), max(value), n_sites)[site] if np.ndim(value) else value

    true_code = np.where(
        rng.random(n) < by_site(sensitivity), onset + mean_lag * rng.exponential(size=n), np.inf
    )
    with np.errstate(divide="ignore"):
        false_code = age - 0.5 + rng.exponential(size=n) / by_site(false_code_rate)
    code = np.minimum(true_code, false_code)
    years_coded = (last - np.maximum(true_code, age)).clip(min=0)
    repeats = rng.poisson(rng.gamma(2, 0.5, n) * (0.5 + years_coded))

    def labels(names: list[str], index: Floats) -> Any:
        return pd.Series(names).array.take(index.astype(int))

    sites = [f"S{k + 1:0{len(str(n_sites))}}" for k in range(n_sites)]
    covariates = {
        "age": age,
        "sex": labels(["female", "male"], male),
        "race": labels(["other", "white"], white),
        "site": labels(sites, site),
        "code_count": (code <= last) * (1 + repeats),
    }
    return Draw(
        onset=onset,
        surrogates={"icd": code},
        first_visit=age,
        last_visit=last,
        covariates=covariates,
        outcome_columns=("onset_age", "onset_status"),
        time_suffix="age",
        formula="age + sex + race",
        truth=dict(zip(["age", "sex[T.male]", "race[T.white]"], beta, strict=True)),
        site_effects=dict(zip(sites, effects + 0.0, strict=True)),  # adding 0 turns −0 into 0
        death=death,
        registry_end=registry_end,
    )


def _deaths(
    rng: np.random.Generator,
    onset: Floats,
    draw_onset: Callable[[Any], Floats],
    first_visit: Floats,
    frailty: Floats,
    ratio: float,
) -> Floats:
    """Ages at death, for patients who lived to their first visit.

    Those whom the disease would have killed by then are given another `onset`, in place. So the
    left-censored are too few, as they are in a real cohort.
    """

    def hazard(age: Floats, rows: Any = slice(None)) -> Floats:
        return frailty[rows] * np.exp((np.minimum(age, 200) - 90) / 10)

    rows = np.arange(len(onset))
    while len(rows):
        excess = (ratio - 1) * (hazard(first_visit[rows], rows) - hazard(onset[rows], rows))
        rows = rows[rng.exponential(size=len(rows)) < excess]
        onset[rows] = draw_onset(rows)
    at_onset = hazard(np.maximum(onset, first_visit))
    reached = hazard(first_visit) + rng.exponential(size=len(onset))
    reached = np.minimum(reached, at_onset + (reached - at_onset) / ratio)
    return 90 + 10 * np.log(reached / frailty)
