"""The fitted models that are for prediction alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from bayes_dcssl._support._errors import ConvergenceWarning, warn
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.data.sample._summary import SampleSummary
from bayes_dcssl.frequentist._baselines import Nodes, StratumEstimate, has_support
from bayes_dcssl.frequentist._death import with_deaths
from bayes_dcssl.frequentist._models import StepModel
from bayes_dcssl.frequentist.influence._deletion import DeletionByScores
from bayes_dcssl.frequentist.multistate._risks import with_death_risks
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.risk._profile import Profile
from bayes_dcssl.prediction._model import CaseDeletion, note_on_slope

_SHRUNK = (
    "These coefficients are shrunk, for prediction. To test or report hazard ratios, use fit_ssl, "
    "or fit_npmle without surrogates."
)
_UNSETTLED = "The fit did not settle, as when a term nearly separates the onsets. Use fewer terms."


@saved("surrogates", "scales", "from_codes", "chances", "explained")
@dataclass(frozen=True)
class Agreement:
    """How far the charts bear out the codes' coefficients.

    Those of the `surrogates`, times their `scales`, add up to `from_codes`. That makes up the share
    `explained` of the linear predictor's variance. `chances` are those of each term being wrong.
    """

    surrogates: list[str]
    scales: Floats
    from_codes: Floats
    chances: Floats
    explained: float


@dataclass(frozen=True)
class Estimate:
    """One cause's estimate, with its `profile` likelihood there. The rest is as in `RiskModel`."""

    profile: Profile
    covariance: Floats
    sensitivity: Floats
    efficiency: float
    converged: bool = True
    agreement: Agreement | None = None
    slope: Floats | None = None


@saved("sensitivity", "efficiency", "slope", agreement=Agreement)
@dataclass(frozen=True, eq=False)
class RiskModel(StepModel):
    """A model whose coefficients lean on something besides its own charts.

    They move by `sensitivity` times the charts' profile score, whose variance the codes divided by
    `efficiency`. A recalibrated model has a `slope` and its SE, which is 0 if it was not estimated.
    """

    sensitivity: Floats
    efficiency: float
    agreement: Agreement | None
    slope: Floats | None

    kind = "risk"

    @property
    def has_p_values(self) -> bool:
        return False

    def notes_on_coefficients(self) -> list[str]:
        if self.slope is not None:
            return [note_on_slope(self.slope[0] if self.slope[1] else None)]
        return [_SHRUNK] if len(self.coef) else []

    @classmethod
    def of(
        cls, sample: Sample, method: str, onset: Estimate, death: Callable[[Sample], Estimate]
    ) -> "RiskModel":
        """The model of an `onset`. That of `death` is fitted when a risk first needs it."""
        solution = onset.profile.solution
        deaths = with_deaths(sample)
        of_death = cache(lambda: None if deaths is None else death(deaths))
        converged = onset.converged and solution.converged
        if not converged:
            warn(_UNSETTLED, ConvergenceWarning)
        model = cls(
            SampleSummary.of(sample, solution.r), LabeledRows.of(sample.labeled()), method,
            solution.coef, onset.covariance, converged, None if converged else _UNSETTLED,
            _strata(onset, of_death, sample.encoder.n_strata),
            onset.sensitivity, onset.efficiency, onset.agreement, onset.slope,
        )  # fmt: skip
        return with_death_risks(model, sample, held=True)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        solution = Solution.of(labeled, self.summary.r or 0.0, fixed=self.coef)
        solution.respond_with(self.sensitivity)
        return DeletionByScores(self, labeled, solution, self.efficiency, smooth)


def _strata(
    onset: Estimate, death: Callable[[], Estimate | None], count: int
) -> Sequence[StratumEstimate]:
    def make(stratum: int) -> StratumEstimate:
        curve = onset.profile.baseline(stratum, onset.covariance)
        other = death()
        if other is None or not has_support(other.profile.solution, stratum):
            return StratumEstimate(curve, None)
        solution = other.profile.solution
        of_death = other.profile.baseline(stratum, other.covariance)
        model = Nodes(solution, stratum).death_model(of_death, solution.coef)
        onset_h = Nodes(onset.profile.solution, stratum).product_limit(curve.h)
        return StratumEstimate(curve, replace(model, onset_h=onset_h))

    return LazyList(make, count)
