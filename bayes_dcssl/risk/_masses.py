"""Each patient's mass as a case and as a control, of which every metric is a function.

A chart gives c and d, its shares over the chance of being followed long enough to see them. With m
the same from a guess at the chart, a patient's mass is m + (reviewed / π)(c − m). That is right on
average however poor the guess, and the supervised form is m = 0.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.frequentist._augment import Augmentation
from bayes_dcssl.risk._censoring import Censoring, Rows
from bayes_dcssl.risk._period import PAST, Period, Shares

# A patient with less chance than this of being followed to the horizon would count for 20 others.
LEAST_CHANCE = 0.05
# An accurate code may be wrong for none of the charts, though it is for some of the cohort. The
# variance allows for this many wrong charts beyond those seen, as Jeffreys' prior does.
_UNSEEN = 0.5


@dataclass(frozen=True)
class Linear:
    """Estimates, and their derivatives in each chart's two masses: (charts, estimates)."""

    value: Floats
    in_case: Floats
    in_control: Floats

    @property
    def unit(self) -> Floats:
        """For each estimate, one in which its variance cannot overflow."""
        return np.fmax(np.abs(self.value), 1.0)

    def __truediv__(self, unit: Floats) -> "Linear":
        return Linear(self.value / unit, self.in_case / unit, self.in_control / unit)

    @classmethod
    def join(cls, parts: list["Linear"]) -> "Linear":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in fields))


class Masses:
    """`charted` has the labeled patients' shares, and `guessed`, if any, has everyone's.

    Attributes
    ----------
    rows : ndarray of int or slice
        The patients who can have mass: everyone, or without a guess the labeled.
    case, control : ndarray
        Their masses, which can be negative for a labeled patient.
    charts : ndarray of int
        The places of the labeled among `rows`.
    kept : ndarray of bool
        Those of all the patients who had a fair chance of being followed to the horizon. The rest
        have no mass.
    """

    def __init__(
        self,
        period: Period,
        censoring: Censoring,
        probability: Floats,
        charted: Shares,
        guessed: Shares | None,
    ) -> None:
        self._censoring, self._probability, self._guessed = censoring, probability, guessed
        self._labeled = labeled = period.records.labeled
        self._charted, leaving = charted, np.minimum(period.death, PAST)
        self.kept: Mask = censoring.to_the_end >= LEAST_CHANCE
        self._onset = censoring.place(charted.onset, labeled)
        self._leaves = censoring.place(leaving[labeled], labeled)
        self._as_case, self._as_control = (
            self._weight(place, labeled) for place in (self._onset, self._leaves)
        )
        self._chart = np.array([charted.case * self._as_case, charted.control * self._as_control])
        self.rows: Rows = labeled if guessed is None else slice(None)
        self.charts: Ints = np.arange(len(labeled)) if guessed is None else labeled
        masses = np.zeros((2, len(self.kept[self.rows])))
        if guessed is not None:
            masses[0] = guessed.case * self._weight(censoring.roughly(guessed.onset))
            masses[1] = guessed.control * self._weight(censoring.place(leaving))
        self._guess = masses[:, self.charts]
        masses[:, self.charts] += (self._chart - self._guess) / probability
        self.case, self.control = masses

    def errors(self, estimates: Linear) -> Augmentation:
        rows, chance = self._labeled, self._probability[:, None]
        a, b = estimates.in_case, estimates.in_control
        own, guess = (a * c[:, None] + b * d[:, None] for c, d in (self._chart, self._guess))
        # The charts alone say well enough how much of each estimate is divided by Ḡ, and when.
        case, control = self._chart[..., None] / chance
        terms = [(self._onset, a * case), (self._leaves, b * control)]
        through_censoring = self._censoring.influence(terms, rows)
        influence = (own + through_censoring) / chance
        residual = (influence if self._censoring.from_charts else own / chance) - guess / chance
        margin = np.zeros((a.shape[1],) * 2)
        if self._guessed is not None:
            flip = (a * self._as_case[:, None] - b * self._as_control[:, None]) / chance
            share = self._charted.case * self.kept[rows]
            share = share / share.sum() * (1 - self._probability)
            margin = _UNSEEN * (flip.T * share) @ flip
        shift = np.zeros(len(margin))
        return Augmentation(shift, influence, residual, self._probability, margin)

    def gain(self) -> float:
        """The factor by which the guess divides the variance of the count of cases."""
        whole, guess = self._chart[0], self._guess[0]
        weights = 1 / self._probability**2
        before = weights * (whole - np.average(whole, weights=1 / self._probability)) ** 2
        after = (
            self._probability @ before + (1 - self._probability) * weights @ (whole - guess) ** 2
        )
        return 1.0 if self._guessed is None else max(float(before.sum() / after), 1.0)

    def _weight(self, place: Ints, rows: Rows = slice(None)) -> Floats:
        return self.kept[rows] / self._censoring.chance(place, rows).clip(min=LEAST_CHANCE)
