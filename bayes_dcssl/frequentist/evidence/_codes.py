"""Each group's effect on the surrogates, from its unlabeled patients.

The labeled are left out, because their codes share the luck of their own onsets. A patient's codes
are set against the hazard that the surrogates' pooled models expect, in a quasi-Poisson regression
with normal group effects. None of this need be right: the posterior learns how far to believe it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse, special

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._outcome import Outcome
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.imputation._copula import relative_hazard
from bayes_dcssl.frequentist.npmle._penalised import LEAST_SD, MOST_SD, START_SD
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.numerics._whitening import LabeledRange, whitener

# One patient in 20,000 outlasts this hazard, and no freak should outweigh a group.
_MOST_HAZARD = 10.0
# Newton's steps, with the variances updated alongside, end when no log ratio moves by the second.
_ROUNDS, _TOLERANCE = 40, 1e-3
# The precision of a prior on the standardised common terms, which may be collinear here.
_RIDGE = 0.01
# A coarser grouping gets a common term for each of its groups, if it has no more than this.
_MOST_PARENTS = 100
# A common term that varies only between groups has a share of 1 in their error, and one that
# varies within them has almost none.
_LEAST_SHARE = 0.25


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

    A grouping has None if its unlabeled patients have no code.
    """
    sample = sample.by_stretch()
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
        rows = unlabeled & (places >= 0)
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
        variance = variance.clip(LEAST_SD**2 * unit, MOST_SD**2 * unit)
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
