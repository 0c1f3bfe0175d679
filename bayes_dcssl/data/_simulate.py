"""Synthetic cohorts whose truth is known."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayes_dcssl._support._errors import DataError, check_choice, check_count, check_r, suggestion
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._events import Event
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.transformation import G, G_inverse

# Gauss-Hermite nodes: far more than a smooth risk needs, and computed once for each design.
_NODES = 80
# Log times between which any quantile lies, even at a large r.
_BRACKET = (-200, 400)
Seed = int | np.random.SeedSequence | np.random.Generator | None


@dataclass(frozen=True)
class _Draw:
    """What a design produces, before censoring and chart review."""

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
    """

    truth: pd.Series
    formula: str
    site_effects: pd.Series

    def __init__(
        self,
        frame: pd.DataFrame,
        outcome: Event,
        surrogates: Mapping[str, Event],
        truth: Mapping[str, float],
        formula: str,
        site_effects: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(frame, outcome, surrogates, ("first_visit", "last_visit"))
        by_term = pd.Series(truth, name="truth", dtype=float).rename_axis("term")
        object.__setattr__(self, "truth", by_term)
        object.__setattr__(self, "formula", formula)
        by_site = pd.Series(site_effects, name="effect", dtype=float).rename_axis("site")
        object.__setattr__(self, "site_effects", by_site)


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
    design : {"paper", "ehr"}
        The paper's simulation design, or a cohort shaped like its diabetes study.
    n_labeled, n_unlabeled : int, optional
        By default 200 and five times the labeled for "paper", and 1,613 and 113,623 for "ehr".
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
        draws its own from that range.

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
        n_unlabeled = 5 * n_labeled if design == "paper" else 113_623
    check_count("n_unlabeled", n_unlabeled, 0)
    if r_surrogate is not None:
        parameters["r_surrogate"] = check_r(r_surrogate, "r_surrogate")
    known = list(inspect.signature(draw).parameters)[3:]
    for name in parameters.keys() - known:
        raise DataError(f"The {design!r} design has no {name!r}. {suggestion(name, known)}")
    drawn = draw(np.random.default_rng(seed), n_labeled + n_unlabeled, check_r(r), **parameters)
    return _observe(drawn, n_labeled)


def _observe(drawn: _Draw, n_labeled: int) -> SyntheticCohort:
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
    frame = pd.DataFrame(columns | window | drawn.covariates, copy=False)
    return SyntheticCohort(
        frame, drawn.outcome_columns, surrogates, drawn.truth, drawn.formula, drawn.site_effects
    )


def _paper(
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
) -> _Draw:
    """T = 2 exp(−β'Z + ε), with the surrogates' errors tied to ε by a Gaussian copula."""
    p = len(beta)
    b, c = np.array(beta), np.resize([-0.3, 0.7], p) if gamma is None else np.array(gamma)
    low, high = censoring_quantiles
    if len(c) != p or not 0 < low < high < 1:
        raise DataError("gamma must be as long as beta, and 0 < censoring_quantiles < 1, rising.")
    if not (-1 / max(p - 1, 1) < covariate_correlation < 1 and -1 <= error_correlation <= 1):
        raise DataError("covariate_correlation and error_correlation must be valid correlations.")
    covariance = covariate_correlation + (1 - covariate_correlation) * np.eye(p)
    z = rng.standard_normal((n, p)) @ np.linalg.cholesky(covariance).T

    def onset(coef: Floats, score: Floats, r: float) -> Floats:
        return 2 * np.exp(-z @ coef) * G_inverse(-special.log_ndtr(score), r)

    score, spread = rng.standard_normal(n), float(np.sqrt(b @ covariance @ b))
    first, last = (_quantile(q, spread, r) * rng.uniform(0.5, 1.5, n) for q in (low, high))
    surrogates = {}
    for k in range(n_surrogates):
        own = np.sqrt(1 - error_correlation**2) * rng.standard_normal(n)
        surrogates["surrogate" + (str(k + 1) if k else "")] = onset(
            c, error_correlation * score + own, r if r_surrogate is None else r_surrogate
        )
    names = [f"z{j + 1}" for j in range(p)]
    return _Draw(
        onset(b, score, r),
        surrogates,
        np.minimum(first, last),
        np.maximum(first, last),
        dict(zip(names, z.T, strict=True)),
        ("time", "status"),
        "time",
        " + ".join(names) or "1",
        dict(zip(names, b, strict=True)),
    )


@lru_cache
def _quantile(share: float, spread: float, r: float) -> float:
    """A quantile of the paper's T, whose β'Z is normal with standard deviation `spread`."""
    nodes, weights = special.roots_hermitenorm(_NODES)

    def excess(log_time: float) -> float:
        risk = -np.expm1(-G(np.exp(log_time + spread * nodes) / 2, r))
        return risk @ weights / weights.sum() - share

    return float(np.exp(optimize.brentq(excess, *_BRACKET)))


def _ehr(
    rng: np.random.Generator,
    n: int,
    r: float,
    beta: Sequence[float] = (-0.05, 0.6, -1.2),
    n_sites: int = 20,
    site_sd: float = 0.0,
    sensitivity: float | tuple[float, float] = 0.9,
    mean_lag: float = 1.0,
    false_code_rate: float | tuple[float, float] = 0.004,
) -> _Draw:
    """Age at onset, with Λ(t) = (t / 78)^6 for a non-white woman enrolled at 45.

    A case is coded after an exponential lag, or never. Anyone may get a false code during
    follow-up, and a few arrive with one. The numbers are chosen to match the paper's diabetes
    cohort in its shares of men and of left, exact and right onsets and codes.
    """
    amounts = np.hstack(
        [site_sd, mean_lag, false_code_rate, sensitivity, 1 - np.array(sensitivity)]
    )
    if len(beta) != 3 or not (amounts >= 0).all():
        raise DataError(
            "beta needs three values, sensitivity lies in [0, 1], and site_sd, mean_lag and "
            "false_code_rate cannot be negative."
        )
    check_count("n_sites", n_sites, 1)
    age = 18 + 60 * rng.beta(2.2, 2.8, n)
    last = age + 29 * rng.beta(2, 2, n)
    male, white = rng.random(n) < 0.44, rng.random(n) < 0.75
    sizes = 1 / np.sqrt(np.arange(1, n_sites + 1))
    site = rng.choice(n_sites, n, p=sizes / sizes.sum())
    eta = beta[0] * (age - 45) + beta[1] * male + beta[2] * white
    effects = site_sd * rng.standard_normal(n_sites)
    eta += effects[site]
    onset = 78 * (G_inverse(rng.exponential(size=n), r) * np.exp(-eta)) ** (1 / 6)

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
    truth = dict(zip(["age", "sex[T.male]", "race[T.white]"], beta, strict=True))
    columns = ("onset_age", "onset_status")
    return _Draw(
        onset,
        {"icd": code},
        age,
        last,
        covariates,
        columns,
        "age",
        "age + sex + race",
        truth,
        dict(zip(sites, effects + 0.0, strict=True)),
    )


_DESIGNS: dict[str, Callable[..., _Draw]] = {"paper": _paper, "ehr": _ehr}
