"""Normal priors for the NPMLE's coefficients: learned ones for s() and groups, and weak ones.

A term is a block of columns, and a penalised one is a random effect: its coefficients are normal
about zero. Their SD has the default prior of `fit_bayes`, and a posterior by Laplace's method. Over
draws of the effects the penalty's bias is one more error, and with it intervals cover on average
along a curve or over the groups.

References
----------
Nychka (1988), Journal of the American Statistical Association 83, 1134-1143.
Ripatti and Palmgren (2000), Biometrics 56, 1016-1022.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayes_dcssl._support._arrays import TINY, Floats, Ints
from bayes_dcssl.design._design import Design
from bayes_dcssl.design._encoder import Grouping, effect_columns
from bayes_dcssl.design._sample import LabeledRows
from bayes_dcssl.design._terms import Term
from bayes_dcssl.frequentist._influence import Influence
from bayes_dcssl.frequentist._npmle import InfluenceMap, Solution
from bayes_dcssl.numerics._whitening import covariance_root
from bayes_dcssl.prediction._model import Penalties

# The SD that a block adds to η: the values at which its posterior is taken, and one to start from.
_SDS, START_SD = np.geomspace(0.002, 5, 200), 0.5
# Estimates hardly depend on the SDs, so a few rounds and 1% are enough.
_ROUNDS, _SD_TOLERANCE = 12, 0.01
# However good the codes, a score is only roughly linear in a thin effect, and that error remains.
LEAST_UNEXPLAINED = 0.3

# The SD of the weak prior, for each SD of a column. It rules out only ratios above about 150.
_BOUNDING_SD = 2.5

# For each SD of a combination of terms. It rules out only ratios above about 150.
_TERMS_SD = 2.5
# This rules out ratios above about 50. Any wider, and a category with no onset among eight patients
# would seem to be protected, since most of its prior would lie where nobody has the onset.
_CATEGORY_SD = 2.0
# Standardised values that agree to this many places differ by rounding alone.
_DECIMALS = 9
# In recalibrating, the SD about the old slope. It matters only with a handful of onsets.
SLOPE_SD = 1.0


# --- Penalised terms, as blocks of columns.


@dataclass(frozen=True)
class Block:
    """Columns whose coefficients share a variance. Were it 1, they would add `size` to η's."""

    label: str
    places: Ints
    size: float
    is_curve: bool

    def posterior(self, mean: Floats, covariance: Floats, variance: float) -> Floats:
        """The chance of each SD, from the moments that all the coefficients have at a `variance`.

        The likelihood is taken as normal, and any other block keeps its variance.
        """
        values, vectors = np.linalg.eigh(covariance[np.ix_(self.places, self.places)])
        score = mean[self.places] @ vectors / values
        information = (1 / values - 1 / variance).clip(min=0)
        variances = _SDS[:, None] ** 2 / self.size
        ratios = 1 + variances * information
        loglik = np.sum(variances * score**2 / ratios - np.log(ratios), axis=1) / 2
        prior = np.log(_SDS) - (_SDS if self.is_curve else _SDS**2 / 2)
        return special.softmax(loglik + prior)


def as_blocks(
    rows: LabeledRows, design: Design, groupings: Sequence[Grouping] = ()
) -> tuple[LabeledRows, list[Block]]:
    """The rows, with the `effect_columns` of any `groupings` as covariates too, and the blocks."""
    blocks = [
        Block(label, np.array(places), rows.covariates[:, places].var(axis=0).sum(), True)
        for label, places in design.smooths.items()
    ]
    if not groupings:
        return rows, blocks
    known = [np.unique(places) for places, _ in rows.groups]
    covariates = np.hstack([rows.covariates, effect_columns(rows.groups, known).toarray()])
    start, new = len(design.terms), covariates.shape[1] - sum(len(g.terms) for g in groupings)
    for grouping, levels, (_, varying) in zip(groupings, known, rows.groups, strict=True):
        width = len(grouping.terms)
        for j, (term, column) in enumerate(zip(grouping.terms, varying.T, strict=True)):
            places = np.append(start + j + width * np.arange(len(levels)), new + j)
            size = np.mean(column**2) or 1.0
            blocks.append(Block(f"{term} | {grouping.name}", places, size, False))
        start, new = start + width * len(levels), new + width
    return replace(rows, covariates=covariates), blocks


# --- The NPMLE with a learned penalty for each block.


class PenalisedSolution(Solution):
    """The NPMLE in which each block has a normal prior, whose SD has these `chances`.

    The variance of the score is `dispersion` times the information, so the penalty is that many
    times the prior's precision. `extra` is the precision of any further prior.
    """

    def __init__(
        self,
        rows: LabeledRows,
        r: float,
        design: Design,
        blocks: list[Block],
        chances: Floats,
        dispersion: float,
        extra: Floats | float = 0.0,
        algorithm: str = "newton",
    ) -> None:
        self.blocks, self.chances, self._dispersion = blocks, chances, dispersion
        self._arguments = rows, r, design, blocks
        self.prior_sd, self._penalty = np.zeros((2, rows.covariates.shape[1]))
        for block, variance in zip(blocks, chances @ _SDS**2, strict=True):
            self.prior_sd[block.places] = np.sqrt(variance / block.size)
            self._penalty[block.places] = dispersion * block.size / variance
        options: Any = {"episodes": rows.episodes, "cluster": rows.cluster, "algorithm": algorithm}
        options["loadings"] = rows.loadings
        precision = self._penalty + extra
        super().__init__(
            rows.outcome, rows.covariates, r, rows.weights, precision=precision, **options
        )
        self.n_terms = len(design.terms)

    def but(self, **changes: Any) -> Self:
        own: Any = {"chances": self.chances, "dispersion": self._dispersion}
        return type(self)(
            *self._arguments, **own | {"extra": self.precision - self._penalty} | changes
        )

    def penalty_bias(self, response: InfluenceMap) -> Floats:
        return response.to_beta * (self._penalty * self.prior_sd)[:, None]

    @cached_property
    def white_scores(self) -> InfluenceMap:
        """The map to the profile scores, in units in which the information is 1."""
        return self.profile_scores() @ self._root

    @cached_property
    def design_effect(self) -> float:
        return self.design.design_effect(self.influence(self.white_scores))

    def updated(self, dispersion: float, shift: Floats | float = 0.0) -> Floats:
        """The SDs' chances, given a score with this `dispersion` and estimates less `shift`."""
        moments = self.coef - shift, dispersion * self.model_covariance
        variances = (dispersion / self._penalty[block.places[0]] for block in self.blocks)
        return np.array(
            [x.posterior(*moments, v) for x, v in zip(self.blocks, variances, strict=True)]
        )

    def with_codes(self, scores: Influence) -> Self:
        """The solution whose penalties suit the augmented `white_scores`, which are less noisy."""
        kept = np.trace(scores.covariance) / max(scores.supervised_variance.sum(), TINY)
        dispersion = self.design_effect * float(np.clip(kept, LEAST_UNEXPLAINED, 1))
        chances = self.updated(dispersion, self._root @ scores.shift)
        return self.but(chances=chances, dispersion=dispersion)

    def convexity(self, change: Floats) -> float:
        """What a `change` in the coefficients adds to the log mean hazard, at second order.

        With many thin effects that is a few percent, which the baseline must give back.
        """
        moves = (self.covariates @ change)[self.likelihood.grid.row]
        weights = self.optimum.terms.curvature / self.optimum.terms.curvature.sum()
        return float(weights @ (moves - weights @ moves) ** 2 / 2)

    @property
    def penalties(self) -> Penalties:
        sds = np.array([_SDS / np.sqrt(block.size) for block in self.blocks])
        effective = (1 - np.diag(self.model_covariance) * self._penalty)[: self.n_terms]
        return Penalties([block.label for block in self.blocks], sds, self.chances, effective)

    @cached_property
    def _root(self) -> Floats:
        return covariance_root(self.model_covariance)


def penalised(
    rows: LabeledRows,
    r: float,
    design: Design | None = None,
    groupings: Sequence[Grouping] = (),
    *,
    algorithm: str = "newton",
    dispersion: float | None = None,
) -> Solution:
    """The NPMLE, with a learned penalty on the smooth terms of a `design`, and on `groupings`.

    The `dispersion` of the score is by default the design effect of the review.
    """
    if design is None or not (design.smooths or groupings):
        return Solution.of(rows, r, algorithm=algorithm)
    rows, blocks = as_blocks(rows, design, groupings)
    chances = np.eye(len(_SDS))[[np.searchsorted(_SDS, START_SD)] * len(blocks)]
    solution = PenalisedSolution(rows, r, design, blocks, chances, dispersion or 1.0)
    for _ in range(_ROUNDS):
        before, own = solution.precision, dispersion or solution.design_effect
        solution = solution.but(chances=solution.updated(own), dispersion=own)
        if np.allclose(solution.precision, before, rtol=2 * _SD_TOLERANCE, atol=0):
            break
    return solution if algorithm == "newton" else solution.but(algorithm=algorithm)


def bounded(
    rows: LabeledRows, r: float, design: Design | None = None, groupings: Sequence[Grouping] = ()
) -> Solution:
    """As `penalised`, with a weak prior on any term that has no finite estimate."""
    solution = penalised(rows, r, design, groupings)
    if solution.converged:
        return solution
    # If no one term is to blame, they all get the prior.
    doubtful = solution.unbounded if solution.unbounded.any() else ~solution.unbounded
    extra = doubtful * solution.likelihood.scale**2 / _BOUNDING_SD**2
    if isinstance(solution, PenalisedSolution):
        return solution.but(extra=extra)
    return Solution.of(rows, r, precision=extra)


def penalties_of(solution: Solution) -> Penalties | None:
    return solution.penalties if isinstance(solution, PenalisedSolution) else None


# --- The default prior of the coefficients: one on the linear predictor, so the same in any basis.
#
# It is Zellner's g-prior, which gives every standardised combination of the terms one SD. That
# alone would be far too wide for a rare category, whose column hardly varies. So each category's
# mean linear predictor also has a normal prior about the overall mean.


def beta_covariance(covariates: Floats, terms: list[Term], sd: float = _TERMS_SD) -> Floats:
    """The prior's covariance, for a design matrix and the terms that its columns belong to."""
    scale = covariates.std(axis=0)
    z = (covariates - covariates.mean(axis=0)) / scale
    precision = z.T @ z / len(z) / sd**2
    for category in _categories(z, terms):
        means = np.array([np.bincount(category, x) for x in z.T]) / np.bincount(category)
        precision += means @ means.T / _CATEGORY_SD**2
    root = np.linalg.inv(np.linalg.cholesky(precision)) / scale
    return root.T @ root


def _categories(z: Floats, terms: list[Term]) -> list[Ints]:
    """Each patient's level, for each factor or cross of factors whose levels have free effects."""
    found: dict[frozenset[str], Ints] = {}
    for names in dict.fromkeys(frozenset(term.columns) for term in terms):
        places = [place for term in terms if names >= set(term.columns) for place in term.places]
        if len(np.unique(z[:, places[0]].round(_DECIMALS))) <= len(places) + 1:
            levels, own = np.unique(z[:, places].round(_DECIMALS), axis=0, return_inverse=True)
            if len(levels) == len(places) + 1:
                found[names] = own.ravel()
    return [own for names, own in found.items() if not any(names < other for other in found)]
