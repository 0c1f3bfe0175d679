"""Synthetic cohorts: the paper's, one like its study, and new users, with their long tables."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_dcssl._support._arrays import Floats, Seed
from bayes_dcssl._support._errors import DataError, check_choice, check_count, check_r, suggestion
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._dates import DAYS_A_YEAR
from bayes_dcssl.data._onsets import Event
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.transformation import G, G_inverse

# Gauss-Hermite nodes: far more than a smooth risk needs, and computed once for each design.
_NODES = 80
# Log times between which any quantile lies, even at a large r.
_BRACKET = (-200, 400)

END = np.datetime64("2024-12-31")
# By code: its table and that table's columns, its concept, and any unit.
_OMOP = {
    "visit": ("visit_occurrence", "visit", "start_date", 9202, None),
    "E11.9": ("condition_occurrence", "condition", "start_date", 4193704, None),
    "F17.210": ("condition_occurrence", "condition", "start_date", 437264, None),
    "metformin": ("drug_exposure", "drug", "exposure_start_date", 1503297, None),
    "I50.9": ("condition_occurrence", "condition", "start_date", 316139, None),
    "N18.9": ("condition_occurrence", "condition", "start_date", 46271022, None),
    "usual drug": ("drug_exposure", "drug", "exposure_start_date", 2_000_000_001, None),
    "new drug": ("drug_exposure", "drug", "exposure_start_date", 2_000_000_002, None),
    "HbA1c": ("measurement", "measurement", "date", 3004410, 8554),
    "BMI": ("measurement", "measurement", "date", 3038553, 9531),
}
_DIABETES = 201826


# --- What a design produces.


@dataclass(frozen=True)
class Draw:
    """A synthetic population, before censoring and chart review."""

    onset: Floats
    surrogates: dict[str, Floats]
    first_visit: Floats
    last_visit: Floats
    covariates: dict[str, Any]
    outcome_columns: tuple[str, str]
    time_suffix: str
    formula: str
    truth: dict[str, float]
    site_effects: dict[str, float] = field(default_factory=dict)
    death: Floats | None = None
    registry_end: Floats | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


# --- The paper's simulation design.


def paper(
    rng: np.random.Generator,
    n: int,
    r: float,
    r_surrogate: float | None = None,
    beta: Sequence[float] = (0.5, -0.3),
    gamma: Sequence[float] | None = None,
    covariate_correlation: float = 0.3,
    error_correlation: float = 0.85,
    censoring_quantiles: tuple[float, float] = (0.2, 0.8),
    n_surrogates: int = 1,
) -> Draw:
    """T = 2 exp(−β'Z + ε), with the surrogates' errors tied to ε by a Gaussian copula."""
    p = len(beta)
    coef = np.array(beta)
    surrogate_coef = np.resize([-0.3, 0.7], p) if gamma is None else np.array(gamma)
    low, high = censoring_quantiles
    if len(surrogate_coef) != p or not 0 < low < high < 1:
        raise DataError("gamma must be as long as beta, and 0 < censoring_quantiles < 1, rising.")
    if not (-1 / max(p - 1, 1) < covariate_correlation < 1 and -1 <= error_correlation <= 1):
        raise DataError("covariate_correlation and error_correlation must be valid correlations.")
    covariance = covariate_correlation + (1 - covariate_correlation) * np.eye(p)
    z = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance).T

    def onset(coef: Floats, score: Floats, r: float) -> Floats:
        return 2 * np.exp(-z @ coef) * G_inverse(-special.log_ndtr(score), r)

    score = rng.standard_normal(n)
    spread = float(np.sqrt(coef @ covariance @ coef))
    first, last = (_quantile(q, spread, r) * rng.uniform(0.5, 1.5, n) for q in (low, high))
    r_surrogate = r if r_surrogate is None else r_surrogate
    surrogates = {}
    for k in range(n_surrogates):
        own = np.sqrt(1 - error_correlation**2) * rng.standard_normal(n)
        name = f"surrogate{k + 1}" if k else "surrogate"
        surrogates[name] = onset(surrogate_coef, error_correlation * score + own, r_surrogate)
    names = [f"z{j + 1}" for j in range(p)]
    return Draw(
        onset=onset(coef, score, r),
        surrogates=surrogates,
        first_visit=np.minimum(first, last),
        last_visit=np.maximum(first, last),
        covariates=dict(zip(names, z.T, strict=True)),
        outcome_columns=("time", "status"),
        time_suffix="time",
        formula=" + ".join(names) or "1",
        truth=dict(zip(names, coef, strict=True)),
    )


@lru_cache
def _quantile(share: float, spread: float, r: float) -> float:
    """A quantile of the paper's T, whose β'Z is normal with standard deviation `spread`."""
    nodes, weights = special.roots_hermitenorm(_NODES)

    def excess(log_time: float) -> float:
        risk = -np.expm1(-G(np.exp(log_time + spread * nodes) / 2, r))
        return risk @ weights / weights.sum() - share

    return float(np.exp(optimize.brentq(excess, *_BRACKET)))


# --- A cohort shaped like the paper's diabetes study.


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


# --- The long tables behind a synthetic cohort: its visits, codes, drugs and measurements.


def long_tables(drawn: Draw, rng: Any) -> Draw:
    """The draw with its times in whole days, and tables that give it. The study ends at `END`."""
    end = drawn.last_visit if drawn.registry_end is None else drawn.registry_end
    first, last, onset, code, end = (
        np.round(x * DAYS_A_YEAR)
        for x in (drawn.first_visit, drawn.last_visit, drawn.onset, drawn.surrogates["icd"], end)
    )
    death = np.round(DAYS_A_YEAR * (np.nan * end if drawn.death is None else drawn.death))
    birth = END - end.astype(int)
    ids = 1 + np.arange(len(first))
    repeats = drawn.covariates["code_count"] > 1
    who, day, name, value = _events(rng, first, last, onset, code, repeats)
    events = {"id": ids[who], "date": birth[who] + day.astype(int), "code": name, "value": value}
    patients = {"id": ids, "birth": birth, "death": birth + death.astype("m8[D]")}
    patients |= {k: drawn.covariates[k] for k in ("sex", "race", "site")}
    dates = (birth + np.minimum(onset, last).astype(int)).astype(str)
    written = np.select([onset <= first, onset > last], ["prevalent", "none"], dates)
    tables = {
        "patients": pd.DataFrame(patients),
        "events": pd.DataFrame(events).sort_values(["id", "date"], ignore_index=True),
        "review": pd.DataFrame({"id": ids, "onset": written}),
    }
    counts = tables["events"].query("code == 'E11.9'").groupby("id")["date"].nunique()
    covariates = {
        "age": first / DAYS_A_YEAR,
        "code_count": counts.reindex(ids, fill_value=0).to_numpy(),
    }
    return replace(
        drawn, tables=tables, onset=onset / DAYS_A_YEAR, surrogates={"icd": code / DAYS_A_YEAR},
        first_visit=first / DAYS_A_YEAR, last_visit=last / DAYS_A_YEAR,
        death=None if drawn.death is None else death / DAYS_A_YEAR,
        registry_end=None if drawn.registry_end is None else end / DAYS_A_YEAR,
        covariates={"id": ids} | drawn.covariates | covariates,
    )  # fmt: skip


def _events(
    rng: Any, first: Floats, last: Floats, onset: Floats, code: Floats, repeats: Any
) -> list[Any]:
    """Each event's patient, age in days, code and value. BMI and smoking have no effect."""
    n = len(first)
    coded = np.flatnonzero(code <= last)
    between = np.arange(n).repeat(rng.poisson(rng.gamma(2, 0.6, n) * (last - first) / DAYS_A_YEAR))
    who = np.concatenate([np.arange(n), coded, between, np.arange(n)])
    inside = np.round(rng.uniform(first[between], last[between]))
    day = np.concatenate([first, np.maximum(code, first)[coded], inside, last])
    ill = day >= onset[who]
    place = np.arange(len(who))
    is_first_visit = place < n
    is_first_code = (place >= n) & (place < n + len(coded))
    recoding = rng.beta(2, 3, n)[who]
    off_label = rng.gamma(0.1, 10, n)[who]
    again = (day > code[who]) * np.where(ill, recoding, 0.03 * repeats[who])
    chances = {
        "visit": 1.0,
        "E11.9": np.where(is_first_code, 1.0, again),
        "F17.210": (rng.random(n) < 0.2)[who] * np.where(is_first_visit, 0.9, 0.3),
        "metformin": np.where(ill & (rng.random(n) < 0.65)[who], 0.4, 0.003 * off_label),
        "HbA1c": 0.35,
        "BMI": np.where(is_first_visit, 0.85, 0.3),
    }
    values = {
        "HbA1c": rng.normal(5.4, 0.3, n)[who] + rng.normal(1.1 * ill, 0.4),
        "BMI": rng.lognormal(3.3, 0.17, n)[who] + rng.normal(0, 0.8, len(who)),
    }
    parts = []
    for name, chance in chances.items():
        own = rng.random(len(who)) < chance
        value = values.get(name, np.nan * day)[own].round(1)
        parts.append([who[own], day[own], np.full(own.sum(), name, object), value])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def as_omop(patients: pd.DataFrame, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The columns of each table that `Warehouse.from_omop` reads."""
    person = {f"{x}_of_birth": getattr(patients["birth"].dt, x) for x in ("year", "month", "day")}
    person["gender_concept_id"] = np.where(patients["sex"] == "male", 8507, 8532)
    person["race_concept_id"] = np.where(patients["race"] == "white", 8527, 8516)
    person["care_site_id"] = patients["site"].str[1:].astype(int)
    span = events.groupby("id")["date"].agg(["min", "max"])
    span.columns = pd.Index([f"observation_period_{x}_date" for x in ("start", "end")])
    deaths = patients[["id", "death"]].dropna().set_axis(["person_id", "death_date"], axis=1)
    pairs = {
        "ancestor_concept_id": _DIABETES,
        "descendant_concept_id": [_DIABETES, _OMOP["E11.9"][3]],
    }
    parts: dict[str, list[pd.DataFrame]] = {}
    for code, (table, prefix, date, concept, unit) in _OMOP.items():
        if (own := events[events["code"] == code]).empty:
            continue
        columns = {"person_id": own["id"], f"{prefix}_{date}": own["date"]}
        columns |= {f"{prefix}_concept_id": concept, f"{prefix}_source_value": code}
        columns |= {"value_as_number": own["value"], "unit_concept_id": unit} if unit else {}
        if prefix == "drug" and "end" in own:
            columns["drug_exposure_end_date"] = own["end"]
        parts.setdefault(table, []).append(pd.DataFrame(columns))
    return {
        "person": pd.DataFrame({"person_id": patients["id"]} | person),
        "observation_period": span.rename_axis("person_id").reset_index(),
        "death": deaths.reset_index(drop=True),
        "concept_ancestor": pd.DataFrame(pairs),
    } | {name: pd.concat(each, ignore_index=True) for name, each in parts.items()}


# --- New users of two drugs.


def new_users(
    rng: np.random.Generator,
    n: int,
    r: float,
    ratio: float = 0.7,
    sensitivity: tuple[float, float] = (0.75, 0.92),
) -> Draw:
    """Years from a first prescription to heart failure, in whole days.

    Users of the new drug are sicker, and the second `sensitivity` of the code is theirs. Some have
    earlier disease that only a chart shows. The tables have a fifth more patients, who are not
    eligible, for an earlier code or for too short a record.
    """
    if not (ratio > 0 and np.shape(sensitivity) == (2,)):
        raise DataError("ratio must be positive, and sensitivity has one value for each arm.")
    size = n + n // 5
    age, male = np.round(rng.uniform(40, 80, size) * DAYS_A_YEAR), rng.random(size) < 0.5
    older = age / DAYS_A_YEAR - 60
    renal = rng.random(size) < special.expit(0.04 * older - 1.4)
    new = rng.random(size) < special.expit(0.03 * older + 0.3 * male + 1.2 * renal - 0.7)
    truth = {"arm[T.new]": np.log(ratio), "age": 0.03, "sex[T.male]": 0.3, "renal": 0.8}
    eta = np.array(list(truth.values())) @ np.array([new, older, male, renal])

    def days(mean: Any) -> Floats:
        return np.ceil(rng.exponential(mean, size) * DAYS_A_YEAR)

    onset = np.ceil(G_inverse(rng.exponential(size=size), r) * 45 * np.exp(-eta) * DAYS_A_YEAR)
    before, closes = 365 + days(3), np.round(rng.uniform(3, 10, size) * DAYS_A_YEAR)
    death = days(70 * np.exp(-0.07 * older))
    last = np.minimum(np.minimum(days(12), closes), death)
    death[death > last] = np.nan
    is_old = rng.random(size) < 0.04
    is_found = rng.random(size) < np.take(sensitivity, 1 * new)
    code = np.where(is_found, np.where(is_old, days(6), onset + days(0.2)), np.inf)
    code, onset = np.minimum(code, days(250)), np.where(is_old, -days(1), onset)
    code[n::2], before[n + 1 :: 2] = -100, 200

    ids, index = 1 + np.arange(size), END - closes.astype(int)
    who = np.arange(size).repeat(rng.poisson((before + last) / DAYS_A_YEAR))
    parts = [
        ("visit", slice(None), -before), ("visit", slice(None), last),
        ("N18.9", renal, -rng.integers(150, size=size)), ("I50.9", code <= last, code),
        ("usual drug", ~new, 0 * last), ("new drug", new, 0 * last),
    ]  # fmt: skip
    rows = [(name, np.arange(size)[own], day[own]) for name, own, day in parts]
    rows.append(("visit", who, rng.uniform(-before[who], last[who])))
    stops = index + np.minimum(days(6), last).astype(int)
    events = pd.concat(
        pd.DataFrame({"id": ids[own], "date": index[own] + day.astype(int), "code": name}).assign(
            **({"end": stops[own]} if "drug" in name else {})
        )
        for name, own, day in rows
    )
    fixed = {"sex": np.where(male, "male", "female"), "race": "white", "site": "S1"}
    patients = {"id": ids, "birth": index - age.astype(int), "death": index + death.astype("m8[D]")}
    written = np.where(
        onset > last, "none", (index + np.minimum(onset, last).astype(int)).astype(str)
    )
    arm = pd.Categorical.from_codes(1 * new[:n], pd.Index(["usual", "new"]))
    return Draw(
        onset=onset[:n] / DAYS_A_YEAR,
        surrogates={"icd": code[:n] / DAYS_A_YEAR},
        first_visit=np.zeros(n),
        last_visit=last[:n] / DAYS_A_YEAR,
        covariates={"id": ids[:n], "arm": arm, "age": age[:n] / DAYS_A_YEAR}
        | {"sex": np.where(male, "male", "female")[:n], "renal": 1 * renal[:n]},
        outcome_columns=("onset_time", "onset_status"),
        time_suffix="time",
        formula="arm + age + sex + renal",
        truth=truth,
        death=death[:n] / DAYS_A_YEAR,
        tables={
            "patients": pd.DataFrame(patients | fixed),
            "events": events.sort_values(["id", "date"], ignore_index=True),
            "review": pd.DataFrame({"id": ids, "onset": written}),
        },
    )


# --- Drawing a design, and censoring and reviewing it.


_DESIGNS: dict[str, Callable[..., Draw]] = {"paper": paper, "ehr": ehr, "warehouse": ehr}
_DESIGNS["new_users"] = new_users


class SyntheticCohort(Cohort):
    """A cohort from `simulate`.

    Attributes
    ----------
    truth : pandas.Series
        The true coefficients, by term.
    formula : str
        The formula that they belong to.
    site_effects : pandas.Series
        Each site's true effect, in the "ehr" design.
    tables, omop : dict of DataFrame
        In "warehouse" and "new_users", the ``patients``, ``events`` and ``review``, and the first
        two as OMOP tables. Otherwise they are empty.
    """

    truth: pd.Series
    formula: str
    site_effects: pd.Series
    tables: dict[str, pd.DataFrame]

    def __init__(
        self,
        frame: pd.DataFrame,
        outcome: Event,
        surrogates: Mapping[str, Event],
        truth: Mapping[str, float],
        formula: str,
        site_effects: Mapping[str, float] | None = None,
        death: str | None = None,
        *,
        deaths_known_until: str | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            frame, outcome, surrogates, ("first_visit", "last_visit"),
            death=death, deaths_known_until=deaths_known_until, **options,
        )  # fmt: skip
        by_term = pd.Series(truth, name="truth", dtype=float).rename_axis("term")
        object.__setattr__(self, "truth", by_term)
        object.__setattr__(self, "formula", formula)
        by_site = pd.Series(site_effects, name="effect", dtype=float).rename_axis("site")
        object.__setattr__(self, "site_effects", by_site)
        object.__setattr__(self, "tables", dict(tables or {}))

    @property
    def omop(self) -> dict[str, pd.DataFrame]:
        return as_omop(self.tables["patients"], self.tables["events"]) if self.tables else {}


def simulate(
    design: str = "paper",
    n_labeled: int | None = None,
    n_unlabeled: int | None = None,
    r: float = 0,
    r_surrogate: float | None = None,
    seed: Seed = None,
    **parameters: Any,
) -> SyntheticCohort:
    """Draw a synthetic cohort.

    Parameters
    ----------
    design : {"paper", "ehr", "warehouse", "new_users"}
        The paper's simulation design, a cohort shaped like its diabetes study, that cohort with
        deaths after the last visit and the long tables that it came from, or new users of two drugs
        with their tables.
    n_labeled, n_unlabeled : int, optional
        By default 200 and five times the labeled for "paper", 1,613 and 113,623 for "ehr", and
        otherwise 1,613 and 20,000.
    r : float
        The transformation of the true onset.
    r_surrogate : float, optional
        That of the "paper" design's surrogates, `r` by default.
    seed : int or numpy.random.Generator, optional
    **parameters
        For "paper": ``beta=(0.5, -0.3)``, ``gamma=(-0.3, 0.7)``, ``covariate_correlation=0.3``,
        ``error_correlation=0.85``, ``censoring_quantiles=(0.2, 0.8)``, ``n_surrogates=1``.
        For "ehr": ``beta=(-0.05, 0.6, -1.2)`` for age, male and white, ``n_sites=20``,
        ``site_sd=0``, ``sensitivity=0.9``, ``mean_lag=1`` (years), ``false_code_rate=0.004``
        (a year). Give ``sensitivity`` or ``false_code_rate`` as a (low, high) pair, and each site
        draws its own from that range. With ``mortality=1`` patients die at about the rate of a
        national population, and ``mortality_ratio=2`` times as fast after onset. The cohort then
        has ``death="death_age"``, and a record runs until the death. With ``death_gap=1`` as well,
        visits stop a mean of one year before it, and deaths are known until ``"registry_end"``.
        "warehouse" has those of "ehr", with ``mortality=1`` and ``death_gap=1``.
        For "new_users": the new drug's ``ratio=0.7``, and each arm's ``sensitivity=(0.75, 0.92)``.

    Returns
    -------
    SyntheticCohort
        A `Cohort` that also has ``truth`` and ``formula``. The first rows are the labeled.
    """
    check_choice("design", design, _DESIGNS)
    draw = _DESIGNS[design]
    if n_labeled is None:
        n_labeled = 200 if design == "paper" else 1_613
    check_count("n_labeled", n_labeled, 1)
    if n_unlabeled is None:
        n_unlabeled = {"paper": 5 * n_labeled, "ehr": 113_623}.get(design, 20_000)
    check_count("n_unlabeled", n_unlabeled, 0)
    if r_surrogate is not None:
        parameters["r_surrogate"] = check_r(r_surrogate, "r_surrogate")
    known = list(inspect.signature(draw).parameters)[3:]
    if unknown := parameters.keys() - known:
        name = min(unknown)
        raise DataError(f"The {design!r} design has no {name!r}. {suggestion(name, known)}")
    if design == "warehouse":
        parameters.setdefault("mortality", 1)
        parameters.setdefault("death_gap", 1 if parameters["mortality"] else None)
    rng = np.random.default_rng(seed)
    drawn = draw(rng, n_labeled + n_unlabeled, check_r(r), **parameters)
    return _observe(long_tables(drawn, rng) if design == "warehouse" else drawn, n_labeled)


def _observe(drawn: Draw, n_labeled: int) -> SyntheticCohort:
    window = {"first_visit": drawn.first_visit, "last_visit": drawn.last_visit}
    names = pd.array(["exact", "left", "right"], dtype=pd.Series(["text"]).dtype)

    def record(onset: Floats, n_known: int) -> tuple[Floats, Any]:
        seen = Outcome.censor(onset, *window.values())
        time, status = seen.time, seen.left + 2 * seen.right
        time[n_known:], status[n_known:] = np.nan, -1
        return time, names.take(status, allow_fill=True)

    columns = dict(zip(drawn.outcome_columns, record(drawn.onset, n_labeled), strict=True))
    surrogates = {}
    for name, onset in drawn.surrogates.items():
        surrogates[name] = (f"{name}_{drawn.time_suffix}", f"{name}_status")
        columns.update(zip(surrogates[name], record(onset, len(onset)), strict=True))
    vital = {
        (died := f"death_{drawn.time_suffix}"): drawn.death,
        "registry_end": drawn.registry_end,
    }
    death = {name: x for name, x in vital.items() if x is not None}
    options = {"time_label": "Age", "time_unit": "years"} if drawn.time_suffix == "age" else {}
    if "arm" in drawn.covariates:
        options = {
            "time_label": "Time since the index",
            "time_unit": "years",
            "entry": "first_visit",
        }
    frame = pd.DataFrame(columns | window | drawn.covariates | death, copy=False)
    return SyntheticCohort(
        frame,
        drawn.outcome_columns,
        surrogates,
        drawn.truth,
        drawn.formula,
        drawn.site_effects,
        None if drawn.death is None else died,
        deaths_known_until=None if drawn.registry_end is None else "registry_end",
        tables={k: x.head(n_labeled) if k == "review" else x for k, x in drawn.tables.items()},
        **options,
    )
