"""The paper's two working models: the outcome's own fitted to a surrogate, and the composite."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_dcssl._support._typing import Floats, Ints, Mask
from bayes_dcssl.data.sample._sample import Sample
from bayes_dcssl.frequentist.npmle._solution import Solution
from bayes_dcssl.frequentist.working._composite import CompositeSolution
from bayes_dcssl.frequentist.working._protocol import WorkingRows

MODELS = ("SSL1", "SSL2")
Solved = Solution | CompositeSolution


def coefficients_of(solved: Solved) -> Floats:
    if not solved.converged:
        raise np.linalg.LinAlgError("it has no finite estimate")
    return solved.coef


def estimate_of(solved: Solved) -> tuple[Floats, Floats]:
    """What `WorkingModel.fit` returns."""
    return coefficients_of(solved), len(solved.dfbeta) * solved.dfbeta


class WorkingFits:
    """The fits of each model to each surrogate of some rows, made when first asked for."""

    def __init__(self, sample: Sample, r: float, rows: Ints | slice, weights: Floats) -> None:
        self._sample, self._r, self._rows, self._weights = sample, r, rows, weights
        self._solved: dict[tuple[str, str], Solved] = {}
        self.included = np.zeros(len(sample), dtype=bool)
        self.included[rows] = True

    def without(self, patients: Mask) -> "WorkingFits":
        """The same models for all these rows but some."""
        if not patients[self.included].any():
            return self
        rows = np.flatnonzero(self.included & ~patients)
        return WorkingFits(self._sample, self._r, rows, self._weights[~patients[self.included]])

    def solved(self, model: str, surrogate: str) -> Solved:
        if (model, surrogate) not in self._solved:
            rows, stretches = self.rows(surrogate), self._sample.stretches[self._rows]
            if stretches:
                own = self._sample.stretches.of(self._rows)
                rows = replace(rows, covariates=self._sample.covariates[own])
            weights = None if (rows.weights == 1).all() else rows.weights
            self._solved[model, surrogate] = (
                Solution(rows.surrogate, rows.covariates, self._r, weights, stretches=stretches)
                if model == MODELS[0]
                else CompositeSolution(rows, stretches)
            )
        return self._solved[model, surrogate]

    def transformations(self) -> list[Solution | None]:
        """The first model of each surrogate, or None where it has no onset to learn from."""
        fits: list[Solution | None] = []
        for surrogate in self._sample.records.surrogates:
            fit = None
            with suppress(np.linalg.LinAlgError):
                fit = self.solved(MODELS[0], surrogate)
            fits.append(fit if isinstance(fit, Solution) else None)
        return fits

    def rows(self, surrogate: str) -> WorkingRows:
        """What a working model sees. It is read-only, since the model may be the user's."""

        def frozen(array: Floats) -> Floats:
            view = array[self._rows].view()
            view.flags.writeable = False
            return view

        sample, window = self._sample, self._sample.records.window
        event = sample.records.surrogates[surrogate]
        return WorkingRows(
            frozen(sample.covariates[sample.stretches.first]),
            event.map(frozen),
            None if window is None else frozen(window.first),
            None if window is None else frozen(window.last),
            frozen(sample.auxiliary),
            self._weights.copy(),
        )
