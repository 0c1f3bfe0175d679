"""The learned estimator: a blend of no control, the learned control and SSL3's working models.

Each is best somewhere. No control is best when the surrogate is useless. The learned control is
best in between, but it is linear and β̂ is not: it leaves in the remainder of β̂'s expansion, which
is all of the error once the surrogate is accurate. A working model is refitted to the labeled rows,
so its own remainder cancels that one. The blend's weights are shared by all the coefficients, are
not negative, sum to at most 1, and minimise an estimate of the variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.influence._augmentation import Control, stack
from bayes_dcssl.frequentist.influence._influence import Influence, ReviewDesign
from bayes_dcssl.frequentist.influence._small_sample import shortfall
from bayes_dcssl.frequentist.learned._candidates import Candidate, WorkingStack, linear, stacked
from bayes_dcssl.frequentist.learned._control import LearnedControl, baseline_summaries
from bayes_dcssl.frequentist.npmle._solution import InfluenceMap, Solution
from bayes_dcssl.numerics._whitening import InvariantAxes, whitener

# With an accurate surrogate the remainder is heavy-tailed, and its estimate is usually too small.
# In choosing weights it counts up to this many times more, which then leaves SSL3 as it is.
_REMAINDER = 10.0
# The weights fall to zero unless the blend's fit is clear of zero by √5 SEs. With less, a useless
# surrogate costs over 5% for a rare category; with more, a poor one gains too little.
_CLEAR = 5.0
# Where an estimate's variance comes from about this many patients, as for a rare category, the
# control's fit to them is half luck, and its shift is as likely to be error as correction.
_FEW = 10.0
# The doubt grows with the square of their scarcity, but only up to this multiple.
_MOST_DOUBT = 3.0
# The shift is cut by that doubt, times the unexplained share to this power, to spare a good code.
_SPARING = 4


class LearnedEstimator:
    """The learned estimator, which augments any estimates of one fit."""

    def __init__(
        self,
        solution: Solution,
        control: LearnedControl,
        working: Callable[[], WorkingStack],
        design: ReviewDesign,
    ) -> None:
        self._solution, self._control, self._working = solution, control, working
        self._design, self._clustered = design.unclustered, design

    def coefficients(self, response: InfluenceMap, extra: Sequence[Control] = ()) -> Influence:
        """Augment β by the blend, and then with what the `extra` controls can add.

        This is done in invariant coordinates, so that any basis for the terms gives the same fit.
        """
        axes = InvariantAxes.of(self._solution.influence(response))
        response = response @ axes.forward
        influence = self._solution.influence(response)
        candidates = [self._linear(response), stacked(influence, self._working(), self._design)]
        weights = _weights(influence, candidates, self._design)
        result = _tempered(self._blend(influence, candidates, weights, extra))
        # The codes remove the same share of the variance that the charts do not show.
        before = max(result.supervised_variance.sum(), TINY)
        kept = np.trace(result.covariance - result.margin) / before
        margin = result.margin + kept * shortfall(self._solution, response)
        result = replace(result, margin=margin)
        # A variance that a few charts dominate is itself in doubt, as Student's t allows for.
        df = np.array([result.degrees_of_freedom(each) for each in np.eye(len(margin))])
        margin = margin + np.diag(np.diag(result.covariance) * 2 / df)
        return replace(result, design=self._clustered, margin=margin) @ axes.back

    def baseline(self, response: InfluenceMap) -> Influence:
        """Augment values of h, about which the working models' coefficients say nothing."""
        influence = self._solution.influence(response)
        result = self._blend(influence, [self._linear(response)], np.array([self.baseline_weight]))
        return replace(result, design=self._clustered)

    def by_control(self, response: InfluenceMap) -> Influence:
        """Augment any other estimates by the learned control, with a weight of their own."""
        influence = self._solution.influence(response)
        candidates = [self._linear(response)]
        weights = _weights(influence, candidates, self._design)
        return replace(self._blend(influence, candidates, weights), design=self._clustered)

    @cached_property
    def baseline_weight(self) -> float:
        """The weight of the learned control, which is the same for the whole baseline."""
        solution = self._solution
        summaries = baseline_summaries(solution.axis)
        p, k = len(solution.coef), summaries.shape[1]
        response = solution.response(summaries) @ np.eye(p + k)[:, p:]
        return _weights(solution.influence(response), [self._linear(response)], self._design)[0]

    def _linear(self, response: InfluenceMap) -> Candidate:
        return linear(self._control.of(response), self._solution.leverage, self._design)

    def _blend(
        self,
        influence: Floats,
        candidates: list[Candidate],
        weights: Floats,
        extra: Sequence[Control] = (),
    ) -> Influence:
        pairs = list(zip(weights, candidates, strict=True))
        shift = np.sum([weight * each.shift for weight, each in pairs], axis=0)
        control = np.sum([weight * each.left_out for weight, each in pairs], axis=0)
        margin = np.sum([weight**2 * each.margin for weight, each in pairs], axis=0)
        residual = influence - control
        if extra:
            together = [*extra, Control(shift, control)]
            more, residual = _left_out_stack(residual, together, self._design)
            shift = shift + more
        # As in `corrected_influence`: a fit shrinks its own residuals.
        inflation = 1 / np.sqrt(1 - self._solution.leverage[:, None])
        return Influence(self._design, influence * inflation, residual * inflation, shift, margin)


def _weights(influence: Floats, candidates: list[Candidate], design: ReviewDesign) -> Floats:
    """Least squares over all the estimates, each in its own SEs, shrunk if the fit is in doubt."""
    whiten = whitener(design.scaled(influence))
    y = design.scaled(influence) @ whiten
    x = np.stack([design.scaled(each.fair) @ whiten for each in candidates], axis=2)
    missed = min(np.sum((y - design.scaled(each.left_out) @ whiten) ** 2) for each in candidates)
    explained = max(1 - missed / max(y.shape[1], 1), 0.0)
    handicaps = [np.trace(whiten.T @ each.handicap @ whiten) for each in candidates]
    gram = np.einsum("ndj,ndk->jk", x, x) + np.diag(handicaps) * (1 + _REMAINDER * explained**2)
    weights = _on_simplex(gram, np.einsum("ndk,nd->k", x, y))

    fitted = x @ weights
    noise = np.sum(np.sum(fitted * (y - fitted), axis=1) ** 2)
    doubt = _CLEAR * (1 - explained) * noise / max(np.sum(fitted**2) ** 2, TINY)
    return weights * (1 - min(doubt, 1.0) ** 2)


def _tempered(result: Influence) -> Influence:
    """The result, with less of the shift for each estimate that rests on few patients."""
    influence, residual = result.values, result.residual
    total = np.maximum(result.supervised_variance, TINY)
    unexplained = min(np.sum(result.residual_variance / total) / max(len(total), 1), 1.0)
    scarcity = np.minimum((_FEW * np.sum((influence**2 / total) ** 2, axis=0)) ** 2, _MOST_DOUBT)
    share = 1 / (1 + scarcity * unexplained**_SPARING)
    return replace(
        result,
        shift=share * result.shift,
        residual=influence - share * (influence - residual),
        margin=result.margin * np.outer(share, share),
    )


def _on_simplex(gram: Floats, moment: Floats) -> Floats:
    """The w ≥ 0 with Σw ≤ 1 that minimises w'·gram·w − 2 w'·moment, by trying each face."""
    size = len(moment) + 1
    gram, moment = np.pad(gram, (0, 1)), np.append(moment, 0.0)
    best, least = np.eye(size)[-1], 0.0
    for count in range(1, size + 1):
        for face in map(list, combinations(range(size), count)):
            system = np.pad(gram[np.ix_(face, face)], (0, 1), constant_values=1.0)
            system[-1, -1] = 0.0
            w = np.zeros(size)
            w[face] = np.linalg.lstsq(system, np.append(moment[face], 1.0))[0][:-1]
            if w.min() < 0:
                continue
            value = w @ gram @ w - 2 * w @ moment
            if value < least:
                best, least = w, value
    return best[:-1]


def _left_out_stack(
    residual: Floats, controls: Sequence[Control], design: ReviewDesign
) -> tuple[Floats, Floats]:
    """The shift and residuals from further controls, shrunk as far as leave-one-out error asks."""
    control = stack(controls, design)
    x = control.influence
    slope = design.phase_two(x, residual)
    left_out = x @ slope - np.sum(design.scaled(x) ** 2, axis=1, keepdims=True) * residual
    useful, size = (np.diag(design.phase_two(left_out, other)) for other in (residual, left_out))
    share = (useful / np.maximum(size, TINY)).clip(0, 1)
    return share * (control.difference @ slope), residual - share * left_out
