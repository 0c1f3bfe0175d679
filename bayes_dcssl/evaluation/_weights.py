"""Each patient's weight as a case and as a control, of which every metric is a function.

A chart gives c, its share over the chance of being followed long enough to see it. That is inverse
probability of censoring weighting (IPCW). With m the same from an imputed chart, a patient's weight
is m + (reviewed / π)(c − m). That is augmented inverse probability weighting (AIPW), which is right
on average however poor the imputation. The supervised form is m = 0.

References
----------
Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866.
Gerds and Schumacher (2006), Biometrical Journal 48, 1029-1040.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_dcssl._support._typing import Floats, Index, Ints, Mask
from bayes_dcssl.evaluation._period import PAST, Period, Status
from bayes_dcssl.evaluation.follow_up._censoring import CensoringDistribution
from bayes_dcssl.frequentist.influence._influence import Influence, ReviewDesign

# A patient with less chance than this of being followed to the horizon would count for 20 others.
LEAST_CHANCE = 0.05
# With fewer cases or controls than this, no interval is to be trusted.
FEW = 10
# An accurate code may be wrong for none of the charts, though it is for some of the cohort. The
# variance allows for this many wrong charts beyond those seen, as Jeffreys' prior does.
_UNSEEN = 0.5


@dataclass(frozen=True)
class Linearised:
    """Estimates, and their derivatives in each chart's two weights: (charts, estimates)."""

    value: Floats
    in_case: Floats
    in_control: Floats

    @property
    def unit(self) -> Floats:
        """For each estimate, one in which its variance cannot overflow."""
        return np.fmax(np.abs(self.value), 1.0)

    def __truediv__(self, unit: Floats) -> "Linearised":
        return Linearised(self.value / unit, self.in_case / unit, self.in_control / unit)

    @classmethod
    def join(cls, parts: list["Linearised"]) -> "Linearised":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in fields))


class CaseControlWeights:
    """The IPCW or AIPW weights, from the `charted` status of the labeled and any `imputed` of all.

    Attributes
    ----------
    rows : ndarray of int or slice
        The patients who can have weight: everyone, or without imputation the labeled.
    case, control : ndarray
        Their weights, which can be negative for a labeled patient.
    charts : ndarray of int
        The places of the labeled among `rows`.
    kept : ndarray of bool
        Those of all the patients who had a fair chance of being followed to the horizon. The rest
        have no weight.
    has_few : bool
        Whether their charts have too few cases or controls for an interval.
    """

    def __init__(
        self,
        period: Period,
        censoring: CensoringDistribution,
        design: ReviewDesign,
        charted: Status,
        imputed: Status | None,
    ) -> None:
        self._censoring, self._design, self._imputed = censoring, design, imputed
        self._period = period
        self._labeled = labeled = period.records.labeled
        self._charted = charted
        leaving = np.minimum(period.death, PAST)
        self.kept: Mask = censoring.to_the_end >= LEAST_CHANCE
        self.has_few = min(x @ self.kept[labeled] for x in (charted.case, charted.control)) < FEW
        self._onset = censoring.place(charted.onset, labeled)
        self._leaves = censoring.place(leaving[labeled], labeled)
        self._as_case = self._weight(self._onset, labeled)
        self._as_control = self._weight(self._leaves, labeled)
        self._chart = np.array([charted.case * self._as_case, charted.control * self._as_control])
        self.rows: Index = labeled if imputed is None else slice(None)
        self.charts: Ints = np.arange(len(labeled)) if imputed is None else labeled
        weights = np.zeros((2, len(self.kept[self.rows])))
        if imputed is not None:
            weights[0] = imputed.case * self._weight(censoring.roughly(imputed.onset))
            weights[1] = imputed.control * self._weight(censoring.place(leaving))
        self._imputed_chart = weights[:, self.charts]
        weights[:, self.charts] += (self._chart - self._imputed_chart) / design.probability
        self.case, self.control = weights

    def errors(self, estimates: Linearised) -> Influence:
        """Each chart's influence on some estimates: by its weights, Ḡ and any model of the gaps."""
        rows = self._labeled
        chance = self._design.probability[:, None]
        in_case, in_control = estimates.in_case, estimates.in_control
        own, imputed = (
            in_case * case[:, None] + in_control * control[:, None]
            for case, control in (self._chart, self._imputed_chart)
        )
        # The charts alone say well enough how much of each estimate is divided by Ḡ, and when.
        case, control = self._chart[..., None] / chance
        terms = [(self._onset, in_case * case), (self._leaves, in_control * control)]
        through_censoring = self._censoring.influence(terms, rows)
        influence = (own + through_censoring) / chance
        of_charts = influence if self._censoring.from_charts else own / chance
        residual = of_charts - imputed / chance
        margin = np.zeros((in_case.shape[1],) * 2)
        if (gaps := self._period.gaps) is not None:
            before, inside = self._period.unseen.slopes
            as_control = self._as_control * self._period.outlasts[rows]
            slopes = inside.T @ (in_case * self._as_case[:, None] / chance)
            slopes -= (before + inside).T @ (in_control * as_control[:, None] / chance)
            through = gaps.model.influence.values @ slopes
            influence, residual = (x + through[gaps.places] for x in (influence, residual))
            margin = gaps.model.influence.design.covariance(np.delete(through, gaps.places, axis=0))
        if self._imputed is not None:
            flip = (
                in_case * self._as_case[:, None] - in_control * self._as_control[:, None]
            ) / chance
            share = self._charted.case * self.kept[rows]
            share = share / share.sum() * (1 - self._design.probability)
            margin += _UNSEEN * (flip.T * share) @ flip
        return Influence(self._design, influence, residual, np.zeros(len(margin)), margin)

    def gain(self) -> float:
        """The factor by which the imputation divides the variance of the count of cases."""
        if self._imputed is None:
            return 1.0
        design, whole = self._design, self._chart[0]
        centred = whole - np.average(whole, weights=design.weights)
        before, after = (
            (x / design.probability)[:, None] for x in (centred, whole - self._imputed_chart[0])
        )
        count = replace(Influence.of(design, before), residual=after)
        return max((count.supervised_variance / count.covariance).item(), 1.0)

    def _weight(self, place: Ints, rows: Index = slice(None)) -> Floats:
        return self.kept[rows] / self._censoring.chance(place, rows).clip(min=LEAST_CHANCE)
