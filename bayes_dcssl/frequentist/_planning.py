"""How a semi-supervised variance would change with the number of reviewed charts."""

from dataclasses import dataclass

import numpy as np

from bayes_dcssl._support._typing import Floats
from bayes_dcssl.frequentist.influence._augmentation import Augmentation

# Of a chart. Without it, rounding could ask for one more to reach the SE already reached.
_SLACK = 1e-6


@dataclass(frozen=True)
class VarianceComponents:
    """With k times as many charts, each term's variance is ``residual / k + rest``."""

    supervised: Floats
    residual: Floats
    rest: Floats

    @classmethod
    def of(cls, result: Augmentation) -> "VarianceComponents":
        residual = np.sum(result.residual**2, axis=0) + np.diag(result.margin)
        supervised = np.sum(result.influence**2, axis=0)
        return cls(supervised, residual, np.diag(result.covariance) - residual)

    def more_charts(self, target_se: Floats, n_labeled: int, n_unlabeled: int) -> Floats:
        room = target_se**2 - self.rest
        factor = np.divide(self.residual, room, out=np.full(len(room), np.inf), where=room > 0)
        more = np.ceil(n_labeled * (factor - 1) - _SLACK).clip(min=0) + 0.0
        return np.where(more > n_unlabeled, np.inf, more)
