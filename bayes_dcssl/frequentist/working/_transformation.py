"""The paper's first working model: the outcome's own, fitted to the surrogate."""

from dataclasses import dataclass

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._protocol import WorkingRows, estimate_of


@dataclass(frozen=True)
class TransformationModel:
    """The outcome's own model, fitted to the surrogate."""

    r: float

    def solve(self, rows: WorkingRows) -> Solution:
        weights = None if (rows.weights == 1).all() else rows.weights
        return Solution(rows.surrogate, rows.covariates, self.r, weights)

    def fit(self, rows: WorkingRows) -> tuple[Floats, Floats]:
        return estimate_of(self.solve(rows))
