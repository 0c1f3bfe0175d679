"""What the cohort and the design of the review add to the labeled likelihood, as a Gaussian."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayes_dcssl._support._errors import DataError, listing
from bayes_dcssl._support._limits import MAX_SEMI_SUPERVISED_GROUP_EFFECTS
from bayes_dcssl._support._typing import Floats, Ints, StratumCodes
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.data.sample._range import ObservedRange
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._diagnostics import warn_of_few_onsets
from bayes_dcssl.frequentist._sampling import check_sample
from bayes_dcssl.frequentist.evidence._effects import effects_factor
from bayes_dcssl.frequentist.evidence._tempering import has_unequal_weights
from bayes_dcssl.frequentist.influence._small_sample import corrected_influence, shortfall
from bayes_dcssl.frequentist.learned._control import baseline_summaries
from bayes_dcssl.frequentist.npmle._penalised import Block, empirical_bayes
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._whitening import whitener

# The NPMLE's baseline is near enough to normal, and to a smooth one, only with this many exact
# times, and only if they are this share of its support.
_LEAST_EXACT_TIMES, _EXACT_SHARE = 30, 0.8
# A group that could expect this many charts has none by chance under one time in a hundred.
_MOST_EXPECTED = 5


@dataclass(frozen=True)
class GaussianFactor:
    """The log factor ``slope · d − d' precision d / 2``, with d = θ − estimate.

    θ is β followed by ``h(times, strata) @ contrasts``, where h is log Λ at the labeled rows' mean
    covariates and with no group effect, and then by some group effects. `effects` has their places
    among all of them, with each grouping's (groups, terms) flattened in turn.
    """

    estimate: Floats
    slope: Floats
    precision: Floats
    times: Floats
    strata: StratumCodes
    contrasts: Floats
    effects: Ints

    @classmethod
    def nothing(cls, p: int) -> "GaussianFactor":
        zeros, empty = np.zeros(p), np.empty(0, dtype=np.int64)
        return cls(zeros, zeros, np.zeros((p, p)), np.empty(0), None, np.empty((0, 0)), empty)


def gaussian_factor(
    shift: Floats, before: Floats, after: Floats, likelihood: Floats
) -> tuple[Floats, Floats]:
    """The slope and precision of N(θ; θ̂ − shift, after) / N(θ; θ̂, before), at θ̂.

    With S, O and C the covariance blocks of (θ̂, D), `before` is S, `after` is S − O C⁻¹ O' and
    `shift` is O C⁻¹ D. The ratio is then the density of D given θ̂ and θ, which is normal with
    mean O'S⁻¹(θ̂ − θ) and covariance C − O'S⁻¹O. Where `after` is above `before`, the factor adds
    no precision, and takes only the share of the shift that leaves about the variance `before`.
    The `likelihood`'s own covariance is not quite S, so the slope is the one that
    moves its mode by `shift` all the same.
    """
    if not len(shift):
        return shift, before
    ratios, directions = linalg.eigh(after, before)
    precision = (directions * (1 / ratios.clip(max=1) - 1)) @ directions.T
    shift = before @ directions @ (shift @ directions / ratios.clip(min=1))
    return -np.linalg.solve(likelihood, shift) - precision @ shift, precision


def reviewable(sample: Sample) -> Sample:
    """The sample less the groups that have no chart and are too large for that to be chance.

    The labeled rows stand for the rest alone, so only the rest can be a control for them.
    """
    labeled = sample.records.labeled
    kept = np.ones(len(sample), dtype=bool)
    chance = np.full(len(kept), len(labeled) / len(kept))
    if (given := sample.records.probability) is not None:
        chance = np.where(np.isnan(given), chance, given)
    for places in (x[sample.stretches.first] for x, _ in sample.groups):
        passed_over = np.bincount(places + 1, chance) > _MOST_EXPECTED
        passed_over[0] = passed_over[places[labeled] + 1] = False
        kept &= ~passed_over[places + 1]
    return sample.take(np.flatnonzero(kept))


def cohort_factor(
    sample: Sample,
    r: float,
    variates: ControlVariates | None,
    power: float,
    smooth: bool | None,
    *,
    with_effects: bool = False,
) -> GaussianFactor:
    """The evidence about β, the baseline and any group effects.

    It is that of the learned control of `variates`, if there is one. With unequal weights it also
    brings the likelihood, raised to `power`, to the variance that the design gives. `smooth` is
    whether the baseline is a spline, or None to leave it alone.
    """
    with_baseline, smooth = smooth is not None, bool(smooth)
    p = len(sample.terms)
    weighted = has_unequal_weights(sample)
    if variates is not None:
        check_sample(sample)
        warn_of_few_onsets(sample)
    of_groups, solution, prior, places = _fit_with_groups(sample, r, power)
    if not solution.converged and variates is None:
        return GaussianFactor.nothing(p)
    if not solution.converged:
        terms = np.array(sample.terms, dtype=object)[solution.unbounded[:p]]
        raise DataError(
            "A semi-supervised posterior is built on the NPMLE, which has no finite estimate "
            f"for {listing(terms) or 'these rows'}. Merge categories, remove the term, or use "
            "semi_supervised=False."
        )
    axis = solution.axis
    summaries = baseline_summaries(axis)
    levels = _levels(solution, summaries.mean(axis=1), smooth)
    if not with_baseline:
        levels = levels[:, :0]
    contrasts = np.hstack([summaries, levels])
    width, k = len(prior), contrasts.shape[1]
    chosen = np.eye(width + k)[:, [*range(p), *range(width, width + k)]]
    chosen[p:width, p:] = -solution.centre[p:, None]
    everything = solution.response(contrasts) @ chosen
    # A smooth baseline passes through the middle of each of the NPMLE's steps.
    h = solution.h - smooth * ~axis.is_first * axis.rises(solution.h) / 2
    estimate = np.concatenate([solution.coef, h @ contrasts]) @ chosen

    learned_from, kept = p + summaries.shape[1], p + levels.shape[1]
    target = everything @ np.eye(p + k)[:, :learned_from]
    level = np.eye(p + k)[:, [*range(p), *range(learned_from, p + k)]]
    slope, precision = np.zeros(kept), np.zeros((kept, kept))
    effects, own_slope, own_precision = np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, 0))
    response = everything @ level
    # The groups' own draw from the population is error that no surrogate can remove.
    from_smooths, from_groups = np.split(response.to_beta * np.sqrt(prior / power)[:, None], [p])
    drawn = from_groups.T @ from_groups
    likelihood = np.vstack([response.to_beta, contrasts.T @ response.to_h]).T @ chosen @ level
    likelihood = (likelihood + likelihood.T) / (2 * power) - from_smooths.T @ from_smooths
    parts = np.eye(kept)
    unseen = parts[:, :p] @ shortfall(solution, response @ parts[:, :p]) @ parts[:p]
    if variates is not None and variates.has_unlabeled:
        learned = variates.learn(solution, target, of_groups)
        result = learned.coefficients(response @ parts[:, :p])
        result = result.join(learned.baseline(response @ parts[:, p:]))
        errors = np.vstack([result.values, from_groups])
        if weighted:
            before = likelihood
        else:
            before = result.design.covariance(result.values) + unseen + drawn
        after = result.covariance + drawn
        slope, precision = _whitened_factor(errors, result.shift, before, after, likelihood)
        if with_effects:
            of_effects = prior * (np.arange(width) >= p)
            effects, own_slope, own_precision = effects_factor(solution, learned, of_effects)
    elif weighted:
        values = corrected_influence(solution, response)
        errors = np.vstack([values, from_groups])
        after = solution.design.covariance(values) + unseen + drawn
        slope, precision = _whitened_factor(errors, slope, likelihood, after, likelihood)
    bias = response.to_beta[:p].T * prior[:p] @ parts[:p]
    slope, precision = _without_penalty(slope, precision, bias, estimate @ level)
    return GaussianFactor(
        np.append(estimate @ level, solution.coef[effects]),
        np.append(slope, power * own_slope),
        linalg.block_diag(precision, power * own_precision),
        axis.times,
        None if solution.outcome.stratum is None else axis.stratum,
        levels,
        places[effects - p],
    )


def _whitened_factor(errors: Floats, shift: Floats, *covariances: Floats) -> tuple[Floats, Floats]:
    """`gaussian_factor`, in the directions in which the columns of `errors` vary."""
    whiten = whitener(errors)
    whitened = (whiten.T @ x @ whiten for x in covariances)
    slope, precision = gaussian_factor(shift @ whiten, *whitened)
    return whiten @ slope, whiten @ precision @ whiten.T


def _without_penalty(
    slope: Floats, precision: Floats, bias: Floats, estimate: Floats
) -> tuple[Floats, Floats]:
    """A factor in θ, from one in the mean of its penalised `estimate`, which is θ − bias @ θ.

    The posterior then learns the smoothness for itself, from the charts and the codes together.
    """
    shrinkage = np.eye(len(estimate)) - bias
    return (slope + precision @ bias @ estimate) @ shrinkage, shrinkage.T @ precision @ shrinkage


def _levels(solution: Solution, weights: Floats, smooth: bool) -> Floats:
    """Contrasts for the mean level of each stratum's baseline, where that can be trusted.

    Only the level enters: in its shape the NPMLE and a spline differ by more than the factor's
    precision would forgive. Without many exact times, the NPMLE is too rough even for that. And
    where everyone enters late, it starts from zero while a spline does not.
    """
    outcome = solution.outcome
    columns = []
    for rows, span in zip(outcome.by_stratum(), solution.axis.spans, strict=True):
        own = outcome[rows]
        least = max(_LEAST_EXACT_TIMES, _EXACT_SHARE * (span.stop - span.start))
        late = smooth and ObservedRange.of(own, None).earliest > -np.inf
        if len(np.unique(own.upper[own.exact])) >= least and not late:
            column = np.zeros(len(weights))
            column[span] = weights[span] / weights[span].sum()
            columns.append(column)
    return np.reshape(columns, (len(columns), len(weights))).T


def _fit_with_groups(sample: Sample, r: float, power: float) -> tuple[Any, Solution, Floats, Ints]:
    """The cohort's columns for any group effects, the NPMLE with them, and its prior precisions.

    The last result is each effect's place, as in `GaussianFactor`.
    """
    charts = LabeledRows.of(sample.labeled())
    blocks = Block.of_smooths(sample.encoder.design, charts.covariates)
    if not sample.groups:
        return None, *empirical_bayes(charts, r, blocks, power), np.empty(0, np.int64)
    rows, p = sample.labeled_rows, len(sample.terms)
    parts, own = [], []
    start, width = 0, p
    for grouping, (places, varying) in zip(sample.encoder.groupings, sample.groups, strict=True):
        reviewed = np.unique(places[rows])
        for term, column in enumerate(varying.T):
            own.append(start + reviewed * varying.shape[1] + term)
            parts.append(_indicators(places, column, reviewed))
            size = np.mean(column[rows] ** 2)
            blocks.append(Block(np.arange(width, width + len(reviewed)), size))
            width += len(reviewed)
        start += len(grouping.levels) * varying.shape[1]
    if width - p > MAX_SEMI_SUPERVISED_GROUP_EFFECTS:
        raise DataError(
            f"The formula has {width - p:,} group effects, and the limit for a semi-supervised "
            f"posterior is {MAX_SEMI_SUPERVISED_GROUP_EFFECTS:,}. Merge small groups, or use "
            "semi_supervised=False."
        )
    columns = sparse.hstack(parts, format="csr")
    charts = replace(charts, covariates=np.hstack([charts.covariates, columns[rows].toarray()]))
    return columns, *empirical_bayes(charts, r, blocks, power), np.concatenate(own)


def _indicators(places: Ints, values: Floats, groups: Ints) -> sparse.csr_array:
    rows = np.flatnonzero(np.isin(places, groups))
    entries = values[rows], (rows, np.searchsorted(groups, places[rows]))
    return sparse.csr_array(entries, shape=(len(places), len(groups)))
