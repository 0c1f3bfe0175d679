"""Synthetic cohorts whose deaths come from a registry, made with nothing from the library."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate

import bayes_dcssl as dc

AGES = np.linspace(0, 130, 2_601)
# The hazards of onset and of death without it.
SHAPES = {
    "Weibull": (4 / 95 * (AGES / 95) ** 3, 8 / 88 * (AGES / 88) ** 7),
    "Gompertz": (0.02 * np.exp((AGES - 75) / 8), 0.002 + 0.03 * np.exp((AGES - 75) / 9)),
    "a peak at 65": (
        0.001 + 0.03 * np.exp(-(((AGES - 65) / 10) ** 2) / 2),
        0.03 * np.exp((AGES - 75) / 10),
    ),
    "steps": (
        np.select([AGES < 50, AGES < 70], [0.002, 0.01], 0.035),
        np.select([AGES < 65, AGES < 80], [0.008, 0.025], 0.09),
    ),
    "constant": (np.full(len(AGES), 0.012), np.full(len(AGES), 0.02)),
}
ON_ONSET, ON_DEATH = 0.7, 0.4
# Sensitivity, mean lag in years, and false codes a year.
CODES = {"good": (0.9, 1.0, 0.0), "poor": (0.6, 3.0, 0.01), "useless": (0.0, 0.0, 0.02)}


@dataclass(frozen=True)
class Registry:
    """One design. Visits stop a mean of `gap` years before death, the registry's end or `leaving`.

    Onset multiplies mortality by `ratio`, and by `acute` times that in its first year. With
    `intervals`, it is known only to lie between visits that are two years apart. The sites have
    `effects` on onset and on death.
    """

    shape: str = "Weibull"
    gap: float = 1.0
    ratio: float = 2.0
    leaving: float = 0.04
    code: str = "good"
    entry: bool = False
    intervals: bool = False
    weights: bool = False
    acute: float = 1.0
    effects: tuple[tuple[float, float], ...] = ((0.0, 0.0),)

    def __str__(self) -> str:
        twists = {"entry": self.entry, "intervals": self.intervals, "weights": self.weights}
        twists |= {"nobody leaves": not self.leaving, f"{self.code} code": self.code != "good"}
        parts = [self.shape, f"gap {self.gap:g}", f"ratio {self.ratio:g}"]
        return ", ".join([*parts, *filter(twists.get, twists)])

    def frame(self, seed: int, charts: int = 1_600, total: int = 20_000) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        people = self._people(rng, 4 * total)
        people = people[people["death"] > people["first"]].head(total).reset_index(drop=True)
        first, onset, death = (people[x].to_numpy() for x in ("first", "onset", "death"))
        linked, n = first + rng.uniform(5, 25, len(first)), len(first)
        leaves = first + rng.exponential(1 / (self.leaving or 1e-9), n)
        end = np.minimum.reduce([linked, death, leaves])
        last = np.maximum(end - self.gap * rng.exponential(size=n), first)
        found, lag, false = CODES[self.code]
        code = np.where(rng.random(n) < found, onset + lag * rng.exponential(size=n), np.inf)
        code = np.minimum(code, first + rng.exponential(1 / (false or 1e-9), n))
        chance = 1.0 + 2 * self.weights * (code <= last)
        chance *= charts / chance.sum()
        reviewed = rng.random(n) < chance if self.weights else np.arange(n) < charts
        lower = first + 2 * ((onset - first) // 2) if self.intervals else onset
        upper = np.minimum(lower + 2 * self.intervals, last)
        early, late = onset <= first, onset > last
        return people.assign(
            lower=np.where(reviewed, np.select([early, late], [0, last], lower), np.nan),
            upper=np.where(reviewed & ~late, np.where(early, first, upper), np.nan),
            code=np.where(code <= last, code, np.nan),
            died=np.where(death <= linked, death, np.nan),
            last=last,
            linked=linked,
            chance=chance,
        )

    def cohort(self, frame: pd.DataFrame, **changes: Any) -> dc.Cohort:
        roles = {
            "outcome": dc.Interval("lower", "upper"),
            "surrogates": {"code": "code"},
            "window": ("first", "last"),
            "label_probability": "chance" if self.weights else None,
            "entry": "first" if self.entry else None,
            "death": "died",
            "deaths_known_until": "linked",
        }
        return dc.Cohort(frame, **roles | changes)

    def draw(self, seed: int, charts: int = 1_600, total: int = 20_000) -> dc.Cohort:
        return self.cohort(self.frame(seed, charts, total))

    def truth(self, z: float, since: float, time: float, site: int = 0) -> dict[str, float]:
        """The risk, and the chances of being well and ill, for someone who is well at `since`."""
        own, (on_onset, on_death) = (since <= AGES) & (time + 1e-9 >= AGES), self.effects[site]
        onset = SHAPES[self.shape][0][own] * np.exp(ON_ONSET * z + on_onset)
        death = SHAPES[self.shape][1][own] * np.exp(ON_DEATH * z + on_death)
        dying = _cumulative(death)
        well = np.exp(-_cumulative(onset) - dying)
        ill = _cumulative(well * onset * np.exp(self.ratio * (dying - dying[-1])))[-1]
        return {"risk": _cumulative(well * onset)[-1], "well": well[-1], "ill": ill}

    def _people(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        z, site = 1.0 * (rng.random(n) < 0.5), rng.integers(len(self.effects), size=n)
        on_onset, on_death = np.array(self.effects)[site].T
        of_onset, of_death = map(_cumulative, SHAPES[self.shape])
        reached = rng.exponential(size=(2, n)) / np.exp(
            [ON_ONSET * z + on_onset, ON_DEATH * z + on_death]
        )
        onset = np.interp(reached[0], of_onset, AGES, right=1_000)
        at_onset, a_year_on = (np.interp(onset + x, AGES, of_death) for x in (0, 1))
        fatal = np.minimum(reached[1], at_onset + (reached[1] - at_onset) / self.ratio / self.acute)
        fatal = np.maximum(fatal, a_year_on + (fatal - a_year_on) * self.acute)
        columns = {"z": z, "site": site, "first": rng.uniform(45, 80, n), "onset": onset}
        return pd.DataFrame(columns | {"death": np.interp(fatal, of_death, AGES, right=2_000)})


def _cumulative(hazard: np.ndarray) -> np.ndarray:
    return integrate.cumulative_trapezoid(hazard, dx=AGES[1], initial=0)
