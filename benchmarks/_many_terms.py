"""Synthetic cohorts with many covariates, on which a code's errors may depend."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayes_dcssl as dc

TEN_YEARS: dict[str, Any] = {"within": 10, "event_free_at": "first"}
# The log odds of a true code, and the mean years until a false one.
CODES = {"fair": (1.7, 250), "accurate": (4.0, 5_000), "poor": (0.0, 100)}


@dataclass(frozen=True)
class ManyTerms:
    """One design, with an onset in about a tenth of the patients. Each seed has a β of its own.

    The code's `errors` are "alike" for all, or depend on "one" covariate, "two" or "all" with some
    `strength`, or it is "useless". With `flags`, every other covariate is a yes or no. At another
    hospital, the hazard is multiplied by `level` and the coefficients by `slope`.
    """

    terms: int = 30
    errors: str = "alike"
    strength: float = 1.0
    code: str = "fair"
    correlation: float = 0.3
    flags: bool = False
    weights: bool = False
    charts: int = 1_600
    total: int = 26_600
    level: float = 1.0
    slope: float = 1.0

    def __str__(self) -> str:
        changed = {x.name: v for x in fields(self)[2:] if (v := getattr(self, x.name)) != x.default}
        twists = [k if v is True else f"{k} {v}" for k, v in changed.items()]
        return ", ".join([self.errors, *twists])

    @property
    def names(self) -> list[str]:
        return [f"z{j}" for j in range(self.terms)]

    @property
    def formula(self) -> str:
        return " + ".join(self.names)

    def beta(self, seed: int) -> np.ndarray:
        """Three terms are strong, and 40% of the rest are 0. The linear predictor's SD is 0.9."""
        rng = np.random.default_rng([seed, 0])
        beta = rng.normal(size=self.terms) * (rng.random(self.terms) < 0.6)
        beta[:3] = 1.5, -1, 0.8
        return self.slope * beta * 0.9 / np.std(self._covariates(rng, 5_000) @ beta)

    def frame(self, seed: int, size: int | None = None, sample: int = 0) -> pd.DataFrame:
        """Each `sample` is of other patients from the same truth."""
        n, rng = size or self.total, np.random.default_rng([seed, 2 + sample])
        z, first = self._covariates(rng, n), rng.uniform(25, 65, n)
        relative, last = self.level * np.exp(z @ self.beta(seed)), first + rng.uniform(5, 25, n)
        onset = 118 * (rng.exponential(size=n) / relative) ** 0.25
        code = self._code(rng, z, onset, first, np.random.default_rng([seed, 1]))
        chance = 1.0 + 2 * self.weights * (code <= last)
        chance = np.minimum(chance * self.charts / chance.sum(), 1)
        return pd.DataFrame(z, columns=self.names).assign(
            first=first,
            last=last,
            onset=np.where(onset <= last, onset, np.nan),
            code=np.where(code <= last, code, np.nan),
            reviewed=rng.random(n) < chance if self.weights else np.arange(n) < self.charts,
            chance=chance,
            true_onset=onset,
            true_risk=-np.expm1(-relative * ((first + 10) ** 4 - first**4) / 118**4),
        )

    def cohort(self, frame: pd.DataFrame, **changes: Any) -> dc.Cohort:
        roles = {"surrogates": {"code": "code"}, "window": ("first", "last"), "labeled": "reviewed"}
        roles["label_probability"] = "chance" if self.weights else None
        hidden = frame.assign(onset=frame["onset"].where(frame["reviewed"]))
        return dc.Cohort(hidden, "onset", **roles | changes)

    def new_patients(self, seed: int, size: int = 20_000) -> pd.DataFrame:
        """Some who are event-free at the first visit, and who is a `case` within ten years."""
        rows = self.frame(seed, size, sample=99).query("true_onset > first")
        return rows.assign(case=rows["true_onset"] <= rows["first"] + 10)

    def _covariates(self, rng: np.random.Generator, n: int) -> np.ndarray:
        places = np.arange(self.terms)
        root = np.linalg.cholesky(self.correlation ** np.abs(places - places[:, None]))
        z = rng.standard_normal((n, self.terms)) @ root.T
        if self.flags:
            shares = np.resize([0.4, 0.1, 0.03], z[:, 1::2].shape[1])
            z[:, 1::2] = 2 * ((z[:, 1::2] < special.ndtri(shares)) - shares)
        return z

    def _code(
        self, rng: Any, z: np.ndarray, onset: np.ndarray, first: np.ndarray, fixed: Any
    ) -> np.ndarray:
        (n, p), (odds, wait) = z.shape, CODES[self.code]
        if self.errors == "useless":
            other = fixed.normal(0, 0.9 / np.sqrt(p), p)
            return 118 * (rng.exponential(size=n) * np.exp(-z @ other)) ** 0.25
        slopes = fixed.normal(0, [[1.2], [1.0]], (2, p)) / np.sqrt(p)
        if self.errors != "all":
            slopes[:], count = 0.0, ["alike", "one", "two"].index(self.errors)
            slopes[:, [1, 3][:count]] = np.array([[1.0, -0.8], [0.8, 0.5]])[:, :count]
        on_true, on_false = self.strength * slopes @ z.T
        found = rng.random(n) < special.expit(odds + on_true)
        true = np.where(found, onset + rng.exponential(size=n), np.inf)
        return np.minimum(true, first + rng.exponential(wait, n) * np.exp(-on_false))
