"""The stretch of time that one stratum's labeled rows speak about."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl.data._outcome import Outcome

# With fewer at risk, one onset takes a fifth off the curve, and its own error cannot be seen.
_LEAST_AT_RISK = 5
# What came before anyone entered matters if it is this share of the hazard up to the median onset.
_NEGLIGIBLE = 0.1
# That is judged by the steepest of these Weibull shapes that is within one unit of log-likelihood
# of the best, on at most so many patients.
_SHAPES, _MOST_PATIENTS = np.geomspace(0.25, 16, 25), 4_000


@saved("start", "end", "earliest", "earliest_alive", "charts")
@dataclass(frozen=True)
class ObservedRange:
    """The times, from `start` to `end`, at which a stratum's labeled rows can tell a risk.

    Under delayed entry, they must also be conditional on being event-free at `earliest` or later,
    and if they count death, at `earliest_alive`. Either is −inf if there is no such need. There
    are so many `charts`, if that is known.
    """

    start: float
    end: float
    earliest: float
    earliest_alive: float
    charts: int | None = None

    @classmethod
    def of(cls, onset: Outcome, death: Outcome | None) -> "ObservedRange":
        charts = int(np.sum(onset.counted))
        if onset.entry is None:
            start = onset.upper.min() if onset.left.any() else 0.0
        else:
            start = onset.entry[onset.counted].min()
            onset = onset[onset.counted]
        alive = -np.inf if death is None else _earliest(death)
        return cls(float(start), float(onset.lower.max()), _earliest(onset), alive, charts)

    @staticmethod
    def withheld() -> "ObservedRange":
        """That of a stratum whose times were left out of a saved fit."""
        return ObservedRange(0.0, 0.0, -np.inf, -np.inf, 0)

    @property
    def is_withheld(self) -> bool:
        return self.charts == 0

    @property
    def times(self) -> tuple[float, float, float, float]:
        return self.start, self.end, self.earliest, self.earliest_alive

    def earliest_for(self, counts_death: bool) -> float:
        return max(self.earliest, self.earliest_alive) if counts_death else self.earliest


def _earliest(outcome: Outcome) -> float:
    """The earliest time on which a risk can be conditional under delayed entry, or −inf."""
    outcome = outcome[outcome.counted]
    if outcome.entry is None or outcome.right.all():
        return -np.inf
    times = np.sort(outcome.upper[~outcome.right])
    at_risk = Outcome(outcome.time, outcome.upper, outcome.entry).at_risk(times)
    thin = (at_risk < _LEAST_AT_RISK) & (np.arange(len(times)) < at_risk.argmax())
    if at_risk.max() >= 2 * _LEAST_AT_RISK and thin.any():
        return float(times[thin].max())
    first = float(outcome.entry.min())
    some = outcome[:: 1 + len(outcome) // _MOST_PATIENTS]
    if first == 0 or some.entry is None or some.right.all():
        return -np.inf
    median = np.median(times)
    onsets = some.upper[~some.right] / median
    shapes = _SHAPES[:, None]
    exposure = np.sum((some.time / median) ** shapes - (some.entry / median) ** shapes, axis=1)
    loglik = _SHAPES * np.log(onsets).sum() + len(onsets) * np.log(_SHAPES / exposure)
    steepest = _SHAPES[loglik >= loglik.max() - 1].max()
    return first if (first / median) ** steepest > _NEGLIGIBLE else -np.inf
