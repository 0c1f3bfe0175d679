"""Synthetic cohorts that are made to be hard on a semi-supervised estimator."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

import bayes_dcssl as dc
from bayes_dcssl.transformation import G, G_inverse

FORMULA = "x + male"
TOTALS = {100: 2_000, 200: 3_000, 400: 4_000, 800: 6_000, 1_600: 8_000}
# Sensitivity, mean lag in years, and false codes a year.
CODES = {"poor": (0.6, 3, 0.01), "good": (0.98, 0.1, 0.0003), "perfect": (1, 0, 0)}
# The age by which Λ reaches 1, and the longest follow-up.
ONSETS = {"rare": (100, 30), "common": (68, 30), "prevalent": (75, 12)}
EFFECTS = {"normal": 0.5, "skewed": 0.12, "rare": 0.8, "outlying": 0.15, "mistyped": 0.5}
MALE = 0.5
# Two bases for each model with several terms in x. `age` is 50 + 10 x, and `twin` is nearly x.
FORMS = {
    "spline": ("bs(x, df=4) + male", "bs(age, df=4) + I(1 - male)"),
    "natural spline": ("cr(x, df=3) + male", "cr(age, df=3) + C(male, contr.sum)"),
    "cubic": ("age + I(age**2) + I(age**3) + male", "poly(x, 3) + male"),
    "interaction": ("age * male", "x * I(1 - male)"),
    "collinear pair": ("x + twin + male", "x + I(twin - x) + male"),
}


@dataclass(frozen=True)
class Cell:
    """One design. Onset has Λ(t) = (t / scale)⁴, or a Gompertz curve if the model is `wrong`."""

    charts: int
    code: str
    covariate: str
    onsets: str = "rare"
    r: int = 0
    wrong: bool = False
    intervals: bool = False
    weights: bool = False
    form: str = ""
    strength: float = 1.0

    def __str__(self) -> str:
        twists = {"wrong model": self.wrong, "intervals": self.intervals, "weights": self.weights}
        parts = [f"{self.charts:,} charts", f"{self.code} code", f"{self.covariate} x"]
        parts += [f"{self.onsets} onsets", f"r = {self.r}", *filter(twists.get, twists)]
        return ", ".join([self.form] * bool(self.form) + parts)

    @property
    def effect(self) -> float:
        """That of x."""
        return self.strength * EFFECTS[self.covariate]

    def draw(self, seed: int, total: int | None = None) -> dc.Cohort:
        """A cohort, or `total` patients who are all reviewed."""
        rng, n = np.random.default_rng(seed), total or TOTALS[self.charts]
        x, male = self._covariate(rng, n), 1 * (rng.random(n) < 0.5)
        first = rng.uniform(30, 65, n)
        last = first + rng.uniform(2, ONSETS[self.onsets][1], n)
        onset = self._onset(rng, x, male)
        code = self._code(rng, onset, x, male, first)
        chance = 1.0 + 3 * (code <= last) * self.weights
        chance *= self.charts / chance.sum()
        reviewed = rng.random(n) < chance if self.weights else np.arange(n) < self.charts
        reviewed |= total is not None
        if self.covariate == "mistyped":
            x[np.flatnonzero(~reviewed)[:3]] = 25.0

        # With intervals, an onset is known only to lie between two visits, three years apart.
        lower = first + 3 * ((onset - first) // 3) if self.intervals else onset
        upper = np.minimum(lower + 3 * self.intervals, last)
        early, late = onset <= first, onset > last
        columns = {"x": x, "male": male, "first": first, "last": last, "chance": chance}
        columns["lower"] = np.where(reviewed, np.select([early, late], [0, last], lower), np.nan)
        columns["upper"] = np.where(reviewed & ~late, np.where(early, first, upper), np.nan)
        columns["code"] = np.where(code <= last, code, np.nan)
        if self.form:
            columns |= {"age": 50 + 10 * x, "twin": x + 0.1 * rng.standard_normal(n)}
        return dc.Cohort(
            pd.DataFrame(columns),
            dc.Interval("lower", "upper"),
            {"code": "code"},
            ("first", "last"),
            label_probability="chance" if self.weights and total is None else None,
        )

    def complete(self, total: int) -> dc.Cohort:
        """Other patients, all reviewed, with exact times and no typing error."""
        covariate = self.covariate.replace("mistyped", "normal")
        return replace(self, covariate=covariate, intervals=False).draw(2**31, total)

    def truth(self) -> np.ndarray:
        """β, or for a wrong model what it converges to."""
        if self.wrong:
            return _limit(replace(self, charts=100, code="perfect", weights=False))
        return np.array([self.effect, MALE])

    def risk(self, time: float, since: float, x: float = 0.0) -> float:
        """That of a man, under a model that is not wrong."""
        relative = np.exp(MALE + self.effect * x)
        v = (np.array([since, time]) / ONSETS[self.onsets][0]) ** 4 * relative
        return -np.expm1(-np.diff(G(v, self.r))[0])

    def _covariate(self, rng: np.random.Generator, n: int) -> np.ndarray:
        if self.covariate == "skewed":
            return rng.lognormal(0, 1, n) - 1
        if self.covariate == "rare":
            return 1.0 * (rng.random(n) < 0.06)
        far = (self.covariate == "outlying") & (rng.random(n) < 0.01)
        return rng.standard_normal(n) * np.where(far, 10, 1)

    def _onset(self, rng: np.random.Generator, x: np.ndarray, male: np.ndarray) -> np.ndarray:
        eta, scale = self.effect * x + MALE * male, ONSETS[self.onsets][0]
        if not self.wrong:
            return scale * (G_inverse(rng.exponential(size=len(x)), self.r) / np.exp(eta)) ** 0.25
        # The effect levels off and is stronger in men, and the other r is the true one.
        eta = MALE * male + (0.5 + male) * 1.5 * np.tanh(self.effect * x)
        v = G_inverse(rng.exponential(size=len(x)), 1 - self.r) / np.exp(eta)
        return scale / 5 * np.log1p(np.expm1(5) * v)

    def _code(
        self,
        rng: np.random.Generator,
        onset: np.ndarray,
        x: np.ndarray,
        male: np.ndarray,
        first: np.ndarray,
    ) -> np.ndarray:
        n = len(x)
        if self.code == "useless":
            return self._onset(rng, x, male)
        if self.code == "biased":  # it misses women, and is often false where x is high
            sensitivity, lag, rate = np.where(male, 0.97, 0.5), 1, np.where(x > 0.8, 0.02, 0.001)
        else:
            sensitivity, lag, rate = CODES[self.code]
        true = np.where(rng.random(n) < sensitivity, onset + lag * rng.exponential(size=n), np.inf)
        with np.errstate(divide="ignore"):
            return np.minimum(true, first + rng.exponential(size=n) / rate)


@cache
def _limit(cell: Cell) -> np.ndarray:
    return dc.fit_npmle(cell.draw(2**31, total=300_000), FORMULA, cell.r).coef.to_numpy()


def accurate_code(seed: int) -> dc.SyntheticCohort:
    """The "ehr" design with 400 charts and a code that is nearly always right."""
    code = {"sensitivity": 0.99, "false_code_rate": 0.0002, "mean_lag": 0.1}
    return dc.simulate("ehr", 400, 8_000, seed=seed, **code)


def laboratory_value(seed: int, total: int | None = None) -> dc.Cohort:
    """800 charts of 10,000, with effects of 0.1 for a log-normal x and 0.5 for men."""
    rng, n = np.random.default_rng(seed), total or 10_000
    frame = pd.DataFrame({"x": rng.lognormal(size=n), "male": rng.integers(0, 2, n)})
    onset = 120 * rng.weibull(4, n) / np.exp(frame.to_numpy() @ [0.1, MALE] / 4)
    frame["first"] = rng.uniform(30, 60, n)
    frame["last"] = frame["first"] + rng.uniform(5, 30, n)
    return _with_codes(rng, frame, onset, onset + rng.exponential(size=n), total or 800)


def short_records(seed: int, total: int | None = None) -> dc.Cohort:
    """100 charts of 3,000, whose cases are mostly left-censored. Λ(t) is (t / 75)⁴."""
    rng, n = np.random.default_rng(seed), total or 3_000
    frame = pd.DataFrame({"first": np.clip(52 + 13 * rng.standard_normal(n), 18, 88)})
    frame["last"] = frame["first"] + rng.uniform(1, 14, n)
    onset = 75 * rng.weibull(4, n)
    code = frame["first"].clip(onset) + rng.exponential(0.8, n)
    return _with_codes(rng, frame, onset, code, total or 100)


def _with_codes(
    rng: np.random.Generator, frame: pd.DataFrame, onset: np.ndarray, code: np.ndarray, charts: int
) -> dc.Cohort:
    """The first rows are reviewed, and 85% of onsets get their code."""
    frame["reviewed"] = frame.index < charts
    frame["onset"] = np.where(frame["reviewed"] & (onset <= frame["last"]), onset, np.nan)
    frame["code"] = np.where(rng.random(len(frame)) < 0.85, code, np.nan)
    return dc.Cohort(frame, "onset", {"code": "code"}, ("first", "last"), labeled="reviewed")
