"""A Gibbs sampler for coefficients that are near a known subspace, but for a few that are not.

The coefficients are θ = Γρ + δ, with a normal likelihood. Each block of δ is normal with a variance
τ² that all share, and with probability π it has a slab's variance as well. τ, π and the slabs take
values on grids. Given those, (ρ, δ) is normal. Given (ρ, δ), made-up data complete the likelihood
to a diagonal one, and τ, π and every block's slab are then drawn together with δ integrated out.

References
----------
Ghosh and Clyde (2011), Journal of the American Statistical Association 106, 1041-1052.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints, Mask

# τ, as the SD that all the blocks together add to the linear predictor, and its prior. Most of that
# is on next to nothing, and the rest is even in the logarithm.
_SPREADS = np.array([0.01, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8, 1.1, 1.6, 2.3, 3.2])
_SPREAD_PRIOR = np.append(0.85, np.full(len(_SPREADS) - 1, 0.15 / (len(_SPREADS) - 1)))
# The expected numbers of blocks with a slab, each as likely as the others. π is at most a half.
_EXPECTED_SLABS = np.array([1.0, 2.0, 4.0])
# A slab's SD is one of these, which makes its tails heavy.
_SLABS = np.array([0.0, 0.25, 0.5, 1.0])
# The share of the iterations that are left out at the start.
_WARM_UP = 0.1
# The covariance given the variances changes slowly, and is taken at one iteration in so many.
_STRIDE = 5
# The completed likelihood is this much tighter than it must be, so that it has a Cholesky factor.
_SLACK = 1.001


@dataclass(frozen=True)
class NormalLikelihood:
    """The log-likelihood ``slope · θ − θ' precision θ / 2``."""

    slope: Floats
    precision: Floats


@dataclass(frozen=True)
class SpikeSlabPrior:
    """The columns Γ of the `subspace`, the prior `precision` of ρ, and each coefficient's `block`.

    A block that `is_curve` has no part in τ, and an even chance of a slab.
    """

    subspace: Floats
    precision: Floats
    block: Ints
    is_curve: Mask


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
        curves = prior.is_curve
        own = np.maximum(np.diag(precision), TINY)
        largest = np.linalg.eigvalsh(precision / np.outer(np.sqrt(own), np.sqrt(own)))[-1]
        self._diagonal = _SLACK * max(largest, 1.0) * own
        self._root = np.linalg.cholesky(np.diag(self._diagonal) - precision)
        self._member = 1.0 * (prior.block[:, None] == np.arange(len(curves)))
        shared = ~curves[prior.block]
        spreads = np.where(shared, _SPREADS[:, None], _SPREADS[0]) ** 2 / max(shared.sum(), 1)
        # These are by slab, by τ, and by coefficient or block.
        self._variances = _SLABS[:, None, None] ** 2 + spreads
        self._gain = 1 / (self._diagonal + 1 / self._variances) / 2
        self._cost = np.log1p(self._diagonal * self._variances) @ self._member / 2
        chances = np.minimum(_EXPECTED_SLABS / max(np.sum(~curves), 1), 0.5)
        self._chances = np.where(curves, 0.5, chances[:, None])[:, None]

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
