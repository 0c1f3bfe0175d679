"""A step baseline read off at a few times, in the form that is fair to fit a smooth curve to.

The readings are of √Λ on a grid. Its variance hardly depends on its value, so weights taken from
the data bias nothing. Readings of log Λ at the jumps would flatten the curve on both counts.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._numerics import TINY
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.data.times._roundoff import snapped
from bayes_dcssl.prediction.baselines._step import StepBaseline

# Ten to each quarter of the jumps, which is twice as many as the largest spline has knots.
_COUNT = 40
# The log of a count of four has this variance. A rise that is surer than that is no accident of
# sampling: many onsets are tied there, or it holds all the onsets before the first visits.
_BY_CHANCE = 1 / 4
# After the last jump, few may still be at risk. The SD of what was missed is this many rises.
_TAIL_RISES = 2.0
# Those are averaged over this many last jumps.
_LAST_JUMPS = 3


@dataclass(frozen=True)
class RootHazard:
    """The root cumulative hazard √Λ at `times`, its derivative in h, and any further variance."""

    times: Floats
    values: Floats
    derivative: Floats
    noise: Floats

    @classmethod
    def of(cls, curve: StepBaseline, end: float) -> "RootHazard":
        """The readings of a curve followed until `end`. The last is of the flat part before it."""
        p, jumps, nodes = len(curve.centre), curve.times, curve.nodes
        covariance = curve.covariance[p:, p:]
        last = min(end, curve.infinite_from)
        edges = np.quantile(jumps, np.linspace(0, 1, 5))
        gap = (len(edges) - 1) / len(jumps)
        # That nothing happened before the first jump is evidence too, for about one gap.
        if covariance[0, 0] > _BY_CHANCE and jumps[0] > 0:
            edges[0] *= (edges[0] / edges[1]) ** gap
        edges[-1] = min(last, edges[-1] + gap * (edges[-1] - edges[-2]))
        times = np.interp(np.linspace(0, 1, _COUNT), np.linspace(0, 1, len(edges)), edges)
        times = snapped(np.append(times, (times[-1] + last) / 2), jumps)

        k = np.searchsorted(jumps, times, side="right") - 1
        values = np.exp(curve.h[k] / 2) * (k >= 0)
        since_jump = (times - jumps[k]) * (k >= 0)
        times[:-1] -= (1 - _continuity(curve)) * since_jump[:-1]
        along = np.interp(k, nodes, np.arange(len(nodes)))
        weights = (1 - np.abs(along[:, None] - np.arange(len(nodes)))).clip(min=0)

        noise = np.where(k < 0, covariance[0, 0] * np.exp(curve.h[0]) / 4, 0.0)
        rise = np.diff(curve.h)[-_LAST_JUMPS:].mean() if len(jumps) > 1 else 1.0
        noise[-1] = (_TAIL_RISES * rise * values[-1] / 2) ** 2
        return cls(times, values, weights * values[:, None] / 2, noise)


def _continuity(curve: StepBaseline) -> float:
    """1 if the steps fall at random times, and 0 if they fall on a schedule.

    Steps at random times are right on average throughout. Steps on a schedule, such as yearly
    visits, are right at their own times only. They are evenly spaced, or each holds many onsets.
    """
    if len(curve.times) < 2:
        return 1.0
    p = len(curve.centre)
    covariance = curve.covariance[p:, p:]
    variance = np.diff(np.diff(covariance, axis=0), axis=1).diagonal() * np.diff(curve.nodes)
    relative = np.median(variance / np.maximum(np.diff(curve.h[curve.nodes]) ** 2, TINY))
    gaps = np.diff(curve.times)
    uneven = 1 - gaps.min() / gaps.mean() if len(gaps) > 1 else 1.0
    return float(np.clip(relative / _BY_CHANCE, 0, 1) * uneven)
