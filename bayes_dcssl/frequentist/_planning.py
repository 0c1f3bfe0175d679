"""How a semi-supervised variance would change with the number of reviewed charts."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._saving import saved
from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.influence._influence import Influence

# Of a chart. Without it, rounding could ask for one more to reach the SE already reached.
_SLACK = 1e-6


@saved("supervised", "residual", "rest")
@dataclass(frozen=True)
class VarianceComponents:
    """The parts of each term's variance, which is ``residual / k + rest`` at k times the charts."""

    supervised: Floats
    residual: Floats
    rest: Floats

    @classmethod
    def of(cls, result: Influence) -> "VarianceComponents":
        residual = result.residual_variance + np.diag(result.margin)
        return cls(result.supervised_variance, residual, np.diag(result.covariance) - residual)

    def more_charts(self, target_se: Floats, n_labeled: int, n_unlabeled: int) -> Floats:
        room = target_se**2 - self.rest
        factor = np.divide(self.residual, room, out=np.full(len(room), np.inf), where=room > 0)
        more = np.ceil(n_labeled * (factor - 1) - _SLACK).clip(min=0) + 0.0
        return np.where(more > n_unlabeled, np.inf, more)
