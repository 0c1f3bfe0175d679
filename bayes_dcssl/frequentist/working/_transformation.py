"""The paper's first working model: the outcome's own, fitted to the surrogate."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._protocol import WorkingRows


@dataclass(frozen=True)
class TransformationModel:
    """The outcome's own model, fitted to the surrogate."""

    r: float

    def solve(self, rows: WorkingRows) -> Solution:
        weights = None if (rows.weights == 1).all() else rows.weights
        return Solution(rows.surrogate, rows.covariates, self.r, weights)

    def fit(self, rows: WorkingRows) -> tuple[Floats, Floats]:
        solution = self.solve(rows)
        return coefficients(solution), len(rows.weights) * solution.dfbeta


def coefficients(solution: Solution) -> Floats:
    if not solution.converged:
        raise np.linalg.LinAlgError("it has no finite estimate")
    return solution.coef
