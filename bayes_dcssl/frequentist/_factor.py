"""What the cohort and the design of the review add to the likelihood of a posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse, special

from bayes_dcssl._support._arrays import TINY, Floats, Ints, StratumCodes
from bayes_dcssl._support._errors import MAX_SEMI_SUPERVISED_GROUP_EFFECTS, DataError, listing
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.design._charts import RegressionCalibration
from bayes_dcssl.design._sample import LabeledRows, ObservedRange, Sample
from bayes_dcssl.frequentist._controls import ControlVariates
from bayes_dcssl.frequentist._diagnostics import check_sample, warn_of_few_onsets
from bayes_dcssl.frequentist._imputation import relative_hazard
from bayes_dcssl.frequentist._learned import LearnedEstimator, baseline_summaries
from bayes_dcssl.frequentist._npmle import Solution, corrected_influence, shortfall
from bayes_dcssl.frequentist._penalty import LEAST_UNEXPLAINED, START_SD, bounded, penalised
from bayes_dcssl.numerics._whitening import LabeledRange, whitener

# The power suits the groups that hold this share of the cohort. To suit the last few, whose weights
# are unusual by chance, would waste the rest.
_MOST_GROUPS = 0.9
# Directions with less than this share of the greatest variance repeat others.
_LEAST_VARIANCE = 1e-13

# One patient in 20,000 outlasts this hazard, and no freak should outweigh a group.
_MOST_HAZARD = 10.0
# Newton's steps, with the variances updated alongside, end when no log ratio moves by the second.
_ROUNDS, _TOLERANCE = 40, 1e-3
# The SD of a term's effects: a floor, because zero is a fixed point, and a cap against separation.
_LEAST_SD, _MOST_SD = 0.05, 3.0
# The precision of a prior on the standardised common terms, which may be collinear here.
_RIDGE = 0.01
# A coarser grouping gets a common term for each of its groups, if it has no more than this.
_MOST_PARENTS = 100
# A common term that varies only between groups has a share of 1 in their error, and one that
# varies within them has almost none.
_LEAST_SHARE = 0.25

# A group's score is near enough to normal only if it can expect this many onsets.
_LEAST_ONSETS = 3.0
# The factor is a dense matrix in these, which each step of the sampler multiplies by.
_MOST_EFFECTS = 100
# A combination of effects with less than this share of a group's information is all but a common
# term. Nothing would hold back a slope along it, so the factor leaves it alone.
_LEAST_INFORMATION = 0.2

# The NPMLE's baseline is near enough to normal, and to a smooth one, only with this many exact
# times, and only if they are this share of its support.
_LEAST_EXACT_TIMES, _EXACT_SHARE = 30, 0.8


# --- How much a likelihood is worth when its charts were chosen with unequal probabilities.
#
# Weighted, it has its mode in the right place, but its curvature is not the inverse of that mode's
# variance. Raised to the right power it is no tighter than that variance in any direction, so that
# a Gaussian factor can then bring it to that variance.


def tempering_power(sample: Sample, r: float) -> float:
    """The power for the weighted likelihood of a sample of labeled rows."""
    weights = sample.weights
    if weights is None or not sample.unequal:
        return 1.0
    solution = bounded(LabeledRows.of(sample), r, sample.encoder.design)
    contrasts = baseline_summaries(solution.axis)
    response = solution.response(contrasts)
    model = np.vstack([response.to_beta, contrasts.T @ response.to_h])
    influence = corrected_influence(solution, response)
    scale = np.sqrt(np.diag(model))
    values, vectors = np.linalg.eigh(model / np.outer(scale, scale))
    kept = values > _LEAST_VARIANCE * values.max()
    whiten = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    ratios = np.linalg.eigvalsh(solution.design.covariance(influence @ whiten))
    # A group whose charts have larger weights than the rest is known less well than they suggest.
    for places in (x[sample.episodes.first] for x, _ in sample.groups):
        first, second = (np.bincount(places, weights**k)[places] for k in (1, 2))
        heavy = np.quantile(second / first, _MOST_GROUPS, weights=weights, method="inverted_cdf")
        ratios = np.append(ratios, ratios.mean() * heavy / np.mean(weights**2))
    return float(1 / ratios.max())


# --- Each group's effect on the surrogates, from its unlabeled patients.
#
# The labeled are left out, because their codes share the luck of their own onsets. A patient's
# codes are set against the hazard that the surrogates' pooled models expect, in a quasi-Poisson
# regression with normal group effects. None of this need be right: the posterior learns how far to
# believe it.


@dataclass(frozen=True)
class CodeEffects:
    """Unshrunk effects and their precisions, each (groups, terms).

    The effects are known only up to the overall level and any covariates of the groups themselves.
    `shared`, (groups, terms, directions), has the shifts that those could make in all of them.
    """

    estimate: Floats
    precision: Floats
    shared: Floats


def code_effects(
    sample: Sample, models: Sequence[Solution | None], terms: slice
) -> list[CodeEffects | None]:
    """Each grouping's effects on the codes for its `terms`, given each surrogate's pooled model.

    A grouping has None if its unlabeled patients have no code, or lack one of its columns.
    """
    sample = sample.by_episode()
    unknown, sample = {*sample.unknown}, RegressionCalibration.of(sample).working
    records = sample.records
    pairs = [(x, m) for x, m in zip(records.surrogates.values(), models, strict=True) if m]
    unlabeled = np.ones(len(sample.covariates), dtype=bool)
    unlabeled[records.labeled] = False
    if not (pairs and sample.groups and unlabeled.any()):
        return [None] * len(sample.groups)
    covariates = LabeledRange(sample.covariates, records.labeled).winsorised()
    seen = np.array([~surrogate.right for surrogate, _ in pairs], dtype=float)
    expected = np.array([_hazard(model, surrogate, covariates) for surrogate, model in pairs])
    weights = _weights(sample, (seen - expected)[:, records.labeled].T, pairs[0][1].r)
    seen, expected = weights @ seen, weights @ expected
    common = covariates - covariates.mean(axis=0)
    common = common @ whitener(common) * np.sqrt(len(common))

    out: list[CodeEffects | None] = []
    for grouping, (places, varying) in zip(sample.encoder.groupings, sample.groups, strict=True):
        rows = unlabeled & (places >= 0) & unknown.isdisjoint(grouping.used)
        parents = [_indicators(other[rows]) for other, _ in sample.groups if _holds(other, places)]
        fixed = np.column_stack([np.ones(rows.sum()), common[rows], *parents])
        arguments = seen[rows], expected[rows], fixed, places[rows], varying[rows]
        out.append(_fit(*arguments, len(grouping.levels), terms) if seen[rows].any() else None)
    return out


def _hazard(model: Solution, outcome: Outcome, covariates: Floats) -> Floats:
    """The expected cumulative hazard at each patient's onset or censoring, given their record."""
    relative = relative_hazard((covariates - model.centre) @ model.coef)
    entry, lower, upper = (
        model.hazard_by(times, outcome.stratum, relative)
        for times in (outcome.entry, outcome.lower, outcome.upper)
    )
    within = 1 - 1 / special.exprel(np.minimum(upper - lower, _MOST_HAZARD))
    return np.minimum(lower - entry + within * ~outcome.right, _MOST_HAZARD)


def _weights(sample: Sample, residuals: Floats, r: float) -> Floats:
    """The mixture of the surrogates whose residuals best predict those of the labeled onsets."""
    weights = np.ones(residuals.shape[1])
    if len(weights) > 1:
        outcome, covariates = sample.records.outcome, sample.covariates[sample.records.labeled]
        own = ~outcome.right - _hazard(Solution(outcome, covariates, r), outcome, covariates)
        weights = optimize.nnls(residuals, own)[0] + TINY
    return weights / weights.sum()


def _holds(outer: Ints, inner: Ints) -> bool:
    """Whether each inner group lies within one of a few outer ones."""
    outer, inner = outer[inner >= 0], inner[inner >= 0]
    if not outer.max() < min(inner.max(), _MOST_PARENTS):
        return False
    parent = np.zeros(inner.max() + 1, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())


def _indicators(places: Ints) -> Floats:
    return places[:, None] == np.unique(places)


def _fit(
    seen: Floats,
    expected: Floats,
    fixed: Floats,
    places: Ints,
    varying: Floats,
    groups: int,
    wanted: slice,
) -> CodeEffects:
    """Newton's method, in which the groups' blocks are eliminated one by one."""
    n, terms = varying.shape
    member = sparse.csr_array((np.ones(n), (places, np.arange(n))), shape=(groups, n))
    unit = 1 / np.maximum(np.mean(varying**2, axis=0), TINY)
    variance = START_SD**2 * unit
    coef, effects = np.zeros(fixed.shape[1]), np.zeros((groups, terms))
    for _ in range(_ROUNDS):
        mean = expected * relative_hazard(fixed @ coef + np.sum(effects[places] * varying, axis=1))
        dispersion = max(np.sum((seen - mean) ** 2) / np.sum(seen), TINY)
        residual, weight = (seen - mean) / dispersion, mean[:, None] / dispersion
        weighted = (weight * varying).T[..., None]
        own = np.stack([member @ (column * varying) for column in weighted], axis=1)
        cross = np.stack([member @ (column * fixed) for column in weighted], axis=1)
        inverse = np.linalg.inv(own + np.diag(1 / variance))
        drift = inverse @ cross
        schur = fixed.T @ (weight * fixed) - np.einsum("jtf,jtg->fg", cross, drift, optimize=True)
        covariance = np.linalg.inv(schur + _RIDGE * np.eye(len(coef)))

        score = member @ (residual[:, None] * varying) - effects / variance
        common_score = residual @ fixed - _RIDGE * coef - np.einsum("jtf,jt->f", drift, score)
        step = covariance @ common_score
        move = np.einsum("jts,js->jt", inverse, score) - drift @ step
        longest = max(np.abs(move / np.sqrt(unit)).max(), np.abs(step).max())
        coef, effects = coef + step / max(longest, 1), effects + move / max(longest, 1)
        reliability = (1 - np.einsum("jtt->jt", inverse) / variance).clip(TINY, 1 - _TOLERANCE**2)
        used = variance
        variance = np.sum(effects**2, axis=0) / reliability.sum(axis=0)
        variance = variance.clip(_LEAST_SD**2 * unit, _MOST_SD**2 * unit)
        if longest < _TOLERANCE:
            break

    # Undo the shrinkage, which the posterior does for itself.
    informed = reliability > _TOLERANCE**2
    unshrink = informed / reliability
    shared = drift @ np.linalg.cholesky(covariance) * unshrink[..., None]
    standardised = shared * np.sqrt(reliability / used)[..., None]
    return CodeEffects(
        (effects * unshrink)[:, wanted],
        (informed * reliability / (1 - reliability) / used)[:, wanted],
        _main_directions(shared[:, wanted], standardised[:, wanted]),
    )


def _main_directions(shared: Floats, standardised: Floats) -> Floats:
    by_effect = standardised.reshape(-1, shared.shape[2])
    _, sizes, directions = np.linalg.svd(by_effect, full_matrices=False)
    return shared @ directions[: max(np.sum(sizes**2 > _LEAST_SHARE), 1)].T


# --- What the learned control says of the largest groups' effects.
#
# A group's labeled patients may have more codes than its others by luck, and then they probably
# have more onsets by luck too. This needs no group to code like another.


def effects_factor(
    solution: Solution, learned: LearnedEstimator, prior: Floats
) -> tuple[Ints, Floats, Floats]:
    """Some columns, and the slope and precision of a log factor at their estimate.

    `prior` is each column's prior precision, which is positive for a group effect. The effects'
    score U has the derivative −I and the variance I. Less the control C, it keeps a share λ of that
    variance, so the log-likelihood's slope should be (U − C) / λ in place of U.
    """
    patients = np.count_nonzero(solution.episodes.total(solution.covariates), axis=0) * (prior > 0)
    sizes = patients * np.mean(~solution.outcome.right)
    count = min(np.sum(sizes >= _LEAST_ONSETS), _MOST_EFFECTS)
    chosen = np.sort(np.argsort(-sizes, kind="stable")[:count])
    if not len(chosen):
        return chosen, np.empty(0), np.empty((0, 0))
    penalised = np.linalg.inv(solution.model_covariance[np.ix_(chosen, chosen)])
    information = penalised - np.diag(prior[chosen])
    scores = learned.by_control(solution.response() @ (np.eye(len(prior))[:, chosen] @ penalised))
    unit = 1 / np.maximum(np.diag(information), TINY)
    before = scores.supervised_variance @ unit
    kept = np.clip(np.diag(scores.covariance) @ unit / max(before, TINY), LEAST_UNEXPLAINED, 1)
    score = prior[chosen] * solution.coef[chosen]
    values, vectors = np.linalg.eigh(information * np.sqrt(np.outer(unit, unit)))
    vectors = vectors[:, values > _LEAST_INFORMATION]
    root = np.sqrt(unit)
    project = (vectors / root[:, None]) @ (vectors.T * root)
    slope = (score - scores.shift) / kept - score
    return chosen, project @ slope, project @ information @ project.T * (1 / kept - 1)


# --- What the cohort and the design of the review add to the labeled likelihood, as a Gaussian.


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
    weighted = sample.unequal
    if variates is not None:
        check_sample(sample)
        warn_of_few_onsets(sample)
    places, encoder = _places_of_effects(sample), sample.encoder
    charts = LabeledRows.of(sample.labeled())
    solution = penalised(charts, r, encoder.design, encoder.groupings, dispersion=1 / power)
    prior = solution.precision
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
    from_smooths, from_groups = np.split(solution.penalty_bias(response), [p])
    drawn = from_groups.T @ from_groups
    likelihood = np.vstack([response.to_beta, contrasts.T @ response.to_h]).T @ chosen @ level
    likelihood = (likelihood + likelihood.T) / (2 * power) - from_smooths.T @ from_smooths
    parts = np.eye(kept)
    unseen = parts[:, :p] @ shortfall(solution, response @ parts[:, :p]) @ parts[:p]
    if variates is not None and variates.has_unlabeled:
        learned = variates.learn(solution, target)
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


def _places_of_effects(sample: Sample) -> Ints:
    """The place, as in `GaussianFactor`, of each effect of each group that has a chart."""
    places, start = [np.empty(0, np.int64)], 0
    for grouping, reviewed in zip(sample.encoder.groupings, sample.reviewed_groups, strict=True):
        width = len(grouping.terms)
        places.append(start + np.add.outer(reviewed * width, np.arange(width)).ravel())
        start += len(grouping.levels) * width
    if (count := sum(map(len, places))) > MAX_SEMI_SUPERVISED_GROUP_EFFECTS:
        raise DataError(
            f"The formula has {count:,} group effects, and the limit for a semi-supervised "
            f"posterior is {MAX_SEMI_SUPERVISED_GROUP_EFFECTS:,}. Merge small groups, or use "
            "semi_supervised=False."
        )
    return np.concatenate(places)
