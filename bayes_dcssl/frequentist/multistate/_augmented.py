"""The semi-supervised estimate, by augmented inverse probability weighting.

It maximises the charts' log-likelihood, plus the imputed log-likelihood of the cohort, less that of
the charts. The last two have the same expectation, however poor the imputation. The equations are
solved, since the deaths leave so little variance that one step's remainder would be most of the
error. The prior enters once, so it cannot bias the difference.

References
----------
Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association 89, 846-866.
"""

from dataclasses import replace

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats, Ints
from bayes_dcssl.data._records import Records
from bayes_dcssl.data.formula._encoder import EncodedRows
from bayes_dcssl.frequentist.imputation._chart_model import ChartModel
from bayes_dcssl.frequentist.influence._influence import Influence, ReviewDesign, chances_of_review
from bayes_dcssl.frequentist.multistate._imputation import CHUNK, ImputedCharts
from bayes_dcssl.frequentist.multistate._problem import Problem
from bayes_dcssl.frequentist.multistate._supervised import Estimate, influence_of, search
from bayes_dcssl.numerics._whitening import RANK_TOLERANCE, whitener

# Unlabeled patients whose information stands for that of all. Only the score needs everyone.
# They are at least so many, and so many for each parameter.
_SAMPLE, _FOR_EACH = 2_000, 60
# A further pass over the cohort is made if the last moved the estimate by this squared distance,
# in the SEs of the charts alone. The next would move it by a small part of that.
_MOVED, _MOST_PASSES = 4.0, 3
# The charts' imputed terms have negative weights, which can leave no maximum, or a flat one. Any
# share of the control is as valid as the whole, so these are tried in turn.
_SHARES = (1.0, 0.8, 0.6, 0.4, 0.2)
# A share is too much if it multiplies some coefficient's variance by this.
_NOISIER = 1.5
# The squared distance that the codes move the estimate, in the charts' SEs, is about the number of
# parameters at most. A search that goes so many times as far has run away.
_TOO_FAR = 6
# Squared distances from the maximum, at which to stop before the first pass and after it.
_NEAR, _SETTLED = 1e-2, 1e-7


def augmented(fit: Estimate, charts: ChartModel, patients: EncodedRows) -> Estimate | None:
    """The estimate, from the supervised `fit` and everyone's rows, or None if none is as good."""
    problem = fit.problem
    control = _Control(ImputedCharts(charts, patients, fit), charts.records, problem)
    for share in _SHARES:
        try:
            theta, inverse = _solve(fit, control, share)
        except _NoMaximumError:
            continue
        weights = problem.weights[:, None]
        scores = fit.likelihood.scores(theta, problem.signed)
        imputed, expected = control.variances(theta, share)
        residual = scores - share * weights * imputed
        residual -= weights * residual.mean(axis=0)
        design = ReviewDesign.of(charts.records)
        of_score = replace(Influence.of(design, scores), residual=residual)
        influence = influence_of(problem, inverse, of_score, expected)
        ratios = np.diag(influence.covariance) / np.diag(fit.influence.covariance)
        of_terms = ratios[problem.parameters.coefficients[:, : len(problem.weak)]]
        free = np.delete(ratios, problem.parameters.coefficients if problem.anchor else [])
        if np.median(free) < 1 and (of_terms < _NOISIER).all():
            return replace(fit, theta=theta, inverse=inverse, influence=influence)
    return None


class _NoMaximumError(Exception):
    """The search has found no maximum near the charts' own estimate."""


def _solve(fit: Estimate, control: "_Control", share: float) -> tuple[Floats, Floats]:
    """The maximum with this `share` of the control, and the inverse of its information."""
    problem, theta = fit.problem, fit.theta
    information = np.linalg.inv(fit.inverse)
    values: list[float] = []

    def objective(x: Floats) -> tuple[float, Floats, Floats]:
        own, more = fit.likelihood(x, problem.signed), control(x)
        values.append(own[0] + share * more[0])
        far = (x - fit.theta) @ information @ (x - fit.theta) > _TOO_FAR * (len(x) + _TOO_FAR)
        if far and values[-1] >= max(values):
            raise _NoMaximumError
        return values[-1], own[1] + share * more[1], own[2] + share * more[2]

    for passes in range(_MOST_PASSES + 1):
        start = theta
        is_last = control.is_whole or passes > 0
        values.clear()
        theta, inverse, found = search(problem, objective, start, _SETTLED if is_last else _NEAR)
        if not found:
            raise _NoMaximumError
        moved = (theta - start) @ information @ (theta - start)
        if control.is_whole or (is_last and moved < _MOVED) or passes == _MOST_PASSES:
            break
        control.calibrate(theta)
    return theta, inverse


def _sample(sizes: Floats, count: int) -> tuple[Ints, Floats]:
    """A systematic sample with probabilities by size, the same in any order of the rows."""
    order = np.argsort(sizes)
    chances = np.ones(len(sizes))
    if len(sizes) > 2 * count:
        chances = np.minimum(count * sizes / max(sizes.sum(), TINY), 1)
    rows = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
    return rows, chances[rows]


class _Control:
    """The cohort's imputed log-likelihood less the charts', from a sample of the unlabeled."""

    def __init__(self, imputed: ImputedCharts, records: Records, problem: Problem) -> None:
        labeled, total, size = records.labeled, len(records.frame), problem.parameters.size
        self._imputed = imputed
        self._n = len(labeled)
        self._labeled_share = len(labeled) / total
        self._unlabeled = unlabeled = np.delete(np.arange(total), labeled)
        events = imputed.expected_events[unlabeled]
        sample, chances = _sample(events + events.mean() / 2, max(_SAMPLE, _FOR_EACH * size))
        self.is_whole = len(sample) == len(unlabeled)
        rows = np.append(labeled, unlabeled[sample])
        self._likelihood, self._chances = imputed.likelihood(rows)
        self._standing = self._labeled_share / np.append(np.ones(self._n), chances)
        self._weights = self._standing - np.pad(problem.weights, (0, len(sample)))
        self._probability = chances_of_review(records)[rows]
        self._missed = np.zeros(size)

    def __call__(self, theta: Floats) -> tuple[float, Floats, Floats]:
        weights = self._chances * self._weights[self._likelihood.seen.patient]
        value, gradient, information = self._likelihood(theta, weights)
        return value + float(self._missed @ theta), gradient + self._missed, information

    def calibrate(self, theta: Floats) -> None:
        """Weight the sample so that its score is the cohort's, as a survey is calibrated.

        They then stay close as the parameters move. What weights cannot mend is added as it is.
        """
        whole = np.zeros(len(theta))
        for rows in np.array_split(self._unlabeled, 1 + len(self._unlabeled) // CHUNK):
            likelihood, chances = self._imputed.likelihood(rows, possible_only=True)
            whole += likelihood.gradient(theta, self._labeled_share * chances)
        scores = self._likelihood.scores(theta, self._chances)[self._n :]
        standing = self._standing[self._n :]
        whiten = whitener(scores * np.sqrt(standing)[:, None], RANK_TOLERANCE)
        change = scores @ (whiten @ ((whole - standing @ scores) @ whiten))
        self._weights[self._n :] = standing * (1 + change).clip(min=0)
        self._missed = whole - self._weights[self._n :] @ scores

    def variances(self, theta: Floats, share: float) -> tuple[Floats, Floats]:
        """The charts' imputed scores, and the augmented score's covariance, were they right."""
        count, probability = len(self._standing), self._probability
        chances = self._chances.reshape(5, count)[:4]
        each = self._likelihood.each_score(theta).reshape(5, count, -1)
        scores = each[:4] - each[4]
        mean = np.einsum("kn,knp->np", chances, scores)
        weights = self._standing * self._labeled_share / probability
        explained = weights * (1 - probability) * share * (2 - share)
        whole = sum((x.T * (weights * own)) @ x for x, own in zip(scores, chances, strict=True))
        return mean[: self._n], whole - (mean.T * explained) @ mean
