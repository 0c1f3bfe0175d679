"""A risk model whose coefficients are shrunk toward those of the codes.

They are β = Σ ρ γ + δ, where each γ is one surrogate's coefficients in the whole cohort. The charts
tell ρ, and how small δ is: for all the terms, for all but a few, or for none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl._support._errors import check_r
from bayes_dcssl.data._cohort import Cohort, records_of
from bayes_dcssl.data._records import ITS_OWN
from bayes_dcssl.design._design import warn_of_ties
from bayes_dcssl.design._encoder import effect_columns
from bayes_dcssl.design._prepare import prepare
from bayes_dcssl.design._sample import LabeledRows, Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._diagnostics import check_charts, check_groups, check_sample
from bayes_dcssl.frequentist._npmle import Solution
from bayes_dcssl.frequentist._penalty import Block, as_blocks
from bayes_dcssl.frequentist._profile import (
    Agreement,
    Draws,
    NormalLikelihood,
    Profile,
    ProfileEstimate,
    RiskModel,
    SpikeSlabPrior,
    control_variates,
    sample,
)
from bayes_dcssl.frequentist._step_fit import RiskFit
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# Prior SDs of the sum of the ρ, which is 1 for a perfect code and more for one that false codes
# dilute, and of how it is shared among several.
_SCALE_SD, _SHARE_SD = 3.0, 1.0
# The SD that δ adds to the linear predictor, in the ridge regression that starts the search.
_PILOT_SD = 0.5
# Iterations of a run that only finds where to expand the likelihood, and of one that is kept. The
# Monte Carlo error of the latter is under a tenth of the posterior's SD.
_SHORT, _LONG = 100, 1_200
# The likelihood is expanded anew until the linear predictor moves by less than this SD.
_SETTLED, _MOST_ROUNDS = 0.25, 8
# No step is longer than this SD, over which a quadratic still holds.
_LONGEST = 1.0
# A term is wrong if its δ moves the linear predictor by this SD, a tenth of the hazard.
_MATERIAL = 0.1


# --- Standard coordinates for the terms, in which one prior suits them all.


@dataclass(frozen=True)
class Coordinates:
    """The coefficients are ``basis @ θ``, and each θ has a `block`, which is one term's.

    A term's columns are made orthonormal, less what its lower-order terms explain. So neither
    units, centres nor reference levels matter. Penalised columns keep their own scale. The last
    blocks are theirs: so many `curves`, and then so many `groups`. Group effects are taken less
    what the common terms explain in the cohort, since the codes' coefficients hold that part too.
    """

    basis: Floats
    block: Ints
    curves: int
    groups: int

    @classmethod
    def of(cls, whole: Sample, covariates: Floats, penalised: list[Block]) -> Self:
        terms, free = whole.encoder.design.layout(), whole.encoder.design.unpenalised
        scale = covariates.std(axis=0)
        scale[scale == 0] = 1.0
        z = (covariates - covariates.mean(axis=0)) / scale / np.sqrt(len(covariates))
        basis, blocks = np.eye(len(scale)), []
        for i, term in enumerate(terms):
            lower = [
                place
                for j, other in enumerate(terms)
                for place in other.places
                if free[place] and _precedes(other.columns, term.columns, j < i)
            ]
            if own := [place for place in term.places if free[place]]:
                basis[np.ix_(lower, own)] = -np.linalg.lstsq(z[:, lower], z[:, own])[0]
                _, sizes, axes = np.linalg.svd(z @ basis[:, own], full_matrices=False)
                basis[:, own] = basis[:, own] @ (axes.T / sizes.clip(RANK_TOLERANCE)) @ axes
                blocks.append(own)
        for each in penalised:
            basis[:, each.places] *= scale[each.places] / np.sqrt(each.size)
            blocks.append(list(each.places))
        basis, p = basis / scale[:, None], len(free)
        if whole.groups:
            x = whole.covariates - whole.covariates.mean(axis=0)
            whiten, effects = whitener(x), effect_columns(whole.groups, whole.reviewed_groups)
            basis[:p, p:] = -whiten @ ((x @ whiten).T @ effects) @ basis[p:, p:]
        block = np.empty(len(scale), np.int64)
        for k, places in enumerate(blocks):
            block[places] = k
        curves = sum(each.is_curve for each in penalised)
        return cls(basis, block, curves, len(penalised) - curves)


def _precedes(other: list[str], own: list[str], is_earlier: bool) -> bool:
    return set(other) < set(own) or (is_earlier and set(other) == set(own))


# --- Coefficients that are shrunk toward those of the codes.


def shrunk(whole: Sample, r: float, rng: np.random.Generator) -> ProfileEstimate:
    """The estimate for a sample's outcome, with its surrogates if it has any."""
    design, groupings = whole.encoder.design, whole.encoder.groupings if whole.groups else []
    charts, blocks = as_blocks(LabeledRows.of(whole.labeled()), design, groupings)
    variates = control_variates(whole, r)
    coordinates = Coordinates.of(
        whole.labeled() if whole.unknown else whole, charts.covariates, blocks
    )
    basis = coordinates.basis
    if not len(basis):
        return ProfileEstimate(Profile(charts, r, variates, np.empty(0), basis), basis, basis, 1.0)
    codes = _Codes.of(whole, variates, coordinates, rng)
    z = (charts.covariates - charts.covariates.mean(axis=0)) @ basis
    scales, theta = _pilot(charts, z, r, codes.prior)
    moved = np.inf
    for rounds in range(1, _MOST_ROUNDS + 1):
        is_last = moved < _SETTLED or rounds == _MOST_ROUNDS
        profile = Profile(charts, r, variates, basis @ theta, basis)
        posterior = _Posterior(profile, theta, codes, scales, _LONG if is_last else _SHORT, rng)
        scales = posterior.scales
        moved = np.std(z @ (posterior.mean - theta))
        theta = theta + (posterior.mean - theta) / max(moved / _LONGEST, 1.0)
        if is_last:
            break
    covariance = basis @ posterior.covariance @ basis.T
    if variates is not None:  # the charts share the luck of the clusters, and cannot correct it
        models = filter(None, variates.surrogate_models())
        for scale, model in zip(scales, models, strict=True):
            own = np.ix_(*[variates.calibration.independent] * 2)
            covariance[own] += scale**2 * variates.cluster_covariance(model)
    sensitivity = basis @ posterior.sensitivity @ basis.T
    final = Profile(charts, r, variates, basis @ theta, basis)
    agreement = _agreement(posterior.draws, codes, basis, z, len(design.terms))
    return ProfileEstimate(
        final, covariance, sensitivity, profile.efficiency, moved < _LONGEST, agreement
    )


@dataclass(frozen=True)
class _Codes:
    """The `prior` whose subspace is the surrogates' coefficients, and their `covariances`.

    Each row of `noise` is what shrinkage took from one surrogate's.
    """

    names: list[str]
    prior: SpikeSlabPrior
    covariances: Floats
    noise: Floats

    @classmethod
    def of(
        cls,
        whole: Sample,
        variates: ControlVariates | None,
        coordinates: Coordinates,
        rng: np.random.Generator,
    ) -> "_Codes":
        """The surrogates' coefficients, shrunk too, since a rare one may not tell them all."""
        basis, p = coordinates.basis, len(coordinates.basis)
        alone = SpikeSlabPrior(
            np.empty((p, 0)), np.eye(0), coordinates.block, coordinates.curves, coordinates.groups
        )
        names, means, covariances, noise = [], [], [], []
        models = [] if variates is None else variates.surrogate_models()
        for name, model in zip(whole.records.surrogates, models, strict=False):
            if variates is not None and model is not None:
                likelihood = _likelihood_of(model, variates.calibration.slopes, basis)
                draws = sample(likelihood, alone, _LONG, rng)
                names.append(name)
                common = np.arange(p) < len(whole.terms)
                inverse = np.linalg.inv(likelihood.precision + np.eye(p))
                noise.append(inverse @ (likelihood.slope - likelihood.precision @ draws.mean))
                means.append(draws.mean * common)
                covariances.append(draws.covariance * np.outer(common, common))
        k = len(names)
        together = np.full((k, k), 1 / max(k, 1))
        precision = k * together / _SCALE_SD**2 + (np.eye(k) - together) / _SHARE_SD**2
        prior = replace(alone, subspace=np.reshape(means, (k, p)).T, precision=precision)
        return cls(names, prior, np.reshape(covariances, (k, p, p)), np.reshape(noise, (k, p)))


def _likelihood_of(model: Solution, slopes: Floats, basis: Floats) -> NormalLikelihood:
    """A surrogate's likelihood. It says nothing of group effects, since groups code differently."""
    p = slopes.shape[1]
    common, effects = slopes @ basis[:p, :p], (0, len(basis) - p)
    precision = _positive(common.T @ model.profile_information @ common)
    slope = model.coef @ _positive(model.profile_information) @ common
    return NormalLikelihood(np.pad(slope, effects), np.pad(precision, effects))


def _pilot(
    charts: LabeledRows, z: Floats, r: float, prior: SpikeSlabPrior
) -> tuple[Floats, Floats]:
    """ρ and θ, from a ridge regression on the charts."""
    p, k = prior.subspace.shape
    both = np.hstack([prior.subspace, np.eye(p)])
    precision = np.append(np.diag(prior.precision), np.full(p, p / _PILOT_SD**2))
    coef = Solution(charts.outcome, z @ both, r, charts.weights, precision=precision).coef
    return coef[:k], both @ coef


class _Posterior:
    """The posterior of θ = Γρ + δ + e, where e is the error of the codes' Γ at earlier `scales`.

    The codes and the augmented score come from one cohort, and share its luck as far as the codes
    explain the charts. That share of the codes' error is in the score too, and tells nothing.

    Attributes
    ----------
    mean, covariance : ndarray
    sensitivity : ndarray
        The derivative of the mean in the charts' score, with what their own codes do to it.
    """

    def __init__(
        self,
        profile: Profile,
        at: Floats,
        codes: _Codes,
        scales: Floats,
        iterations: int,
        rng: np.random.Generator,
    ) -> None:
        identity = np.eye(len(at))
        shared = 1 - 1 / profile.efficiency
        error = np.tensordot(scales**2, codes.covariances, 1)
        seen = (1 - shared) * error
        own = profile.likelihood(at - shared * scales @ codes.noise)
        blur = np.linalg.inv(identity + own.precision @ seen * (1 - shared))
        likelihood = NormalLikelihood(blur @ own.slope, _positive(blur @ own.precision))
        self.draws = draws = sample(likelihood, codes.prior, iterations, rng)

        left = identity - seen @ likelihood.precision
        both = np.hstack([codes.prior.subspace, identity])
        spread = left @ both @ draws.covariance @ both.T
        self.scales = draws.mean[: len(scales)]
        self.mean = left @ both @ draws.mean + seen @ likelihood.slope
        self.covariance = _positive(spread @ left.T + error - seen @ likelihood.precision @ seen)
        from_codes = identity - (spread + seen) @ likelihood.precision
        sensitivity = (spread + seen) @ blur + shared * from_codes @ error
        self.sensitivity = _positive(sensitivity / profile.dispersion)


def _positive(matrix: Floats) -> Floats:
    """The nearest positive semi-definite matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clip(min=0)) @ vectors.T


def _agreement(draws: Draws, codes: _Codes, basis: Floats, z: Floats, p: int) -> Agreement | None:
    """That about the `p` common terms."""
    k = len(codes.names)
    if not (k and p):
        return None
    scales, delta, _ = np.split(draws.values, [k, k + p], axis=1)
    covariance = z[:, :p].T @ z[:, :p] / len(z)
    block, subspace = codes.prior.block[:p], codes.prior.subspace[:p]
    chances = np.empty(len(block))
    for own in (block == each for each in np.unique(block)):
        variance = np.sum(delta[:, own] @ covariance[np.ix_(own, own)] * delta[:, own], axis=1)
        chances[own] = np.mean(variance > _MATERIAL**2)
    theta = scales @ subspace.T + delta
    rest, whole = (np.sum(x @ covariance * x) for x in (delta, theta))
    mean = draws.mean[:k]
    explained = max(1 - rest / max(whole, TINY), 0.0)
    return Agreement(codes.names, mean, basis[:p, :p] @ subspace @ mean, chances, explained)


# --- Fitting a risk model that borrows from the codes.


def fit_risk(
    cohort: Cohort,
    formula: str,
    r: float = 0,
    *,
    auxiliary: str | Sequence[str] = ITS_OWN,
    missing: str = "raise",
    seed: int | None = 0,
) -> RiskFit:
    """Fit a model for prediction, whose coefficients are shrunk toward those of the codes.

    The charts decide how far, and for which terms. Without surrogates, or without unlabeled
    patients, they are shrunk toward zero. To report hazard ratios, use `fit_ssl`.

    Parameters
    ----------
    cohort : Cohort
    formula : str
        As in `fit_npmle`. It may have nearly as many terms as onsets.
    r, auxiliary, missing
        As in `fit_ssl`.
    seed : int, optional
        For the Gibbs sampler that averages over the amounts of shrinkage.

    Returns
    -------
    RiskFit
    """
    r = check_r(r)
    for_onset, for_death = np.random.default_rng(seed).spawn(2)
    has_codes = bool(records_of(cohort).has_codes or len(auxiliary))
    options: Any = {"whole_cohort": has_codes, "auxiliary": auxiliary, "missing": missing}
    sample = (
        prepare(cohort, formula, ["fit_risk"], **options).for_augmentation().with_reviewed_groups()
    )
    if sample.has_unlabeled:
        check_sample(sample)
    else:
        check_charts(cohort, sample.encoder)
    check_groups(sample)
    warn_of_ties(sample.records.outcome)
    onset = shrunk(sample, r, for_onset)
    death = partial(shrunk, r=0.0, rng=for_death)
    return RiskFit(RiskModel.of(sample, "Risk", onset, death))
