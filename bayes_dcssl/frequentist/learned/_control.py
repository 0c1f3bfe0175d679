"""The learned control: a cross-fitted estimate of E[ξ | cohort-wide data].

It is a weighted sum of a few features (see `_features`), with the same weights for every estimate.
So the number of weights does not grow with the covariates, which is what keeps it from overfitting
where a stack of working models would. Cross-fitting is leave-one-out, in closed form: there are no
folds to draw, and the answer does not depend on the order of the rows.
"""

import numpy as np
from scipy import sparse

from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.frequentist.influence._influence import ReviewDesign
from bayes_dcssl.frequentist.learned._features import CohortData, Features
from bayes_dcssl.frequentist.npmle._axis import Axis
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.numerics._whitening import whitener

# Patients whose features are made at once, so that the arrays stay in the processor's cache.
_CHUNK = 16_384
# Each feature is on the scale of the influence values, so this is the precision of a prior that
# keeps the weights below about 1.
_PENALTY = 10.0
# Relative to a feature's own size. It keeps features that repeat each other solvable.
_RIDGE = 1e-8
# The baseline is summarised by thirds, less its earliest tenth, whose jumps are mostly noise.
_PARTS, _EARLIEST = 3, 10


def baseline_summaries(axis: Axis) -> Floats:
    """Contrasts for the mean of h over each third of the jumps, less the earliest and noisiest."""
    contrasts = np.zeros((len(axis), _PARTS))
    for span in axis.spans:
        later = np.arange(span.start + (span.stop - span.start) // _EARLIEST, span.stop)
        for column, part in zip(contrasts.T, np.array_split(later, _PARTS), strict=True):
            column[part] = 1.0
    sizes = contrasts.sum(axis=0)
    return contrasts[:, sizes > 0] / sizes[sizes > 0]


class LearnedControl:
    """The learned control for any influence in one fit, with weights learned from `target`."""

    def __init__(
        self,
        solution: Solution,
        target: InfluenceMap,
        known: CohortData,
        labeled: Ints,
        design: ReviewDesign,
    ) -> None:
        self._solution, self._weights = solution, design.weights
        features = Features(solution, known, labeled, design.weights)
        self._features = features.of_labeled()
        self._mean_beta, self._mean_h = _cohort_means(features, known, solution.centre)

        influence = solution.influence(target)
        whiten = whitener(influence)
        means = self._means(target)
        each = [self._influence(target, scores) for scores in self._features]
        x = np.stack([(own - mean) @ whiten for own, mean in zip(each, means, strict=True)], axis=2)
        x *= design.scaled(design.weights)[:, None, None]
        self._coef = _left_out_ridge(x, design.scaled(influence @ whiten))

    def _influence(self, response: InfluenceMap, scores: sparse.csr_array) -> Floats:
        return self._solution.stretches.total(response.of(scores, self._solution.covariates))

    def _means(self, response: InfluenceMap) -> Floats:
        return self._mean_beta @ response.to_beta + self._mean_h @ response.to_h

    def of(self, response: InfluenceMap) -> Floats:
        """Each labeled patient's guessed influence, less the cohort's mean of it."""
        by_stretch = self._solution.stretches.repeat(self._coef)
        scores = sum(
            sparse.diags_array(weight) @ feature
            for weight, feature in zip(by_stretch.T, self._features, strict=True)
        )
        control = self._influence(response, scores) - self._coef @ self._means(response)
        return control * self._weights[:, None]


def _cohort_means(features: Features, known: CohortData, centre: Floats) -> tuple[Floats, Floats]:
    """Each feature's mean score for β and for h, over the whole cohort."""
    n = len(known.charts.auxiliary)
    for_beta, for_h = np.zeros(1), np.zeros(1)
    for start in range(0, n, _CHUNK):
        rows = slice(start, start + _CHUNK)
        made = features.of_rows(rows)
        sums = np.array([scores @ np.ones(scores.shape[1]) for scores in made])
        design = known.design[known.stretches.of(rows)]
        for_beta = for_beta + sums @ design - np.outer(sums.sum(axis=1), centre)
        for_h = for_h + np.array([np.ones(scores.shape[0]) @ scores for scores in made])
    return for_beta / n, for_h / n


def _left_out_ridge(x: Floats, y: Floats) -> Floats:
    """For each patient i, the ridge regression of y (n, d) on x (n, d, k) without that patient."""
    own_gram, own_moment = x.transpose(0, 2, 1) @ x, np.einsum("ndk,nd->nk", x, y)
    gram = own_gram.sum(axis=0)
    penalty = _PENALTY * np.eye(len(gram)) / len(y) + _RIDGE * np.diag(np.diag(gram))
    moment = own_moment.sum(axis=0) - own_moment
    return np.linalg.solve(gram + penalty - own_gram, moment[..., None])[..., 0]
