"""The NPMLE with normal priors: learned ones for groups and smooth terms, or a weak fixed one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data.formula._design import Design
from bayes_dcssl.data.sample._labeled import LabeledRows
from bayes_dcssl.frequentist.npmle._solution import Solution

# The SD of the weak prior, for each SD of a column. It rules out only ratios above about 150.
_BOUNDING_SD = 2.5
# The SD of a block's effects, per unit of its size: a typical value to start from, a floor because
# zero is a fixed point of the iteration, and a cap (a ratio of 20) against separation.
START_SD, LEAST_SD, MOST_SD = 0.5, 0.05, 3.0
# What is built on the fit hardly depends on the variances, so a few rounds and 2% are enough.
_ROUNDS, _TOLERANCE = 12, 0.02
# A floor for the number of effects that the data determine, which is a divisor.
_LEAST_DETERMINED = 1e-6


@dataclass(frozen=True)
class Block:
    """Columns whose coefficients share a variance. Were it 1, they would add `size` to η's."""

    places: Ints
    size: float

    @classmethod
    def of_smooths(cls, design: Design, covariates: Floats) -> list[Self]:
        return [
            cls(np.array(places), covariates[:, places].var(axis=0).sum())
            for places in design.smooths.values()
        ]


def empirical_bayes(
    rows: LabeledRows, r: float, blocks: Sequence[Block], power: float = 1.0
) -> tuple[Solution, Floats]:
    """The NPMLE with a normal prior for each block, and each column's prior precision.

    The variances come from the Laplace approximation, by MacKay's fixed-point iteration. The
    precisions are relative to the likelihood before it is raised to its `power`.
    """
    precision = np.zeros(rows.covariates.shape[1])
    if not blocks:
        return Solution.of(rows, r), precision
    unit = np.array([1 / block.size for block in blocks])
    variance = START_SD**2 * unit
    for _ in range(_ROUNDS):
        for block, own in zip(blocks, variance, strict=True):
            precision[block.places] = 1 / (power * own)
        solution = Solution.of(rows, r, precision=precision.copy())
        # By block: the sum of squares, and the effective number of parameters.
        shares = 1 - np.diag(solution.model_covariance) * precision
        by_column = np.array([solution.coef**2, shares])
        squares, determined = np.transpose([by_column[:, x.places].sum(axis=1) for x in blocks])
        updated = squares / np.maximum(determined, _LEAST_DETERMINED)
        updated = np.clip(updated, LEAST_SD**2 * unit, MOST_SD**2 * unit)
        if np.allclose(updated, variance, rtol=_TOLERANCE, atol=0):
            break
        variance = updated
    return solution, precision


def bounded(rows: LabeledRows, r: float, design: Design | None = None) -> Solution:
    """The NPMLE, with a weak prior on any term that it has no finite estimate for.

    Any smooth terms of the covariates' `design` are penalised.
    """
    blocks = [] if design is None else Block.of_smooths(design, rows.covariates)
    solution, precision = empirical_bayes(rows, r, blocks)
    if solution.converged:
        return solution
    # If no one term is to blame, they all get the prior.
    doubtful = solution.unbounded if solution.unbounded.any() else ~solution.unbounded
    precision += doubtful * solution.likelihood.scale**2 / _BOUNDING_SD**2
    return Solution.of(rows, r, precision=precision)
