"""The profile likelihood near some coefficients, and the models for prediction that it gives.

References
----------
Ghosh and Clyde (2011), Journal of the American Statistical Association 106, 1041-1052.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl._support._errors import ConvergenceWarning, warn
from bayes_dcssl._support._lazy import LazyList
from bayes_dcssl._support._saving import saved
from bayes_dcssl.design._sample import LabeledRows, Sample, SampleSummary
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._death_risks import with_death_risks
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._learned import LearnedEstimator, baseline_summaries
from bayes_dcssl.frequentist._models import (
    AugmentedBaseline,
    DeletionByScores,
    Nodes,
    StepModel,
    StratumEstimate,
    has_support,
    with_deaths,
)
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.frequentist._penalty import as_blocks
from bayes_dcssl.prediction._baselines import StepBaseline
from bayes_dcssl.prediction._model import CaseDeletion, note_on_slope

# τ, as the SD that all the blocks together add to the linear predictor, and its prior. Most of that
# is on next to nothing, and the rest is even in the logarithm.
_SPREADS = np.array([0.01, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8, 1.1, 1.6, 2.3, 3.2])
_SPREAD_PRIOR = np.append(0.85, np.full(len(_SPREADS) - 1, 0.15 / (len(_SPREADS) - 1)))
# The expected numbers of blocks with a slab, each as likely as the others. π is at most a half.
_EXPECTED_SLABS = np.array([1.0, 2.0, 4.0])
# A slab's SD is one of these, which makes its tails heavy.
_SLABS = np.array([0.0, 0.25, 0.5, 1.0])
# The chance that groups differ. If they might not, small differences would get too short limits.
_SURELY = 0.999
# The share of the iterations that are left out at the start.
_WARM_UP = 0.1
# The covariance given the variances changes slowly, and is taken at one iteration in so many.
_STRIDE = 5
# The completed likelihood is this much tighter than it must be, so that it has a Cholesky factor.
_SLACK = 1.001

# Directions with less than this share of the greatest information repeat others.
_LEAST_INFORMATION = 1e-10

_SHRUNK = (
    "These coefficients are shrunk, for prediction. To test or report hazard ratios, use fit_ssl, "
    "or fit_npmle without surrogates."
)
_UNSETTLED = "The fit did not settle, as when a term nearly separates the onsets. Use fewer terms."


# --- A Gibbs sampler for coefficients that are near a known subspace, but for a few that are not.
#
# The coefficients are θ = Γρ + δ, with a normal likelihood. Each block of δ is normal with a
# variance τ² that all share, and with probability π it has a slab's variance as well. τ, π and the
# slabs take values on grids. Given those, (ρ, δ) is normal. Given (ρ, δ), made-up data complete the
# likelihood to a diagonal one, and τ, π and every block's slab are then drawn together with δ
# integrated out.


@dataclass(frozen=True)
class NormalLikelihood:
    """The log-likelihood ``slope · θ − θ' precision θ / 2``."""

    slope: Floats
    precision: Floats


@dataclass(frozen=True)
class SpikeSlabPrior:
    """The columns Γ of the `subspace`, the prior `precision` of ρ, and each coefficient's `block`.

    The last blocks are so many `curves`, which have an even chance of a slab, and then so many
    `groups`, which all but surely have one. Neither has a part in τ.
    """

    subspace: Floats
    precision: Floats
    block: Ints
    curves: int
    groups: int


@dataclass(frozen=True)
class Draws:
    """Draws of (ρ, δ), with their moments, which are averaged given the variances."""

    values: Floats
    mean: Floats
    covariance: Floats


# These matrices are small, and threads that wait on each other make them many times slower.
@threadpool_limits.wrap(1, "blas")
def sample(
    likelihood: NormalLikelihood, prior: SpikeSlabPrior, iterations: int, rng: np.random.Generator
) -> Draws:
    """Draws of (ρ, δ) by Gibbs sampling, less a warm-up."""
    p, k = prior.subspace.shape
    both = np.hstack([prior.subspace, np.eye(p)])
    slope, precision = likelihood.slope @ both, both.T @ likelihood.precision @ both
    precision[:k, :k] += prior.precision
    scales = _Scales(precision[k:, k:], prior)
    values, means = np.empty((2, iterations, k + p))
    within = np.zeros_like(precision)
    variances = np.full(p, 1 / p)
    of_delta = np.arange(k, k + p)
    kept = range(int(_WARM_UP * iterations), iterations)
    for i in range(iterations):
        whole = precision.copy()
        whole[of_delta, of_delta] += 1 / variances
        root = lapack.dpotrf(whole, overwrite_a=True)[0]
        means[i] = lapack.dpotrs(root, slope)[0]
        values[i] = means[i] + lapack.dtrtrs(root, rng.standard_normal(k + p))[0]
        if i in kept[::_STRIDE]:
            within += lapack.dpotri(root)[0] / len(kept[::_STRIDE])
        variances = scales.draw(slope[k:] - precision[k:] @ values[i], values[i, k:], rng)
    between = np.cov(means[kept].T)
    return Draws(values[kept], means[kept].mean(axis=0), within + np.triu(within, 1).T + between)


class _Scales:
    """The step that draws each coefficient's prior variance."""

    def __init__(self, precision: Floats, prior: SpikeSlabPrior) -> None:
        self._block = prior.block
        plain = prior.block.max() + 1 - prior.curves - prior.groups
        kinds = plain, prior.curves, prior.groups
        own = np.maximum(np.diag(precision), TINY)
        largest = np.linalg.eigvalsh(precision / np.outer(np.sqrt(own), np.sqrt(own)))[-1]
        self._diagonal = _SLACK * max(largest, 1.0) * own
        self._root = np.linalg.cholesky(np.diag(self._diagonal) - precision)
        self._member = 1.0 * (prior.block[:, None] == np.arange(sum(kinds)))
        shared = prior.block < plain
        spreads = np.where(shared, _SPREADS[:, None], _SPREADS[0]) ** 2 / max(shared.sum(), 1)
        # These are by slab, by τ, and by coefficient or block.
        self._variances = _SLABS[:, None, None] ** 2 + spreads
        self._gain = 1 / (self._diagonal + 1 / self._variances) / 2
        self._cost = np.log1p(self._diagonal * self._variances) @ self._member / 2
        chances = np.minimum(_EXPECTED_SLABS / max(plain, 1), 0.5)
        self._chances = np.array([np.repeat([x, 0.5, _SURELY], kinds) for x in chances])[:, None]

    def draw(self, score: Floats, delta: Floats, rng: np.random.Generator) -> Floats:
        """The prior variances, given δ and the likelihood's `score` there."""
        completed = score + self._diagonal * delta + self._root @ rng.standard_normal(len(delta))
        logs = (self._gain * completed**2) @ self._member - self._cost
        greatest = logs.max(axis=0)
        evidence = np.exp(logs - greatest)
        mixed = evidence[0] + self._chances * (evidence[1:].mean(axis=0) - evidence[0])
        total = np.log(mixed).sum(axis=2) + greatest.sum(axis=1) + np.log(_SPREAD_PRIOR)
        i, j = divmod(int(np.argmax(total + rng.gumbel(size=total.shape))), len(_SPREADS))
        odds = self._chances[i, 0] / (1 - self._chances[i, 0]) / (len(_SLABS) - 1)
        by_slab = logs[:, j] + np.log(odds) * (_SLABS > 0)[:, None]
        slab = np.argmax(by_slab + rng.gumbel(size=by_slab.shape), axis=0)
        return self._variances[slab[self._block], j, np.arange(len(delta))]


# --- The charts' profile likelihood near some coefficients, augmented by the codes.
#
# Nothing here needs the NPMLE to exist, so there may be nearly as many terms as onsets.


def control_variates(sample: Sample, r: float) -> ControlVariates | None:
    """The sample's control variates, or None if it has no surrogate or no unlabeled patient."""
    is_useful = sample.records.has_codes and sample.has_unlabeled
    return ControlVariates(sample, r) if is_useful else None


class Profile:
    """The profile likelihood near `coef`, in the directions that are the columns of `basis`."""

    def __init__(
        self,
        charts: LabeledRows,
        r: float,
        variates: ControlVariates | None,
        coef: Floats,
        basis: Floats,
    ) -> None:
        self._variates = variates
        self.solution = Solution.of(charts, r, fixed=coef)
        self._scores = self.solution.profile_scores() @ basis
        values, vectors = np.linalg.eigh(basis.T @ self.solution.profile_information @ basis)
        kept = values > _LEAST_INFORMATION * max(values.max(initial=0), 1)
        self.information = (vectors * values * kept) @ vectors.T
        self._whiten = vectors[:, kept] / np.sqrt(values[kept])

    def likelihood(self, at: Floats) -> NormalLikelihood:
        """Its normal approximation, in coordinates in which `coef` is `at`."""
        score = self._values.sum(axis=0) - self._augmented.shift
        slope = score + self.information @ at
        return NormalLikelihood(slope / self.dispersion, self.information / self.dispersion)

    @cached_property
    def dispersion(self) -> float:
        """The variance of the augmented score, over the information.

        It is one number, because the charts cannot tell a covariance with as many terms as onsets.
        Weights and clusters raise it, and the codes lower it.
        """
        return self.solution.design.design_effect(self._values @ self._whiten) / self.efficiency

    @cached_property
    def efficiency(self) -> float:
        """The factor by which the codes divide the variance of the score."""
        white = self._augmented @ self._whiten
        before = max(white.supervised_variance.sum(), TINY)
        return max(before / max(np.trace(white.covariance), TINY), 1.0)

    def baseline(self, stratum: int, covariance: Floats) -> StepBaseline:
        """A stratum's baseline at `coef`, allowing for the `covariance` of those."""
        solution, p = self.solution, len(covariance)
        if self._variates is None:
            curve = StratumEstimate.supervised(solution, None, stratum).onset
        else:
            known = Influence.of(self._variates.design, np.zeros((len(solution.outcome), p)))
            curve = AugmentedBaseline(self._learned, known, stratum).curve
        drift = solution.drift[solution.axis.spans[stratum]][curve.nodes]
        through = np.vstack([np.eye(p), -drift])
        return replace(curve, covariance=curve.covariance + through @ covariance @ through.T)

    @cached_property
    def _values(self) -> Floats:
        return self.solution.influence(self._scores)

    @cached_property
    def _augmented(self) -> Influence:
        if self._variates is None:
            return Influence.of(self.solution.design, self._values)
        return self._learned.by_control(self._scores)

    @cached_property
    def _learned(self) -> LearnedEstimator:
        assert self._variates is not None
        solution = self.solution
        summaries = solution.response(baseline_summaries(solution.axis))
        of_baseline = summaries @ np.eye(summaries.to_h.shape[1])[:, len(solution.coef) :]
        return self._variates.learn(solution, self._scores.join(of_baseline))


# --- The fitted models that are for prediction alone.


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
class ProfileEstimate:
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
        cls,
        sample: Sample,
        method: str,
        onset: ProfileEstimate,
        death: Callable[[Sample], ProfileEstimate],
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
        return with_death_risks(model.effects_apart(), sample, held=True)

    def deletion(self, labeled: LabeledRows, smooth: bool) -> CaseDeletion:
        rows = as_blocks(labeled, self.summary.encoder.design, self.groupings)[0]
        solution = Solution.of(rows, self.summary.r or 0.0, fixed=self.joint.coef)
        solution.respond_with(self.sensitivity)
        return DeletionByScores(self, labeled, solution, self.efficiency, smooth)


def _strata(
    onset: ProfileEstimate, death: Callable[[], ProfileEstimate | None], count: int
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
