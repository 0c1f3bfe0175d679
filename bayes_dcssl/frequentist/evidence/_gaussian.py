"""What the unlabeled cohort adds to the labeled likelihood, as a Gaussian in a few parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._limits import MAX_SEMI_SUPERVISED_GROUP_EFFECTS
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._sample import Sample
from bayes_dcssl.frequentist._augment import whitener
from bayes_dcssl.frequentist._cohortwide import CohortWide
from bayes_dcssl.frequentist._doubts import check_sampling, warn_of_few_onsets
from bayes_dcssl.frequentist.evidence._codes import LEAST_SD, MOST_SD, START_SD
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import Solution

# The NPMLE's baseline is near enough to normal, and to a smooth one, only with this many exact
# times, and only if they are this share of its support.
_LEAST_EXACT_TIMES, _EXACT_SHARE = 30, 0.8
# The factor hardly depends on those variances, so a few rounds and 2% are enough.
_VARIANCE_ROUNDS, _VARIANCE_TOLERANCE = 12, 0.02
# A floor for the number of effects that the data determine, which is a divisor.
_LEAST_LEARNED = 1e-6


@dataclass(frozen=True)
class Evidence:
    """The log factor ``slope · d − d' precision d / 2``, with d = θ − estimate.

    θ is β followed by ``h(times) @ contrasts``, where h is log Λ at the labeled rows' mean
    covariates and with no group effect.
    """

    estimate: Floats
    slope: Floats
    precision: Floats
    times: Floats
    contrasts: Floats


def gaussian_factor(
    shift: Floats, before: Floats, after: Floats, likelihood: Floats
) -> tuple[Floats, Floats]:
    """The slope and precision of N(θ; θ̂ − shift, after) / N(θ; θ̂, before), at θ̂.

    With S, O and C the covariance blocks of (θ̂, D), `before` is S, `after` is S − O C⁻¹ O' and
    `shift` is O C⁻¹ D. The ratio is then the density of D given θ̂ and θ, which is normal with
    mean O'S⁻¹(θ̂ − θ) and covariance C − O'S⁻¹O. Where `after` is above `before`, the factor adds
    no precision. The `likelihood`'s own covariance is not quite S, so the slope is the one that
    moves its mode by `shift` all the same.
    """
    if not len(shift):
        return shift, before
    ratios, directions = linalg.eigh(after, before)
    precision = (directions * (1 / ratios.clip(max=1) - 1)) @ directions.T
    return -np.linalg.solve(likelihood, shift) - precision @ shift, precision


def unlabeled_evidence(wide: CohortWide, *, with_baseline: bool, smooth: bool) -> Evidence:
    """The learned control's evidence about β, adjusted for any groups, and about the baseline."""
    sample, r, p = wide.sample, wide.r, len(wide.sample.terms)
    check_sampling(sample)
    warn_of_few_onsets(sample)
    design, solution, prior = _fit_with_groups(sample, r)
    if not solution.converged:
        terms = np.array(sample.terms, dtype=object)[solution.unbounded[:p]]
        raise DataError(
            "A semi-supervised posterior is built on the NPMLE, which has no finite estimate "
            f"for {listing(terms) or 'these rows'}. Merge categories, remove the term, or use "
            "semi_supervised=False."
        )
    # Without many exact times, the NPMLE's baseline is too rough to set beside a smooth one.
    n_exact = len(np.unique(solution.outcome.upper[solution.outcome.exact]))
    with_baseline &= n_exact >= max(_LEAST_EXACT_TIMES, _EXACT_SHARE * len(solution.times))
    contrasts = baseline_summaries(len(solution.times))
    width, k = len(prior), contrasts.shape[1]
    chosen = np.eye(width + k)[:, [*range(p), *range(width, width + k)]]
    chosen[p:width, p:] = -solution.centre[p:, None]
    target = solution.response(contrasts) @ chosen
    # A smooth baseline passes through the middle of each of the NPMLE's steps.
    h = solution.h - smooth * np.diff(solution.h, prepend=solution.h[0]) / 2
    estimate = np.concatenate([solution.coef, h @ contrasts]) @ chosen

    # Only the baseline's level enters: in its shape the NPMLE and a spline differ by more than
    # the factor's precision would forgive.
    kept = p + with_baseline
    level = linalg.block_diag(np.eye(p), np.full((k, 1), 1 / k))[:, :kept]
    slope, precision = np.zeros(kept), np.zeros((kept, kept))
    if wide.has_unlabeled:
        response = target @ level
        learned, parts = wide.learn(solution, target, design), np.eye(kept)
        result = learned.coefficients(response @ parts[:, :p])
        result = result.join(learned.baseline(response @ parts[:, p:]))
        # The groups' own draw from the population is error that no surrogate can remove.
        from_groups = (response.to_beta.T * prior) @ response.to_beta
        before = result.influence.T @ result.influence + from_groups
        whiten = whitener(np.vstack([result.influence, response.to_beta * np.sqrt(prior)[:, None]]))
        inverse_information = np.vstack([response.to_beta, contrasts.T @ response.to_h])
        covariances = (
            before,
            result.covariance + from_groups,
            inverse_information.T @ chosen @ level,
        )
        slope, precision = gaussian_factor(
            result.shift @ whiten, *(whiten.T @ each @ whiten for each in covariances)
        )
        slope, precision = whiten @ slope, whiten @ precision @ whiten.T
    return Evidence(estimate @ level, slope, precision, solution.times, contrasts @ level[p:, p:])


def _fit_with_groups(sample: Sample, r: float) -> tuple[Floats, Solution, Floats]:
    """The cohort's design, the NPMLE with normal group effects, and each column's prior precision.

    The effects' variances come from the Laplace approximation, by MacKay's fixed-point iteration.
    """
    records, p = sample.records, len(sample.terms)
    if not sample.groups:
        labeled = sample.covariates[records.labeled]
        return sample.covariates, Solution(records.outcome, labeled, r), np.zeros(p)
    blocks, sizes = [], []
    for places, varying in sample.groups:
        reviewed = np.unique(places[records.labeled])
        for column in varying.T:
            blocks.append(_indicators(places, column, reviewed))
            sizes.append(np.mean(column[records.labeled] ** 2))
    block = np.repeat(np.arange(len(blocks)), [b.shape[1] for b in blocks])
    if len(block) > MAX_SEMI_SUPERVISED_GROUP_EFFECTS:
        raise DataError(
            f"The formula has {len(block):,} group effects, and the limit for a semi-supervised "
            f"posterior is {MAX_SEMI_SUPERVISED_GROUP_EFFECTS:,}. Merge small groups, or use "
            "semi_supervised=False."
        )
    design = sparse.hstack([sparse.csr_array(sample.covariates), *blocks], format="csr")
    labeled, unit = design[records.labeled].toarray(), 1 / np.array(sizes)
    variance = START_SD**2 * unit
    for _ in range(_VARIANCE_ROUNDS):
        prior = np.concatenate([np.zeros(p), 1 / variance[block]])
        solution = Solution(records.outcome, labeled, r, precision=prior)
        learned = np.bincount(block, (1 - np.diag(solution.model_covariance) * prior)[p:])
        updated = np.bincount(block, solution.coef[p:] ** 2) / np.maximum(learned, _LEAST_LEARNED)
        updated = np.clip(updated, LEAST_SD**2 * unit, MOST_SD**2 * unit)
        if np.allclose(updated, variance, rtol=_VARIANCE_TOLERANCE, atol=0):
            break
        variance = updated
    return design, solution, prior


def _indicators(places: Ints, values: Floats, groups: Ints) -> sparse.csr_array:
    rows = np.flatnonzero(np.isin(places, groups))
    entries = values[rows], (rows, np.searchsorted(groups, places[rows]))
    return sparse.csr_array(entries, shape=(len(places), len(groups)))
