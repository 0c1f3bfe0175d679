"""Every model's metrics at one horizon."""

from collections.abc import Mapping

import numpy as np

from bayes_dcssl._support._errors import DataError
from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.evaluation._imputation import impute_status
from bayes_dcssl.evaluation._metrics import METRICS, Risks
from bayes_dcssl.evaluation._models import ModelRisks
from bayes_dcssl.evaluation._period import Period
from bayes_dcssl.evaluation._weights import LEAST_CHANCE, CaseControlWeights, Linearised
from bayes_dcssl.evaluation.follow_up._censoring import CensoringDistribution
from bayes_dcssl.evaluation.follow_up._end import FollowUp
from bayes_dcssl.frequentist.influence._influence import ReviewDesign

# An SE below this is that of a constant, such as the AUC of one risk for all.
_ROUNDING = 1e-12
# The most of a difference's variance that an estimate of its groups' covariance may take away.
_MOST_SHARED = 0.9


class Estimates:
    """Some estimates from the same weights, with their errors if the charts are enough."""

    def __init__(self, estimates: Linearised, ipcw: CaseControlWeights) -> None:
        self._values, self._unit = estimates.value, estimates.unit
        self._errors = ipcw.errors(estimates / self._unit)
        self._covariance = self._errors.covariance * (np.nan if ipcw.has_few else 1)
        self.se = self._unit * np.sqrt(np.diag(self._covariance))

    def combine(self, signs: Mapping[int, float]) -> tuple[float, float, float]:
        """A sum of estimates, by their places: its value, SE and degrees of freedom."""
        contrast = np.zeros(len(self._values))
        contrast[list(signs)] = list(signs.values())
        estimate = sum(sign * self._values[j] for j, sign in signs.items())
        unit = self._unit[list(signs)].max()
        contrast *= self._unit / unit
        se = unit * np.sqrt(max(float(contrast @ self._covariance @ contrast), 0.0))
        if np.isnan(estimate) or se < _ROUNDING:
            return estimate, 0 * estimate, np.inf
        return estimate, se, self._errors.degrees_of_freedom(contrast)

    def less(
        self, other: "Estimates", place: int, review: ReviewDesign
    ) -> tuple[float, float, float]:
        """One estimate less the same from other charts of a `review`, by Welch's method."""
        (ours, theirs), se, freedom = np.transpose([x.combine({place: 1.0}) for x in (self, other)])
        independent_se = np.hypot(*se)
        scale = max(independent_se, TINY)
        variance_shares = (se / scale) ** 2
        welch_freedom = 1 / max(np.sum(variance_shares**2 / freedom), TINY)
        # Clusters may have patients in both.
        one, two = (x._errors @ np.diag(x._unit)[:, [place]] for x in (self, other))
        covariance = one.between(two, review).item()
        shared = np.clip(2 * covariance / scale / scale, -1, _MOST_SHARED)
        return ours - theirs, independent_se * np.sqrt(1 - shared), welch_freedom


class HorizonMetrics:
    """Every model's metrics at one horizon, by AIPW, or by IPCW if `auxiliary` is None.

    Attributes
    ----------
    estimates : Estimates
        By model, and within that by metric.
    supervised_se : ndarray
        Theirs, were the surrogates not used.
    risks : dict
        By model, those of the patients with weight, after any correction for its own charts.
    """

    def __init__(
        self,
        horizon: float,
        period: Period,
        predictions: Mapping[str, ModelRisks],
        auxiliary: Floats | None,
    ) -> None:
        self.horizon, self.period, self.predictions = horizon, period, predictions
        records = period.records
        all_labeled = len(records.labeled) == len(period)
        design = ReviewDesign.as_drawn(records) if all_labeled else ReviewDesign.of(records)
        self.design = design
        # Not the corrected risks, which would tell the imputation what each chart says.
        ranks = [each.risks.rank for each in predictions.values()]

        def fit_censoring(*, surrogates: bool) -> tuple[FollowUp, CensoringDistribution]:
            follow_up = FollowUp.of(period, design.probability, ranks[0], surrogates=surrogates)
            predictors = _censoring_predictors(period, ranks)
            return follow_up, CensoringDistribution(follow_up, period.start, predictors)

        follow_up, censoring = fit_censoring(surrogates=False)
        self.charted = period.charted(follow_up.seen_past)
        self.ipcw = supervised = CaseControlWeights(period, censoring, design, self.charted, None)
        self._check(supervised)
        self.is_semi_supervised = auxiliary is not None and not all_labeled
        if auxiliary is not None and self.is_semi_supervised:
            if follow_up.from_charts:
                follow_up, censoring = fit_censoring(surrogates=True)
                self.charted = period.charted(follow_up.seen_past)
            imputed = impute_status(period, self.charted, follow_up.seen_past, ranks, auxiliary)
            self.ipcw = CaseControlWeights(period, censoring, design, self.charted, imputed)
            self._check(self.ipcw)
        risks = {name: x.corrected(self.ipcw.gain()) for name, x in predictions.items()}
        self.risks = {name: x[self.ipcw.rows] for name, x in risks.items()}
        self.estimates = Estimates(_measure(risks, self.ipcw), self.ipcw)
        self.supervised_se = self.estimates.se
        if self.is_semi_supervised:
            self.supervised_se = Estimates(_measure(risks, supervised), supervised).se

    def _check(self, ipcw: CaseControlWeights) -> None:
        """Refuse a horizon that has no controls, or no cases."""
        at = f"the horizon {self.horizon:g}"
        rows = self.period.records.labeled
        kept = ipcw.kept[rows]
        if not (kept * self.charted.control * (self.period.death[rows] > 0)).any():
            raise DataError(
                f"No labeled patient with a chance of {LEAST_CHANCE:.0%} or more of being followed "
                f"to {at} is known to be event-free then. Choose an earlier one."
            )
        if not (kept * self.charted.case).any() or min(ipcw.case.sum(), ipcw.control.sum()) <= 0:
            raise DataError(
                f"Too few labeled patients have the onset in the period up to {at}. Choose a later "
                "one, and check that it is on the outcome's own scale."
            )


def _measure(risks: Mapping[str, Risks], ipcw: CaseControlWeights) -> Linearised:
    parts = [
        compute(each[ipcw.rows], ipcw) for each in risks.values() for compute, _ in METRICS.values()
    ]
    return Linearised.join(parts)


def _censoring_predictors(period: Period, ranks: list[Floats]) -> list[Floats]:
    """What the chance of being followed may depend on: when a record or the period starts.

    With a window, which tells everyone's follow-up, it may depend on the risks' `ranks` too.
    """
    window = period.records.window
    starts: list[Floats] = []
    for start in (None if window is None else window.first, period.since, period.records.entry):
        if start is None:
            continue
        if start.min() < start.max() and not any(np.array_equal(start, each) for each in starts):
            starts.append(start)
    return starts if window is None else starts + ranks
